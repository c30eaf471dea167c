"""Anchored estimates, frame by frame: the tracker's update, fused with the PMU-only estimate."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dense_ml.anchoring.anchor import Anchor
from dense_ml.anchoring.fusion import FollowedValues, fuse_flows, fuse_states
from dense_ml.anchoring.tracker import LEVELS, Tracker, Variances
from dense_ml.arrays import Array
from dense_ml.estimation.estimates import Estimates
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.files.time_parts import NS_PER_HOUR
from dense_ml.grid.flows import flows_in_state
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import Placement

# The PMU-only estimate knows ordinary operation only. After a trip or a step, its variance counts this many times.
_INFLATION_AFTER_A_STEP = 9.0
# A step has one cause, of which the PMUs may see far less than they do of a drift that is everywhere. So its bands are
# those of a level that is this much higher.
_LEVELS_FOR_A_STEP = 4
_LASTING_NS = NS_PER_SECOND // 2


class FollowedFrame(NamedTuple):
    """What is kept of one frame, so that its flows can be worked out later."""

    anchor: Anchor
    states: Array  # by node, before they were fused
    unseen: Variances  # of the part of the change that the PMUs cannot see
    inflation: float  # infinite if the frame was held, and its PMU-only flows count for nothing
    share: float
    # After an unusually large change, these decide the weights. The PMU-only estimate has not seen the rest either.
    usual_unseen: Variances | None = None

    def fuse_states(self, states: Array, std: Array, positions: Array) -> None:
        """Move this frame's PMU-only states and their `std` towards the followed ones, in place."""
        anchor = self.anchor
        if anchor.metered is not None:
            std[:] = np.hypot(std, self.share * anchor.metered[positions])
        values = FollowedValues(self.states, anchor.offset, anchor.variance, (self.usual_unseen or self.unseen).states)
        alone_std = std.copy() if self.usual_unseen else std
        fuse_states(states, std, positions, values, self._inflated(anchor.known.drift.pmu_only_doubt), self.share)
        if self.usual_unseen:
            self._widen(std, alone_std, (self.unseen.states - self.usual_unseen.states)[positions])
        if anchor.spread is not None:
            std[:] = np.sqrt(std**2 + self.share * anchor.spread[positions])

    def fuse_flows(self, flows: Array, std: Array) -> None:
        """Do the same for its flows (3, branches)."""
        self._fuse_flows(flows, std)
        if self.anchor.flow_spread is not None:
            std[:] = np.sqrt(std**2 + self.share * self.anchor.flow_spread)

    def _fuse_flows(self, flows: Array, std: Array) -> None:
        anchor = self.anchor
        followed = flows_in_state(anchor.grid, self.states)
        if self.inflation == math.inf:
            if anchor.gives_flows:
                flows[:] = followed + anchor.flow_offset
                std[:] = np.sqrt(anchor.flow_variance + self.unseen.flows) * anchor.grid.branches.in_service
            return
        if anchor.metered_flows is not None and anchor.gives_flows:
            std[:] = np.hypot(std, self.share * anchor.metered_flows)
        unseen = (self.usual_unseen or self.unseen).flows
        values = FollowedValues(followed, anchor.flow_offset, anchor.flow_variance, unseen)
        alone_std = std.copy() if self.usual_unseen else std
        fuse_flows(flows, std, values, self._inflated(anchor.known.drift.pmu_only_flow_doubt), self.share)
        if self.usual_unseen:
            self._widen(std, alone_std, self.unseen.flows - unseen)

    def _inflated(self, doubt: float) -> float:
        """Return the factor on the PMU-only variance. That estimate is doubted for as long as the anchor has a say."""
        return max(self.inflation, 1 + (doubt - 1) * self.share)

    def _widen(self, std: Array, alone_std: Array, beyond_usual: Array) -> None:
        """Add the rest of a large change's variance to the bands, in place, up to the PMU-only estimate's."""
        # σ² ← min(σ² + share × (σ²_unseen − σ²_usual), inflation × σ²_alone), and never less than it was.
        variance = std**2 + self.share * np.maximum(beyond_usual, 0)
        std[:] = np.sqrt(np.minimum(variance, np.maximum(self.inflation * alone_std**2, std**2)))


class _LastFrame(NamedTuple):
    time_ns: int
    node_states: Array
    level: int
    states: Array
    std: Array


@dataclass
class StepMemory:
    """Whether the grid has made a step that no event explains. Once one has lasted, it is remembered."""

    began_ns: float = math.inf
    has_lasted: bool = False

    def observe(self, time_ns: int, is_step: bool) -> bool:
        self.began_ns = min(self.began_ns, time_ns) if is_step else math.inf
        self.has_lasted |= time_ns - self.began_ns >= _LASTING_NS
        return is_step or self.has_lasted


class Follower:
    """Follows one model's frames from one anchor.

    Args:
        placement: That of the model whose estimates are given to `apply`.
        steps: Its memory of unexplained steps. It is None while an event is unconfirmed or the model is stale, since
            the PMU-only estimate is then distrusted anyway.
    """

    def __init__(self, tracker: Tracker, placement: Placement, fade_ns: float, steps: StepMemory | None) -> None:
        self.snapshot_ns = tracker.anchor.snapshot_ns
        self.fade_ns = fade_ns
        self._tracker = tracker
        self._steps = steps
        grid = tracker.anchor.grid
        nodes = np.array([grid.node_of[bus] for bus in placement.buses])
        self._positions = np.r_[nodes, nodes + grid.node_count]
        self._last: _LastFrame | None = None

    def apply(self, frames: Frames, estimates: Estimates) -> list[FollowedFrame | None]:
        """Anchor the PMU-only `estimates` in place, and set their ages. None marks a frame that is not anchored."""
        tracker = self._tracker
        anchor = tracker.anchor
        readings = anchor.instruments.believed(frames, estimates)
        assert estimates.anchor_age_s is not None
        followed: list[FollowedFrame | None] = []
        for row, time_ns in enumerate(frames.times_ns.tolist()):
            age_ns = time_ns - self.snapshot_ns
            faded_ns = max(time_ns - anchor.fades_from_ns, 0)
            if age_ns < 0 or faded_ns >= self.fade_ns:
                followed.append(None)
                continue
            estimates.anchor_age_s[row] = age_ns / NS_PER_SECOND
            states = estimates.states[row]
            std = estimates.std[row]
            node_states, level = tracker.update(time_ns, readings[row])
            if math.isnan(node_states[-1]):
                followed.append(self._hold(time_ns, states, std))
                continue
            level, inflation = self._allowing_for_steps(time_ns, level)
            share = faded(faded_ns / self.fade_ns)
            frame = FollowedFrame(anchor, node_states, tracker.unseen[level], inflation, share)
            if anchor.known.drift.is_learned and (usual := tracker.usual_level(time_ns)) < level:
                frame = frame._replace(usual_unseen=tracker.unseen[usual])
            frame.fuse_states(states, std, self._positions)
            self._last = _LastFrame(time_ns, node_states, level, states, std)
            followed.append(frame)
        return followed

    def _allowing_for_steps(self, time_ns: int, level: int) -> tuple[int, float]:
        """Return the size of drift for a frame's bands, as an index in `LEVELS`, and its PMU-only inflation."""
        if self._steps is None:
            return level, _INFLATION_AFTER_A_STEP
        if self._steps.observe(time_ns, self._tracker.is_step(time_ns, level)):
            return min(level + _LEVELS_FOR_A_STEP, len(LEVELS) - 1), _INFLATION_AFTER_A_STEP
        return level, 1.0

    def _hold(self, time_ns: int, states: Array, std: Array) -> FollowedFrame:
        """Answer a frame that has no voltage with the last state, in its angle reference, and with wider bands."""
        tracker = self._tracker
        anchor = tracker.anchor
        last = self._last or _LastFrame(
            time_ns=anchor.since_ns,
            node_states=anchor.states,
            level=0,
            states=(anchor.states + anchor.offset)[self._positions],
            std=np.sqrt(anchor.variance[self._positions]),
        )
        # None of the drift since then has been seen, and a step would not have been either.
        hours = 2**_LEVELS_FOR_A_STEP * max((time_ns - last.time_ns) / NS_PER_HOUR, LEVELS[0])
        states[:] = last.states
        std[:] = np.sqrt(last.std**2 + hours * tracker.hourly.states[self._positions])
        flow_variance = tracker.unseen.flows[last.level] + hours * tracker.hourly.flows
        variance = tracker.unseen.states[last.level] + hours * tracker.hourly.states
        return FollowedFrame(anchor, last.node_states, Variances(variance, flow_variance), math.inf, 1.0)


def faded(share_of_the_way: float) -> float:
    """Return what is left of an anchor's weight. It falls smoothly from 1 to 0."""
    return math.cos(math.pi / 2 * share_of_the_way) ** 2
