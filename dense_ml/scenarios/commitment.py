"""Which plants run, where a history does not say."""

from dataclasses import replace

import numpy as np

from dense_ml.arrays import Array, random_stream
from dense_ml.grid.network import Grid
from dense_ml.grid.units import Kind
from dense_ml.records.history import History, modelled_variation

# The chance that a plant is out for a day, whatever the load.
_UNAVAILABLE = 0.03
# The merit order is by size, in its logarithm. What the case has off ranks this much lower, and each day stirs it.
_OFF_IN_THE_CASE, _STIRRED = 2.0, 1.0
# How a unit is loaded if the case does not show it.
_USUAL_LOADING = 0.7
# A history's clock may be in any zone, but the load is lightest about this long before noon.
_HOURS_TO_NOON = 8


def ready_to_commit(grid: Grid, history: History) -> Grid:
    """With set-points where the case has every unit off, and no plant taken for a condenser that the history runs."""
    units, magnitudes = grid.units, np.abs(grid.voltage_pu)
    idle = ~grid.regulating[units.node] & (np.abs(units.set_point_pu - 1) < 0.5)
    magnitudes[units.node[idle]] = units.set_point_pu[idle]
    voltage_pu = grid.voltage_pu * (magnitudes / np.abs(grid.voltage_pu))
    return replace(grid, units=units.as_seen(history.injections.gen_p_mw.max(axis=0)), voltage_pu=voltage_pu)


def with_modelled_commitment(grid: Grid, history: History, reach: float) -> History:
    """The generation that the history lacks, from plants that start and stop. Each row keeps its total.

    Only the smallest plants do, up to the share `reach` of that generation. The others go on following the load.
    """
    units, count, gen_mw = grid.units, grid.node_count, history.injections.gen_p_mw.astype(np.float64)
    lacking = np.ones(count, dtype=bool) if history.assumed is None else history.assumed[1]
    capacity_mw = units.by_node(units.p_max_mw * (units.kind != Kind.CONDENSER), count)
    usual_mw = np.where(grid.gen_p_mw > 0, grid.gen_p_mw, _USUAL_LOADING * capacity_mw)
    plants = np.flatnonzero(lacking & grid.is_committed & (capacity_mw > 0) & (grid.gen_p_mw >= 0))
    plants = plants[np.argsort(usual_mw[plants], kind="stable")]
    plants = plants[np.cumsum(usual_mw[plants]) <= reach * usual_mw[plants].sum() * (1 + 1e-9)]
    # Those that cannot stop share the load with those that run.
    sharing = lacking & (gen_mw.mean(axis=0) > 0)
    if not (len(plants) and sharing.any()):
        return history
    sharing[plants] = True
    total_mw, output = gen_mw[:, sharing].sum(axis=1), np.where(sharing, usual_mw, 0) * np.ones_like(gen_mw)
    by_weather = {kind: units.by_node(units.p_max_mw * (units.kind == kind), count) for kind in (Kind.WIND, Kind.SUN)}
    wind, sun = (plants[by_weather[kind][plants] == capacity_mw[plants]] for kind in by_weather)
    days, random = np.unique(history.hours // 24, return_inverse=True)[1], random_stream(0, "commitment")

    weather = np.zeros_like(output)
    weather[:, wind] = usual_mw[wind] * _wind(days, len(wind), random)
    weather[:, sun] = usual_mw[sun] * _sun(history, days, len(sun), random)
    weather = np.minimum(weather, capacity_mw)
    # Wind and sun are curtailed before the machines are left with nothing.
    weather *= np.minimum(0.8 * total_mw / np.maximum(weather.sum(axis=1), 1e-9), 1).clip(min=0)[:, None]
    left_mw, machines = total_mw - weather.sum(axis=1), np.setdiff1d(plants, [*wind, *sun])
    output[:, plants] = 0
    needed_mw = left_mw - output.sum(axis=1)
    output[:, machines] = usual_mw[machines] * _running(grid, machines, usual_mw[machines], needed_mw, days, random)
    output *= modelled_variation(output.shape, "committed dispatch", history.variation)
    output[:, grid.slack] += 1e-6 * ~output.any(axis=1)
    output *= (left_mw / output.sum(axis=1))[:, None]
    injections = replace(history.injections, gen_p_mw=np.where(sharing, 0, gen_mw) + output + weather)
    return replace(history, injections=injections.lean())


def offered_before_mw(offered_mw: Array, order: Array) -> Array:
    """For each of (rows, plants), what the plants ahead of it in that row's merit order offer together."""
    in_order = np.take_along_axis(offered_mw, order, axis=1)
    return np.take_along_axis(np.cumsum(in_order, axis=1) - in_order, np.argsort(order, axis=1), axis=1)


def _running(
    grid: Grid, plants: Array, usual_mw: Array, needed_mw: Array, days: Array, random: np.random.Generator
) -> Array:
    """(rows, plants), in the day's merit order. Operators differ, so a day keeps on from all that the case has on to
    only what the load needs.
    """
    shape, is_on = (days.max() + 1, len(plants)), grid.gen_p_mw[plants] > 0
    merit = np.log(usual_mw) - _OFF_IN_THE_CASE * ~is_on + _STIRRED * random.standard_normal(shape)
    available, thrift = random.random(shape) > _UNAVAILABLE, random.uniform(-0.3, 1.3, shape[0]).clip(0, 1)
    # A day that keeps the case's plants on starts no other before them.
    order = np.argsort(-merit + 100 * ~is_on * (thrift < 0.5)[:, None], axis=1)
    before_mw = offered_before_mw(usual_mw * available, order)
    wanted_mw = needed_mw + (1 - thrift[days]) * np.maximum(usual_mw[is_on].sum() - needed_mw, 0)
    # The last is started only if half of it is wanted, and the others make up for the rest.
    return available[days] & (before_mw[days] + usual_mw / 2 < wanted_mw[:, None])


def _wind(days: Array, farms: int, random: np.random.Generator) -> Array:
    """A multiple of the usual output: 1 on average, shared in part by all farms, and nothing on one day in twenty."""
    common, own = random.standard_normal((days.max() + 1, 1)), random.standard_normal((days.max() + 1, farms))
    return np.maximum(1 + 0.6 * (0.8 * common + 0.6 * own), 0)[days]


def _sun(history: History, days: Array, farms: int, random: np.random.Generator) -> Array:
    """The same: nothing for half of each day, and at noon from half to one and a half, as the clouds have it."""
    load_mw, turns = history.injections.load_p_mw.sum(axis=1), 2 * np.pi * history.hours / 24
    lightest = np.angle(np.sum((load_mw.mean() - load_mw) * np.exp(1j * turns)))
    height = np.maximum(np.cos(turns - lightest - 2 * np.pi * _HOURS_TO_NOON / 24), 0)
    return height[:, None] * random.uniform(0.5, 1.5, (days.max() + 1, farms))[days]
