"""The loads and plants that some bus voltages imply, and the power flow around them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from dense_ml.arrays import Array
from dense_ml.grid.equipment import Equipment
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections, reactive_limits_pu, solve_power_flows
from dense_ml.scenarios.sampling import rebalanced, redispatched
from dense_ml.settings import PowerFlowSettings

# A plant's output is its bus's injection plus a guess at the load there, so less than this share of that may be none.
_LOAD_DOUBT = 0.2
_OFF_SHARE = 0.03  # of its usual output


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """The voltages solve the injections exactly, so whatever the case has wrong is in its loads."""

    grid: Grid  # in its topology
    settings: PowerFlowSettings
    voltages: Array
    injections: Injections  # one row
    holding: Array  # the nodes that hold their voltage

    @classmethod
    def of(cls, grid: Grid, settings: PowerFlowSettings, voltages: Array, usual: Injections) -> "OperatingPoint":
        """`usual` is the mean of a model's scenarios. It tells a plant's output from the load beside it."""
        net = net_injections(grid, voltages)
        is_plant = (grid.regulating | grid.is_committed | (usual.gen_p_mw[0] != 0)) & ~grid.is_dead
        loads = ~is_plant & ~grid.is_dead
        usual_mw = usual.load_p_mw[0, loads].sum()
        level = np.clip(-net.real[loads].sum() / usual_mw, 0.1, 10) if usual_mw > 0 else 1.0
        gen_mw = net.real + level * usual.load_p_mw[0]
        least_mw = _LOAD_DOUBT * level * np.abs(usual.load_p_mw[0]) + _OFF_SHARE * np.abs(usual.gen_p_mw[0])
        gen_mw = np.where(is_plant & (np.abs(gen_mw) > least_mw), gen_mw, 0)
        least, most = (grid.base_mva * limit[0] for limit in reactive_limits_pu(grid, gen_mw[None], settings))
        gen_mvar = np.clip(net.imag + level * usual.load_q_mvar[0], least, most)
        injections = Injections((gen_mw - net.real)[None], (gen_mvar - net.imag)[None], gen_mw[None])
        return cls(grid, settings, voltages, injections, (least < gen_mvar) & (gen_mvar < most))

    @property
    def gen_mw(self) -> Array:
        return self.injections.gen_p_mw[0]

    @cached_property
    def shares(self) -> Array:
        """Of any imbalance, by node."""
        output = np.maximum(self.gen_mw, 0)
        return output / max(output.sum(), 1e-9)

    @cached_property
    def jacobian(self) -> SuperLU:
        """Unknowns are magnitudes, then angles. Equations are each node's Mvar or held magnitude, then its MW."""
        grid, voltages = self.grid, np.where(self.grid.is_dead, 1, self.voltages)
        admittance, diagonal = grid.admittance, sparse.diags_array
        currents, turns = admittance @ voltages, voltages / np.abs(voltages)
        by_magnitude = diagonal(voltages) @ (admittance @ diagonal(turns)).conj() + diagonal(currents.conj() * turns)
        by_angle = diagonal(1j * voltages) @ (diagonal(currents) - admittance @ diagonal(voltages)).conj()
        powers = sparse.hstack([by_magnitude, by_angle])
        matrix = diagonal(1.0 * ~self.is_held) @ sparse.vstack([powers.imag, powers.real]) + diagonal(
            1.0 * self.is_held
        )
        return splu(matrix.tocsc())

    @cached_property
    def is_held(self) -> Array:
        """By unknown."""
        return np.r_[self.holding, self.grid.is_infeed | self.grid.is_dead]

    def balanced(self, changes: Array) -> Array:
        """Columns of changes in the equations' terms, with the running plants making up their MW."""
        first, active = np.vsplit(changes, 2)
        active = active - np.outer(self.shares, active.sum(axis=0))
        return np.vstack([first, active * ~self.is_held[len(active) :, None]])

    def sensitivities(self, slopes: Array) -> Array:
        """How quantities with these slopes on the unknowns follow a change in each equation's term, once `balanced`."""
        first, active = np.hsplit(self.jacobian.solve(slopes.T, "T").T, 2)
        active *= ~self.is_held[active.shape[1] :]
        return np.hstack([first * ~self.grid.is_dead, active - (active @ self.shares)[:, None]])

    def solved_in(self, grid: Grid) -> Array:
        """The voltages in another topology, with the same loads, plants and set-points. NaN if there are none."""
        return self._solved(grid, redispatched(grid, self.injections))

    def without_plant(self, node: int, share: float = 1.0) -> Array:
        """The voltages once that share of its output is lost. If that is all, it holds its voltage no longer."""
        grid, gen_mw = self.grid, self.gen_mw.copy()
        gen_mw[node] = 0
        others = rebalanced(replace(self.injections, gen_p_mw=gen_mw[None]), share * self.gen_mw[[node]])
        others.gen_p_mw[0, node] = (1 - share) * self.gen_mw[node]
        if share == 1:
            stays = np.arange(grid.node_count) != node
            is_infeed = grid.is_infeed & stays
            is_infeed[np.argmax(gen_mw * self.holding)] |= not is_infeed.any()
            changes = {"regulating": grid.regulating & stays, "fixed_gen_q_mvar": grid.fixed_gen_q_mvar * stays}
            grid = replace(grid, is_infeed=is_infeed, slack=int(is_infeed.argmax()), **changes)
        return self._solved(grid, others)

    def _solved(self, grid: Grid, injections: Injections) -> Array:
        start = np.where(self.grid.is_dead, 1, self.voltages)[None]
        equipment = replace(Equipment.of_case(grid), set_point_pu=start)
        # The solver keeps angles near the case's, and these may be from any reference.
        return solve_power_flows(replace(grid, voltage_pu=start[0]), injections, self.settings, equipment, start)[0]


def net_injections(grid: Grid, voltages: Array) -> Array:
    """By node, in MW and Mvar, beyond what the case has fixed."""
    power = grid.base_mva * voltages * (grid.admittance @ voltages).conj()
    return power - grid.fixed_p_mw - 1j * grid.fixed_gen_q_mvar
