"""The built-in histories, from a year of hourly load in the eight areas of the synthetic Texas grid.

The data is MATPOWER's scenarios_ACTIVSg2000.m, by Birchfield, Xu, Gegner, Shetye and Overbye (CC BY 4.0).
"""

import re

import numpy as np

from dense_ml.arrays import Array
from dense_ml.errors import InputError
from dense_ml.grid.loading import matpower_data
from dense_ml.grid.network import Grid
from dense_ml.scenarios.history import History, from_load_levels

_AREAS = 8


def area_loads_mw() -> Array:
    """(8784 hours, 8 areas)."""
    text = (matpower_data() / "scenarios_ACTIVSg2000.m").read_text()
    return np.array(re.findall(r"CT_REP\s+([\d.]+)", text), dtype=float).reshape(-1, _AREAS)


def benchmark_history(grid: Grid) -> History:
    """For any grid: the node at position i of n follows area 8i // n, whose 95th percentile is the case's load."""
    loads = area_loads_mw()
    levels = loads / np.percentile(loads, 95, axis=0)
    areas = np.arange(grid.node_count) * _AREAS // grid.node_count
    return from_load_levels(grid, np.arange(len(loads), dtype=float), levels[:, areas])


def texas_history(grid: Grid) -> History:
    """For the Texas grid: each node takes its share of its own area's load."""
    if set(grid.area.tolist()) != set(range(1, _AREAS + 1)):
        raise InputError("history: 'texas' needs a grid with areas 1 to 8. Use 'benchmark' or a file of your own.")
    loads = area_loads_mw()
    levels = loads / np.bincount(grid.area - 1, grid.load_p_mw)
    return from_load_levels(grid, np.arange(len(loads), dtype=float), levels[:, grid.area - 1])


BUILT_IN = {"benchmark": benchmark_history, "texas": texas_history}
