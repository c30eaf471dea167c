"""The loads and plants that some bus voltages imply, and power flows from there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dense_ml.arrays import Array
from dense_ml.grid.equipment import Equipment
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections, reactive_limits_pu, solve_power_flows
from dense_ml.grid.rewiring import with_busbar_split
from dense_ml.grid.sections import carried, nodes_in
from dense_ml.scenarios.sampling import rebalanced, redispatched
from dense_ml.settings import PowerFlowSettings

# A plant's output is its bus's injection plus a guess at the load there, so less than this share of that may be none.
_LOAD_DOUBT = 0.2
_OFF_SHARE = 0.03  # of its usual output
# A snapshot's Mvar are too rough to show a plant on its limit. Its voltage does, if that is this far from the
# set-point, which is three times as far as a case's set-points are taken to be off, and its Mvar are on that side.
_OFF_SET_POINT_PU = 0.02
_NEAR_LIMIT_SHARE = 1 / 3  # of its range


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """The voltages solve the injections exactly, so whatever the case has wrong is in its loads."""

    grid: Grid  # in its topology
    settings: PowerFlowSettings
    voltages: Array
    injections: Injections  # one row
    holds_voltage: Array  # by node
    usual_load: Array  # complex, in MW and Mvar: each node's usual load, scaled to the present total
    is_saturated: Array | bool = False  # by node: whether its plant is on a limit, and far from the case's set-point

    @classmethod
    def of(cls, grid: Grid, settings: PowerFlowSettings, voltages: Array, usual: Injections) -> "OperatingPoint":
        """Split each node's net injection into load and generation. `usual` is the mean of a model's scenarios."""
        net = net_injections(grid, voltages)
        is_plant = (grid.regulating | grid.is_committed | (usual.gen_p_mw[0] != 0)) & ~grid.is_dead
        is_load = ~is_plant & ~grid.is_dead
        usual_mw = usual.load_p_mw[0, is_load].sum()
        load_level = np.clip(-net.real[is_load].sum() / usual_mw, 0.1, 10) if usual_mw > 0 else 1.0
        usual_load = load_level * (usual.load_p_mw[0] + 1j * usual.load_q_mvar[0])

        gen_mw = net.real + usual_load.real
        least_mw = _LOAD_DOUBT * np.abs(usual_load.real) + _OFF_SHARE * np.abs(usual.gen_p_mw[0])
        gen_mw = np.where(is_plant & (np.abs(gen_mw) > least_mw), gen_mw, 0)
        q_min, q_max = (grid.base_mva * limit[0] for limit in reactive_limits_pu(grid, gen_mw[None], settings))
        gen_mvar = np.clip(net.imag + usual_load.imag, q_min, q_max)
        injections = Injections((gen_mw - net.real)[None], (gen_mvar - net.imag)[None], gen_mw[None])
        return cls(grid, settings, voltages, injections, (q_min < gen_mvar) & (gen_mvar < q_max), usual_load)

    def with_saturated_plants(self, off_set_point_pu: float = _OFF_SET_POINT_PU) -> "OperatingPoint":
        """Return the point with each plant on its reactive limit that has plainly lost hold of its voltage."""
        grid = self.grid
        q_min, q_max = (
            grid.base_mva * limit[0] for limit in reactive_limits_pu(grid, self.gen_mw[None], self.settings)
        )
        net_mvar = net_injections(grid, self.voltages).imag
        gen_mvar = net_mvar + self.injections.load_q_mvar[0]
        sag_pu = np.abs(grid.voltage_pu) - np.abs(self.voltages)
        limit_mvar = np.where(sag_pu > 0, q_max, q_min)
        is_near_limit = np.abs(limit_mvar - gen_mvar) < _NEAR_LIMIT_SHARE * (q_max - q_min)
        is_saturated = is_near_limit & (np.abs(sag_pu) > off_set_point_pu)
        load_mvar = np.where(is_saturated, limit_mvar, gen_mvar) - net_mvar
        return replace(
            self,
            injections=replace(self.injections, load_q_mvar=load_mvar[None]),
            holds_voltage=self.holds_voltage & ~is_saturated,
            is_saturated=is_saturated,
        )

    @property
    def gen_mw(self) -> Array:
        return self.injections.gen_p_mw[0]

    def solved_in(self, grid: Grid) -> Array:
        """Return the voltages in another topology, with the same loads, plants and set-points. NaN if there are none.

        A bus that is energised again gets its usual load, and its plants stay off.
        """
        if grid.moves != self.grid.moves:
            return self._by_nodes_of(grid).solved_in(grid)
        is_revived = self.grid.is_dead & ~grid.is_dead
        injections = self.injections
        if is_revived.any():
            load = np.where(is_revived, self.usual_load, injections.load_p_mw + 1j * injections.load_q_mvar)
            injections = Injections(load.real, load.imag, injections.gen_p_mw)
            injections = rebalanced(injections, load.real[:, is_revived].sum(axis=1))
        return self._solved(grid, redispatched(grid, injections))

    def _by_nodes_of(self, grid: Grid) -> "OperatingPoint":
        """Return the point by the nodes of a grid whose busbars are split otherwise. It is only a start for a flow."""
        nodes = nodes_in(grid, self.grid)
        voltages = self.voltages[nodes]

        def with_plants(values: Array | bool) -> Array:
            return carried(values * self.holds_voltage * 1.0, self.grid, grid, "plant")

        # A plant takes the voltage that it holds with it.
        holders = with_plants(True)
        held_pu = with_plants(np.abs(self.voltages)) / np.maximum(holders, 1e-9)
        return replace(
            self,
            grid=replace(grid, dead_nodes=tuple(np.flatnonzero(self.grid.is_dead[nodes]).tolist())),
            voltages=np.where(holders > 1e-9, held_pu * np.exp(1j * np.angle(voltages)), voltages),
            injections=self.injections.carried(self.grid, grid),
            holds_voltage=holders > 1e-9,
            usual_load=carried(self.usual_load, self.grid, grid, "load"),
            is_saturated=np.broadcast_to(self.is_saturated, self.voltages.shape)[nodes],
        )

    def solved_as(self, changed: "OperatingPoint") -> Array:
        """Return the voltages of a point that differs from this one in its grid, its injections or its set-points.

        The plants that have not changed make up the balance, in proportion to their output. NaN means no solution.
        """
        is_unchanged = np.pad(changed.gen_mw[: len(self.gen_mw)] == self.gen_mw, (0, changed.added_nodes(self)))
        gen_mw = changed.gen_mw * ~changed.grid.is_dead
        output_mw = np.maximum(gen_mw, 0) * is_unchanged
        gen_mw += (self._surplus_mw - changed._surplus_mw) * output_mw / max(output_mw.sum(), 1e-9)
        return changed._solved(changed.grid, replace(changed.injections, gen_p_mw=gen_mw[None]))

    def added_nodes(self, since: "OperatingPoint") -> int:
        return self.grid.node_count - since.grid.node_count

    def with_injection(self, node: int, power_pu: complex) -> "OperatingPoint":
        """Return the point with this much more going into the grid at a node. It is taken off the load there."""
        power = power_pu * self.grid.base_mva * (np.arange(self.grid.node_count) == node)
        loads = self.injections
        return replace(
            self, injections=Injections(loads.load_p_mw - power.real, loads.load_q_mvar - power.imag, loads.gen_p_mw)
        )

    def with_voltage_step(self, node: int, step_pu: float) -> "OperatingPoint":
        """Return the point with about the Mvar that raise a node's voltage so much, and its set-point if it has one.

        A plant that holds the voltage needs no such help. But with it, a limit that is only guessed does not stop it.
        """
        voltages = self.voltages.copy()
        voltages[node] *= 1 + step_pu * self.holds_voltage[node]
        return replace(
            self.with_injection(node, 1j * step_pu * self.stiffness[node] / (1 + self.holds_voltage[node])),
            voltages=voltages,
        )

    @cached_property
    def stiffness(self) -> Array:
        """Roughly the reactive power that raises each node's voltage by 1 pu. Its neighbours give way too."""
        return np.abs(self.grid.admittance.diagonal()) / 2 + 1e-9

    def with_plant_stopped(self, node: int) -> "OperatingPoint":
        """Return the point with no output from a node's plant, which then holds its voltage no longer."""
        grid = self.grid
        stays = np.arange(grid.node_count) != node
        gen_mw = self.gen_mw * stays
        is_infeed = grid.is_infeed & stays
        is_infeed[np.argmax(gen_mw * self.holds_voltage)] |= not is_infeed.any()
        changes = {"regulating": grid.regulating & stays, "fixed_gen_q_mvar": grid.fixed_gen_q_mvar * stays}
        grid = replace(grid, is_infeed=is_infeed, slack=int(is_infeed.argmax()), **changes)
        return replace(self, grid=grid, injections=replace(self.injections, gen_p_mw=gen_mw[None]))

    def with_busbar_split(self, node: int, moved: Sequence[int]) -> "OperatingPoint":
        """Return the point in a grid with one more node, to which these branches have moved."""
        grid = with_busbar_split(self.grid, node, moved)
        return replace(self._by_nodes_of(grid), grid=grid)

    @property
    def _surplus_mw(self) -> float:
        """Generation less load, over the nodes that are energised."""
        return float(np.sum((self.gen_mw + self.grid.fixed_p_mw - self.injections.load_p_mw[0])[~self.grid.is_dead]))

    def _solved(self, grid: Grid, injections: Injections) -> Array:
        start = self._with_dead_nodes_filled(grid)[None]
        # A saturated plant takes hold of its voltage again only at its set-point.
        set_points = np.where(self.is_saturated, start * np.abs(grid.voltage_pu / start), start)
        equipment = replace(Equipment.of_case(grid), set_point_pu=set_points)
        # The solver keeps angles near the case's, and these may be from any reference.
        return solve_power_flows(replace(grid, voltage_pu=start[0]), injections, self.settings, equipment, start)[0]

    def _with_dead_nodes_filled(self, grid: Grid) -> Array:
        """Return the voltages, with each dead node at the angle of a neighbour in `grid`, and at its case magnitude."""
        voltages = self.voltages * ~self.grid.is_dead
        if voltages.all():
            return voltages
        links = grid.links() + grid.links().T
        while (is_reached := (voltages == 0) & (links @ np.abs(voltages) > 0)).any():
            voltages = np.where(is_reached, np.abs(grid.voltage_pu) * np.exp(1j * np.angle(links @ voltages)), voltages)
        return np.where(voltages == 0, 1, voltages)


def net_injections(grid: Grid, voltages: Array) -> Array:
    """Return each node's injection in MW and Mvar, beyond what the case has fixed."""
    # S = V (Y V)*
    power = grid.base_mva * voltages * (grid.admittance @ voltages).conj()
    return power - grid.fixed_p_mw - 1j * grid.fixed_gen_q_mvar
