"""A grid and one of its states, written as a MATPOWER or a pandapower case."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array
from dense_ml.cases import matpower as mp
from dense_ml.grid.network import Grid
from dense_ml.grid.rewiring import end_nodes

SUFFIXES = {".m": "matpower", ".json": "pandapower"}

_UNLIMITED_MVAR = 99999.0
# pandapower takes a ratio of exactly one for no transformer, and then cannot put that branch out of service.
_NEARLY_ONE = 1 + 1e-12
_COLUMNS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax",
}


@dataclass(frozen=True)
class Solution:
    """By node. Powers are complex, in MW and Mvar."""

    voltages: Array
    generation: Array
    load: Array
    q_limits_mvar: Array  # (2, nodes); equal where no voltage is held


@dataclass(frozen=True)
class SolvedCase:
    case: mp.Case
    branch_names: tuple[str, ...]
    joined: dict[int, int]  # the buses that closed switches join to another, which stands for them
    notes: tuple[str, ...]

    @classmethod
    def of(cls, grid: Grid, solution: Solution, notes: Sequence[str]) -> "SolvedCase":
        """`grid` is in its topology. A node that is no bus, such as a star point, is numbered after the last."""
        nodes, firsts = np.unique(grid.bus_nodes, return_index=True)
        numbers, hidden = np.zeros(grid.node_count, int), np.setdiff1d(np.arange(grid.node_count), nodes)
        numbers[nodes], numbers[hidden] = grid.buses[firsts], grid.buses.max() + 1 + np.arange(len(hidden))
        limits, names = np.tile([0.0, 2.0], (grid.node_count, 1)), np.full(grid.node_count, "", object)
        if grid.vm_limits_pu is not None:
            limits[nodes] = np.where(np.isnan(grid.vm_limits_pu[firsts]), limits[nodes], grid.vm_limits_pu[firsts])
        if grid.bus_names:
            names[nodes] = np.array(grid.bus_names, object)[firsts]
        kv, rows = np.where(grid.base_kv > 0, grid.base_kv, 1), np.flatnonzero(end_nodes(grid).min(axis=0) >= 0)
        branch, shunts = _branches(grid, rows, numbers, kv)
        holds = solution.q_limits_mvar[0] < solution.q_limits_mvar[1]
        kinds = np.select([grid.is_dead, grid.is_infeed, holds], [mp.ISOLATED, mp.SLACK, mp.PV], mp.PQ)
        voltages, load, shunts = solution.voltages, solution.load * ~grid.is_dead, grid.base_mva * shunts
        state = np.maximum(grid.area, 1), np.abs(voltages), np.angle(voltages, deg=True), kv, np.ones(len(kv))
        bus = np.column_stack([numbers, kinds, load.real, load.imag, shunts.real, shunts.imag, *state, limits[:, ::-1]])
        case = mp.Case(grid.base_mva, bus, _generators(grid, solution, numbers, holds), branch)
        case.bus_names = tuple(names) if grid.bus_names else ()
        joined = {bus: int(numbers[node]) for bus, node in grid.node_of.items() if numbers[node] != bus}
        return cls(case, tuple(grid.branches.names[row] for row in rows), joined, tuple(notes))

    def text(self, form: str) -> str:
        return self._as_matpower() if form == "matpower" else self._as_pandapower()

    def _as_matpower(self) -> str:
        case, joined = self.case, [f"Bus {bus} is part of bus {other}." for bus, other in self.joined.items()]
        lines = ["function mpc = solved", *(f"% {_one_line(note)}" for note in (*self.notes, *joined))]
        lines += ["mpc.version = '2';", f"mpc.baseMVA = {case.base_mva:.15g};"]
        for name, columns in _COLUMNS.items():
            rows = ("\t" + "\t".join(f"{value:.15g}" for value in row) + ";" for row in getattr(case, name).tolist())
            lines += ["", "%\t" + columns.replace(" ", "\t"), f"mpc.{name} = [", *rows, "];"]
        if case.bus_names:
            quoted = (_one_line(name).replace("'", "''") for name in case.bus_names)
            lines += ["", "mpc.bus_name = {", *(f"\t'{name}';" for name in quoted), "};"]
        return "\n".join(lines) + "\n"

    def _as_pandapower(self) -> str:
        import pandapower
        from pandapower.converter.pypower import from_ppc

        # It remarks on every transformer between equal voltages, which a case may well have.
        logging.getLogger(from_ppc.__module__).setLevel(logging.ERROR)
        case, numbers = self.case, self.case.bus[:, mp.BUS_I].astype(int)
        matrices = {name: getattr(case, name).copy() for name in _COLUMNS}
        names = {"bus_name": np.array(case.bus_names or numbers), "branch_name": np.array(self.branch_names)}
        net = from_ppc({"baseMVA": case.base_mva, **matrices, **names}, check_costs=False)
        net.name = " ".join(self.notes)
        for bus, other in self.joined.items():
            pandapower.create_bus(net, net.bus.vn_kv[other], name=str(bus), index=bus)
            pandapower.create_switch(net, other, bus, "b")
        solved = dict(zip(numbers.tolist(), case.bus[:, [mp.VM, mp.VA]], strict=True))
        net.res_bus = net.res_bus.reindex(net.bus.index)
        net.res_bus[["vm_pu", "va_degree"]] = [solved[self.joined.get(bus, bus)] for bus in net.bus.index]
        return str(pandapower.to_json(net))


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _branches(grid: Grid, rows: Array, numbers: Array, kv: Array) -> tuple[Array, Array]:
    """And the nodes' shunts, with all that tools would model in different ways: a transformer's, and uneven charging.

    Each ratio is put at the higher voltage, where pandapower expects it.
    """
    lines, ends = grid.branches, end_nodes(grid)[:, rows]
    ratio, impedance, on = lines.ratio[rows], lines.impedance_pu[rows], lines.in_service[rows]
    at_ends = np.stack([lines.from_shunt_pu[rows] / np.abs(ratio) ** 2, lines.to_shunt_pu[rows]])
    is_line = (ratio == 1) & (kv[ends[0]] == kv[ends[1]])
    charging, shunts = is_line * at_ends.imag.sum(axis=0), grid.shunt_pu.astype(complex)
    np.add.at(shunts, ends, on * (at_ends - 0.5j * charging))
    turned = kv[ends[0]] < kv[ends[1]]
    impedance, ratio = np.where(turned, (impedance * np.abs(ratio) ** 2, 1 / ratio), (impedance, ratio))
    taps = np.where(is_line, 0, np.where(np.abs(ratio) == 1, _NEARLY_ONE, np.abs(ratio)))
    electrical = impedance.real, impedance.imag, charging, *[np.nan_to_num(lines.rating_mva[rows])] * 3
    buses, angle_limits = numbers[np.where(turned, ends[::-1], ends)], np.tile([-360, 360], (len(rows), 1))
    return np.column_stack([*buses, *electrical, taps, np.angle(ratio, deg=True), on, angle_limits]), shunts


def _generators(grid: Grid, solution: Solution, numbers: Array, holds: Array) -> Array:
    """One for each plant that runs."""
    output, units = solution.generation, grid.units
    least, most = np.clip(solution.q_limits_mvar, -_UNLIMITED_MVAR, _UNLIMITED_MVAR)
    size_mw = np.maximum(units.by_node(np.nan_to_num(units.p_max_mw), grid.node_count), grid.gen_p_mw)
    ones, sizes = np.ones(grid.node_count), (np.maximum(size_mw, output.real), np.minimum(output.real, 0))
    columns = numbers, output.real, output.imag, most, least, np.abs(solution.voltages), grid.base_mva * ones, ones
    return np.column_stack([*columns, *sizes])[(holds | (np.abs(output) > 1e-9)) & ~grid.is_dead]
