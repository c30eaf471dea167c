"""Key frames: those in which the followed estimate is weighed against the PMU-only one.

The two differ by what the grid has done unseen since the anchor, which takes minutes to change. So the first frame of
each second is estimated both ways, and the others keep its correction and its bands:

    x̂(t) = x̂(key) + g (x_followed(t) − x_followed(key))

The gain g is 1 for an angle, and min(σ_fused / σ_followed, 1) for a magnitude.

That spares them the network, which is most of a frame's time on a large grid. A frame in which the bad-data test or
the tracker finds anything new is its own key frame, and so is every frame in the rest of a second that had an event.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dense_ml.anchoring.anchor import Anchor
from dense_ml.anchoring.fusion import FollowedValues, fuse_flows, fuse_states
from dense_ml.anchoring.tracker import Variances
from dense_ml.arrays import Array
from dense_ml.compiling import compiled
from dense_ml.estimation.estimates import Estimates
from dense_ml.estimation.flow_errors import FlowErrors
from dense_ml.flows.estimator import FlowEstimator
from dense_ml.grid.flows import flows_in_state
from dense_ml.inner_loops import wrapped


class Findings(NamedTuple):
    """A frame needs no fusion of its own if these are as they were in the key frame."""

    flagged: bytes
    inflation: float  # the factor on the PMU-only variance. It is infinite for a held frame, which has no such estimate


class _FlowCorrection(NamedTuple):
    errors: FlowErrors  # those of the PMU-only flows that it was made with
    offset: Array  # from the followed flows to the fused ones
    std: Array


@dataclass(eq=False)
class KeyFrame:
    """A frame whose followed estimate is fused with its PMU-only one, and whose correction later frames may keep.

    Attributes:
        followed: The tracker's states, by node.
        level: The size of drift that its bands are for, as an index in `LEVELS`.
        unseen: The variances of the part of the change that the PMUs cannot see.
        share: What is left of the anchor's weight.
        usual_unseen: After an unusually large change, these decide the weights. The PMU-only estimate has not seen
            the rest either.
    """

    anchor: Anchor
    findings: Findings
    followed: Array
    level: int
    unseen: Variances
    share: float
    usual_unseen: Variances | None = None
    # `fuse` or `hold` sets these four.
    alone: Estimates = field(init=False)
    states: Array = field(init=False)
    std: Array = field(init=False)
    _magnitude_shares: Array = field(init=False)
    _flows: _FlowCorrection | None = None

    def fuse(self, alone: Estimates, positions: Array) -> None:
        """Weigh the frame's PMU-only estimate against the followed one. `positions` say where its states are."""
        anchor = self.anchor
        states = alone.states[0].astype(np.float64)
        std = alone.std[0].astype(np.float64)
        if anchor.metered is not None:
            std = np.hypot(std, self.share * anchor.metered[positions])
        unseen = (self.usual_unseen or self.unseen).states
        values = FollowedValues(self.followed, anchor.offset, anchor.variance, unseen)
        alone_std = std.copy()
        fuse_states(states, std, positions, values, self._inflated(anchor.known.drift.pmu_only_doubt), self.share)
        if self.usual_unseen:
            std = self._widened(std, alone_std, (self.unseen.states - unseen)[positions])
        if anchor.spread is not None:
            std = np.sqrt(std**2 + self.share * anchor.spread[positions])
        self.hold(alone, states, std)
        # A magnitude that is known better than the tracker knows it, such as a held one, takes less of its noise.
        followed_std = np.sqrt((anchor.variance + self.unseen.states)[positions[: len(std) // 2]] + 1e-30)
        self._magnitude_shares = np.minimum(std[: len(std) // 2] / followed_std, 1)

    def hold(self, alone: Estimates, states: Array, std: Array) -> None:
        """Take these as the frame's states and their standard deviations."""
        self.alone = alone
        self.states = states
        self.std = std
        self._magnitude_shares = np.ones(len(std) // 2)

    def write_states(self, followed: Array, reference_rad: float, positions: Array, states: Array) -> None:
        """Write into `states` those of a frame for which the tracker gives `followed`, and that has this reference."""
        assert self.alone.reference_rad is not None
        turn_rad = reference_rad - self.alone.reference_rad[0]
        _write_states(self.states, self.followed, followed, self._magnitude_shares, turn_rad, positions, states)

    def flows(self, followed: Array, estimator: FlowEstimator) -> tuple[Array, Array]:
        """Return the flows (3, branches) of a frame for which the tracker gives `followed`, and their `std`."""
        correction = self._flows
        if correction is None or correction.errors is not estimator.errors:
            correction = self._flow_correction(estimator)
            # Where frames are seconds apart each is a key frame, and keeping its flows would double their memory.
            self._flows = None if followed is self.followed else correction
        return flows_in_state(self.anchor.grid, followed) + correction.offset, correction.std

    def _flow_correction(self, estimator: FlowEstimator) -> _FlowCorrection:
        anchor = self.anchor
        alone = estimator.run(self.alone, anchor.topology)
        flows = alone.flows[0]
        std = alone.std[0]
        followed = flows_in_state(anchor.grid, self.followed)
        if self.findings.inflation < math.inf:
            std = self._fuse_flows(flows, std, followed)
        elif anchor.gives_flows:
            flows = followed + anchor.flow_offset
            std = np.sqrt(anchor.flow_variance + self.unseen.flows) * anchor.grid.branches.in_service
        if anchor.flow_spread is not None:
            std = np.sqrt(std**2 + self.share * anchor.flow_spread)
        return _FlowCorrection(estimator.errors, flows - followed, std)

    def _fuse_flows(self, flows: Array, std: Array, followed: Array) -> Array:
        """Move the PMU-only `flows` towards the followed ones, in place, and return their new `std`."""
        anchor = self.anchor
        if anchor.metered_flows is not None and anchor.gives_flows:
            std = np.hypot(std, self.share * anchor.metered_flows)
        unseen = (self.usual_unseen or self.unseen).flows
        values = FollowedValues(followed, anchor.flow_offset, anchor.flow_variance, unseen)
        alone_std = std.copy()
        fuse_flows(flows, std, values, self._inflated(anchor.known.drift.pmu_only_flow_doubt), self.share)
        return self._widened(std, alone_std, self.unseen.flows - unseen) if self.usual_unseen else std

    def _inflated(self, doubt: float) -> float:
        """Return the factor on the PMU-only variance. That estimate is doubted for as long as the anchor has a say."""
        return max(self.findings.inflation, 1 + (doubt - 1) * self.share)

    def _widened(self, std: Array, alone_std: Array, beyond_usual: Array) -> Array:
        """Return the bands with the rest of a large change's variance added, up to the PMU-only estimate's."""
        # σ² ← min(σ² + share × (σ²_unseen − σ²_usual), inflation × σ²_alone), and never less than it was.
        variance = std**2 + self.share * np.maximum(beyond_usual, 0)
        return np.sqrt(np.minimum(variance, np.maximum(self.findings.inflation * alone_std**2, std**2)))


@compiled
def _write_states(
    at_key: Array,
    followed_at_key: Array,
    followed: Array,
    shares: Array,
    turn_rad: float,
    positions: Array,
    states: Array,
) -> None:
    """Write the key frame's states, moved by the tracker's change since then. `shares` are the magnitudes' gains."""
    for k, at in enumerate(positions):
        change = followed[at] - followed_at_key[at]
        # An angle stays within half a circle of its own frame's reference, as a PMU-only one does.
        states[k] = at_key[k] + (shares[k] * change if k < len(shares) else turn_rad + wrapped(change - turn_rad))
