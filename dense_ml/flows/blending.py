"""A model's flows: those of its voltages, drawn towards the currents that its PMUs read.

Where the case's impedance is wrong, a reading knows a branch's flow better than the voltages at its ends do.
"""

import cmath

import numpy as np

from dense_ml.arrays import Array
from dense_ml.compiling import compiled
from dense_ml.estimation.estimates import Estimates
from dense_ml.grid.flows import flows_of, from_buses_to_nodes, phasors_at
from dense_ml.grid.network import Grid
from dense_ml.grid.topology import apply_topology
from dense_ml.pmu.placement import Placement, phasor_positions


class Blending:
    """`weights` are by branch: 0 for the voltages alone, and 1 for the readings."""

    def __init__(self, case: Grid, placement: Placement) -> None:
        self.grid = grid = apply_topology(case, placement.switching)
        lines = grid.branches
        names, _, positions = phasor_positions(case, list(placement.kv_of_pmu), placement.switching)
        position_of = dict(zip(names, positions, strict=True))
        self.positions = np.array([position_of[name] for name in placement.phasors])
        self._currents = np.flatnonzero(self.positions >= grid.node_count)
        self._at_to_end, self._branches = np.divmod(self.positions[self._currents] - grid.node_count, len(lines.ratio))
        # From each reading's surprise to its branch's series current. Two ends share the say.
        self._shares = (
            np.where(self._at_to_end, -1, lines.ratio[self._branches].conj())
            / np.bincount(self._branches)[self._branches]
        )
        to_nodes = from_buses_to_nodes(grid)
        self._to_nodes = to_nodes.indptr, to_nodes.indices, to_nodes.data.astype(complex)

    def of(self, estimates: Estimates, weights: Array | float) -> Array:
        assert estimates.phasors is not None and estimates.reference_rad is not None
        states = estimates.states if estimates.unmoved is None else estimates.unmoved
        return flows_of(self.grid, self._phasors(states, estimates.phasors, estimates.reference_rad, weights))

    def flows(self, states: Array, readings: Array, weights: Array | float) -> Array:
        """As `flows_of` gives them. `readings` are complex, in the states' reference."""
        return flows_of(self.grid, self.phasors(states, readings, weights))

    def phasors(self, states: Array, readings: Array, weights: Array | float) -> Array:
        """All that could be measured, in the order of `Equipment.phasors`."""
        return self._phasors(states, readings, np.zeros(len(states)), weights)

    def _phasors(self, states: Array, readings: Array, turns_rad: Array, weights: Array | float) -> Array:
        lines = self.grid.branches
        phasors = phasors_at(
            _node_voltages(states, *self._to_nodes), lines.from_node, lines.to_node, self.grid.pi_sections
        )
        by_branch = weights if isinstance(weights, np.ndarray) else np.full(len(lines.ratio), float(weights))
        _draw(
            phasors,
            readings,
            turns_rad,
            self._currents,
            self._at_to_end,
            self._branches,
            self._shares,
            by_branch,
            lines.ratio,
        )
        return phasors


@compiled
def _node_voltages(states: Array, starts: Array, buses: Array, shares: Array) -> Array:
    """Through the rows of a sparse matrix."""
    voltages, count = np.zeros((len(states), len(starts) - 1), np.complex128), states.shape[1] // 2
    for row in range(len(states)):
        for node in range(len(starts) - 1):
            for entry in range(starts[node], starts[node + 1]):
                voltages[row, node] += shares[entry] * cmath.rect(
                    states[row, buses[entry]], states[row, count + buses[entry]]
                )
    return voltages


@compiled
def _draw(
    phasors: Array,
    readings: Array,
    turns_rad: Array,
    currents: Array,
    at_to_end: Array,
    branches: Array,
    shares: Array,
    weights: Array,
    ratios: Array,
) -> None:
    first = phasors.shape[1] - 2 * len(ratios)
    for row in range(len(phasors)):
        series, turn = np.empty(len(currents), np.complex128), cmath.rect(1.0, turns_rad[row])
        for k, branch in enumerate(branches):
            surprise = readings[row, currents[k]] * turn - phasors[row, first + at_to_end[k] * len(ratios) + branch]
            series[k] = weights[branch] * shares[k] * surprise
        for k, branch in enumerate(branches):
            phasors[row, first + branch] += series[k] / np.conj(ratios[branch])
            phasors[row, first + len(ratios) + branch] -= series[k]
