"""From MATPOWER-shaped matrices to a checked Grid."""

import itertools
import logging

import numpy as np
import pandas as pd

from dense_ml.arrays import Array
from dense_ml.cases import matpower as mp
from dense_ml.cases.units import generators_from, units_from
from dense_ml.errors import InputError, listing
from dense_ml.grid.network import Branches, Grid, as_rating, as_voltage_limits, pi_section
from dense_ml.grid.particulars import Particulars

log = logging.getLogger(__name__)

MAX_BUSES = 10_000
_DC_COLUMNS = [mp.DC_STATUS, mp.DC_PF, mp.DC_QF, mp.DC_QT, mp.DC_LOSS0, mp.DC_LOSS1]


def assemble(case: mp.Case, source: str) -> Grid:
    """Build the grid. Buses of MATPOWER's type 4 have no voltage, so they and what touches them are left out."""
    _check(case, source)
    energised = case.bus[:, mp.BUS_TYPE] != mp.ISOLATED
    bus = case.bus[energised]
    node_of = {int(number): node for node, number in enumerate(bus[:, mp.BUS_I])}

    def nodes(numbers: Array) -> Array:
        return np.array([node_of.get(int(number), -1) for number in numbers.flat], dtype=int).reshape(numbers.shape)

    gen = case.gen[(case.gen[:, mp.GEN_STATUS] > 0) & (nodes(case.gen[:, mp.GEN_BUS]) >= 0)]
    gen_nodes = nodes(gen[:, mp.GEN_BUS])

    def summed(column: int) -> Array:
        return np.bincount(gen_nodes, gen[:, column], len(bus))

    regulating = np.isin(np.arange(len(bus)), gen_nodes) & (bus[:, mp.BUS_TYPE] != mp.PQ)
    set_points = np.ones(len(bus))
    set_points[gen_nodes] = gen[:, mp.VG]
    for node in np.flatnonzero(regulating & (set_points <= 0)):
        raise InputError(
            f"{source}: the generator at bus {bus[node, mp.BUS_I]:.0f} has a set-point of {set_points[node]:g}. "
            "Give it a voltage in per unit, or make that a load bus."
        )
    is_infeed = (bus[:, mp.BUS_TYPE] == mp.SLACK) & regulating
    if not is_infeed.any():
        raise InputError(
            f"{source}: the grid needs one slack bus with a generator in service, and there is none. "
            "Make a generator's bus the slack (type 3)."
        )
    dc_buses, dc_mva = _dc_injections(case.dcline)
    from_dc, dc_nodes = np.zeros(len(bus), dtype=complex), nodes(dc_buses)
    np.add.at(from_dc, dc_nodes, dc_mva * (dc_nodes >= 0).all(axis=1, keepdims=True))
    sources = _generator_table(case, nodes(case.gen[:, mp.GEN_BUS]), regulating, gen_nodes)
    converters = pd.DataFrame({"node": np.arange(len(bus)), "on": True, "p": 0.0, "q": from_dc.imag})[from_dc.imag != 0]
    sources = pd.concat([sources, converters.assign(is_converter=True)]) if len(converters) else sources
    stored = np.where(bus[:, mp.VM] > 0, bus[:, mp.VM], 1.0)
    return Grid(
        base_mva=case.base_mva,
        buses=bus[:, mp.BUS_I].astype(int),
        bus_nodes=np.arange(len(bus)),
        base_kv=bus[:, mp.BASE_KV],
        slack=int(is_infeed.argmax()),
        voltage_pu=np.where(regulating, set_points, stored) * np.exp(1j * np.deg2rad(bus[:, mp.VA])),
        regulating=regulating,
        load_p_mw=bus[:, mp.PD],
        load_q_mvar=bus[:, mp.QD],
        gen_p_mw=summed(mp.PG),
        fixed_gen_q_mvar=np.where(regulating, 0, summed(mp.QG)) + from_dc.imag,
        q_min_mvar=summed(mp.QMIN),
        q_max_mvar=summed(mp.QMAX),
        shunt_pu=(bus[:, mp.GS] + 1j * bus[:, mp.BS]) / case.base_mva,
        area=bus[:, mp.BUS_AREA].astype(int),
        branches=_branches(case.branch, nodes(case.branch[:, mp.F_BUS]), nodes(case.branch[:, mp.T_BUS]), source),
        is_infeed=is_infeed,
        fixed_p_mw=from_dc.real,
        capacitor_pu=np.maximum(bus[:, mp.BS], 0) / case.base_mva,
        bus_names=tuple(itertools.compress(case.bus_names, energised)),
        vm_limits_pu=None if case.vm_limits_pu is None else as_voltage_limits(case.vm_limits_pu[energised]),
        units=units_from(sources),
        particulars=_particulars(case, energised, sources),
    )


def _particulars(case: mp.Case, energised: Array, sources: pd.DataFrame) -> Particulars:
    bus = case.tables.get("bus", case.bus)[energised]
    return Particulars(
        voltages=bus[:, mp.VM] * np.exp(1j * np.deg2rad(bus[:, mp.VA])),
        areas=bus[:, mp.BUS_AREA],
        zones=bus[:, mp.ZONE] if bus.shape[1] > mp.ZONE else np.ones(len(bus)),
        ratings_mva=np.nan_to_num(case.branch[:, mp.RATE_A : mp.TAP], posinf=0),
        generators=generators_from(sources),
        title=case.title,
        original=case if case.tables else None,
    )


def _generator_table(case: mp.Case, nodes: Array, regulating: Array, running_nodes: Array) -> pd.DataFrame:
    """As `units_from` takes it. A bus whose units are all off is often saved as a load bus, yet they would regulate."""
    gen, holds = case.gen, regulating[nodes] | ~np.isin(nodes, running_nodes)
    table = pd.DataFrame(
        gen[:, [mp.PG, mp.QG, mp.QMIN, mp.QMAX, mp.MBASE]], columns=["p", "q", "q_min", "q_max", "mbase"]
    )
    table[["p_min", "p_max"]] = np.nan if case.p_limits_mw is None else case.p_limits_mw
    vm = np.where(holds & (gen[:, mp.VG] > 0), gen[:, mp.VG], np.nan)
    return table.assign(node=nodes, on=gen[:, mp.GEN_STATUS] > 0, vm=vm, fuel=case.fuels or "", row=np.arange(len(gen)))


def report_isolated(buses: Array, source: str) -> None:
    if len(buses):
        log.info("%s: isolated buses get no estimate: %s", source, listing(buses))


def open_dangling_branches(
    bus: Array, branch: Array, from_shunt: Array, to_shunt: Array, named_rows: Array, base_mva: float
) -> Array:
    """Take out each branch that ends on a row of its own, as it does beyond an open switch. Its ends are rows here.

    Such a branch is open, but its other end still draws its charging current, which becomes a shunt there.
    Returns that shunt in per unit, by branch.
    """
    ends, shunts_pu = branch[:, :2].astype(int), np.zeros(len(branch), dtype=complex)
    unnamed = ~np.isin(np.arange(len(bus)), named_rows) & (bus[:, mp.BUS_TYPE] == mp.PQ)
    while True:
        on = (branch[:, mp.BR_STATUS] > 0) & (bus[ends, mp.BUS_TYPE] != mp.ISOLATED).all(axis=1)
        dead_end = unnamed & (np.bincount(ends[on].ravel(), minlength=len(bus)) == 1)
        dangling = np.argwhere(dead_end[ends] & on[:, None])
        if not len(dangling):
            return shunts_pu
        for row, side in dangling:
            impedance = branch[row, mp.BR_R] + 1j * branch[row, mp.BR_X]
            tap = np.array(branch[row, mp.TAP] or 1)
            pi = np.reshape(pi_section(impedance, from_shunt[row], to_shunt[row], tap, on[row]), (2, 2))
            drawn = shunts_pu[row] = np.linalg.det(pi) / pi[side, side]
            bus[ends[row, 1 - side], [mp.GS, mp.BS]] += drawn.real * base_mva, drawn.imag * base_mva
            bus[ends[row, side], mp.BUS_TYPE], branch[row, mp.BR_STATUS] = mp.ISOLATED, 0


def open_bypassed_branches(bus: Array, branch: Array, from_shunt: Array, to_shunt: Array, base_mva: float) -> Array:
    """Take out each branch whose ends a closed switch joins, and return their rows. Its ends are rows here.

    Both ends have one voltage, so what it draws is that of a shunt: the sum of its four admittances.
    """
    rows = np.flatnonzero((branch[:, mp.F_BUS] == branch[:, mp.T_BUS]) & (branch[:, mp.BR_STATUS] > 0))
    for row in rows:
        impedance = branch[row, mp.BR_R] + 1j * branch[row, mp.BR_X]
        ratio = np.array((branch[row, mp.TAP] or 1) * np.exp(1j * np.deg2rad(branch[row, mp.SHIFT])))
        drawn = base_mva * np.sum(pi_section(impedance, from_shunt[row], to_shunt[row], ratio, np.array(True)))
        bus[int(branch[row, mp.F_BUS]), [mp.GS, mp.BS]] += drawn.real, drawn.imag
    branch[rows, mp.BR_STATUS] = 0
    return rows


def _dc_injections(dcline: Array) -> tuple[Array, Array]:
    """The buses (lines, 2) of the DC lines in service, and what they inject there in MVA."""
    lines = dcline[dcline[:, mp.DC_STATUS] > 0]
    sent = lines[:, mp.DC_PF]
    # As in MATPOWER, what arrives follows from the losses. The file's own PT is a result, and may be stale.
    arriving = sent - lines[:, mp.DC_LOSS0] - lines[:, mp.DC_LOSS1] * sent
    return lines[:, :2], np.stack([-sent + 1j * lines[:, mp.DC_QF], arriving + 1j * lines[:, mp.DC_QT]], axis=1)


def _branches(branch: Array, from_node: Array, to_node: Array, source: str) -> Branches:
    tap = np.where(branch[:, mp.TAP] == 0, 1.0, branch[:, mp.TAP])
    branches = Branches(
        from_bus=branch[:, mp.F_BUS].astype(int),
        to_bus=branch[:, mp.T_BUS].astype(int),
        from_node=from_node,
        to_node=to_node,
        impedance_pu=branch[:, mp.BR_R] + 1j * branch[:, mp.BR_X],
        from_shunt_pu=0.5j * branch[:, mp.BR_B],
        to_shunt_pu=0.5j * branch[:, mp.BR_B],
        ratio=tap * np.exp(1j * np.deg2rad(branch[:, mp.SHIFT])),
        in_service=(branch[:, mp.BR_STATUS] > 0) & (from_node >= 0) & (to_node >= 0),
        is_equivalent=np.zeros(len(branch), dtype=bool),
        rating_mva=as_rating(branch[:, mp.RATE_A]),
        is_line=(branch[:, mp.TAP] == 0) & (branch[:, mp.BR_B] > 0),
    )
    for index in np.flatnonzero(branches.in_service & ((branches.impedance_pu == 0) | (from_node == to_node))):
        raise InputError(
            f"{source}: branch {branches.names[index]} has no impedance or joins a bus to itself. "
            "Give it a small reactance between two buses, or take it out of service."
        )
    return branches


def _check(case: mp.Case, source: str) -> None:
    if len(case.bus) > MAX_BUSES:
        raise InputError(f"{source} has {len(case.bus):,} buses and the limit is {MAX_BUSES:,}. Use a reduced case.")
    if not case.base_mva > 0:
        raise InputError(f"{source}: baseMVA is {case.base_mva}. Set it to the case's power base, such as 100.")
    numbers = case.bus[:, mp.BUS_I]
    repeated = np.ones(len(numbers), dtype=bool)
    repeated[np.unique(numbers, return_index=True)[1]] = False
    gen = case.gen
    faults = (
        ("bus", ~np.isfinite(case.bus).all(axis=1), "holds NaN or Inf"),
        ("branch", ~np.isfinite(np.delete(case.branch, np.s_[mp.RATE_A : mp.TAP], 1)).all(axis=1), "holds NaN or Inf"),
        ("gen", ~np.isfinite(gen[:, [mp.GEN_BUS, mp.PG, mp.QG, mp.VG, mp.GEN_STATUS]]).all(axis=1), "holds NaN or Inf"),
        ("gen", ~(gen[:, mp.QMIN] <= gen[:, mp.QMAX]) & (gen[:, mp.GEN_STATUS] > 0), "has no Qmin at or below Qmax"),
        ("bus", (numbers < 0) | (numbers != np.round(numbers)), "has a bus number that is not a whole number"),
        ("dcline", ~np.isfinite(case.dcline[:, _DC_COLUMNS]).all(axis=1), "holds NaN or Inf"),
        ("dcline", ~np.isin(case.dcline[:, :2], numbers).all(axis=1), "names a bus that the bus table lacks"),
        ("bus", repeated, "repeats a bus number"),
        ("bus", ~np.isin(case.bus[:, mp.BUS_TYPE], (1, 2, 3, 4)), "has a type other than 1 to 4"),
        ("gen", ~np.isin(gen[:, mp.GEN_BUS], numbers), "names a bus that the bus table lacks"),
        ("branch", ~np.isin(case.branch[:, :2], numbers).all(axis=1), "names a bus that the bus table lacks"),
    )
    for table, rows, problem in faults:
        for row in np.flatnonzero(rows):
            start = " ".join(f"{value:g}" for value in getattr(case, table)[row, :3])
            raise InputError(f"{source}: row {row + 1} of the {table} table ({start} …) {problem}. Correct that row.")
