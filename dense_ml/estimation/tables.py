"""Estimating a Python caller's tables: frames in any order, with the topology and the snapshots that go with them."""

import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dense_ml.arrays import Array
from dense_ml.errors import InputError, listing
from dense_ml.estimation.estimates import with_columns_for
from dense_ml.executor import ThreadExecutor, usable_cores
from dense_ml.grid.switching import Switching
from dense_ml.grid.topology import SPELLED_NAME, Topology, find_topology
from dense_ml.pmu.frames import Frames, in_radians
from dense_ml.records.snapshot_file import as_states_of_buses, state_positions
from dense_ml.records.snapshots import Snapshots
from dense_ml.records.switching_log import Entry, from_entries
from dense_ml.settings import BadDataMethod, SnapshotSettings

if TYPE_CHECKING:
    from dense_ml.estimation.estimator import Estimator

log = logging.getLogger(__name__)


def estimate_table(
    model: "Estimator",
    table: pd.DataFrame,
    bddc: BadDataMethod | None,
    anchor: pd.DataFrame | None,
    topology: str | None,
    switching_log: pd.DataFrame | None,
) -> pd.DataFrame:
    """As `Estimator.estimate`."""
    start, polar = _topology_of(model, topology), _polar_of(table, model)
    is_timed = anchor is not None or switching_log is not None
    times_ns, from_zero = _times_of(table, "frames") if is_timed else (np.zeros(len(table), np.int64), False)
    frames = Frames(model.placement.every_channel, times_ns, polar, from_zero)
    switching = Switching.never(start) if switching_log is None else _switching_of(switching_log, model, start, frames)
    known = None
    if anchor is not None:
        # Loaded here, since it needs the estimator, which needs this.
        from dense_ml.anchoring.known_snapshots import KnownSnapshots

        known = KnownSnapshots(_snapshots_of(anchor, model, frames), SnapshotSettings())

    parts = []
    for in_force, rows in switching.runs(times_ns) or [(start, np.arange(0))]:
        served = model.derivations.serve(model, in_force, ThreadExecutor(usable_cores()))
        if served.is_stale:
            log.warning("The frames in %s are marked stale. %s", in_force.name, served.problem)
        estimates = served.run(frames[rows], bddc)
        parts.append((known.apply(frames[rows], estimates, served) if known else estimates, rows))
    dead, unseen = (any(getattr(estimates, name) for estimates, _ in parts) for name in ("dead", "unseen"))
    tables = [with_columns_for(estimates, dead, unseen).table().set_axis(rows) for estimates, rows in parts]
    result = (pd.concat(tables) if len(tables) > 1 else tables[0]).sort_index().set_axis(table.index)
    if "timestamp" in table:
        result.insert(0, "timestamp", table["timestamp"])
    if known:
        result.attrs["snapshots"] = dict(known.report().counts)
    return result


def _polar_of(table: pd.DataFrame, model: "Estimator") -> Array:
    channels = model.placement.channels
    if not table.columns.isin(channels).any():
        raise InputError(f"The frames have none of the model's channels. Name the columns {listing(channels, 4)}.")
    try:
        own = table.reindex(columns=channels).to_numpy(dtype=np.float64, na_value=np.nan)
        # An open branch's channels may hold anything.
        others = table.reindex(columns=model.placement.every_channel[len(channels) :])
        return in_radians(np.hstack([own, others.apply(pd.to_numeric, errors="coerce").astype(float).to_numpy()]))
    except (TypeError, ValueError) as error:
        raise InputError(f"Each channel needs one column of numbers, empty where missing ({error}).") from error


def _topology_of(model: "Estimator", name: str | None) -> Topology:
    if not name or name == model.placement.topology_name:
        return model.placement.switching
    if not (isinstance(name, str) and SPELLED_NAME.fullmatch(name)):
        raise InputError(f"topology: {name!r} is no name like base, open-26-30_75-77 or open-26-30_close-12-13.")
    named = Topology.named(name)
    return find_topology(model.ensemble.grid, named) if model.ensemble else named


def _switching_of(entries: pd.DataFrame, model: "Estimator", start: Topology, frames: Frames) -> Switching:
    if model.ensemble is None:
        raise InputError("This model was stored without its case, so it cannot follow a switching log. Train it again.")
    if not {"branch", "state"} <= set(entries.columns):
        raise InputError("A switching log needs the columns timestamp, branch and state.")
    if entries.empty:
        return Switching.never(start)
    places = (f"switching, row {number}" for number in range(1, len(entries) + 1))
    texts = (entries[column].astype(str).str.strip() for column in ("branch", "state"))
    times_ns = _times_beside(frames, entries, "switching log's entries").tolist()
    return from_entries(list(map(Entry, times_ns, places, *texts)), model.ensemble.grid, start)


def _snapshots_of(table: pd.DataFrame, model: "Estimator", frames: Frames) -> Snapshots:
    buses: Sequence[int] = model.placement.every_bus
    found = state_positions([str(name) for name in table.columns], buses)
    known = {name: position for name, position in found.items() if position is not None}
    times_ns = _times_beside(frames, table, "snapshots")
    try:
        values = table.reindex(columns=list(known)).to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"Each state needs one column of numbers, empty where missing ({error}).") from error
    states = as_states_of_buses(values, list(known.values()), len(buses))
    if not len(snapshots := Snapshots(times_ns, states, "anchor", frames.from_zero).in_order()):
        raise InputError(
            f"The snapshots have no state of this grid. Name columns like vm_{buses[0]} and va_{buses[0]}."
        )
    return snapshots


def _times_beside(frames: Frames, table: pd.DataFrame, name: str) -> Array:
    times_ns, from_zero = _times_of(table, name)
    if from_zero != frames.from_zero:
        raise InputError(f"The timestamps of the frames and of the {name} must both be times, or both be seconds.")
    return times_ns


def _times_of(table: pd.DataFrame, name: str) -> tuple[Array, bool]:
    """A caller's times in nanoseconds, and whether they are numbers, which count as seconds."""
    if "timestamp" not in table and not (isinstance(table.index, pd.DatetimeIndex) or table.index.name == "timestamp"):
        raise InputError(f"The {name} need a `timestamp` column, or an index of times.")
    times = pd.Index(table.get("timestamp", table.index))
    if times.hasnans:
        raise InputError(f"Some of the {name} have no timestamp. Drop those rows.")
    if pd.api.types.is_numeric_dtype(times):
        return np.round(times.to_numpy(dtype=np.float64) * 1e6).astype(np.int64) * 1000, True
    try:
        return pd.to_datetime(times, utc=True, format="ISO8601").as_unit("ns").asi8, False
    except (ValueError, TypeError) as error:
        raise InputError(
            f"The timestamps of the {name} are not ISO times. Convert them with pandas.to_datetime."
        ) from error
