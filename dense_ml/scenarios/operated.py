"""A modelled year of operation for any case: the benchmark's demand, wind, starts and stops, and maintenance.

It stands for a utility's records, so its rules are its own, and are not those of `commitment`, which only guesses.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit

from dense_ml.arrays import Array, random_stream
from dense_ml.files.time_parts import NS_PER_HOUR
from dense_ml.grid.network import Grid
from dense_ml.grid.switching import Switching, switch
from dense_ml.grid.topology import BASE, Topology
from dense_ml.records.history import History, case_dispatch
from dense_ml.scenarios.benchmark import benchmark_history
from dense_ml.scenarios.commitment import offered_before_mw

START_NS = pd.Timestamp("2025-01-01").value
_LEAST_OUTPUT, _RESERVE = 0.35, 1.25  # of a plant's size; of the load
_FORCED_OUT, _FORCED_OUT_HOURS = 0.04, 72
_IDLE_SITE_EVERY = 4  # of the units that the case has at 0 MW, so many give one plant
_WIND_SHARE = 0.18  # of the plants' capacity
_MOST_FROM_WIND = 0.5  # of the load
_WIND_REGIONS = 3
_WIND_PERSISTENCE = 0.93  # its correlation from one hour to the next
_OWN_WIND = 0.05  # the share of its variance that a farm does not share with its region
_CUT_IN = 0.02
_FOLLOWERS = 3
_SHARE_OUT, _MEDIAN_OUTAGE_HOURS = 0.025, 30
# Every branch is back by then, so that frames of a later year are in the case's own topology.
_LAST_HOUR = 8700


def operated_history(grid: Grid) -> History:
    """Return a year in which the smallest plants are wind farms, and a few large ones follow the wind."""
    history = benchmark_history(grid)
    hours = history.hours.astype(int)
    needed_mw = history.injections.gen_p_mw.sum(axis=1)
    case_mw = case_dispatch(grid)
    size_mw = np.maximum(grid.units.by_node(np.nan_to_num(grid.units.p_max_mw), grid.node_count), case_mw)
    idle_sites = np.flatnonzero((case_mw == 0) & (size_mw > 0))[::_IDLE_SITE_EVERY]
    plants = np.union1d(np.flatnonzero(case_mw > 0), idle_sites)
    by_size = plants[np.argsort(size_mw[plants], kind="stable")]
    farms = by_size[(np.cumsum(size_mw[by_size]) <= _WIND_SHARE * size_mw[plants].sum()) & ~grid.is_infeed[by_size]]
    machines = np.setdiff1d(plants, farms)

    wind_mw = size_mw[farms] * regional_wind(len(hours), farms * _WIND_REGIONS // grid.node_count)
    # The wind is curtailed before the machines are left with too little to do.
    wind_mw *= np.minimum(_MOST_FROM_WIND * needed_mw / np.maximum(wind_mw.sum(axis=1), 1e-9), 1)[:, None]
    forecast_mw = pd.Series(wind_mw.sum(axis=1)).rolling(24, min_periods=1, center=True).mean().to_numpy()
    # Enough machines run to carry the whole load, since the wind may drop.
    planned_mw, cost = _in_merit_order(hours, needed_mw, size_mw[machines], grid.is_infeed[machines])
    planned_mw *= (1 - forecast_mw / needed_mw).clip(1 - _MOST_FROM_WIND)[:, None]

    # The dearest of the larger plants that run make up for what the forecast has missed.
    can_follow = (planned_mw > 0) & (size_mw[machines] >= np.median(size_mw[machines]))
    rank = np.argsort(np.argsort(np.where(can_follow, -cost, np.inf), axis=1), axis=1)
    following_mw = planned_mw * can_follow * (rank < _FOLLOWERS)
    shares = following_mw / np.maximum(following_mw.sum(axis=1, keepdims=True), 1e-9)
    output_mw = np.maximum(planned_mw + shares * (forecast_mw - wind_mw.sum(axis=1))[:, None], planned_mw / 2)

    gen_mw = np.zeros_like(history.injections.gen_p_mw)
    gen_mw[:, farms] = wind_mw
    gen_mw[:, machines] = output_mw * ((needed_mw - wind_mw.sum(axis=1)) / output_mw.sum(axis=1))[:, None]
    return replace(
        history,
        injections=replace(history.injections, gen_p_mw=gen_mw),
        times_ns=START_NS + hours * NS_PER_HOUR,
        assumed=np.zeros((2, grid.node_count), dtype=bool),
    )


def regional_wind(hour_count: int, regions: Array) -> Array:
    """Return each farm's output (hours, farms) as a share of its size. The farms of a region share most of it."""
    random = random_stream(0, "operated wind")
    weather = random.standard_normal((hour_count, _WIND_REGIONS + len(regions)))
    # xₜ = a xₜ₋₁ + √(1 − a²) nₜ, which keeps a variance of 1.
    for hour in range(1, hour_count):
        weather[hour] = _WIND_PERSISTENCE * weather[hour - 1] + np.sqrt(1 - _WIND_PERSISTENCE**2) * weather[hour]
    speed = np.sqrt(1 - _OWN_WIND) * weather[:, regions] + np.sqrt(_OWN_WIND) * weather[:, _WIND_REGIONS:]
    # A power curve is an S that starts at a cut-in speed. Its mean here is about 0.4.
    return np.maximum(expit(1.5 * speed - 0.5) - _CUT_IN, 0) / (1 - _CUT_IN)


def _in_merit_order(hours: Array, needed_mw: Array, size_mw: Array, is_infeed: Array) -> tuple[Array, Array]:
    """Return the plants' outputs and costs (hours, plants). Costs drift by the week. Large plants run all day."""
    random = random_stream(0, "operated dispatch")

    def lasting(span_hours: int) -> Array:
        return random.random((len(hours) // span_hours + 1, len(size_mw)))[hours // span_hours]

    cost = random.random(len(size_mw)) + lasting(168) + 0.3 * lasting(24)
    offered_mw = size_mw * ((lasting(_FORCED_OUT_HOURS) > _FORCED_OUT) | is_infeed)
    cheaper_mw = offered_before_mw(offered_mw, np.argsort(np.where(is_infeed, -1, cost), axis=1))
    peak_mw = pd.Series(needed_mw).groupby(hours // 24).transform("max").to_numpy()
    covered_mw = _RESERVE * np.where(size_mw > 2 * np.median(size_mw), peak_mw[:, None], needed_mw[:, None])
    running_mw = offered_mw * (cheaper_mw < covered_mw)
    # The cheaper a plant that runs, the further above its least output it is loaded.
    output = running_mw * (_LEAST_OUTPUT + (1 - _LEAST_OUTPUT) * np.clip(1.2 - cost / 2, 0, 1))
    return output * (needed_mw / output.sum(axis=1))[:, None], cost


def maintenance(grid: Grid, start: Topology = BASE) -> Switching:
    """Branches go out at random, for hours to weeks. None goes out if that would cut off a bus."""
    random, lines = random_stream(0, "maintenance"), grid.branches
    candidates = np.flatnonzero(lines.in_service & ~lines.is_equivalent)
    an_hour = _SHARE_OUT * len(candidates) / (_MEDIAN_OUTAGE_HOURS * np.exp(0.5))
    back_at, hours, topologies = dict[int, int](), [], [start]

    def record(hour: int, branch: int, is_open: bool) -> None:
        hours.append(hour)
        topologies.append(switch(grid, topologies[-1], lines.names[branch], is_open))

    for hour in range(_LAST_HOUR + 1):
        for branch in [branch for branch, back in back_at.items() if back == hour]:
            del back_at[branch]
            record(hour, branch, is_open=False)
        for branch in random.choice(candidates, random.poisson(an_hour) * (hour < _LAST_HOUR)).tolist():
            in_service = lines.in_service & ~np.isin(np.arange(len(lines.ratio)), [*back_at, branch])
            if (
                branch not in back_at
                and not replace(grid, branches=replace(lines, in_service=in_service)).islands().any()
            ):
                back_at[branch] = min(hour + 1 + int(random.lognormal(np.log(_MEDIAN_OUTAGE_HOURS))), _LAST_HOUR)
                record(hour, branch, is_open=True)
    return Switching(START_NS + np.array(hours, dtype=np.int64) * NS_PER_HOUR, topologies)
