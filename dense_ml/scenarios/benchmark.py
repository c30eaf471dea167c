"""The built-in histories, from a year of hourly load in the eight areas of the synthetic Texas grid.

The data is MATPOWER's scenarios_ACTIVSg2000.m, by Birchfield, Xu, Gegner, Shetye and Overbye (CC BY 4.0).
"""

import re
from dataclasses import dataclass
from functools import cache

import numpy as np

from dense_ml.arrays import Array
from dense_ml.cases.loading import matpower_data
from dense_ml.errors import InputError
from dense_ml.grid.network import Grid
from dense_ml.records.history import History, from_load_levels

_AREAS = 8


@dataclass(frozen=True)
class Demand:
    """How the benchmark's demand is narrowed for a grid that cannot carry it whole."""

    levels: tuple[float, float] | None = None  # the lightest and heaviest hours, as multiples of the case's load
    variation: float = 1.0  # how much is kept of the differences between areas and between buses
    doubt: float = 1.0  # how much is kept of the uncertainty in the equipment


@cache
def area_loads_mw() -> Array:
    """(8784 hours, 8 areas)."""
    text = (matpower_data() / "scenarios_ACTIVSg2000.m").read_text(encoding="utf-8")
    return np.array(re.findall(r"CT_REP\s+([\d.]+)", text), dtype=float).reshape(-1, _AREAS)


def _area_levels(grid: Grid) -> tuple[Array, Array]:
    """Each area's load (hours, areas) over its 95th percentile, and each node's area."""
    loads = area_loads_mw()
    return loads / np.percentile(loads, 95, axis=0), np.arange(grid.node_count) * _AREAS // grid.node_count


def benchmark_levels(grid: Grid) -> Array:
    """Each hour's load as a multiple of the case's."""
    levels, areas = _area_levels(grid)
    weights = np.bincount(areas, np.abs(grid.load_p_mw), _AREAS)
    return levels @ weights / weights.sum()


def benchmark_history(grid: Grid, demand: Demand | None = None, hours: Array | None = None) -> History:
    """For any grid: the node at position i of n follows area 8i // n, whose 95th percentile is the case's load."""
    demand, (levels, areas) = demand or Demand(), _area_levels(grid)
    if demand.levels:
        system = benchmark_levels(grid)[:, None]
        narrowed = np.interp(system, (system.min(), system.max()), demand.levels)
        levels = narrowed * (1 + demand.variation * (levels / system - 1))
    hours = np.arange(len(levels)) if hours is None else hours
    return from_load_levels(grid, hours.astype(float), levels[hours][:, areas], demand.variation)


def texas_history(grid: Grid) -> History:
    """For the Texas grid: each node takes its share of its own area's load."""
    if set(grid.area.tolist()) != set(range(1, _AREAS + 1)):
        raise InputError("history: 'texas' needs a grid with areas 1 to 8. Use 'benchmark' or a file of your own.")
    loads = area_loads_mw()
    levels = loads / np.bincount(grid.area - 1, grid.load_p_mw)
    return from_load_levels(grid, np.arange(len(loads), dtype=float), levels[:, grid.area - 1])
