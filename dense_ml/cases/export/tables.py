"""A solution as MATPOWER's tables, from which every form but a RAW case's own is written."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from dense_ml.arrays import Array
from dense_ml.cases import matpower as mp
from dense_ml.cases.export.solution import Solution
from dense_ml.grid.sections import node_after_moves, origins

# What files write for no limit.
_UNLIMITED_MVAR = 9999.0
_BUS_COLUMNS = mp.VMIN + 1
_GEN_COLUMNS = mp.PMIN + 1


@dataclass(frozen=True, eq=False)
class Tables:
    base_mva: float
    bus: Array
    gen: Array
    branch: Array
    bus_names: tuple[str, ...]
    unit_ids: tuple[str, ...]
    circuit_ids: tuple[str, ...]
    branch_names: tuple[str, ...]  # DeNSE's own
    joined: dict[int, int] = field(default_factory=dict)  # buses that closed switches join to one that stands for them
    others: dict[str, Array] = field(default_factory=dict)  # a MATPOWER case's further tables
    fuels: tuple[str, ...] = ()

    @property
    def end_rows(self) -> Array:
        """(2, branches): the rows of their ends in the table of buses."""
        return np.array([pd.Index(self.bus[:, mp.BUS_I]).get_indexer(self.branch[:, end]) for end in (0, 1)])

    def without_charging_of(self, is_transformer: Array) -> "Tables":
        """Return the tables with these branches' charging as shunts, since tools model it in different ways."""
        bus = self.bus.copy()
        branch = self.branch.copy()
        half_mvar = self.base_mva * branch[:, mp.BR_B] / 2 * is_transformer * (branch[:, mp.BR_STATUS] > 0)
        taps = np.where(branch[:, mp.TAP] == 0, 1, branch[:, mp.TAP])
        np.add.at(bus[:, mp.BS], self.end_rows, [half_mvar / taps**2, half_mvar])
        branch[is_transformer, mp.BR_B] = 0
        return replace(self, bus=bus, branch=branch)


def tables_of(solution: Solution, *, keeps_dc_lines: bool = False) -> Tables:
    """A DC line becomes a generator at each end, unless it is a MATPOWER case's and the form `keeps_dc_lines`."""
    original = solution.particulars.original
    if isinstance(original, mp.Case):
        return _rewritten(original, solution, keeps_dc_lines=keeps_dc_lines)
    return _rebuilt(solution)


def _rewritten(original: mp.Case, solution: Solution, *, keeps_dc_lines: bool) -> Tables:
    """Return a MATPOWER case's own rows, in their order, with only the state changed."""
    case = solution.case
    grid = solution.grid
    numbers = solution.numbers(int(original.bus[:, mp.BUS_I].max()))
    # A second section starts as a copy of its bus's row.
    rows = np.flatnonzero(original.bus[:, mp.BUS_TYPE] != mp.ISOLATED)
    copied = np.r_[: len(original.bus), rows[origins(grid)[case.node_count :]]].astype(int)
    bus = _widened(original.tables["bus"], [1, 2, 0], _BUS_COLUMNS)[copied]
    _write_state(bus, np.r_[rows, len(original.bus) : len(bus)].astype(int), solution, numbers, grid.shunt_pu)

    is_listed = solution.generators.row >= 0
    listed = solution.generators[is_listed]
    gen = _widened(original.tables["gen"], [_UNLIMITED_MVAR, 0], _GEN_COLUMNS)
    state = [mp.GEN_BUS, mp.PG, mp.QG, mp.GEN_STATUS]
    gen[listed.row.to_numpy()[:, None], state] = _generator_rows(listed, numbers, grid.base_mva)[:, state]
    holding = listed[listed.on & listed.vm.notna()]
    gen[holding.row, mp.VG] = holding.vm
    others: dict[str, Array] = {
        name: original.tables[name].copy() for name in ("gencost", "dcline") if name in original.tables
    }
    if keeps_dc_lines and others.get("dcline", np.empty(0)).size:
        # Its converters move with the plant of a split busbar.
        ends = others["dcline"][:, :2]
        for number in np.intersect1d(ends, case.buses).astype(int).tolist():
            ends[ends == number] = numbers[node_after_moves(case.node_of[number], grid, "plant")]
    else:
        added = _generator_rows(solution.generators[~is_listed], numbers, grid.base_mva)
        gen = np.vstack([gen, np.pad(added, ((0, 0), (0, gen.shape[1] - added.shape[1])))])

    branch = _widened(original.tables["branch"], [-360, 360], mp.BR_STATUS + 3)[:, : mp.BR_STATUS + 3]
    ends = solution.branch_ends
    branch[:, :2] = np.where(ends >= 0, numbers[ends], branch[:, :2].T).T
    branch[:, mp.BR_STATUS] = grid.branches.in_service
    moved = ~np.isclose(grid.branches.ratio, case.branches.ratio, rtol=1e-6)
    branch[moved, mp.TAP] = np.abs(grid.branches.ratio[moved])
    branch[moved, mp.SHIFT] = np.angle(grid.branches.ratio[moved], deg=True)
    names = tuple(original.bus_names[row] for row in copied) if original.bus_names else ()
    fuels = original.fuels * (len(original.fuels) == len(gen))
    branch_names = tuple(case.branches.names)
    return Tables(case.base_mva, bus, gen, branch, names, (), (), branch_names, others=others, fuels=fuels)


def _rebuilt(solution: Solution) -> Tables:
    """Return the tables of a case that came in another form. A star point becomes a bus."""
    case = solution.case
    grid = solution.grid
    lines = grid.branches
    numbers = solution.numbers(int(max(case.buses.max(), lines.from_bus.max(), lines.to_bus.max())))
    rows = np.flatnonzero(solution.branch_ends.min(axis=0) >= 0)
    branch, shunts_pu = _branch_rows(solution, rows, numbers)

    parents = origins(grid)
    bus = np.zeros((grid.node_count, _BUS_COLUMNS))
    bus[:, mp.BUS_AREA] = np.maximum(solution.particulars.areas[parents], 1)
    bus[:, mp.ZONE] = solution.particulars.zones[parents]
    bus[:, mp.BASE_KV] = grid.base_kv
    _write_state(bus, np.arange(grid.node_count), solution, numbers, shunts_pu)
    # The first bus of each node gives its limits and its name.
    first = np.full(case.node_count, -1)
    first[case.bus_nodes[::-1]] = np.arange(len(case.buses))[::-1]
    limits = np.full((len(case.buses), 2), np.nan) if case.vm_limits_pu is None else case.vm_limits_pu
    limits = np.vstack([limits, [np.nan, np.nan]])[first[parents]]
    bus[:, [mp.VMIN, mp.VMAX]] = np.where(np.isnan(limits), [0, 2], limits)
    names = (*case.bus_names, "")
    in_table = set(numbers.tolist())
    return Tables(
        base_mva=case.base_mva,
        bus=bus,
        gen=_generator_rows(solution.generators, numbers, grid.base_mva),
        branch=branch,
        bus_names=tuple(names[row] for row in first[parents]) if case.bus_names else (),
        unit_ids=tuple(solution.generators.id),
        circuit_ids=tuple(lines.labels[row] for row in rows) if lines.labels else (),
        branch_names=tuple(lines.names[row] for row in rows),
        joined={bus: int(numbers[node]) for bus, node in grid.node_of.items() if bus not in in_table},
    )


def _widened(table: Array, last_columns: list[float], width: int) -> Array:
    """Return a copy that has at least so many columns. Those that it lacks are the last of these."""
    lacking = max(width - table.shape[1], 0)
    return np.hstack([table, np.tile(last_columns[len(last_columns) - lacking :], (len(table), 1))])


def _write_state(bus: Array, rows: Array, solution: Solution, numbers: Array, shunts_pu: Array) -> None:
    """Put each node's number, type, load, shunt and voltage into its row."""
    load = solution.load
    shunts = solution.grid.base_mva * shunts_pu
    state = numbers, solution.bus_kinds, load.real, load.imag, shunts.real, shunts.imag
    bus[rows, : mp.BUS_AREA] = np.column_stack(state)
    bus[rows, mp.VM] = np.abs(solution.voltages)
    bus[rows, mp.VA] = np.angle(solution.voltages, deg=True)


def _generator_rows(generators: pd.DataFrame, numbers: Array, base_mva: float) -> Array:
    # One that holds no voltage has its Mvar for both limits, so that no solver asks more of it.
    is_fixed = generators.vm.isna() & generators.on
    columns = (
        numbers[generators.node],
        generators.p,
        generators.q,
        generators.q_max.mask(is_fixed, generators.q).fillna(np.inf).clip(upper=_UNLIMITED_MVAR),
        generators.q_min.mask(is_fixed, generators.q).fillna(-np.inf).clip(lower=-_UNLIMITED_MVAR),
        generators.vm.fillna(1),
        generators.mbase.fillna(base_mva),
        generators.on,
        generators.p_max.fillna(generators.p.clip(lower=0)),
        generators.p_min.fillna(generators.p.clip(upper=0)),
    )
    return np.column_stack(columns).astype(float)


def _branch_rows(solution: Solution, rows: Array, numbers: Array) -> tuple[Array, Array]:
    """Return the branches' table, and the nodes' shunts with what it has no columns for: uneven and lossy charging."""
    lines = solution.grid.branches
    ends = solution.branch_ends[:, rows]
    ratio = lines.ratio[rows]
    is_on = lines.in_service[rows]
    is_line = ratio == 1
    at_ends = np.stack([lines.from_shunt_pu[rows] / np.abs(ratio) ** 2, lines.to_shunt_pu[rows]])
    charging = is_line * at_ends.imag.sum(axis=0)
    shunts_pu = solution.grid.shunt_pu.astype(complex)
    np.add.at(shunts_pu, ends, is_on * (at_ends - 0.5j * charging))
    kv = solution.grid.base_kv[ends]
    is_transformer = ~is_line | ((kv[0] != kv[1]) & (charging == 0))
    impedance = lines.impedance_pu[rows]
    electrical = impedance.real, impedance.imag, charging, solution.particulars.ratings_mva[rows]
    taps = np.abs(ratio) * is_transformer, np.angle(ratio, deg=True)
    return np.column_stack([*numbers[ends], *electrical, *taps, is_on, np.tile([-360, 360], (len(rows), 1))]), shunts_pu
