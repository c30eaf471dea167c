"""A modelled year of operation for any case: the benchmark's demand, plants that start and stop, and maintenance.

It stands for a utility's records, so its rules are its own, and are not those of `commitment`, which only guesses.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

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
_PEAKER_EVERY = 4  # of the units that the case has at 0 MW
_SHARE_OUT, _MEDIAN_OUTAGE_HOURS = 0.025, 30
# Every branch is back by then, so that frames of a later year are in the case's own topology.
_LAST_HOUR = 8700


def operated_history(grid: Grid) -> History:
    """Plants run in order of cost, which drifts from week to week. The large ones run for whole days."""
    history, random, units = benchmark_history(grid), random_stream(0, "operated dispatch"), grid.units
    hours, needed_mw = history.hours.astype(int), history.injections.gen_p_mw.sum(axis=1)
    case_mw, size_mw = case_dispatch(grid), units.by_node(np.nan_to_num(units.p_max_mw), grid.node_count)
    peakers = np.flatnonzero((case_mw == 0) & (size_mw > 0))[::_PEAKER_EVERY]
    plants = np.union1d(np.flatnonzero(case_mw > 0), peakers)
    size_mw, is_infeed = np.maximum(size_mw, case_mw)[plants], grid.is_infeed[plants]

    def lasting(span_hours: int) -> Array:
        return random.random((len(hours) // span_hours + 1, len(plants)))[hours // span_hours]

    cost = random.random(len(plants)) + lasting(168) + 0.3 * lasting(24) + 0.7 * np.isin(plants, peakers)
    offered_mw = size_mw * ((lasting(_FORCED_OUT_HOURS) > _FORCED_OUT) | is_infeed)
    order = np.argsort(np.where(is_infeed, -1, cost), axis=1)
    cheaper_mw = offered_before_mw(offered_mw, order)
    peak_mw = pd.Series(needed_mw).groupby(hours // 24).transform("max").to_numpy()
    covered_mw = _RESERVE * np.where(size_mw > 2 * np.median(size_mw), peak_mw[:, None], needed_mw[:, None])
    running_mw = offered_mw * (cheaper_mw < covered_mw)

    # The cheaper a plant that runs, the further above its least output it is loaded.
    output = running_mw * (_LEAST_OUTPUT + (1 - _LEAST_OUTPUT) * np.clip(1.2 - cost / 2, 0, 1))
    gen_mw = np.zeros_like(history.injections.gen_p_mw)
    gen_mw[:, plants] = output * (needed_mw / output.sum(axis=1))[:, None]
    injections, assumed = replace(history.injections, gen_p_mw=gen_mw), np.zeros((2, grid.node_count), dtype=bool)
    return replace(history, injections=injections, times_ns=START_NS + hours * NS_PER_HOUR, assumed=assumed)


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
