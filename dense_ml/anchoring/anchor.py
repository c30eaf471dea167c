"""A known state of the grid, with what the PMUs read in it."""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dense_ml.anchoring.channels import Channels
from dense_ml.anchoring.operating_point import OperatingPoint
from dense_ml.arrays import Array, wrap
from dense_ml.compiling import compiled
from dense_ml.dataset.ensemble import Ensemble
from dense_ml.grid.flows import flows_at
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections
from dense_ml.grid.topology import Topology, apply_topology

# Of a change that the case computes, this share is taken to be wrong in ways that the PMUs will not show.
_COMPUTED_SHARE = 0.02
_MAGNITUDE_SHARE = 0.2  # or this in magnitudes, since a snapshot does not say which plants are near their limits
_READING_SHARE = 0.04  # and this share of its change in a reading


@dataclass(frozen=True, eq=False)
class Setting:
    """What a model knows of its grid, in any topology."""

    ensemble: Ensemble

    @cached_property
    def channels(self) -> Channels:
        return Channels.of(self.ensemble.simulation)

    @cached_property
    def usual(self) -> Injections:
        return Injections(
            *(part.mean(axis=0, keepdims=True) for part in vars(self.ensemble.injections("validation")).values())
        )

    def grid_in(self, topology: Topology) -> Grid:
        return apply_topology(self.ensemble.grid, topology)


@dataclass(frozen=True, eq=False)
class Outcome:
    """One way in which the grid may have changed."""

    probability: float
    grid: Grid
    voltages: Array


@dataclass(frozen=True, eq=False)
class Anchor:
    """States are every node's magnitude, then its angle. Flows are (3, branches), as `flows_of` gives them."""

    setting: Setting
    snapshot_ns: int
    since_ns: int  # from when the grid's drift is counted
    logged: Topology  # as the log has it
    topology: Topology  # with the trips that were named
    grid: Grid
    voltages: Array  # a solution of the case, or nearly
    offset: Array  # what the states are known to be beyond that
    variance: Array
    flow_offset: Array
    flow_variance: Array  # infinite if the snapshot lacked too much
    readings: Array  # NaN where there is none
    reading_variance: Array | float = 0.0  # of what the case has added to those
    has_tripped: bool = False  # whether anything has since the snapshot

    @cached_property
    def is_disturbed(self) -> bool:
        """By a trip that no log has reported."""
        return self.has_tripped or self.topology != self.logged

    @cached_property
    def point(self) -> OperatingPoint:
        setting = self.setting
        return OperatingPoint.of(self.grid, setting.ensemble.simulation.power_flow, self.voltages, setting.usual)

    @cached_property
    def states(self) -> Array:
        return np.r_[np.abs(self.voltages), np.angle(self.voltages)]

    def after(self, outcomes: Sequence[Outcome], logged: Topology, topology: Topology) -> "Anchor":
        """Moved by the mean of the outcomes, and the less sure for their spread. What they leave is no change."""
        channels, grid, weights = (
            self.setting.channels,
            self.setting.grid_in(topology),
            [o.probability for o in outcomes],
        )
        weights = np.r_[weights, max(1 - sum(weights), 0)]
        cases = [*((each.grid, each.voltages) for each in outcomes), (self.grid, self.voltages)]
        live = [np.where(each == 0, self.voltages, each) for _, each in cases]
        states = np.array(
            [np.r_[np.abs(each) - np.abs(self.voltages), np.angle(each * self.voltages.conj())] for each in live]
        )
        flows = np.vstack([flows_at(case, each[None]) for case, each in cases])
        readings = np.array([channels.computed(case, each) for case, each in cases])
        readings -= readings[-1]
        readings[:, channels.angles] = wrap(readings[:, channels.angles])

        def mean_and_doubt(changes: Array, share: Array | float) -> tuple[Array, Array]:
            mean = np.tensordot(weights, changes, 1)
            return mean, np.tensordot(weights, (changes - mean) ** 2 + (share * changes) ** 2, 1)

        step, doubt = mean_and_doubt(states, np.repeat([_MAGNITUDE_SHARE, _COMPUTED_SHARE], grid.node_count))
        flow_step, flow_doubt = mean_and_doubt(flows - flows[-1], _COMPUTED_SHARE)
        voltages = as_voltages(self.states + step) * ~grid.is_dead
        flow_offset = self.flow_offset + flows[-1] + flow_step - flows_at(grid, voltages[None])[0]
        # A channel that comes to life has a fixed error which no reading at the anchor could cancel.
        is_read = (channels.is_live(grid) & channels.is_live(self.grid)).repeat(2)
        return replace(
            self,
            logged=logged,
            topology=topology,
            grid=grid,
            voltages=voltages,
            variance=self.variance + doubt,
            flow_offset=flow_offset * grid.branches.in_service,
            flow_variance=self.flow_variance + flow_doubt,
            reading_variance=self.reading_variance + (_READING_SHARE * channels.sizes_of(weights @ readings)) ** 2,
            readings=np.where(is_read, self.readings + weights @ readings, np.nan),
        )

    def switched(self, logged: Topology, topology: Topology) -> "Anchor | None":
        """None if there is no power flow there, or if it has buses alive whose load is not known."""
        if topology == self.topology:
            return replace(self, logged=logged)
        grid = self.setting.grid_in(topology)
        if (self.grid.is_dead & ~grid.is_dead).any() or np.isnan(voltages := self.point.solved_in(grid)).any():
            return None
        return self.after([Outcome(1, grid, voltages)], logged, topology)


def as_voltages(states: Array) -> Array:
    magnitudes, angles = np.split(states, 2, axis=-1)
    return magnitudes * np.exp(1j * angles)


@compiled
def node_voltages(states: Array) -> Array:
    """`as_voltages` of one frame, as a row, in less time."""
    voltages = np.empty((1, len(states) // 2), np.complex128)
    for node in range(voltages.shape[1]):
        voltages[0, node] = cmath.rect(states[node], states[voltages.shape[1] + node])
    return voltages
