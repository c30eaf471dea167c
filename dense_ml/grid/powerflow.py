"""Many power flows at once, with generators' reactive limits.

lightsim2grid solves a batch by Newton-Raphson but enforces no limits. Between its passes, the voltage set-point of
each limited generator moves by a dQ/dV matrix, shared by the batch, until its reactive output sits on the limit.
A generator is released when its voltage comes back to its own set-point.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dense_ml.arrays import Array
from dense_ml.grid import matpower as mp
from dense_ml.grid.network import Grid
from dense_ml.settings import PowerFlowSettings

_NEWTON_STEPS = 12
_NEWTON_TOLERANCE_PU = 1e-8
_ALL_CAPACITORS_OUT = 0.45
_LIMIT_PASSES = 15
_LIMIT_TOLERANCE_PU = 1e-4
_ACTIVE_SET_STEPS = 10
_RELEASING_STEPS = 6
_MATRIX_CELLS_AT_ONCE = 4_000_000
# Newton-Raphson also finds the low-voltage roots of the equations, where no grid runs.
_LOWEST_VOLTAGE_PU = 0.5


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


def switched_shunts(grid: Grid, injections: Injections) -> Array:
    """Susceptance in pu, (scenarios, nodes), of the capacitors that are out: none at the case's load, all at 45 %."""
    level = injections.load_p_mw.sum(axis=1) / grid.load_p_mw.sum()
    return np.outer(np.clip((1 - level) / (1 - _ALL_CAPACITORS_OUT), 0, 1), np.maximum(grid.shunt_pu.imag, 0))


def solve_power_flows(grid: Grid, injections: Injections, settings: PowerFlowSettings) -> Array:
    """Complex node voltages in pu, (scenarios, nodes). A row whose flow failed is NaN.

    It is quickest where the scenarios are alike, since they share a starting point. The slack has no limits.
    """
    switched_out = switched_shunts(grid, injections) * settings.switch_shunts
    grid = replace(grid, shunt_pu=grid.shunt_pu - 1j * switched_out.mean(axis=0))
    switched_out -= switched_out.mean(axis=0)
    sweep = _Sweep(grid)
    units = np.flatnonzero(grid.regulating)
    limited = (units != grid.slack) & settings.reactive_limits
    q_min = np.where(limited, grid.q_min_mvar[units], -np.inf) / grid.base_mva
    q_max = np.where(limited, grid.q_max_mvar[units], np.inf) / grid.base_mva
    demand = (
        injections.load_p_mw - injections.gen_p_mw + 1j * (injections.load_q_mvar - grid.fixed_gen_q_mvar)
    ) / grid.base_mva

    voltages = np.full(demand.shape, np.nan, dtype=complex)
    offsets = np.zeros((len(demand), len(units)))
    vm_squared = np.ones(demand.shape)
    start, pending = sweep.starting_point(demand.mean(axis=0)), np.arange(len(demand))
    for _ in range(_LIMIT_PASSES):
        # The sweep cannot vary shunts by row, so a row's difference from the batch's mean acts as a load.
        load = demand[pending] + 1j * switched_out[pending] * vm_squared[pending]
        solved = sweep.solve(load, np.abs(grid.voltage_pu[units]) + offsets[pending], start)
        converged = np.abs(solved).min(axis=1) > _LOWEST_VOLTAGE_PU
        pending, solved, load = pending[converged], solved[converged], load[converged]
        if not len(pending):
            break
        output = (solved[:, units] * (grid.admittance[units] @ solved.T).T.conj() + load[:, units]).imag
        beyond = np.maximum(output - q_max, q_min - output)
        limit_error = np.where(offsets[pending] != 0, np.abs(beyond), beyond).max(axis=1)
        shunt_error = np.abs(switched_out[pending] * (np.abs(solved) ** 2 - vm_squared[pending])).max(axis=1)
        done = np.maximum(limit_error, shunt_error) < _LIMIT_TOLERANCE_PU
        voltages[pending[done]] = solved[done]
        pending, solved, output = pending[~done], solved[~done], output[~done]
        if not len(pending):
            break
        start = np.abs(solved).mean(axis=0) * np.exp(1j * np.angle(solved.mean(axis=0)))
        vm_squared[pending] = np.abs(solved) ** 2
        offsets[pending] = _next_offsets(offsets[pending], output, _q_sensitivity(grid, start), q_min, q_max)
    return voltages


def _next_offsets(offsets: Array, output: Array, sensitivity: Array, q_min: Array, q_max: Array) -> Array:
    """Set-point offsets that satisfy the limits in the linearised grid, by a primal-dual active-set method."""
    unmoved = output - offsets @ sensitivity.T
    offsets, previous = offsets.copy(), np.full(offsets.shape, np.nan)
    for step in range(_ACTIVE_SET_STEPS):
        alone = unmoved + offsets @ sensitivity.T - offsets * np.abs(np.diag(sensitivity))
        side = (alone > q_max).astype(float) - (alone < q_min)
        if step >= _RELEASING_STEPS:
            # A generator can fit neither state and flip for ever. It stays on its limit, as in pandapower.
            side = np.where(previous != 0, previous, side)
        rows = np.flatnonzero((side != previous).any(axis=1))
        if not len(rows):
            break
        previous = side
        for part in np.array_split(rows, 1 + len(rows) * sensitivity.size // _MATRIX_CELLS_AT_ONCE):
            change = np.where(side[part] > 0, q_max, np.where(side[part] < 0, q_min, 0)) - unmoved[part]
            offsets[part] = _solve_subsystems(sensitivity, side[part] != 0, change)
    return offsets


def _solve_subsystems(matrix: Array, active: Array, right_side: Array) -> Array:
    """For each row, solve the system of its active unknowns; the others are zero."""
    chosen = np.argsort(~active, axis=1, kind="stable")[:, : active.sum(axis=1).max(initial=0)]
    real = np.take_along_axis(active, chosen, axis=1)
    blocks = matrix[chosen[:, :, None], chosen[:, None, :]]
    blocks = np.where(real[:, :, None] & real[:, None, :], blocks, np.eye(chosen.shape[1]))
    values = np.linalg.solve(blocks, (np.take_along_axis(right_side, chosen, axis=1) * real)[:, :, None])
    solution = np.zeros(active.shape)
    np.put_along_axis(solution, chosen, values[:, :, 0], axis=1)
    return solution


def _q_sensitivity(grid: Grid, voltage: Array) -> Array:
    """dQ/dV between the regulating nodes, with every other injection held."""
    current = sparse.diags_array(grid.admittance @ voltage)
    v, direction = sparse.diags_array(voltage), sparse.diags_array(voltage / np.abs(voltage))
    by_angle = 1j * v @ (current - grid.admittance @ v).conj()
    by_magnitude = v @ (grid.admittance @ direction).conj() + current.conj() @ direction
    jacobian = sparse.block_array([[by_angle.real, by_magnitude.real], [by_angle.imag, by_magnitude.imag]]).tocsr()
    count = grid.node_count
    held = count + np.flatnonzero(grid.regulating)
    free = np.setdiff1d(np.arange(2 * count), np.r_[grid.slack, held])
    response = splu(jacobian[free][:, free].tocsc()).solve(jacobian[free][:, held].toarray())
    return jacobian[held][:, held].toarray() - jacobian[held][:, free] @ response


class _Sweep:
    """lightsim2grid's batch solver on a grid with one load at every node and one generator at each regulating one."""

    def __init__(self, grid: Grid) -> None:
        from lightsim2grid.lightsim2grid_cpp import InjectionSweepCPP
        from lightsim2grid.network import init_from_matpower

        self._grid = grid
        self._model = init_from_matpower(_solver_case(grid))
        self._sweep_type = InjectionSweepCPP

    def starting_point(self, demand_pu: Array) -> Array:
        """The stored magnitudes with a DC flow's angles: a case may hold no solution, or one far from this load."""
        grid, lines = self._grid, self._grid.branches
        on = np.flatnonzero(lines.in_service)
        identity = sparse.eye_array(grid.node_count, format="csr")
        incidence = identity[lines.from_node[on]] - identity[lines.to_node[on]]
        impedance = lines.impedance_pu[on]
        weighted = incidence.T @ sparse.diags_array(np.where(impedance.imag < 0, -1, 1) / np.abs(impedance))
        # Losses are spread over the loads; left to the slack they would twist every angle.
        loads = np.maximum(demand_pu.real, 0)
        losses = np.clip(-demand_pu.real.sum(), 0, 0.1 * loads.sum())
        power = -demand_pu.real - losses * loads / max(loads.sum(), 1e-9) + weighted @ np.angle(lines.ratio[on])
        free = np.flatnonzero(np.arange(grid.node_count) != grid.slack)
        angle = np.full(grid.node_count, np.angle(grid.voltage_pu[grid.slack]))
        angle[free] += splu((weighted @ incidence).tocsr()[free][:, free].tocsc()).solve(power[free])
        return np.abs(grid.voltage_pu) * np.exp(1j * angle)

    def solve(self, load_pu: Array, set_points_pu: Array, start: Array) -> Array:
        """Voltages (rows, nodes), zero where Newton-Raphson failed."""
        load = load_pu * self._grid.base_mva
        sweep = self._sweep_type(self._model)
        sweep.modify_load_p(np.ascontiguousarray(load.real))
        sweep.modify_load_q(np.ascontiguousarray(load.imag))
        sweep.modify_gen_v(np.ascontiguousarray(set_points_pu))
        sweep.compute(start, _NEWTON_STEPS, _NEWTON_TOLERANCE_PU)
        return np.where(np.array(sweep.converged_mask())[:, None], sweep.get_voltages(), 0)


def _solver_case(grid: Grid) -> dict[str, Any]:
    lines, count = grid.branches, grid.node_count
    on = np.flatnonzero(lines.in_service)
    # A MATPOWER branch has no conductance and equal halves, so the branches' shunts move to their nodes.
    shunt = grid.shunt_pu.copy()
    np.add.at(shunt, lines.from_node[on], (lines.from_shunt_pu / np.abs(lines.ratio) ** 2)[on])
    np.add.at(shunt, lines.to_node[on], lines.to_shunt_pu[on])
    bus = np.ones((count, 13))
    bus[:, mp.BUS_I] = np.arange(count) + 1
    bus[grid.regulating, mp.BUS_TYPE] = mp.PV
    bus[grid.slack, mp.BUS_TYPE] = mp.SLACK
    bus[:, mp.PD], bus[:, mp.QD] = 1e-9, 0
    bus[:, mp.GS], bus[:, mp.BS] = shunt.real * grid.base_mva, shunt.imag * grid.base_mva
    gen = np.zeros((grid.regulating.sum(), 21))
    gen[:, mp.GEN_BUS] = np.flatnonzero(grid.regulating) + 1
    gen[:, mp.VG] = np.abs(grid.voltage_pu[grid.regulating])
    gen[:, [mp.QMAX, mp.QMIN, mp.MBASE, mp.GEN_STATUS]] = 1, -1, grid.base_mva, 1
    branch = np.zeros((len(on), 13))
    branch[:, mp.F_BUS], branch[:, mp.T_BUS] = lines.from_node[on] + 1, lines.to_node[on] + 1
    branch[:, mp.BR_R], branch[:, mp.BR_X] = lines.impedance_pu[on].real, lines.impedance_pu[on].imag
    branch[:, mp.TAP], branch[:, mp.SHIFT] = np.abs(lines.ratio[on]), np.rad2deg(np.angle(lines.ratio[on]))
    branch[:, mp.BR_STATUS] = 1
    return {"baseMVA": grid.base_mva, "bus": bus, "gen": gen, "branch": branch}
