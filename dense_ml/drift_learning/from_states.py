"""Learning from past states how the whole grid moves, with its set-points, taps and banks.

Each change between two states is kept as the change in what the case needs for them: the injections and the
magnitudes. Where frames are paired with the states, so is whatever the case then gets wrong in the readings.
"""

from dataclasses import dataclass

import numpy as np

from dense_ml.anchoring.anchor import as_states, node_voltages
from dense_ml.anchoring.channels import difference
from dense_ml.anchoring.from_snapshot import filled_in
from dense_ml.anchoring.instruments import Instruments
from dense_ml.anchoring.known_grid import KnownGrid
from dense_ml.anchoring.linearisation import Linearisation
from dense_ml.anchoring.operating_point import OperatingPoint, net_injections
from dense_ml.arrays import Array, random_stream
from dense_ml.dataset.solving import solve_in
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.files.time_parts import NS_PER_HOUR
from dense_ml.grid.network import Grid
from dense_ml.grid.sections import origins
from dense_ml.models.drift.changes import recorded_injections, steps_in, successive
from dense_ml.models.drift.covariance import clipping_factors
from dense_ml.models.drift.from_history import FEWEST_CHANGES
from dense_ml.models.drift.model import StateDrift
from dense_ml.pmu.frames import Frames
from dense_ml.records.history import History
from dense_ml.records.snapshots import misses
from dense_ml.scoring.anchored.windows import Windows

_MOST_CHANGES = 600
_MOST_PATTERNS = 160
_DRAWS = 16
# With no frames to show a snapshot's random errors, changes over about this long keep them small beside the drift.
_SPAN_MINUTES = 60


@dataclass(frozen=True, eq=False)
class _Change:
    """How the grid moved between two states."""

    grid: Grid
    before: Array  # complex voltages, by node
    hours: float
    states: Array  # by node
    power: Array  # complex, by node, in per unit
    readings: Array  # how the PMUs' readings moved beyond what the case computes

    @classmethod
    def of(cls, grid: Grid, hours: float, before: Array, after: Array, readings: Array) -> "_Change":
        """Return the change from one row of complex voltages by node to another."""
        states = misses(as_states(after)[None], as_states(before)[None])[0]
        return cls(grid, before, hours, np.nan_to_num(states), _power_change(grid, before, after), readings)

    def by_busbar(self) -> tuple[Array, Array]:
        """Return the states and the power by the case's nodes. A split busbar has its first section's state."""
        busbars = origins(self.grid)
        power = np.bincount(busbars, self.power.real) + 1j * np.bincount(busbars, self.power.imag)
        return self.states.reshape(2, -1)[:, : len(power)].ravel(), power


def _power_change(grid: Grid, before: Array, after: Array) -> Array:
    return (net_injections(grid, after) - net_injections(grid, before)) / grid.base_mva


def from_pairs(model: PmuEstimator, windows: Windows, clipped_share: float) -> StateDrift | None:
    """Learn from measured windows. The model's PMU-only estimates stand in for the buses that the snapshots lack."""
    if len(windows) < FEWEST_CHANGES:
        return None
    windows = windows[:: 1 + len(windows) // _MOST_CHANGES]
    grid = windows.grid
    instruments = Instruments.of(model)
    channels = instruments.known.channels
    estimated = []
    readings = []
    for instant in (windows.start, windows.end):
        frames = Frames.evenly_spaced(windows.placement.channels, instant.polar[:, 0])
        estimates = model.run(frames.polar)
        estimated.append(node_voltages(grid, estimates.states))
        readings.append(instruments.believed(frames, estimates))

    changes = []
    for row in np.flatnonzero(np.isfinite(estimated).all(axis=(0, 2))):
        given = np.stack([windows.start.states[row], windows.end.states[row]])
        before, after = _as_given(grid, np.array([each[row] for each in estimated]), given)
        measured = difference(readings[1][row], readings[0][row], channels.voltage_count)[0]
        at_start, at_end = (channels.computed(grid, voltages) for voltages in (before, after))
        computed = difference(at_end, at_start, channels.voltage_count)[0]
        hours = windows.age_ns[row] / NS_PER_HOUR
        changes.append(_Change.of(grid, hours, before, after, np.nan_to_num(measured - computed)))
    return _patterns(changes, instruments.known, clipped_share)


def from_past_states(known: KnownGrid, history: History, rows: Array, clipped_share: float) -> StateDrift | None:
    """Learn from the states in these rows of a history. Power flows stand in for the buses that they lack."""
    # A history by zone gives no windows in which what was learned could be checked.
    if history.snapshots is None or history.times_ns is None or not recorded_injections(history).any():
        return None
    own_rows = np.searchsorted(history.times_ns, history.snapshots.times_ns)
    span = steps_in(history.hours[own_rows], _SPAN_MINUTES)
    starts = successive(history.hours[own_rows], span)
    pairs = np.c_[starts, starts + span]
    pairs = pairs[np.isin(own_rows[pairs], rows).all(axis=1)]
    pairs = pairs[:: 1 + len(pairs) // _MOST_CHANGES]
    # Angles scatter mostly with the snapshots' own errors, so they are used only for dispatch that the history lacks.
    has_generation = recorded_injections(history)[2]
    output_mw = history.injections.gen_p_mw.mean(axis=0)
    knows_dispatch = output_mw[has_generation].sum() > output_mw[~has_generation].sum()

    changes = []
    no_readings = np.zeros(2 * len(known.channels.names))
    for topology, among in history.topologies(own_rows[pairs[:, 0]]).items():
        unswitched = pairs[among[history.topologies(own_rows[pairs[among, 1]]).get(topology, [])]]
        if not len(unswitched):
            continue
        solved = solve_in(known.case, topology, history.injections[own_rows[unswitched].ravel()], known.power_flow)
        for pair, computed in zip(unswitched, solved.reshape(len(unswitched), 2, -1), strict=True):
            if np.isnan(computed).any():
                continue
            grid = known.grid_in(topology)
            is_live = np.tile(~grid.is_dead[grid.bus_nodes], 2)
            hours = float(np.ptp(history.hours[own_rows[pair]]))
            before, after = _as_given(grid, computed, history.snapshots.states[pair][:, is_live])
            change = _Change.of(grid, hours, before, after, no_readings)
            if knows_dispatch:
                change.power.real = _power_change(grid, *computed).real
            changes.append(change)
    return _patterns(changes, known, clipped_share)


def _as_given(grid: Grid, stand_ins: Array, given: Array) -> Array:
    """Return two rows of voltages by node that have the `given` states by bus, and follow the stand-ins elsewhere."""
    nodes = grid.live_bus_nodes
    is_in_both = np.isfinite(given).all(axis=0)
    at_buses = np.hstack([np.abs(stand_ins[:, nodes]), np.angle(stand_ins[:, nodes])])
    residuals = np.full((4, grid.node_count), np.nan)
    residuals[:, nodes] = misses(np.where(is_in_both, given, np.nan), at_buses).reshape(4, -1)
    filled = np.array([filled_in(grid, each) for each in residuals]).reshape(2, -1)
    states = np.hstack([np.abs(stand_ins), np.angle(stand_ins)]) + filled
    return node_voltages(grid, states[:, np.r_[nodes, nodes + grid.node_count]])


def _patterns(changes: list[_Change], known: KnownGrid, clipped_share: float) -> StateDrift | None:
    """Return the main patterns of the changes, scaled so that their squares sum to an hour's covariance."""
    if len(changes) < FEWEST_CHANGES:
        return None
    to_hourly = 1 / np.sqrt([change.hours for change in changes])
    states, power = map(np.array, zip(*(change.by_busbar() for change in changes), strict=True))
    magnitudes, angles = np.hsplit(states * to_hourly[:, None], 2)
    standard = np.hstack([each / (np.sqrt(np.mean(each**2)) + 1e-12) for each in (magnitudes, angles)])
    kept_shares = clipping_factors(standard, clipped_share)
    # With X = U S Vᵀ, the rows of Uᵀ X are the principal patterns. The same Uᵀ mixes every other table of the changes.
    mixing = np.linalg.svd(standard * kept_shares[:, None], full_matrices=False)[0][:, :_MOST_PATTERNS]
    mixing *= (kept_shares * to_hourly / np.sqrt(len(changes)))[:, None]

    # What is left over is the change in the losses, which the power flow finds by itself.
    power[:, known.case.slack] -= power.real.sum(axis=1)
    tables = power.imag, power.real, np.hsplit(states, 2)[0], np.array([change.readings for change in changes])
    reactive, active, magnitudes, readings = ((table.T @ mixing).astype(np.float32) for table in tables)
    own_reactive, own_magnitudes, own_readings = (
        np.linalg.norm(each, axis=1) for each in (reactive, magnitudes, readings)
    )
    first = changes[0]
    point = OperatingPoint.of(first.grid, known.power_flow, first.before, known.usual.placed_in(first.grid))
    own_reactive *= _plausible_share(point, own_reactive[origins(first.grid)], own_magnitudes)
    return StateDrift(reactive, active, magnitudes, readings, own_reactive, own_magnitudes, own_readings)


def _plausible_share(point: OperatingPoint, reactive_std: Array, magnitude_std: Array) -> float:
    """Return the share of these Mvar that, moving independently, would move the magnitudes as much as they did.

    A snapshot's errors at the two ends of a short line imply large Mvar, which cancel only if they move together.
    """
    nodes = point.grid.node_count
    draws = random_stream(0, "reactive drift").standard_normal((nodes, _DRAWS))
    terms = np.vstack([(reactive_std * ~point.holds_voltage)[:, None] * draws, 0 * draws])
    moved = Linearisation(point).state_changes(terms)[:nodes]
    return min(float(np.sqrt(np.mean(magnitude_std**2) / (np.mean(moved**2) + 1e-30))), 1.0)
