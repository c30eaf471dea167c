"""The grid in the first instant of a change, before any machine has moved.

Each machine is then a fixed voltage behind its transient reactance, and each load is an impedance. So the grid is
linear: (Y + Y_machines + Y_loads) V = I.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dense_ml.anchoring.operating_point import OperatingPoint
from dense_ml.arrays import Array

_LOADING = 0.8  # of a machine's rating, where the case gives it none that can be believed


class FirstInstant:
    """Never keep one beyond the job that made it: SciPy frees a factorisation only in the thread that made it.

    Args:
        reactance_pu: On each machine's own base. A case file does not give it.
    """

    def __init__(self, point: OperatingPoint, reactance_pu: float) -> None:
        grid = point.grid
        voltages = np.where(grid.is_dead, 1, point.voltages)
        is_machine = (point.gen_mw > 0) | (point.holds_voltage & ~grid.is_dead)
        loads = (point.injections.load_p_mw[0] + 1j * point.injections.load_q_mvar[0]) / grid.base_mva
        injected = voltages * (grid.admittance @ voltages).conj()
        generated = (injected + loads) * is_machine
        running = grid.units.running(point.injections.gen_p_mw)[0]
        rated = grid.units.by_node(np.nan_to_num(grid.units.p_max_mw) * running, grid.node_count) / grid.base_mva
        rating = np.clip(rated, np.abs(generated) / _LOADING, 3 * np.abs(generated))
        self._point = point
        self._voltages = voltages
        self._machine_admittances = rating / (1j * reactance_pu)
        self._machine_currents = (generated / voltages).conj()
        shunts = (generated - injected).conj() / np.abs(voltages) ** 2 + self._machine_admittances + grid.is_dead
        self._factors = splu((grid.admittance + sparse.diags_array(shunts)).tocsc())

    def sensitivities(self, by_states: Array) -> Array:
        """Return some quantities' derivatives by the reactive power injected at each node, and then by the active.

        Args:
            by_states: Their derivatives (any, 2 * nodes) by every node's magnitude, and then by its angle.
        """
        voltages = self._voltages
        by_magnitude, by_angle = np.hsplit(by_states, 2)
        by_voltage = (by_magnitude * np.abs(voltages) - 1j * by_angle) / voltages
        by_power = self._factors.solve(by_voltage.T, "T").T / voltages.conj()
        return np.hstack([by_power.imag, by_power.real])

    def machines_share(self, voltages: Array) -> Array:
        """Return the complex power, by node, that the machines give beyond what they did, once at these voltages."""
        change = voltages[: len(self._voltages)] - self._voltages
        return self._voltages * (-self._machine_admittances * change).conj() * (voltages[: len(change)] != 0)

    def voltages_as(self, changed: OperatingPoint) -> Array:
        """Return the voltages just after the grid has been switched, or a plant has stopped, as in another point."""
        count = len(self._voltages)
        admittance = changed.grid.admittance
        # A new section of a busbar has no injection, so it follows its neighbours: V_new = −Y_nn⁻¹ Y_no V_old.
        following = (
            -sparse.diags_array(1 / (admittance.diagonal() + changed.grid.is_dead)[count:]) @ admittance[count:, :count]
        )
        if changed.added_nodes(self._point):
            admittance = admittance[:count, :count] + admittance[:count, count:] @ following
        removed = sparse.csr_array(self._point.grid.admittance - admittance)
        is_stopped = (self._point.gen_mw > 0) & (changed.gen_mw[:count] == 0)
        nodes = np.flatnonzero((np.abs(removed).sum(axis=1) > 1e-6) | is_stopped)
        block = removed[nodes][:, nodes].toarray()
        drawn = block @ self._voltages[nodes] - (self._machine_currents * is_stopped)[nodes]
        block += np.diag((self._machine_admittances * is_stopped)[nodes])

        # Compensation: what is removed drew the currents J, so ΔV = Z (1 − ΔY Z)⁻¹ J, with Z's columns at its nodes.
        impedances = self._factors.solve((np.arange(count)[:, None] == nodes).astype(complex))
        freed = np.linalg.lstsq(np.eye(len(nodes)) - block @ impedances[nodes], drawn)[0]
        voltages = self._voltages + impedances @ freed
        return np.r_[voltages, following @ voltages] * ~changed.grid.is_dead
