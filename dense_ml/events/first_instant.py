"""The grid in the first instant of a trip, before any machine has moved.

Each is then a fixed voltage behind its transient reactance, and each load an impedance. Never keep one beyond the
job that made it: SciPy frees a factorisation only in the thread that made it.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dense_ml.anchoring.operating_point import OperatingPoint
from dense_ml.arrays import Array

_LOADING = 0.8  # of a machine's rating, where the case gives it none that can be believed


class FirstInstant:
    def __init__(self, point: OperatingPoint, reactance_pu: float) -> None:
        """`reactance_pu` is on each machine's own base, which a case file does not give."""
        grid, self._voltages = point.grid, np.where(point.grid.is_dead, 1, point.voltages)
        voltages, is_machine = self._voltages, (point.gen_mw > 0) | (point.holds_voltage & ~grid.is_dead)
        loads = (point.injections.load_p_mw[0] + 1j * point.injections.load_q_mvar[0]) / grid.base_mva
        injected = voltages * (grid.admittance @ voltages).conj()
        given = (injected + loads) * is_machine
        running = grid.units.running(point.injections.gen_p_mw)[0]
        rated = grid.units.by_node(np.nan_to_num(grid.units.p_max_mw) * running, grid.node_count) / grid.base_mva
        rating = np.clip(rated, np.abs(given) / _LOADING, 3 * np.abs(given))
        self._machines, self._currents = rating / (1j * reactance_pu), (given / voltages).conj()
        shunts = (given - injected).conj() / np.abs(voltages) ** 2 + self._machines + grid.is_dead
        self._grid, self._factors = grid, splu((grid.admittance + sparse.diags_array(shunts)).tocsc())

    def sensitivities(self, slopes: Array) -> Array:
        """As an operating point's: to Mvar injected at each node, and then to MW."""
        voltages, (by_magnitude, by_angle) = self._voltages, np.hsplit(slopes, 2)
        by_voltage = (by_magnitude * np.abs(voltages) - 1j * by_angle) / voltages
        by_power = self._factors.solve(by_voltage.T, "T").T / voltages.conj()
        return np.hstack([by_power.imag, by_power.real])

    def without_plant(self, node: int) -> Array:
        return self._without([node], self._machines[[node], None], -self._currents[[node]])

    def without_branch(self, index: int) -> Array:
        lines = self._grid.branches
        ends = [lines.from_node[index], lines.to_node[index]]
        block = self._grid.pi_sections[:, index].reshape(2, 2)
        return self._without(ends, block, block @ self._voltages[ends])

    def _without(self, nodes: list[int], admittance: Array, drawn: Array) -> Array:
        """The voltages without an element that has this admittance at these nodes, and drew these currents."""
        columns = self._factors.solve((np.arange(len(self._voltages))[:, None] == nodes).astype(complex))
        freed = np.linalg.lstsq(np.eye(len(nodes)) - admittance @ columns[nodes], drawn)[0]
        return self._voltages + columns @ freed
