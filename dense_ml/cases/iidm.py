"""From pypowsybl's model of a network (IIDM) to a Grid. Its tables are in kV, ohms and siemens."""

import logging
import re
from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd

from dense_ml.arrays import Array
from dense_ml.cases import matpower as mp
from dense_ml.cases.assembly import assemble, open_dangling_branches
from dense_ml.cases.exchange_files import CGMES, PSSE, UCTE, XIIDM, Exchanged
from dense_ml.cases.iidm_elements import branch_table, injection_table, slack_bus
from dense_ml.cases.iidm_limits import ratings_mva, voltage_limits_pu
from dense_ml.cases.numbering import number_buses
from dense_ml.cases.psse_mending import id_of
from dense_ml.cases.units import generators_from, units_from
from dense_ml.errors import InputError, listing
from dense_ml.files.names import clean
from dense_ml.grid.network import Grid
from dense_ml.grid.particulars import Particulars

log = logging.getLogger(__name__)

# What a bus tie that the file gives no impedance gets, in per unit. PSS/E's own threshold for one is the same.
_TIE_REACTANCE_PU = 1e-4


def from_iidm(case: Exchanged, source: str, pinned: dict[str, int]) -> Grid:
    """`pinned` gives buses' numbers by the file's identifiers, for a format that has no numbers."""
    case.network.apply_solved_tap_position_and_section_count_values()
    buses = _bus_table(case, source, pinned)
    branches, hidden = branch_table(case.network, buses)
    if case.kind == CGMES:
        branches = branches.sort_values(["name", "id"], kind="stable")
    points = pd.concat([buses, hidden.assign(node=hidden.index, live=hidden.index.isin(_reached(branches, buses)))])
    points["number"] = np.r_[buses.number, buses.number.max() + 1 + np.arange(len(hidden))].astype(int)
    nodes = points.sort_values("number").drop_duplicates("node")
    row_of = points.node.map(pd.Series(np.arange(len(nodes)), nodes.node))
    elements = injection_table(case.network, points, keep_paired=case.kind == UCTE)
    for number, mva in case.dc_mva:
        converter = {"kind": "fixed", "bus": f"B{number}", "on": True, "fuel": "", "p": mva.real, "q": mva.imag}
        elements = pd.concat([elements, pd.DataFrame([converter])], ignore_index=True)
    injections = elements[elements.on]

    bus, gen = _bus_and_gen(nodes, injections.assign(row=row_of[injections.bus].to_numpy()), case)
    stated = [f"B{number}" for number in case.slacks] or [slack_bus(case.network) or ""]
    _choose_slacks(bus, gen, [row_of[key] for key in stated if key in row_of], source)
    branch, from_shunt, to_shunt = _in_per_unit(branches, row_of, nodes.kv.to_numpy(), case.base_mva)
    capacitors_mvar = np.maximum(bus[:, mp.BS], 0)
    kept_rows = row_of[[*buses.index, *injections.bus]].to_numpy()
    dangling_pu = open_dangling_branches(bus, branch, from_shunt, to_shunt, kept_rows, case.base_mva)
    gen[:, mp.GEN_BUS], branch[:, :2] = (bus[rows.astype(int), mp.BUS_I] for rows in (gen[:, 0], branch[:, :2]))
    grid = assemble(mp.Case(case.base_mva, bus, gen, branch), source)

    live = bus[:, mp.BUS_TYPE] != mp.ISOLATED
    named, fixed = buses[buses.live], injections[injections.kind == "fixed"]
    fixed_mw = np.bincount(row_of[fixed.bus], fixed.p, len(bus))[live]
    sources, node_of_row = elements[elements.kind.isin(("generator", "fixed"))], np.where(live, np.cumsum(live) - 1, -1)
    sources = sources.assign(node=node_of_row[row_of[sources.bus]], p=sources.p.where(sources.kind == "generator", 0))
    ratings = ratings_mva(case.network, branches, points.kv)
    lines = replace(
        grid.branches,
        from_bus=points.number[branches.named1].to_numpy(),
        to_bus=points.number[branches.named2].to_numpy(),
        from_shunt_pu=from_shunt,
        to_shunt_pu=to_shunt,
        dangling_pu=dangling_pu,
        is_line=(branches.rho.to_numpy(complex) == 1) & (branch[:, mp.TAP] == 1) & (from_shunt.imag > 0),
        rating_mva=ratings[:, 0],
        labels=tuple(_label(case.kind, *pair) for pair in zip(branches.id, branches.name, strict=True)),
    )
    grid = replace(
        grid,
        buses=named.number.to_numpy(),
        bus_nodes=node_of_row[row_of[named.index]],
        # PSS/E's importer stands 1 kV in for a base voltage that is not given.
        base_kv=np.where((grid.base_kv == 1) & (case.kind == PSSE), 0, grid.base_kv),
        gen_p_mw=np.round(grid.gen_p_mw - fixed_mw, 9),
        fixed_p_mw=fixed_mw,
        capacitor_pu=capacitors_mvar[live] / case.base_mva,
        branches=lines,
        bus_names=tuple(named.name),
        units=units_from(sources),
        vm_limits_pu=voltage_limits_pu(case, named.number),
        bus_ids=() if case.kind == PSSE else tuple(named.index),
    )
    return replace(grid, particulars=_particulars(case, grid, nodes[live], ratings, sources))


def _particulars(
    case: Exchanged, grid: Grid, nodes: pd.DataFrame, ratings: Array, sources: pd.DataFrame
) -> Particulars:
    places = np.ones((grid.node_count, 2))
    if facts := case.facts:
        # pypowsybl keeps neither zones nor emergency ratings.
        places = np.array([facts.areas_and_zones.get(number, (1, 1)) for number in nodes.number])
        lines = grid.branches
        keys = zip(lines.from_bus.tolist(), lines.to_bus.tolist(), lines.labels, strict=True)
        given = [facts.ratings_mva.get((a, b * (b in facts.areas_and_zones), id_of(label))) for a, b, label in keys]
        ratings = np.array([each or own for each, own in zip(given, ratings.tolist(), strict=True)])
    identifiers = sources.id.astype(object).str.replace(r"^B\d+-G", "", regex=True).str.strip("'\" ")
    return Particulars(
        voltages=(nodes.vm * np.exp(1j * np.deg2rad(nodes.va))).to_numpy(),
        areas=places[:, 0],
        zones=places[:, 1],
        ratings_mva=np.nan_to_num(ratings),
        generators=generators_from(sources.assign(id=identifiers, is_converter=sources.kind == "fixed")),
        title=case.title,
        original=case.text,
    )


def _bus_table(case: Exchanged, source: str, pinned: dict[str, int]) -> pd.DataFrame:
    """By the file's identifier. Closed switches give several buses one `node`; the largest island is `live`."""
    levels, given = case.network.get_voltage_levels(), case.network.get_bus_breaker_view_buses()
    if given.empty:
        raise InputError(f"{source} holds no bus. Check that it is a whole case.")
    kv, of_level = (levels[column][given.voltage_level_id].to_numpy() for column in ("nominal_v", "name"))
    names = [clean(own or level or key) for own, level, key in zip(given.name, of_level, given.index, strict=True)]
    # pypowsybl calls a PSS/E case's buses so, in the XIIDM that it makes of one too.
    if case.kind == PSSE or (case.kind == XIIDM and given.index.str.fullmatch(r"B\d{1,9}").all()):
        # From some RAWX files the importer keeps a text's quotes.
        names = [clean(name.strip('"')) for name in given.name]
        numbers = [int(key.removeprefix("B")) for key in given.index]
    else:
        numbers = number_buses(list(given.index), names, pinned)
        if not pinned and names != list(map(str, numbers)):
            log.info("%s: buses are numbered in order of name. `dense init` lists them, and fixes the numbers.", source)
    columns = {"name": names, "number": numbers, "kv": kv, "vm": given.v_mag / kv, "va": given.v_angle}
    buses = pd.DataFrame(columns).assign(node=given.bus_id.where(given.bus_id != "", given.index))
    buses = buses.assign(live=(given.synchronous_component == 0) & (given.bus_id != "")).sort_values("number")
    if len(apart := buses[~buses.live]):
        named = (f"{number} {name}".strip() for number, name in zip(apart.number, apart.name, strict=True))
        log.warning("%s: buses off the largest island get no estimate: %s.", source, listing(named))
    return buses


def _reached(branches: pd.DataFrame, buses: pd.DataFrame) -> set[str]:
    """The points that branches join to a live bus."""
    graph, live = nx.Graph(zip(branches.bus1, branches.bus2, strict=True)), set(buses.index[buses.live])
    return {point for island in nx.connected_components(graph) if island & live for point in island}


def _bus_and_gen(nodes: pd.DataFrame, injections: pd.DataFrame, case: Exchanged) -> tuple[Array, Array]:
    """MATPOWER's tables, with a generator's row where its bus number will be."""

    def summed(kind: str, column: str) -> Array:
        chosen = injections[injections.kind == kind]
        return np.bincount(chosen.row, chosen[column], len(nodes))

    sources = injections[injections.kind.isin(("generator", "fixed"))]
    holds = sources.vm.notna().to_numpy()
    bus, gen = np.zeros((len(nodes), mp.BASE_KV + 1)), np.zeros((len(sources), mp.GEN_STATUS + 1))
    bus[:, [mp.BUS_I, mp.VM, mp.VA, mp.BASE_KV]] = nodes[["number", "vm", "va", "kv"]].fillna({"vm": 1, "va": 0})
    bus[:, [mp.PD, mp.QD]] = -np.c_[summed("load", "p"), summed("load", "q")]
    bus[:, [mp.GS, mp.BS]] = np.c_[-summed("shunt", "p"), summed("shunt", "q")]
    regulated = np.isin(np.arange(len(nodes)), sources.row[holds])
    bus[:, mp.BUS_TYPE] = np.where(nodes.live, np.where(regulated, mp.PV, mp.PQ), mp.ISOLATED)
    set_points = sources.groupby("row").vm.transform("mean").to_numpy()
    gen[:, [mp.GEN_BUS, mp.PG, mp.QG]], gen[:, mp.GEN_STATUS] = sources[["row", "p", "q"]], 1
    gen[:, mp.VG] = np.where(np.isnan(set_points), bus[sources.row, mp.VM], set_points)
    # Beside one that holds the voltage, another's fixed Mvar become part of the node's limits.
    gen[:, [mp.QMIN, mp.QMAX]] = np.where(holds[:, None], sources[["q_min", "q_max"]], sources[["q"]])
    return bus, gen


def _choose_slacks(bus: Array, gen: Array, stated: list[int], source: str) -> None:
    rows = gen[:, mp.GEN_BUS].astype(int)
    if not (slacks := [row for row in stated if row in rows and bus[row, mp.BUS_TYPE] != mp.ISOLATED]):
        may_be = bus[:, mp.BUS_TYPE] == mp.PV
        if not may_be.any():
            may_be = np.isin(np.arange(len(bus)), rows) & (bus[:, mp.BUS_TYPE] != mp.ISOLATED)
            log.warning("%s: no generator holds a voltage, so the slack holds its stored one, or else 1 pu.", source)
        if not may_be.any():
            raise InputError(f"{source} has no generator in service, so there is no slack. Add the infeed as one.")
        slacks = [int(np.where(may_be, np.bincount(rows, gen[:, mp.PG], len(bus)), -np.inf).argmax())]
        log.info(
            "%s names no slack with a generator, so bus %d, the largest plant, is.", source, bus[slacks[0], mp.BUS_I]
        )
    bus[slacks, mp.BUS_TYPE] = mp.SLACK


def _in_per_unit(branches: pd.DataFrame, row_of: pd.Series, kv: Array, base_mva: float) -> tuple[Array, Array, Array]:
    """MATPOWER's table, with rows where it has bus numbers, and the shunts at each end."""
    start, end = (row_of[branches[side]].to_numpy() for side in ("bus1", "bus2"))
    ohms = kv[end] ** 2 / base_mva
    impedance = branches.z.to_numpy(complex) / ohms
    impedance[np.abs(impedance) < _TIE_REACTANCE_PU / 100] = 1j * _TIE_REACTANCE_PU
    ratio = kv[end] / (branches.rho.to_numpy(complex) * kv[start])
    shunts = np.stack([branches[side].to_numpy(complex) * ohms for side in ("y1", "y2")])
    # A line between two base voltages comes as a ratio, with large shunts that undo it. Those are no charging, and
    # must not be varied as if they were, so it gets the same admittances with no ratio where that is the plainer.
    series = 1 / (impedance * ratio)
    plain = np.stack([(1 / impedance + shunts[0]) / ratio**2, 1 / impedance + shunts[1]]) - series
    is_line = (branches.rho.to_numpy(complex) == 1) & (np.abs(plain).sum(axis=0) < np.abs(shunts).sum(axis=0) / 2)
    impedance, ratio = np.where(is_line, 1 / series, impedance), np.where(is_line, 1, ratio)
    shunts = np.where(is_line, plain.round(10), shunts)
    branch = np.zeros((len(branches), mp.BR_STATUS + 1))
    branch[:, : mp.BR_B] = np.c_[start, end, impedance.real, impedance.imag]
    # A branch whose ends closed switches join carries nothing.
    branch[:, mp.TAP :] = np.c_[np.abs(ratio).round(12), np.angle(ratio, deg=True), start != end]
    return branch, shunts[0], shunts[1]


def _label(kind: str, identifier: str, name: str) -> str:
    """PSS/E's circuit id, as in `L-4-5-A `; UCTE's order code, which comes last; a CGMES branch's name; or its id."""
    if kind == CGMES:
        return clean(name or identifier)
    if kind == XIIDM and not re.fullmatch(r"[LT](-\d+){2,3}-.{1,2}", identifier):
        return clean(identifier)
    return clean(re.split(" " if kind == UCTE else "-", identifier)[-1].strip('"'))
