"""Between one model's frames and states, and the follower's, which are the same in every topology."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dense_ml.anchoring.anchor import Setting, node_voltages
from dense_ml.anchoring.follower import Follower
from dense_ml.anchoring.fusion import weigh_in_flows, weigh_in_states
from dense_ml.anchoring.storage import Instruments
from dense_ml.anchoring.tracker import Tracker
from dense_ml.arrays import Array
from dense_ml.estimation.estimates import Estimates
from dense_ml.estimation.estimator import Estimator
from dense_ml.grid.flows import flows_at
from dense_ml.grid.topology import Topology
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.noise import noise_moments


@dataclass(frozen=True, eq=False)
class Followed:
    """One frame's state, as it was followed from an anchor."""

    tracker: Tracker
    states: Array  # by node
    level: int
    distrust: float  # how many times its own variance the PMU-only estimate is taken to have
    share: float

    @property
    def topology(self) -> Topology:
        """With the trips that were named."""
        return self.tracker.anchor.topology

    def weigh_in_flows(self, flows: Array, std: Array) -> None:
        """Into the PMU-only flows (3, branches) and their `std`, in place."""
        tracker, anchor = self.tracker, self.tracker.anchor
        followed, unseen = flows_at(anchor.grid, node_voltages(self.states))[0], tracker.flow_variance[self.level]
        weigh_in_flows(
            flows, std, followed, anchor.flow_offset, anchor.flow_variance, unseen, self.distrust, self.share
        )
        if anchor.topology != anchor.logged:
            is_open = ~anchor.grid.branches.in_service
            flows[:, is_open], std[:, is_open] = 0, np.nan_to_num(np.sqrt(anchor.flow_variance[:, is_open]), posinf=0)


@dataclass(frozen=True, eq=False)
class Reader:
    model: Estimator
    setting: Setting

    @classmethod
    def of(cls, model: Estimator, before: "Reader | None") -> "Reader | None":
        """It keeps the setting of the one `before`, if that read the same grid with the same instruments."""
        if model.ensemble is None:
            return None
        if before and before._reads_as(model):
            return cls(model, before.setting)
        return cls(model, Setting(model.ensemble))

    @cached_property
    def instruments(self) -> Instruments:
        return Instruments.of(self.model)

    @cached_property
    def noise(self) -> Array:
        """As shares, by part of the readings: what the model takes the random noise to be."""
        simulation, calibration = self.setting.ensemble.simulation, self.model.calibration
        noise = np.tile(np.sqrt(noise_moments(simulation.noise)[1]), (len(self.setting.channels.names), 1))
        if calibration:
            noise[self._among] = calibration.noise
        return np.maximum(noise.ravel(), 1e-4)

    def read(self, frames: Frames, estimates: Estimates) -> tuple[Array, Array]:
        return self.setting.channels.read(frames, estimates, self.model, self._among, self._gains)

    def follow(
        self,
        follower: Follower,
        tracker: Tracker,
        time_ns: int,
        believed: Array,
        states: Array,
        std: Array,
        share: float,
    ) -> Followed | None:
        """Weigh the followed state into one frame's `states` and `std`, in place. None if it has no voltage."""
        anchor, (followed, level) = tracker.anchor, tracker.follow(time_ns, believed)
        if math.isnan(followed[-1]):
            return None
        level, distrust = follower.doubts(tracker, time_ns, level)
        doubts = anchor.variance, tracker.variance[level], distrust
        weigh_in_states(states, std, self._states, followed, anchor.offset, *doubts, share)
        return Followed(tracker, followed, level, distrust, share)

    @cached_property
    def _gains(self) -> Array:
        return self.model.gains.astype(complex)

    @cached_property
    def _among(self) -> Array:
        return self.setting.channels.among(self.model)

    @cached_property
    def _states(self) -> Array:
        """Where the model's are among the nodes'."""
        grid = self.setting.ensemble.grid
        nodes = np.array([grid.node_of[bus] for bus in self.model.placement.buses])
        return np.r_[nodes, nodes + grid.node_count]

    def _reads_as(self, model: Estimator) -> bool:
        is_known = set(model.placement.phasors) <= set(self.setting.channels.names)
        return is_known and Instruments.of(model).agree_with(self.instruments)
