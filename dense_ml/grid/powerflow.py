"""Many power flows at once, each with its own injections and equipment, and with generators' reactive limits.

A state is accepted only if it balances, and every generator either holds its set-point within its limits or sits on a
limit with its voltage on the side that the limit explains. Infeeds hold their voltage and angle, and have no limits.
With commitment, a plant's limits are those of the units that its output needs, so one that is off gives no Mvar.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dense_ml.arrays import LARGE_GRID, Array, table_precision
from dense_ml.grid.equipment import Equipment
from dense_ml.grid.network import Grid
from dense_ml.grid.sections import carried, placed
from dense_ml.settings import PowerFlowSettings

_ALL_CAPACITORS_OUT = 0.45
# A solution that was kept in single precision is this close to the set-points that it held.
_HELD_WITHIN_PU = 1e-6


@dataclass(frozen=True)
class Injections:
    """Operating conditions, each array (scenarios, nodes)."""

    load_p_mw: Array
    load_q_mvar: Array
    gen_p_mw: Array

    def __len__(self) -> int:
        return len(self.load_p_mw)

    def __getitem__(self, rows: Any) -> "Injections":
        return Injections(self.load_p_mw[rows], self.load_q_mvar[rows], self.gen_p_mw[rows])

    @classmethod
    def of_case(cls, grid: Grid) -> "Injections":
        return cls(grid.load_p_mw[None], grid.load_q_mvar[None], grid.gen_p_mw[None])

    @classmethod
    def joined(cls, parts: Sequence["Injections"]) -> "Injections":
        return cls(*map(np.vstack, zip(*(vars(part).values() for part in parts), strict=True)))

    def lean(self) -> "Injections":
        """In the precision that tables of this grid are kept in."""
        dtype = table_precision(self.load_p_mw.shape[1])
        return Injections(*(part.astype(dtype, copy=False) for part in vars(self).values()))

    def placed_in(self, grid: Grid) -> "Injections":
        """Return these, which are by the case's nodes, by those of a grid whose busbars may have split."""
        return Injections(
            load_p_mw=placed(self.load_p_mw, grid, "load"),
            load_q_mvar=placed(self.load_q_mvar, grid, "load"),
            gen_p_mw=placed(self.gen_p_mw, grid, "plant"),
        )

    def carried(self, before: Grid, after: Grid) -> "Injections":
        """Return this one row, which is by the nodes of one topology, by those of another."""
        return Injections(
            load_p_mw=carried(self.load_p_mw[0], before, after, "load")[None],
            load_q_mvar=carried(self.load_q_mvar[0], before, after, "load")[None],
            gen_p_mw=carried(self.gen_p_mw[0], before, after, "plant")[None],
        )

    def level(self, grid: Grid) -> Array:
        """Each scenario's load as a multiple of the case's."""
        return self.load_p_mw.sum(axis=1) / grid.load_p_mw.sum()


def switched_shunts(grid: Grid, injections: Injections) -> Array:
    """Susceptance in pu, (scenarios, nodes), of the capacitors that are out: none at the case's load, all at 45 %."""
    return np.outer(np.clip((1 - injections.level(grid)) / (1 - _ALL_CAPACITORS_OUT), 0, 1), grid.capacitor_pu)


def expected_equipment(grid: Grid, injections: Injections, settings: PowerFlowSettings) -> Equipment:
    """The case's, with its capacitors switched if the settings say so."""
    equipment = Equipment.of_case(grid)
    if settings.switch_shunts is True:
        return replace(equipment, shunt_pu=grid.shunt_pu - 1j * switched_shunts(grid, injections))
    return equipment


def solve_power_flows(
    grid: Grid,
    injections: Injections,
    settings: PowerFlowSettings,
    equipment: Equipment | None = None,
    near: Array | None = None,
    settle_every: int = 1,
) -> Array:
    """Complex node voltages in pu, (scenarios, nodes). A row whose flow failed is NaN, and a dead node's are 0.

    Each scenario starts from its row of `near`, or else from the one before, so they are solved in order of load.
    With `settle_every` above 1, the flows in between only balance: generators stay on the limits of the one before.
    """
    # Loaded here, since commands that only estimate import this module too.
    from dense_ml.grid import equations, newton

    equipment = equipment or expected_equipment(grid, injections, settings)
    starts, rows, admittance = admittance_entries(equipment)
    # To the solver, a dead node is an infeed that is joined to nothing.
    held = grid.is_infeed | grid.is_dead
    order = np.argsort(injections.load_p_mw.sum(axis=1), kind="stable")
    q_min, q_max = reactive_limits_pu(grid, injections.gen_p_mw[order], settings)
    columns = np.repeat(np.arange(grid.node_count), np.diff(starts))
    pattern = equations.Pattern(starts, rows, np.flatnonzero(rows == columns), held, q_min[0], q_max[0])

    reactive = grid.fixed_gen_q_mvar - injections.load_q_mvar
    power = (injections.gen_p_mw + grid.fixed_p_mw - injections.load_p_mw + 1j * reactive) / grid.base_mva
    parts = admittance, power, np.abs(equipment.set_point_pu), _unwrapped(grid, equipment.set_point_pu)
    scenarios = equations.Scenario(*(np.ascontiguousarray(part[order % len(part)][: len(part)]) for part in parts))
    voltages = np.empty(power.shape, dtype=complex)
    near = voltages[:0] if near is None else near[order].astype(complex)
    sides = _sides(np.abs(near), *(part[: len(near)] for part in (scenarios.set_point_pu, q_min, q_max)))
    own = _unknowns(_unwrapped(grid, near), np.abs(near))
    jacobian = jacobian_pattern(starts, rows)

    def solved(cold: Array) -> Array:
        first = newton.Starts(own, sides, cold, grid.node_count > LARGE_GRID, settle_every)
        return newton.solve_in_turn(pattern, scenarios, q_min, q_max, first, *jacobian)

    # The cold starts take as long to make as one flow does to solve, and a flow with a start seldom needs them.
    in_order = solved(own[:0]) if len(own) == 1 else None
    if in_order is None or np.isnan(in_order).any():
        in_order = solved(_cold_starts(grid, power.mean(0)))
    voltages[order] = in_order
    return voltages * ~grid.is_dead


def reactive_limits_pu(grid: Grid, gen_p_mw: Array, settings: PowerFlowSettings) -> list[Array]:
    """The least and the most (scenarios or 1, nodes) beyond the case's fixed Mvar; equal where no voltage is held."""
    holds, limits = grid.regulating[None], [np.where(grid.regulating, q, 0) for q in (grid.q_min_mvar, grid.q_max_mvar)]
    if settings.commitment is True:
        units, count = grid.units, grid.node_count
        running = units.running(gen_p_mw)
        holds = np.where(grid.is_committed, units.by_node(running & ~np.isnan(units.set_point_pu), count) > 0, holds)
        limits = [
            np.where(grid.is_committed, units.by_node(np.where(running, own, 0), count) - grid.fixed_gen_q_mvar, case)
            for own, case in zip((units.q_min_mvar, units.q_max_mvar), limits, strict=True)
        ]
    unlimited = grid.is_infeed | grid.is_dead | (holds & (not settings.reactive_limits))
    return [
        np.ascontiguousarray(np.where(unlimited, sign * np.inf, limit / grid.base_mva))
        for sign, limit in zip((-1, 1), limits, strict=True)
    ]


def _unknowns(angles: Array, magnitudes: Array) -> Array:
    return np.stack([angles, magnitudes], axis=-1).reshape(len(angles), 2 * angles.shape[1])


def _sides(magnitudes: Array, set_points: Array, q_min: Array, q_max: Array) -> Array:
    """Which limit each generator sat on in a solution, as its voltage shows."""
    below = np.nan_to_num(set_points - magnitudes)
    on_upper, on_lower = (below > _HELD_WITHIN_PU) & (q_max < np.inf), (below < -_HELD_WITHIN_PU) & (q_min > -np.inf)
    return np.where(q_min == q_max, 1, 1 * on_upper - on_lower).astype(np.int8)


def _unwrapped(grid: Grid, voltages: Array) -> Array:
    """Angles that stay near the case's, even where that is at 180 degrees."""
    return np.angle(grid.voltage_pu) + np.angle(voltages / grid.voltage_pu)


def admittance_entries(equipment: Equipment) -> tuple[Array, Array, Array]:
    """The admittance matrix in compressed columns: its starts, its rows, and values (scenarios or 1, entries)."""
    lines, count = equipment.grid.branches, equipment.grid.node_count
    on, nodes = np.flatnonzero(lines.in_service), np.arange(count)
    start, end = lines.from_node[on], lines.to_node[on]
    keys, entry = np.unique(
        np.r_[start, end, start, end, nodes] * count + np.r_[start, start, end, end, nodes], return_inverse=True
    )
    # Loaded here, for the same reason as the solver.
    from dense_ml.grid.equations import add_to_entries

    parts = [*equipment.branch_admittances, equipment.shunt_pu]
    values = np.zeros((max(map(len, parts)), len(keys)), dtype=complex)
    entries_by_part = np.split(entry, len(on) * np.arange(1, 5))
    for part, columns, entries in zip(parts, [on] * 4 + [nodes], entries_by_part, strict=True):
        add_to_entries(values, entries, np.require(part, complex, ["C", "W"]), columns)
    return np.searchsorted(keys, np.arange(count + 1) * count), keys % count, values


def jacobian_pattern(starts: Array, rows: Array) -> tuple[Array, Array]:
    """Return the Jacobian's compressed columns, which have a 2 x 2 block for each entry of the admittance matrix."""
    blocks = sparse.csc_array(sparse.kron(sparse.csc_array((np.ones(len(rows)), rows, starts)), np.ones((2, 2))))
    blocks.sort_indices()
    return blocks.indptr.astype(np.int32), blocks.indices.astype(np.int32)


def _cold_starts(grid: Grid, power_pu: Array) -> Array:
    """The case's stored voltages and a flat start with a DC flow's angles, the nearer to balance first.

    A case may hold no solution, or one far from this load. Rows are each node's angle, then its magnitude.
    """
    flat = np.abs(grid.voltage_pu[grid.regulating]).mean() * np.exp(1j * (angle := _dc_angles(grid, power_pu.real)))
    starts = _unknowns(np.stack([np.angle(grid.voltage_pu), angle]), np.abs([grid.voltage_pu, flat]))
    free = ~grid.regulating
    imbalance = [np.abs(v * (grid.admittance @ v).conj() - power_pu)[free].sum() for v in (grid.voltage_pu, flat)]
    return starts[np.argsort(imbalance, kind="stable")]


def _dc_angles(grid: Grid, power_pu: Array) -> Array:
    lines, incidence = grid.branches, grid.incidence
    on = lines.in_service
    weighted = incidence.T @ sparse.diags_array(1 / np.abs(lines.impedance_pu[on]))
    # Losses are spread over the loads; left to the slack they would twist every angle.
    power = power_pu - grid.shunt_pu.real
    loads = np.maximum(-power, 0)
    losses = np.clip(power.sum(), 0, 0.1 * loads.sum())
    power = power - losses * loads / max(loads.sum(), 1e-9) + weighted @ np.angle(lines.ratio[on])
    held = grid.is_infeed | grid.is_dead
    angle, free = np.where(held, np.angle(grid.voltage_pu), 0), np.flatnonzero(~held)
    matrix = (weighted @ incidence).tocsr()
    if len(free):
        angle[free] = splu(matrix[free][:, free].tocsc()).solve((power - matrix @ angle)[free])
    return angle
