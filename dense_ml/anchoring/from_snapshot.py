"""Making an anchor of a snapshot."""

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import spsolve

from dense_ml.anchoring.anchor import Anchor, as_voltages
from dense_ml.anchoring.comparison import Comparison, Correction
from dense_ml.anchoring.instruments import Instruments
from dense_ml.anchoring.known_grid import KnownGrid
from dense_ml.arrays import Array, wrap
from dense_ml.grid.flows import MVA, flows_at, from_buses_to_nodes
from dense_ml.grid.network import Grid
from dense_ml.grid.topology import Topology, second_sections
from dense_ml.records.saved_case import SavedCase

# A snapshot is whole if it gives both the magnitude and the angle at this share of the buses.
_WHOLE_SHARE = 0.8
# The error of a snapshot's flow is taken to be these shares of that branch's MVA, and of the mean branch's.
_OWN_FLOW_ERROR = 0.02
_MEAN_FLOW_ERROR = 0.01
_LEAST_SCALES = np.array([0.8, 0.4])  # of that error, for MW and for Mvar
_CURRENT_ERROR = 0.01  # the fixed error of a PMU's current
_FEWEST_CURRENTS = 8
# The rest of an angle's variance is shared with the PMUs' buses, and goes with the reference.
_OWN_ANGLE_SHARE = 0.75


def is_whole(snapshot: Array) -> bool:
    """Say whether a snapshot (states,) has enough buses to give flows. If not, it only corrects the states."""
    return bool(np.mean(~np.isnan(snapshot.reshape(2, -1)).any(axis=0)) >= _WHOLE_SHARE)


def anchor_on(
    comparison: Comparison,
    correction: Correction,
    instruments: Instruments,
    readings: Array,
    topology: Topology,
    saved: SavedCase | None = None,
) -> Anchor:
    """Return the anchor that a snapshot makes in this topology. `readings` are of the frame that it is paired with."""
    channels = instruments.known.channels
    grid = instruments.known.as_saved(saved).grid_in(topology)
    estimated = _by_node(grid, comparison, comparison.states)
    states = estimated
    if gives_flows := is_whole(comparison.snapshot):
        residuals = _by_node(grid, comparison, correction.missed, elsewhere=np.nan).reshape(2, -1)
        states = estimated + np.ravel([filled_in(grid, each) for each in residuals])
    voltages = from_buses_to_nodes(grid) @ as_voltages(states)[grid.live_bus_nodes]
    if saved:
        # A second section has no bus, but a save case gives its voltage, and so whatever load or plant it has.
        ratios = dict(zip(saved.topology.splits, saved.section_ratios.tolist(), strict=True))
        for split, node in second_sections(grid, topology).items():
            if np.isfinite(ratio := ratios.get(split, np.nan)) and not grid.is_dead[node]:
                voltages[node] = ratio * voltages[grid.node_of[split.bus]]
    readings = np.where(channels.is_live(grid).repeat(2), readings, np.nan)
    flow_variance = _flow_variance(instruments.known, grid, voltages, readings)
    return Anchor(
        instruments=instruments,
        snapshot_ns=correction.time_ns,
        since_ns=correction.time_ns - comparison.apart_ns,
        topology=topology,
        voltages=voltages,
        # The best states take in the model too. That goes bus by bus, so it would make false flows on short lines.
        offset=estimated + _by_node(grid, comparison, correction.change) - states,
        variance=_variance(grid, comparison, correction),
        flow_offset=np.zeros_like(flow_variance),
        flow_variance=flow_variance if gives_flows else flow_variance + np.inf,
        readings=readings,
        saved=saved,
    )


def with_part_renewed(anchor: Anchor, comparison: Comparison, correction: Correction) -> Anchor:
    """Return the anchor with the states that a partial snapshot gives. Its other states and its flows stay.

    The anchor must have been advanced to the frame that the snapshot is paired with.
    """
    grid = anchor.grid
    is_given = ~np.isnan(_by_node(grid, comparison, correction.missed, elsewhere=np.nan))
    renewed = _by_node(grid, comparison, comparison.states + correction.change)
    return replace(
        anchor,
        offset=np.where(is_given, wrap(renewed - anchor.states), anchor.offset),
        variance=np.where(is_given, _variance(grid, comparison, correction), anchor.variance),
    )


def _by_node(grid: Grid, comparison: Comparison, by_bus: Array, elsewhere: float = 0.0) -> Array:
    values = np.full((2, grid.node_count), elsewhere)
    values[:, [grid.node_of[bus] for bus in comparison.placement.buses]] = by_bus.reshape(2, -1)
    return values.ravel()


def _variance(grid: Grid, comparison: Comparison, correction: Correction) -> Array:
    return _by_node(grid, comparison, correction.variance) * np.repeat([1, _OWN_ANGLE_SHARE], grid.node_count)


def filled_in(grid: Grid, residuals: Array) -> Array:
    """Fill in the nodes that a snapshot lacks. Each keeps the model's injection, and so moves with its neighbours."""
    lacking = np.flatnonzero(np.isnan(residuals) & ~grid.is_dead)
    residuals = np.nan_to_num(residuals)
    if 0 < len(lacking) < (~grid.is_dead).sum():
        admittances = 1 / np.abs(grid.branches.impedance_pu[grid.branches.in_service])
        # L r = 0 in the rows of those nodes, where L is the network's weighted Laplacian.
        laplacian = (grid.incidence.T.multiply(admittances) @ grid.incidence).tocsr()[lacking]
        residuals[lacking] = np.nan_to_num(spsolve(laplacian[:, lacking].tocsc(), -laplacian @ residuals))
    return residuals


def _flow_variance(known: KnownGrid, grid: Grid, voltages: Array, readings: Array) -> Array:
    """Return the variance of a snapshot's flows. The assumed errors are all scaled to those that the PMUs show."""
    channels = known.channels
    mva = flows_at(grid, voltages[None])[0, MVA]
    assumed_std = np.hypot(_OWN_FLOW_ERROR * mva, _MEAN_FLOW_ERROR * mva[grid.branches.in_service].mean())
    currents = slice(channels.voltage_count, None)
    residuals = grid.base_mva * np.abs(channels.computed(grid, voltages) - readings).reshape(-1, 2)[currents]
    normalised = (residuals / assumed_std[channels.branches[currents], None])[~np.isnan(residuals).any(axis=1)]
    scales = np.full(2, 2.0)
    if len(normalised) >= _FEWEST_CURRENTS:
        # Four fifths of a normal distribution lie within 1.28 standard deviations.
        shown = np.quantile(normalised, 0.8, axis=0) / 1.28
        # The snapshot's errors cannot exceed all that is shown. Only a learned drift has bands that are sized for that.
        least = np.minimum(_LEAST_SCALES, shown) if known.drift.is_learned else _LEAST_SCALES
        scales = np.sqrt(np.maximum(shown**2 - (_CURRENT_ERROR / _OWN_FLOW_ERROR) ** 2, least**2))
    return np.outer([*scales, scales.max()], assumed_std) ** 2
