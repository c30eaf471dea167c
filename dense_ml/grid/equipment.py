"""What a case file states and a real grid need not keep to: set-points, taps, shunts and impedances, by scenario."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dense_ml.arrays import Array
from dense_ml.grid.network import Grid, pi_section


@dataclass(frozen=True, eq=False)
class Equipment:
    """Each array has a row for each scenario, or one row for all."""

    grid: Grid
    set_point_pu: Array  # complex, by node; the angle counts only at an infeed
    shunt_pu: Array  # by node
    impedance_pu: Array  # by branch, as are the next two
    ratio: Array
    charging: Array  # a multiple of the case's

    @classmethod
    def of_case(cls, grid: Grid) -> "Equipment":
        lines = grid.branches
        rows = grid.voltage_pu, grid.shunt_pu, lines.impedance_pu, lines.ratio, np.ones(len(lines.ratio))
        return cls(grid, *(row[None] for row in rows))

    @cached_property
    def branch_admittances(self) -> list[Array]:
        """From-from, from-to, to-from and to-to, each (scenarios or 1, branches)."""
        lines = self.grid.branches
        shunts = self.charging * lines.from_shunt_pu, self.charging * lines.to_shunt_pu
        return list(np.broadcast_arrays(*pi_section(self.impedance_pu, *shunts, self.ratio, lines.in_service)))

    def phasors(self, voltages: Array) -> Array:
        """All that can be measured, (scenarios, nodes + 2 * branches): voltages, then from and to ends' currents."""
        lines = self.grid.branches
        at_from, at_to = voltages[:, lines.from_node], voltages[:, lines.to_node]
        from_from, from_to, to_from, to_to = self.branch_admittances
        return np.hstack([voltages, from_from * at_from + from_to * at_to, to_from * at_from + to_to * at_to])
