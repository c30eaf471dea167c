"""The ratings and voltage limits in pypowsybl's model of a network."""

from typing import Any

import numpy as np
import pandas as pd

from dense_ml.arrays import Array
from dense_ml.cases.exchange_files import Exchanged
from dense_ml.grid.network import as_rating, as_voltage_limits

_SIDES = {"ONE": 1, "TWO": 2, "THREE": 3, "NONE": 1}


def ratings_mva(network: Any, branches: pd.DataFrame, kv: pd.Series) -> Array:
    """Return (branches, 3): the permanent limit, and the lowest and the highest of the temporary ones. NaN is none.

    Each is the lower of those at the branch's ends. One in amperes counts at the nominal voltage. `kv` is by point. A
    branch's `leg` is its side of a three-winding transformer, or else 0.
    """
    limits = network.get_loading_limits().reset_index()
    limits = limits[limits.type != "ACTIVE_POWER"]
    rows = branches[["id", "leg", "named1", "named2"]].assign(row=np.arange(len(branches)))
    found = rows.merge(limits.assign(side=limits.side.map(_SIDES)), left_on="id", right_on="element_id")
    found = found[(found.leg == 0) | (found.leg == found.side)]
    at = found.named2.where((found.leg == 0) & (found.side == 2), found.named1)
    mva = found.value * np.where(found.type == "CURRENT", np.sqrt(3) * kv.reindex(at).to_numpy() / 1000, 1)
    found = found.assign(mva=as_rating(mva.to_numpy(float)))
    permanent = found[found.acceptable_duration < 0].groupby("row").mva.min()
    temporary = found[found.acceptable_duration >= 0].groupby(["row", "side"]).mva.agg(["min", "max"])
    return np.c_[permanent.reindex(rows.row), temporary.groupby("row").min().reindex(rows.row)].astype(float)


def voltage_limits_pu(case: Exchanged, numbers: pd.Series) -> Array:
    """Of the buses whose `numbers` are given, by the file's identifier."""
    if case.vm_limits_pu:
        return as_voltage_limits(np.array([case.vm_limits_pu[number] for number in numbers]))
    of_bus = case.network.get_bus_breaker_view_buses().voltage_level_id[numbers.index]
    levels = case.network.get_voltage_levels().loc[of_bus]
    return as_voltage_limits(
        levels[["low_voltage_limit", "high_voltage_limit"]].div(levels.nominal_v, axis=0).to_numpy()
    )
