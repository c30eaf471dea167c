"""What a pandapower network says beyond its power flow: units, ratings, voltage limits, names and places."""

import json
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dense_ml.arrays import Array
from dense_ml.cases.units import generators_from, units_from
from dense_ml.grid.network import Grid, as_rating, as_voltage_limits
from dense_ml.grid.particulars import Particulars


def with_extras(grid: Grid, net: Any, original: Any) -> Grid:
    """`net` is the `original` after pandapower's conversion, which says where each table's branches lie."""
    units = _unit_table(net, original.gen.index, pd.Series(grid.bus_nodes, grid.buses))
    ratings = np.full(len(grid.branches.ratio), np.nan)
    for table, (start, stop) in net._pd2ppc_lookups["branch"].items():
        ratings[start:stop] = _ratings_mva(net, table)
    buses = net.bus.loc[grid.buses].reindex(columns=["name", "min_vm_pu", "max_vm_pu", "geo"])
    # Converted cases have only numbers for names.
    names = [name.strip() if isinstance(name, str) else "" for name in buses["name"]]
    return replace(
        grid,
        branches=replace(grid.branches, rating_mva=as_rating(ratings)),
        units=units_from(units),
        particulars=_particulars(grid, original, as_rating(ratings), units),
        bus_names=tuple(names) if any(names) else (),
        vm_limits_pu=as_voltage_limits(
            buses[["min_vm_pu", "max_vm_pu"]].apply(pd.to_numeric, errors="coerce").to_numpy(float)
        ),
        coordinates=np.array([_point(geo) for geo in buses["geo"]]),
    )


def _particulars(grid: Grid, net: Any, ratings_mva: Array, units: pd.DataFrame) -> Particulars:
    solved = net.res_bus.reindex(index=grid.buses, columns=["vm_pu", "va_degree"]).astype(float)
    voltages = np.full(grid.node_count, complex(np.nan, np.nan))
    voltages[grid.bus_nodes] = solved.vm_pu * np.exp(1j * np.deg2rad(solved.va_degree))
    zones = np.ones(grid.node_count)
    zones[grid.bus_nodes] = pd.to_numeric(
        net.bus.reindex(index=grid.buses, columns=["zone"]).zone, errors="coerce"
    ).fillna(1)
    ratings = np.outer(np.nan_to_num(ratings_mva), [1, 0, 0])
    return Particulars(voltages, np.ones(grid.node_count), zones, ratings, generators_from(units), str(net.name))


def _unit_table(net: Any, own_generators: pd.Index, node_of_bus: pd.Series) -> pd.DataFrame:
    """Generators and static generators. One that is not the network's own stands for a DC line's converter."""
    names = {"in_service": "on", "q_mvar": "q", "vm_pu": "vm", "type": "fuel", "min_p_mw": "p_min", "max_p_mw": "p_max"}
    names |= {"min_q_mvar": "q_min", "max_q_mvar": "q_max", "sn_mva": "mbase"}
    is_own = net.gen.index.isin(own_generators)
    generators = net.gen.assign(p_mw=net.gen.p_mw.where(is_own, 0), is_converter=~is_own)
    columns = ["bus", "p_mw", "scaling", "is_converter", *names]
    table = pd.DataFrame([*generators.to_dict("records"), *net.sgen.to_dict("records")], columns=columns)
    table = table.rename(columns=names)
    if not net._options["enforce_q_lims"]:
        table[["q_min", "q_max"]] = np.nan
    nodes = table.bus.map(node_of_bus).fillna(-1)
    return table.assign(node=nodes, p=table.p_mw * table.scaling, q=table.q * table.scaling)


def _ratings_mva(net: Any, table: str) -> Array | float:
    """A line's is its current at its nominal voltage."""
    rows = net.get(table)
    if table == "line":
        kv = net.bus.vn_kv.loc[rows.from_bus].to_numpy()
        return (np.sqrt(3) * kv * rows.max_i_ka * rows.df * rows.parallel).to_numpy(float)
    if table == "trafo":
        return (rows.sn_mva * rows.df * rows.parallel).to_numpy(float)
    if table == "trafo3w":
        return rows[["sn_hv_mva", "sn_mv_mva", "sn_lv_mva"]].to_numpy(float).T.ravel()
    return np.nan


def _point(geojson: Any) -> tuple[float, float]:
    with suppress(TypeError, ValueError, KeyError):
        x, y, *_ = json.loads(geojson)["coordinates"]
        return float(x), float(y)
    return np.nan, np.nan
