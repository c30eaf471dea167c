"""What a pandapower network says beyond its power flow: ratings, voltage limits, names and places."""

import json
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dense_ml.arrays import Array
from dense_ml.grid.network import Grid, as_rating, as_voltage_limits


def with_extras(grid: Grid, net: Any) -> Grid:
    """`net` has been through pandapower's conversion, which says where each table's branches lie."""
    ratings = np.full(len(grid.branches.ratio), np.nan)
    for table, (start, stop) in net._pd2ppc_lookups["branch"].items():
        ratings[start:stop] = _ratings_mva(net, table)
    buses = net.bus.loc[grid.buses].reindex(columns=["name", "min_vm_pu", "max_vm_pu", "geo"])
    # Converted cases have only numbers for names.
    names = [name.strip() if isinstance(name, str) else "" for name in buses["name"]]
    return replace(
        grid,
        branches=replace(grid.branches, rating_mva=as_rating(ratings)),
        bus_names=tuple(names) if any(names) else (),
        vm_limits_pu=as_voltage_limits(
            buses[["min_vm_pu", "max_vm_pu"]].apply(pd.to_numeric, errors="coerce").to_numpy(float)
        ),
        coordinates=np.array([_point(geo) for geo in buses["geo"]]),
    )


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
