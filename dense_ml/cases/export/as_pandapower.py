"""A solution as the text of a pandapower network."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dense_ml.cases import matpower as mp
from dense_ml.cases.export.solution import Solution
from dense_ml.cases.export.tables import Tables, tables_of

# pandapower takes a ratio of exactly one for no transformer, and then cannot put that branch out of service.
_NEARLY_ONE = 1 + 1e-12


def as_pandapower(solution: Solution, notes: Sequence[str]) -> str:
    import pandapower
    from pandapower.converter.pypower import from_ppc

    # It remarks on every transformer between equal voltages, which a case may well have.
    logging.getLogger(from_ppc.__module__).setLevel(logging.ERROR)
    tables = _running_units_first(_with_ratios_at_the_higher_voltage(tables_of(solution)))
    numbers = tables.bus[:, mp.BUS_I].astype(int)
    matrices = {name: getattr(tables, name).copy() for name in ("bus", "gen", "branch")}
    names = {"bus_name": np.array(tables.bus_names or numbers), "branch_name": np.array(tables.branch_names)}
    if tables.unit_ids:
        names["gen_name"] = np.array(tables.unit_ids)
    net = from_ppc({"baseMVA": tables.base_mva, **matrices, **names}, check_costs=False)
    net.name = " ".join(notes)
    _add_what_it_has_no_columns_for(net, tables)
    for bus, other in tables.joined.items():
        pandapower.create_bus(net, net.bus.vn_kv[other], name=str(bus), index=bus)
        pandapower.create_switch(net, other, bus, "b")
    solved = dict(zip(numbers.tolist(), tables.bus[:, [mp.VM, mp.VA]], strict=True))
    net.res_bus = net.res_bus.reindex(net.bus.index)
    net.res_bus[["vm_pu", "va_degree"]] = [solved[tables.joined.get(bus, bus)] for bus in net.bus.index]
    return str(pandapower.to_json(net))


def _with_ratios_at_the_higher_voltage(tables: Tables) -> Tables:
    """Return the tables with each transformer from its higher voltage, since pandapower knows no other."""
    bus = tables.bus.copy()
    bus[bus[:, mp.BASE_KV] <= 0, mp.BASE_KV] = 1
    kv = bus[tables.end_rows, mp.BASE_KV]
    taps = np.where(tables.branch[:, mp.TAP] == 0, 1, tables.branch[:, mp.TAP])
    is_transformer = (taps != 1) | (tables.branch[:, mp.SHIFT] != 0) | (kv[0] != kv[1])
    tables = replace(tables, bus=bus).without_charging_of(is_transformer)
    branch = tables.branch
    turned = kv[0] < kv[1]
    branch[turned, :2] = branch[turned, 1::-1]
    branch[turned, mp.BR_R : mp.BR_B] *= taps[turned, None] ** 2
    branch[turned, mp.SHIFT] *= -1
    branch[:, mp.TAP] = is_transformer * np.where(taps == 1, _NEARLY_ONE, np.where(turned, 1 / taps, taps))
    return tables


def _running_units_first(tables: Tables) -> Tables:
    """pandapower has a bus's first generator hold its voltage, and takes the others' Mvar as they are."""
    gen = tables.gen
    order = np.lexsort((gen[:, mp.QMIN] == gen[:, mp.QMAX], gen[:, mp.GEN_STATUS] <= 0))
    return replace(tables, gen=gen[order], unit_ids=tuple(np.array(tables.unit_ids)[order]) if tables.unit_ids else ())


def _add_what_it_has_no_columns_for(net: Any, tables: Tables) -> None:
    rows = {name: row for row, name in enumerate(tables.branch_names)}
    for table in (net.line, net.trafo, net.impedance):
        own = np.array([rows[name] for name in table.name], int)
        table[["rate_b_mva", "rate_c_mva"]] = tables.branch[own, mp.RATE_B : mp.TAP]
        if tables.circuit_ids:
            table["circuit"] = np.array(tables.circuit_ids)[own]
