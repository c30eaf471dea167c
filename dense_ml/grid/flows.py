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
    lines = grid.branches
    return _flows_of(
        phasors, lines.from_node, lines.to_node, lines.from_bus, lines.to_bus, lines.in_service, grid.base_mva
    )


def flows_at(grid: Grid, voltages: Array) -> Array:
    """As `flows_of`, from the voltages (frames, nodes) through the case's own impedances."""
    return flows_of(grid, phasors_at(voltages, grid.branches.from_node, grid.branches.to_node, grid.pi_sections))


def flows_in_state(grid: Grid, states: Array) -> Array:
    """Return the flows (3, branches) of one state: every node's magnitude, and then its angle."""
    lines = grid.branches
    ends = lines.from_node, lines.to_node, lines.from_bus, lines.to_bus
    return _flows_in_state(states, grid.pi_sections, *ends, lines.in_service, grid.base_mva)


@compiled
def _flows_in_state(
    states: Array, sections: Array, starts: Array, ends: Array, from_bus: Array, to_bus: Array, on: Array, base: float
) -> Array:
    count = len(states) // 2
    voltages = np.empty(count, np.complex128)
    for node in range(count):
        voltages[node] = complex(
            states[node] * math.cos(states[count + node]), states[node] * math.sin(states[count + node])
        )
    flows = np.zeros((3, len(starts)))
    for k in range(len(starts)):
        if on[k]:
            start = voltages[starts[k]]
            end = voltages[ends[k]]
            from_current, to_current = _currents(sections, k, start, end)
            # S = V I*
            at_from = base * start * from_current.conjugate()
            at_to = base * end * to_current.conjugate()
            flows[MW, k], flows[MVAR, k], flows[MVA, k] = _as_reported(at_from, at_to, from_bus[k] <= to_bus[k])
    return flows


@compiled
def _currents(sections: Array, branch: int, start: complex, end: complex) -> tuple[complex, complex]:
    """Return the currents that enter a branch at its two ends, from the voltages there."""
    # I = Y V, with the 2 × 2 admittance of its pi section.
    from_current = sections[0, branch] * start + sections[1, branch] * end
    to_current = sections[2, branch] * start + sections[3, branch] * end
    return from_current, to_current


@compiled
def _as_reported(at_from: complex, at_to: complex, is_from_lower: bool) -> tuple[float, float, float]:
    """Return a branch's MW, Mvar and MVA, from the complex power that enters it at each end."""
    first = at_from if is_from_lower else at_to
    larger = max(at_from.real**2 + at_from.imag**2, at_to.real**2 + at_to.imag**2)
    return first.real, first.imag, math.sqrt(larger)


@compiled
def phasors_at(voltages: Array, starts: Array, ends: Array, sections: Array) -> Array:
    """All that could be measured, through the branches' pi `sections`."""
    nodes = voltages.shape[1]
    count = len(starts)
    phasors = np.zeros((len(voltages), nodes + 2 * count), np.complex128)
    for row in range(len(voltages)):
        for node in range(nodes):  # assigning a slice takes seconds to compile
            phasors[row, node] = voltages[row, node]
        for k in range(count):
            from_current, to_current = _currents(sections, k, voltages[row, starts[k]], voltages[row, ends[k]])
            phasors[row, nodes + k] = from_current
            phasors[row, nodes + count + k] = to_current
    return phasors


@compiled
def _flows_of(
    phasors: Array, starts: Array, ends: Array, from_bus: Array, to_bus: Array, on: Array, base_mva: float
) -> Array:
    count = len(starts)
    flows, nodes = np.zeros((len(phasors), 3, count)), phasors.shape[1] - 2 * count
    for row in range(len(phasors)):
        for k in range(count):
            if on[k]:
                at_from = base_mva * phasors[row, starts[k]] * phasors[row, nodes + k].conjugate()
                at_to = base_mva * phasors[row, ends[k]] * phasors[row, nodes + count + k].conjugate()
                reported = _as_reported(at_from, at_to, from_bus[k] <= to_bus[k])
                flows[row, MW, k], flows[row, MVAR, k], flows[row, MVA, k] = reported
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
