"""Branch flows from phasors or from bus voltages."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from dense_ml.arrays import Array
from dense_ml.compiling import compiled
from dense_ml.grid.network import Grid

MW, MVAR, MVA = range(3)


def flows_of(grid: Grid, phasors: Array) -> Array:
    """(frames, 3, branches): MW and Mvar leaving the lower-numbered bus, and the MVA at the end that has more.

    `grid` is in its topology, and `phasors` are all that can be measured, in the order of `Equipment.phasors`.
    """
    lines, nodes = grid.branches, grid.node_count
    powers = grid.base_mva * phasors[:, np.r_[lines.from_node, lines.to_node]] * phasors[:, nodes:].conj()
    at_from, at_to = np.hsplit(powers, 2)
    first = np.where(lines.from_bus <= lines.to_bus, at_from, at_to)
    flows = np.stack([first.real, first.imag, np.maximum(np.abs(at_from), np.abs(at_to))], axis=1)
    return np.where(lines.in_service, flows, 0)


def flows_at(grid: Grid, voltages: Array) -> Array:
    """As `flows_of`, from the voltages (frames, nodes) through the case's own impedances."""
    lines = grid.branches
    ends = lines.from_node, lines.to_node, lines.from_bus <= lines.to_bus
    return _flows_at(voltages, *ends, grid.pi_sections, grid.base_mva)


@compiled
def _flows_at(voltages: Array, starts: Array, ends: Array, is_first: Array, sections: Array, base_mva: float) -> Array:
    flows = np.empty((len(voltages), 3, len(starts)))
    for row in range(len(voltages)):
        for k in range(len(starts)):
            start, end = voltages[row, starts[k]], voltages[row, ends[k]]
            at_from = base_mva * start * (sections[0, k] * start + sections[1, k] * end).conjugate()
            at_to = base_mva * end * (sections[2, k] * start + sections[3, k] * end).conjugate()
            first = at_from if is_first[k] else at_to
            larger = max(at_from.real**2 + at_from.imag**2, at_to.real**2 + at_to.imag**2)
            flows[row, MW, k], flows[row, MVAR, k], flows[row, MVA, k] = first.real, first.imag, math.sqrt(larger)
    return flows


class CasePhasors:
    """All that could be measured in a state, through the case's own impedances."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._to_nodes = grid, from_buses_to_nodes(grid)

    def of(self, states: Array) -> Array:
        magnitudes, angles = np.hsplit(states, 2)
        voltages = self._to_nodes @ (magnitudes * np.exp(1j * angles)).T
        return np.vstack([voltages, *(end @ voltages for end in self._grid.branch_admittances)]).T


def from_buses_to_nodes(grid: Grid) -> sparse.csr_array:
    """(nodes, live buses). A node that is no bus, such as a star point, follows from its neighbours.

    Whatever the case injects there is taken as an admittance.
    """
    nodes, buses = np.unique(grid.live_bus_nodes, return_index=True)
    named = sparse.csr_array((np.ones(len(nodes)), (nodes, buses)), (grid.node_count, len(grid.live_bus_nodes)))
    hidden = np.setdiff1d(np.flatnonzero(~grid.is_dead), nodes)
    if not len(hidden):
        return named
    drawn = grid.load_p_mw - grid.gen_p_mw - grid.fixed_p_mw - 1j * (grid.load_q_mvar - grid.fixed_gen_q_mvar)
    admittance = (grid.admittance + sparse.diags_array(drawn / grid.base_mva / np.abs(grid.voltage_pu) ** 2)).tocsr()
    inverse = spsolve(admittance[hidden][:, hidden].tocsc(), sparse.eye_array(len(hidden), dtype=complex, format="csc"))
    following = sparse.csr_array(inverse if sparse.issparse(inverse) else np.atleast_2d(inverse)) @ admittance[hidden]
    return sparse.csr_array(named - sparse.eye_array(grid.node_count, format="csc")[:, hidden] @ following @ named)
