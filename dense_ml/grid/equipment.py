"""What a case file states and a real grid need not keep to: set-points, taps, shunts and impedances, by scenario."""

from collections.abc import Sequence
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

    @classmethod
    def joined(cls, parts: Sequence["Equipment"]) -> "Equipment":
        """An array with one row for all stays so, if the parts agree on it."""
        arrays = []
        for each in zip(*(part._arrays for part in parts), strict=True):
            is_shared = all(len(values) == 1 and np.array_equal(values, each[0]) for values in each)
            arrays.append(each[0] if is_shared else np.vstack(each))
        return cls(parts[0].grid, *arrays)

    def of_rows(self, rows: Array) -> "Equipment":
        return Equipment(self.grid, *(values[rows] if len(values) > 1 else values for values in self._arrays))

    @property
    def _arrays(self) -> tuple[Array, ...]:
        return self.set_point_pu, self.shunt_pu, self.impedance_pu, self.ratio, self.charging

    @cached_property
    def branch_admittances(self) -> list[Array]:
        """From-from, from-to, to-from and to-to, each (scenarios or 1, branches)."""
        lines = self.grid.branches
        shunts = self.charging * lines.from_shunt_pu, self.charging * lines.to_shunt_pu
        return list(np.broadcast_arrays(*pi_section(self.impedance_pu, *shunts, self.ratio, lines.in_service)))

    def phasors(self, voltages: Array, positions: Sequence[int] | Array) -> Array:
        """(scenarios, positions), among all that can be measured: nodes' voltages, then from and to ends' currents."""
        lines, places = self.grid.branches, np.asarray(positions) - self.grid.node_count
        is_current = places >= 0
        at_to_end, index = np.divmod(places[is_current], len(lines.ratio))
        at_from, at_to = voltages[:, lines.from_node[index]], voltages[:, lines.to_node[index]]
        from_from, from_to, to_from, to_to = (part[:, index] for part in self.branch_admittances)
        phasors = np.empty((len(voltages), len(places)), dtype=complex)
        phasors[:, ~is_current] = voltages[:, places[~is_current]]
        phasors[:, is_current] = np.where(
            at_to_end, to_from * at_from + to_to * at_to, from_from * at_from + from_to * at_to
        )
        return phasors
