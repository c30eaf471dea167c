"""The power flow's Jacobian at a given state, as the solver fills it, for those who linearise around that state."""

import numpy as np
from scipy import sparse

from dense_ml.arrays import Array
from dense_ml.grid import equations
from dense_ml.grid.equipment import Equipment
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import admittance_entries, jacobian_pattern


def power_flow_jacobian(grid: Grid, voltages: Array, holds_voltage: Array) -> sparse.csc_array:
    """Return the (2 * nodes, 2 * nodes) derivatives of the power flow's equations.

    The unknowns are every node's magnitude, and then every node's angle. The equations are every node's reactive power,
    and then every node's active power. A node that `holds_voltage` has its magnitude as its first equation, and an
    infeed or a dead node has its angle as its second.
    """
    nodes = grid.node_count
    voltages = np.where(grid.is_dead, 1, voltages).astype(complex)
    starts, rows, admittance = admittance_entries(Equipment.of_case(grid))
    unused = np.zeros(nodes)
    pattern = equations.Pattern(starts, rows, starts[:-1], grid.is_infeed | grid.is_dead, unused, unused)
    scenario = equations.Scenario(np.ascontiguousarray(admittance[0]), 0 * voltages, unused, unused)
    state = equations.State(
        unknowns=np.c_[np.angle(voltages), np.abs(voltages)].ravel(),
        side=(~holds_voltage).astype(np.int8),
        voltage=voltages,
        injected=voltages * (grid.admittance @ voltages).conj(),
    )
    column_starts, entry_rows = jacobian_pattern(starts, rows)
    values = np.empty(len(entry_rows))
    equations.fill_jacobian(pattern, scenario, state, values)
    # The solver goes node by node, with the angle and the active power first.
    order = np.r_[1 : 2 * nodes : 2, 0 : 2 * nodes : 2]
    return sparse.csc_array(sparse.csc_array((values, entry_rows, column_starts))[order][:, order])
