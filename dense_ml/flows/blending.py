"""A model's flows: those of its voltages, drawn towards the currents that its PMUs read.

Where the case's impedance is wrong, a reading knows a branch's flow better than the voltages at its ends do.
"""

import numpy as np
from scipy import sparse

from dense_ml.arrays import Array
from dense_ml.estimation.estimates import Estimates
from dense_ml.grid.flows import CasePhasors, flows_of
from dense_ml.grid.network import Grid
from dense_ml.grid.topology import apply_topology
from dense_ml.pmu.placement import Placement, phasor_positions


class Blending:
    """`weights` are by branch: 0 for the voltages alone, and 1 for the readings."""

    def __init__(self, case: Grid, placement: Placement) -> None:
        self.grid = grid = apply_topology(case, placement.switching)
        self._phasors, lines = CasePhasors(grid), grid.branches
        names, _, positions = phasor_positions(case, list(placement.kv_of_pmu), placement.switching)
        position_of = dict(zip(names, positions, strict=True))
        self.positions = np.array([position_of[name] for name in placement.phasors])
        currents = np.flatnonzero(self.positions >= grid.node_count)
        at_to_end, branch = np.divmod(self.positions[currents] - grid.node_count, len(lines.ratio))
        # From each reading's surprise to its branch's series current. Two ends share the say.
        shares = np.where(at_to_end, -1, lines.ratio[branch].conj()) / np.bincount(branch)[branch]
        self._to_series = sparse.csr_array((shares, (currents, branch)), (len(self.positions), len(lines.ratio)))

    def of(self, estimates: Estimates, weights: Array | float) -> Array:
        assert estimates.phasors is not None and estimates.reference_rad is not None
        readings = estimates.phasors * np.exp(1j * estimates.reference_rad)[:, None]
        return self.flows(estimates.states if estimates.unmoved is None else estimates.unmoved, readings, weights)

    def flows(self, states: Array, readings: Array, weights: Array | float) -> Array:
        """As `flows_of` gives them. `readings` are complex, in the states' reference."""
        return flows_of(self.grid, self.phasors(states, readings, weights))

    def phasors(self, states: Array, readings: Array, weights: Array | float) -> Array:
        """All that could be measured, in the order of `Equipment.phasors`."""
        phasors = self._phasors.of(states)
        series = weights * ((readings - phasors[:, self.positions]) @ self._to_series)
        phasors[:, self.grid.node_count :] += np.hstack([series / self.grid.branches.ratio.conj(), -series])
        return phasors
