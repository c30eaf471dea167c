"""A user's history: by bus, from PowerWorld, or by zone."""

import logging
import re
from pathlib import Path

import numpy as np
import pandas as pd

from dense_ml.arrays import Array
from dense_ml.errors import InputError, listing
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.files.names import name_key
from dense_ml.files.tables import Table
from dense_ml.files.text import MB
from dense_ml.files.time_columns import is_time_name
from dense_ml.files.timestamps import Clock
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections
from dense_ml.scenarios.cleaning import clean_history
from dense_ml.scenarios.history import History, following_dispatch, from_load_levels, modelled_variation
from dense_ml.scenarios.snapshot_file import STATE_COLUMN, snapshots_in, sound_snapshots
from dense_ml.scenarios.snapshots import Snapshots
from dense_ml.scenarios.zones import read_zone_map
from dense_ml.settings import ReadingSettings

log = logging.getLogger(__name__)

MAX_HISTORY_BYTES = 2000 * MB
MAX_HISTORY_VALUES = 100_000_000  # rows times the grid's buses, or the file's columns if they are more

_OWN_COLUMN = re.compile(r"(load_p_mw|load_q_mvar|gen_p_mw)_(\d+)")
_POWERWORLD_COLUMN = re.compile(r"(bus|load|gen)_(\d+)_#\w+_(mw|mvar)")
_POWERWORLD_KINDS = {("bus", "mw"): "load_p_mw", ("bus", "mvar"): "load_q_mvar", ("gen", "mw"): "gen_p_mw"}
_PLAUSIBLE_LOAD_LEVELS = (0.05, 5)


def _quantity(key: str) -> tuple[str, int] | None:
    """What a column holds, and at which bus."""
    if own := _OWN_COLUMN.fullmatch(key):
        return own[1], int(own[2])
    if export := _POWERWORLD_COLUMN.fullmatch(key):
        kind = _POWERWORLD_KINDS.get((export[1].replace("load", "bus"), export[3]))
        return (kind, int(export[2])) if kind else None
    return None


def read_history(
    path: Path, grid: Grid, reading: ReadingSettings, *, zones: Path | None = None, keep_zone_mw: bool = False
) -> History:
    """With a map of `zones`, the file's columns are zones. Each zone's 95th percentile is scaled to its buses' load
    in the case, unless `keep_zone_mw`.
    """
    nodes_by_zone = read_zone_map(zones, grid, reading) if zones else {}

    def is_wanted(key: str) -> bool:
        return key in nodes_by_zone if zones else _quantity(key) is not None

    table = Table(
        path, reading, lambda cell: is_time_name(cell) or is_wanted(name_key(cell)), max_bytes=MAX_HISTORY_BYTES
    )
    wanted = [table.require(key) for key in (nodes_by_zone or filter(is_wanted, table.keys))]
    if not zones and not any(kind == "load_p_mw" for kind, _ in filter(None, map(_quantity, table.keys))):
        raise InputError(
            f"{path} has no load column: its header is {listing(table.names, 5)}. Name columns load_p_mw_<bus>; "
            "or, if they are zones, give a zone-to-bus map as `zones` in the config."
        )
    # No history is kept more than once a second, so smaller steps are fractions of a day.
    clock = Clock(table, prefers_days=lambda step: step <= 1)
    values = clean_history(_read_values(table, clock, wanted, grid), str(path))
    hours = (values.index.to_numpy() - values.index[0]) / (3600 * NS_PER_SECOND)
    if zones:
        levels = _zone_levels(values, nodes_by_zone, grid, keep_zone_mw, path)
        injections, assumed = from_load_levels(grid, hours, levels).injections, None
    else:
        injections, assumed = _bus_injections(values, grid, path)
    times_ns = values.index.to_numpy()
    snapshots = _past_states(table, grid, times_ns)
    return History(hours, injections, path.name, times_ns, clock.from_zero, snapshots=snapshots, assumed=assumed)


def _past_states(table: Table, grid: Grid, times_ns: Array) -> Snapshots | None:
    buses = grid.buses.tolist()
    if (every := snapshots_in(table, buses)) is None:
        return None
    sound = sound_snapshots(every, buses)
    return sound[np.isin(sound.times_ns, times_ns)] or None


def _read_values(table: Table, clock: Clock, columns: list[int], grid: Grid) -> pd.DataFrame:
    used = {*columns, *clock.columns, *(i for i, key in enumerate(table.keys) if STATE_COLUMN.fullmatch(key))}
    if unused := [name for i, name in enumerate(table.names) if name and i not in used]:
        log.info("%s: not used: %s.", table.path, listing(unused))
    most_rows = MAX_HISTORY_VALUES // max(grid.node_count, len(columns))
    times, values, rows = [], [], 0
    for chunk in table.chunks():
        rows += len(chunk)
        if rows > most_rows or (chunk.share_read > 0.001 and rows / chunk.share_read > 2 * most_rows):
            raise InputError(
                f"{table.path} has more than {most_rows:,} rows, the limit for this grid. Export one row an hour."
            )
        times.append(clock.read(chunk))
        values.append(table.numbers(chunk, columns))
    return pd.DataFrame(np.vstack(values), np.concatenate(times), [table.names[column] for column in columns])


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


def _bus_injections(values: pd.DataFrame, grid: Grid, path: Path) -> tuple[Injections, Array]:
    shape = (len(values), grid.node_count)
    read = {kind: np.zeros(shape) for kind in ("load_p_mw", "load_q_mvar", "gen_p_mw")}
    given = {kind: np.zeros(grid.node_count, dtype=bool) for kind in read}
    for name in values:
        kind, bus = _quantity(name_key(name)) or ("", -1)
        if bus not in grid.node_of:
            raise InputError(
                f"{path}, column '{name}': the grid has no bus {bus} in service. Remove the column, or check `grid`."
            )
        read[kind][:, grid.node_of[bus]] += values[name].to_numpy()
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
    return Injections(load_p, load_q, read["gen_p_mw"] + others), ~np.array([has_q, has_gen])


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
