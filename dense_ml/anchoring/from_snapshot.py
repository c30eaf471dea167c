"""A snapshot as an anchor."""

import numpy as np
from scipy.sparse.linalg import spsolve

from dense_ml.anchoring.anchor import Anchor, Setting, as_voltages
from dense_ml.anchoring.comparison import Comparison, Correction
from dense_ml.arrays import Array
from dense_ml.grid.flows import MVA, flows_at, from_buses_to_nodes
from dense_ml.grid.network import Grid
from dense_ml.grid.topology import Topology

# With a smaller share of the buses, a snapshot only corrects the model's states, and gives no flows.
_MOST_BUSES = 0.8
# The error of a snapshot's flow, as shares of that branch's MVA and of the mean branch's.
_OWN_SHARE, _MEAN_SHARE = 0.02, 0.01
_LEAST_SCALES = np.array([0.8, 0.4])  # of that, for MW and for Mvar
_ANGLE_SHARE = 0.75  # of an angle's variance; the rest is shared with the PMUs' buses, and goes with the reference
_READING_SHARE, _FEWEST_CHECKED = 0.01, 8


def anchor_on(
    comparison: Comparison,
    correction: Correction,
    setting: Setting,
    readings: Array,
    apart_ns: int,
    logged: Topology,
    topology: Topology,
) -> Anchor:
    """`readings` are of a frame that is `apart_ns` from it."""
    grid, placement = setting.grid_in(topology), comparison.placement
    bus_nodes = np.array([grid.node_of[bus] for bus in placement.buses])

    def by_node(states: Array, elsewhere: float = 0.0) -> Array:
        values = np.full((2, grid.node_count), elsewhere)
        values[:, bus_nodes] = states.reshape(2, -1)
        return values.ravel()

    missed = by_node(correction.missed, np.nan).reshape(2, -1)
    is_whole = np.mean(~np.isnan(missed[:, bus_nodes]).any(axis=0)) >= _MOST_BUSES
    model = by_node(comparison.states)
    states = model + np.ravel([_filled(grid, each) for each in missed]) * is_whole
    voltages = from_buses_to_nodes(grid) @ as_voltages(states)[grid.live_bus_nodes]
    # The states take in what the model knows too. That goes bus by bus, so it would be false flows on short lines.
    offset, variance = model + by_node(correction.change) - states, by_node(correction.variance)
    variance[grid.node_count :] *= _ANGLE_SHARE
    readings = np.where(setting.channels.is_live(grid).repeat(2), readings, np.nan)
    flow_variance = _flow_variance(setting, grid, voltages, readings) + (0 if is_whole else np.inf)
    times = correction.time_ns, correction.time_ns - apart_ns
    doubts = variance, np.zeros_like(flow_variance), flow_variance
    return Anchor(setting, *times, logged, topology, grid, voltages, offset, *doubts, readings)


def _filled(grid: Grid, missed: Array) -> Array:
    """A bus that it lacks keeps the injection that the model gives it, and so moves with its neighbours."""
    lacking, missed = np.flatnonzero(np.isnan(missed) & ~grid.is_dead), np.nan_to_num(missed)
    if 0 < len(lacking) < (~grid.is_dead).sum():
        links = (
            grid.incidence.T.multiply(1 / np.abs(grid.branches.impedance_pu[grid.branches.in_service])) @ grid.incidence
        )
        links = links.tocsr()[lacking]
        missed[lacking] = np.nan_to_num(spsolve(links[:, lacking].tocsc(), -links @ missed))
    return missed


def _flow_variance(setting: Setting, grid: Grid, voltages: Array, readings: Array) -> Array:
    """Snapshots come without their flows' errors. Where the PMUs show those larger than is assumed, all grow alike."""
    channels, mva = setting.channels, flows_at(grid, voltages[None])[0, MVA]
    assumed = np.hypot(_OWN_SHARE * mva, _MEAN_SHARE * mva[grid.branches.in_service].mean())
    computed = channels.computed(grid, voltages)
    misses = grid.base_mva * np.abs(computed - readings).reshape(-1, 2)[channels.voltages :]
    misses = (misses / assumed[channels.branches[channels.voltages :], None])[~np.isnan(misses).any(axis=1)]
    scales = np.full(2, 2.0)
    if len(misses) >= _FEWEST_CHECKED:
        # The readings have their own fixed errors.
        shown = (np.quantile(misses, 0.8, axis=0) / 1.28) ** 2 - (_READING_SHARE / _OWN_SHARE) ** 2
        scales = np.sqrt(np.maximum(shown, _LEAST_SCALES**2))
    return np.outer([*scales, scales.max()], assumed) ** 2
