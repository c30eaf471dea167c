"""An anchor: a known state of the grid, with what the PMUs read in it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dense_ml.anchoring.instruments import Instruments
from dense_ml.anchoring.known_grid import KnownGrid
from dense_ml.anchoring.operating_point import OperatingPoint
from dense_ml.arrays import Array, wrap
from dense_ml.grid.flows import flows_at, from_buses_to_nodes
from dense_ml.grid.network import Grid
from dense_ml.grid.sections import nodes_in
from dense_ml.grid.topology import Topology
from dense_ml.records.saved_case import SavedCase

# The error of a change that the case computes, as a share of that change.
_COMPUTED_ERROR = 0.02
_COMPUTED_MAGNITUDE_ERROR = 0.2  # larger, since a snapshot does not say which plants are near their limits
_COMPUTED_READING_ERROR = 0.04
# Nothing has measured a bus that is energised again. This is its error, in per unit and in radians.
_REVIVED_STD = 0.03
# The same for one that may have been cut off, and may live on in an island.
_CUT_OFF_STD = 0.1
# A save case gives the set-points, so a plant that is this far from its own, and near a limit, is on that limit.
_OFF_SAVED_SET_POINT_PU = 0.002


@dataclass(frozen=True, eq=False)
class PossibleState:
    """Where the grid would have settled after one possible change. Its busbars may be split in another way."""

    probability: float
    grid: Grid
    voltages: Array


@dataclass(frozen=True, eq=False)
class Anchor:
    """States are every node's magnitude, then its angle. Flows are (3, branches), as `flows_of` gives them."""

    instruments: Instruments  # later frames are read through the same ones, so that fixed errors cancel
    snapshot_ns: int
    since_ns: int  # from when the grid's drift is counted
    topology: Topology
    voltages: Array  # complex: a solution of the case, or nearly
    offset: Array  # the best estimate of the states, less those of the voltages
    variance: Array
    flow_offset: Array
    flow_variance: Array  # infinite if the snapshot lacked too many buses
    readings: Array  # NaN where there is none
    reading_variance: Array | float = 0.0  # of the changes that the case has computed for those
    # The variance between the possible causes of events. The PMU-only estimate cannot tell them apart either, so this
    # is added to the bands once the two have been fused.
    spread: Array | None = None
    flow_spread: Array | None = None
    saved: SavedCase | None = None  # the equipment and the injections, if the snapshot was a save case
    renewed_ns: int | None = None  # when telemetry last showed most of what the PMUs cannot see
    # How far telemetry has moved the states and the flows. The PMU-only estimate has not seen that either.
    metered: Array | None = None
    metered_flows: Array | None = None

    @property
    def fades_from_ns(self) -> int:
        return self.snapshot_ns if self.renewed_ns is None else self.renewed_ns

    @cached_property
    def known(self) -> KnownGrid:
        """What the model knows of the grid, by this topology's nodes."""
        return self.instruments.known.as_saved(self.saved).placed_in(self.grid)

    @cached_property
    def grid(self) -> Grid:
        return self.instruments.known.as_saved(self.saved).grid_in(self.topology)

    @cached_property
    def point(self) -> OperatingPoint:
        known = self.known
        point = OperatingPoint.of(self.grid, known.power_flow, self.voltages, known.present or known.usual)
        if self.saved:
            return point.with_saturated_plants(_OFF_SAVED_SET_POINT_PU)
        # A model with the assumed drift may be a stored one, which must go on anchoring as it has.
        return point.with_saturated_plants() if known.drift.is_learned else point

    @cached_property
    def states(self) -> Array:
        return as_states(self.voltages)

    @property
    def gives_flows(self) -> bool:
        return bool(np.isfinite(self.flow_variance).all())

    def switched(self, topology: Topology) -> "Anchor | None":
        """Return the anchor after switching to this topology, by a power flow. None if that has no solution."""
        if topology == self.topology:
            return self
        grid = self.known.grid_in(topology)
        voltages = self.point.solved_in(grid)
        return None if np.isnan(voltages).any() else self.after([PossibleState(1, grid, voltages)], topology)

    def taken_in(self, topology: Topology) -> "Anchor":
        """Return the same voltages and readings, for a grid that turns out to have been in this topology all along."""
        grid = self.known.grid_in(topology)
        anchor = self._by_nodes_of(grid, topology)
        voltages = anchor.voltages * ~grid.is_dead
        if grid.moves != self.grid.moves:
            # A new section has no bus, so its voltage follows from its neighbours'.
            is_new = np.isin(np.arange(grid.node_count), [m.target for m in grid.moves if m not in self.grid.moves])
            voltages = np.where(is_new, from_buses_to_nodes(grid) @ voltages[grid.live_bus_nodes], voltages)
        is_moved = np.isin(np.arange(len(grid.branches.ratio)), _moved_branches(self.grid, grid))
        return replace(
            anchor,
            voltages=voltages,
            flow_offset=self.flow_offset * ~is_moved,
            readings=np.where(self.known.channels.is_live(grid).repeat(2), self.readings, np.nan),
        )

    def _by_nodes_of(self, grid: Grid, topology: Topology) -> "Anchor":
        """Return the anchor in a topology, whose grid this is. Each node has the values of the busbar that it was."""
        nodes = nodes_in(grid, self.grid)
        states = np.r_[nodes, self.grid.node_count + nodes]
        return replace(
            self,
            topology=topology,
            voltages=self.voltages[nodes],
            offset=self.offset[states],
            variance=self.variance[states],
            spread=None if self.spread is None else self.spread[states],
            metered=None if self.metered is None else self.metered[states],
        )

    def after(self, possible: Sequence[PossibleState], topology: Topology) -> "Anchor":
        """Return the anchor after a change whose cause may be uncertain.

        The state moves by the probability-weighted mean of the possible changes, and its variance grows by their
        spread. If the probabilities sum to less than 1, the remainder stands for "nothing changed".
        """
        channels = self.known.channels
        grid = self.known.grid_in(topology)
        unchanged = PossibleState(max(1 - sum(each.probability for each in possible), 0), self.grid, self.voltages)
        cases = [*possible, unchanged]
        weights = np.array([case.probability for case in cases])
        start = self._by_nodes_of(grid, topology)
        settled = [case.voltages[nodes_in(grid, case.grid)] for case in cases]
        is_dead = np.array([case.grid.is_dead[nodes_in(grid, case.grid)] for case in cases])
        is_revived = is_dead[-1] & ~grid.is_dead
        before = np.where(is_revived, settled[0], start.voltages)

        def moments(changes: Array, error_share: Array | float) -> tuple[Array, Array, Array]:
            # The mean μ = Σ pᵢ Δᵢ, the spread Σ pᵢ (Δᵢ − μ)², and the error of computing them, Σ pᵢ (ε Δᵢ)².
            mean = np.tensordot(weights, changes, 1)
            return (
                mean,
                np.tensordot(weights, (changes - mean) ** 2, 1),
                np.tensordot(weights, (error_share * changes) ** 2, 1),
            )

        state_changes = np.array([_change(before, voltages) for voltages in settled])
        # Frames give the angles their reference, so the causes do not differ in how far the PMUs' buses all turn.
        angle_changes = state_changes[:, grid.node_count :]
        at_pmus = angle_changes[:, channels.own_nodes(grid)[: channels.voltage_count]]
        angle_changes -= np.median(at_pmus, axis=1, keepdims=True) - weights @ np.median(at_pmus, axis=1)
        error_shares = np.repeat([_COMPUTED_MAGNITUDE_ERROR, _COMPUTED_ERROR], grid.node_count)
        state_change, spread, state_variance = moments(state_changes, error_shares)
        may_be_cut_off = weights @ (is_dead & ~is_dead[-1])
        spread += np.tile(may_be_cut_off * ~grid.is_dead * _CUT_OFF_STD**2, 2)
        state_variance += np.tile(is_revived * _REVIVED_STD**2, 2)
        voltages = as_voltages(as_states(before) + state_change) * ~grid.is_dead

        flows = np.vstack([flows_at(case.grid, case.voltages[None]) for case in cases])
        # The load that a revived bus takes up is a guess, so all that follows from it may be wrong.
        flow_change, flow_spread, flow_variance = moments(flows - flows[-1], 1 if is_revived.any() else _COMPUTED_ERROR)
        flow_offset = self.flow_offset + flows[-1] + flow_change - flows_at(grid, voltages[None])[0]

        reading_changes = np.array([channels.computed(case.grid, case.voltages) for case in cases])
        reading_changes -= reading_changes[-1]
        reading_changes[:, channels.angles] = wrap(reading_changes[:, channels.angles])
        reading_change = weights @ reading_changes
        # A channel that comes to life has a fixed error which no reading at the anchor could cancel.
        is_read = (channels.is_live(grid) & channels.is_live(self.grid)).repeat(2)
        return replace(
            start,
            voltages=voltages,
            variance=start.variance + state_variance,
            flow_offset=flow_offset * grid.branches.in_service,
            flow_variance=self.flow_variance + flow_variance,
            spread=spread if start.spread is None else spread + start.spread,
            flow_spread=flow_spread if self.flow_spread is None else flow_spread + self.flow_spread,
            readings=np.where(is_read, self.readings + reading_change, np.nan),
            reading_variance=self.reading_variance + (_COMPUTED_READING_ERROR * channels.sizes_of(reading_change)) ** 2,
        )


def as_voltages(states: Array) -> Array:
    magnitudes, angles = np.split(states, 2, axis=-1)
    return magnitudes * np.exp(1j * angles)


def node_voltages(grid: Grid, states: Array) -> Array:
    """Return the complex voltages (any, nodes) for some states (any, 2 * live buses)."""
    return np.ascontiguousarray((from_buses_to_nodes(grid) @ as_voltages(states).T).T)


def as_states(voltages: Array) -> Array:
    return np.r_[np.abs(voltages), np.angle(voltages)]


def _moved_branches(grid: Grid, other: Grid) -> list[int]:
    """Return the branches that only one of two grids has moved to another section."""
    return [branch for move in set(grid.moves) ^ set(other.moves) for branch in move.branches]


def _change(before: Array, after: Array) -> Array:
    """Return the change in the states. A node that is dead afterwards counts as unchanged."""
    after = np.where(after == 0, before, after)
    return np.r_[np.abs(after) - np.abs(before), np.angle(after * before.conj())]
