"""A user's history: by bus, from PowerWorld, by zone, or by tag."""

import logging
import re
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from dense_ml.arrays import Array
from dense_ml.errors import InputError, listing
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.files.names import name_key
from dense_ml.files.time_numbers import Evidence
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections
from dense_ml.grid.revision import Revisions
from dense_ml.records.cleaning import clean_history
from dense_ml.records.former_names import with_present_numbers
from dense_ml.records.history import History, case_dispatch, following_dispatch, from_load_levels, modelled_variation
from dense_ml.records.history_map import Mapped, read_history_map, renamed
from dense_ml.records.series import SeriesTable, Wanted
from dense_ml.records.snapshot_file import as_states_of_buses, known_states, sound_snapshots
from dense_ml.records.snapshots import Snapshots
from dense_ml.records.units import STATE_COLUMN
from dense_ml.records.zones import read_zone_map
from dense_ml.settings import ReadingSettings

log = logging.getLogger(__name__)

_NAMING = (
    "Name its series load_p_mw_<bus>. If they are zones or a historian's tags, give a map of them as `zones` or "
    "`history_map` in the config."
)
_OWN_COLUMN = re.compile(r"(load_p_mw|load_q_mvar|gen_p_mw)_(\d+)")
_POWERWORLD_COLUMN = re.compile(r"(bus|load|gen)_(\d+)_#\w+_(mw|mvar)")
_POWERWORLD_KINDS = {("bus", "mw"): "load_p_mw", ("bus", "mvar"): "load_q_mvar", ("gen", "mw"): "gen_p_mw"}
_PLAUSIBLE_LOAD_LEVELS = (0.05, 5)
# No history is kept more than once a second, so smaller steps are fractions of a day. Sixty could as well be minutes.
_EVIDENCE = Evidence(of_days=lambda step: step <= 1, of_seconds=lambda step: step >= 300 and step % 300 == 0)


def _quantity(key: str) -> tuple[str, int] | None:
    """What a column holds, and at which bus."""
    if own := _OWN_COLUMN.fullmatch(key):
        return own[1], int(own[2])
    if export := _POWERWORLD_COLUMN.fullmatch(key):
        kind = _POWERWORLD_KINDS.get((export[1].replace("load", "bus"), export[3]))
        return (kind, int(export[2])) if kind else None
    return None


def history_table(
    path: Path, grid: Grid, reading: ReadingSettings, zones: Path | None, tags: Path | None
) -> SeriesTable:
    """Return a history's table as `read_history` understands it."""
    nodes_by_zone = read_zone_map(zones, grid, reading) if zones else {}
    return SeriesTable(
        path, reading, _wanted(_tags_of_history(tags, grid, reading, nodes_by_zone), nodes_by_zone, zones)
    )


def is_history_column(key: str, zone_keys: Collection[str] = ()) -> bool:
    return bool(STATE_COLUMN.fullmatch(key) or (key in zone_keys if zone_keys else _quantity(key)))


def _tags_of_history(
    path: Path | None, grid: Grid, reading: ReadingSettings, zone_keys: Collection[str]
) -> dict[str, Mapped]:
    """Return a map's tags, without those that only telemetry uses."""
    is_column = partial(is_history_column, zone_keys=zone_keys)
    mapped = read_history_map(path, grid, is_column, reading) if path else {}
    return {key: tag for key, tag in mapped.items() if is_column(tag.column)}


def _wanted(mapped: dict[str, Mapped], zone_keys: Collection[str], zones: Path | None) -> Wanted:
    return Wanted(
        kind="history",
        is_series=lambda key: key in mapped or is_history_column(key, zone_keys),
        evidence=_EVIDENCE,
        what="load column",
        advice=f"{zones} names {listing(zone_keys, 4)}, which are not in its rows either." if zones else _NAMING,
        meaning=lambda key: mapped[key].column if key in mapped else key,
    )


def read_history(
    path: Path,
    grid: Grid,
    reading: ReadingSettings,
    *,
    zones: Path | None = None,
    keep_zone_mw: bool = False,
    tags: Path | None = None,
    revisions: Revisions = tuple,
) -> History:
    """With a map of `zones`, the file's series are zones. Each zone's 95th percentile is scaled to its buses' load
    in the case, unless `keep_zone_mw`. A map of `tags` gives other names for any series.
    """
    nodes_by_zone = read_zone_map(zones, grid, reading) if zones else {}
    mapped = _tags_of_history(tags, grid, reading, nodes_by_zone)
    series = SeriesTable(path, reading, _wanted(mapped, nodes_by_zone, zones)).read(grid.node_count)
    present = set(map(name_key, series.values.columns))
    if lacking := [tag.name for key, tag in mapped.items() if key not in present]:
        raise InputError(f"{path} lacks the tags {listing(lacking)}. Export them, or take them out of `history_map`.")
    every, keys = renamed(series.values, mapped)
    if not zones:
        every, keys = with_present_numbers(every, keys, grid.node_of, revisions, path)
    is_state = np.array([STATE_COLUMN.fullmatch(key) is not None for key in keys.values()])
    if lacking := [zone for zone in nodes_by_zone if zone not in keys.values()]:
        raise InputError(f"{path} has no column '{lacking[0]}', a zone of {zones}. It has {listing(every.columns)}.")
    kinds = {name: (_quantity(key) or ("",))[0] for name, key in keys.items()}
    if not zones and "load_p_mw" not in kinds.values():
        raise InputError(f"{path} has no load column: it has {listing(every.columns, 5)}. {_NAMING}")

    plants = dict.fromkeys((name for name in kinds if kinds[name] == "gen_p_mw"), case_dispatch(grid).max())
    values = clean_history(every.loc[:, ~is_state], str(path), plants).rename(columns=keys if mapped else {})
    times_ns = values.index.to_numpy()
    hours = (times_ns - times_ns[0]) / (3600 * NS_PER_SECOND)
    if zones:
        levels = _zone_levels(values.T.groupby(level=0, sort=False).sum().T, nodes_by_zone, grid, keep_zone_mw, path)
        history = from_load_levels(grid, hours, levels)
    else:
        history = _by_bus(values, hours, grid, path)
    snapshots = _past_states(every.loc[:, is_state].rename(columns=keys), series.from_zero, grid, path, times_ns)
    history = replace(history, source=path.name, times_ns=times_ns, from_zero=series.from_zero, snapshots=snapshots)
    log.info("%s: %s.", path, history.span)
    return history


def _past_states(values: pd.DataFrame, from_zero: bool, grid: Grid, path: Path, times_ns: Array) -> Snapshots | None:
    buses = grid.buses.tolist()
    if not (known := known_states(list(values.columns), buses, path)):
        return None
    states = as_states_of_buses(values[list(known)].to_numpy(), list(known.values()), len(buses))
    if not (every := Snapshots(values.index.to_numpy(), states, str(path), from_zero).in_order()):
        return None
    sound = sound_snapshots(every, buses)
    return sound[np.isin(sound.times_ns, times_ns)] or None


def _zone_levels(values: pd.DataFrame, zones: dict[str, list[int]], grid: Grid, keep_mw: bool, path: Path) -> Array:
    levels = np.full((len(values), grid.node_count), np.nan)
    scales = []
    for name in values:
        nodes, load = zones[name_key(name)], values[name].to_numpy()
        full_load = grid.load_p_mw[nodes].sum() if keep_mw else np.percentile(load, 95)
        if full_load <= 0:
            raise InputError(
                f"{path}: zone {name} has no load in the file or in the case. Take it out of the zone map."
            )
        levels[:, nodes] = load[:, None] / full_load
        scales.append(f"{name} by {grid.load_p_mw[nodes].sum() / full_load:.3g}")
    if not keep_mw:
        log.info("%s: zones are scaled to the case: %s. `zone_scaling: mw` keeps their MW.", path, listing(scales))
    given = ~np.isnan(levels[0])
    system = _system_level(levels[:, given] * grid.load_p_mw[given], given, grid, path)
    return np.where(given, levels, system[:, None])


def _by_bus(values: pd.DataFrame, hours: Array, grid: Grid, path: Path) -> History:
    shape = (len(values), grid.node_count)
    read = {kind: np.zeros(shape) for kind in ("load_p_mw", "load_q_mvar", "gen_p_mw")}
    given = {kind: np.zeros(grid.node_count, dtype=bool) for kind in read}
    for name, column in values.items():
        kind, bus = _quantity(name_key(name)) or ("", -1)
        if bus not in grid.node_of:
            raise InputError(
                f"{path}, column '{name}': the grid has no bus {bus} in service. Remove the column, or check `grid`."
            )
        read[kind][:, grid.node_of[bus]] += column.to_numpy()
        given[kind][grid.node_of[bus]] = True

    has_p, has_q, has_gen = given.values()
    system = _system_level(read["load_p_mw"][:, has_p], has_p, grid, path)[:, None]
    load_p = np.where(has_p, read["load_p_mw"], grid.load_p_mw * system * modelled_variation(shape, "lacking buses"))
    level = np.divide(load_p, grid.load_p_mw, out=np.repeat(system, shape[1], axis=1), where=grid.load_p_mw != 0)
    dispatch = following_dispatch(grid, load_p)
    # Generators that the file lacks make up what those in it leave; if it has them all, the slack does.
    others = np.where(has_gen, 0, dispatch)
    left = np.maximum(dispatch.sum(axis=1) - read["gen_p_mw"].sum(axis=1), 0)
    others *= (left / np.maximum(others.sum(axis=1), 1e-9))[:, None]
    if not has_q.any() or not has_gen.any():
        rules = ["Mvar follow the case's power factors"] * (not has_q.any()) + ["dispatch follows load"] * (
            not has_gen.any()
        )
        log.info("%s: not in the file, so modelled: %s.", path, "; ".join(rules))
    load_q = np.where(has_q, read["load_q_mvar"], grid.load_q_mvar * level)
    injections = Injections(load_p, load_q, read["gen_p_mw"] + others)
    return History(hours, injections, assumed=~np.array([has_q, has_gen]), lacking_loads=~has_p)


def _system_level(load_mw: Array, given: Array, grid: Grid, path: Path) -> Array:
    """Each row's load as a multiple of the case's load at the same nodes. Nodes that are not given follow it."""
    case_mw = grid.load_p_mw[given].sum()
    level = load_mw.sum(axis=1) / max(case_mw, 1e-9)
    if not _PLAUSIBLE_LOAD_LEVELS[0] < np.median(level) < _PLAUSIBLE_LOAD_LEVELS[1]:
        raise InputError(
            f"{path}: its loads sum to {np.median(load_mw.sum(axis=1)):,.1f} MW where the case has {case_mw:,.1f} MW. "
            "Check that they are in MW, are positive, and belong to this grid."
        )
    lacking = [bus for bus, node in grid.node_of.items() if grid.load_p_mw[node] and not given[node]]
    if lacking:
        log.warning(
            "%s has no load for bus %s. These follow the others' total, from the case's load.", path, listing(lacking)
        )
    return level
