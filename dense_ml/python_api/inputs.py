"""A Python caller's tables, as the engine takes them."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from dense_ml.arrays import Array
from dense_ml.errors import InputError, listing
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.grid.switching import Switching
from dense_ml.grid.topology import SPELLED_NAME, Topology, find_topology
from dense_ml.pmu.frames import Frames, in_radians
from dense_ml.records.snapshot_file import as_states_of_buses, state_positions
from dense_ml.records.snapshots import Snapshots
from dense_ml.records.switching.entries import Entry, from_entries, in_order
from dense_ml.records.telemetry import Telemetry
from dense_ml.records.telemetry_points import Points

_MOST_SECONDS = 4.5e9  # since 1970, this is the year 2112


def frames_of(table: pd.DataFrame, model: PmuEstimator, *, needs_times: bool) -> Frames:
    """If the times are not needed and cannot be read, the frames are taken to be a second apart."""
    polar = _polar_of(table, model)
    try:
        times_ns, from_zero = _times_of(table, "frames")
    except InputError:
        if needs_times:
            raise
        times_ns = np.arange(len(table), dtype=np.int64) * 10**9
        from_zero = True
    return Frames(model.placement.every_channel, times_ns, polar, from_zero)


def _polar_of(table: pd.DataFrame, model: PmuEstimator) -> Array:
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


def topology_of(model: PmuEstimator, name: str | None) -> Topology:
    if not name or name == model.placement.topology_name:
        return model.placement.switching
    if not (isinstance(name, str) and SPELLED_NAME.fullmatch(name)):
        raise InputError(f"topology: {name!r} is no name like base, open-26-30_75-77 or open-26-30_close-12-13.")
    named = Topology.named(name)
    return find_topology(model.ensemble.grid, named) if model.ensemble else named


def switching_of(entries: pd.DataFrame, model: PmuEstimator, start: Topology, *, from_zero: bool) -> Switching:
    if model.ensemble is None:
        raise InputError("This model was stored without its case, so it cannot follow a switching log. Train it again.")
    if not {"branch", "state"} <= set(entries.columns):
        raise InputError("A switching log needs the columns timestamp, branch and state.")
    if entries.empty:
        return Switching.never(start)
    times_ns = _times_beside(entries, "switching log's entries", from_zero)[0].tolist()
    texts = entries.reindex(columns=["branch", "state", "bus"]).astype(object).fillna("").astype(str).to_numpy()
    rows = [
        Entry(time_ns, number, branch.strip(), state.strip(), bus=bus.strip())
        for number, (time_ns, (branch, state, bus)) in enumerate(zip(times_ns, texts, strict=True), 1)
    ]
    return from_entries(in_order(rows), model.ensemble.grid, start, lambda number: f"switching, row {number}")


def snapshots_of(table: pd.DataFrame, model: PmuEstimator, *, from_zero: bool | None) -> Snapshots:
    """`from_zero` says whether the frames count seconds. It is None if there have been no frames yet."""
    buses: Sequence[int] = model.placement.every_bus
    found = state_positions([str(name) for name in table.columns], buses)
    known = {name: position for name, position in found.items() if position is not None}
    times_ns, from_zero = _times_beside(table, "snapshots", from_zero)
    try:
        values = table.reindex(columns=list(known)).to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"Each state needs one column of numbers, empty where missing ({error}).") from error
    states = as_states_of_buses(values, list(known.values()), len(buses))
    if not len(snapshots := Snapshots(times_ns, states, "anchor", from_zero).in_order()):
        raise InputError(
            f"The snapshots have no state of this grid. Name columns like vm_{buses[0]} and va_{buses[0]}."
        )
    return snapshots


def save_cases_of(container: str | PathLike[str], model: PmuEstimator, *, from_zero: bool | None) -> Snapshots:
    """Return the snapshots in a folder or a zip of save cases. Nothing is kept of them for another time."""
    # Loaded here, since only this needs the readers of cases.
    from dense_ml.save_cases.reading import SaveCases

    if model.ensemble is None:
        raise InputError("This model was stored without its case, so it cannot read save cases. Train it again.")
    if from_zero:
        raise InputError("Save cases have dates, so the frames' timestamps must be times too, and not seconds.")
    return SaveCases(model.ensemble.grid).snapshots(Path(container))


def telemetry_of(table: pd.DataFrame, model: PmuEstimator, *, from_zero: bool | None) -> Telemetry:
    """Return a wide table's telemetry, or that of a long one with the columns `point` and `value`."""
    if model.ensemble is None:
        raise InputError("This model was stored without its case, so it cannot use telemetry. Train it again.")
    times_ns, from_zero = _times_beside(table, "telemetry's rows", from_zero)
    values = table.drop(columns="timestamp", errors="ignore").set_axis(times_ns)
    if "point" in values:
        if set(values.columns) != {"point", "value"}:
            raise InputError(
                "Long telemetry has the columns timestamp, point and value. Drop bad rows, and the others."
            )
        # As in a file, the last value within each second counts.
        seconds_ns = -(-times_ns // NS_PER_SECOND) * NS_PER_SECOND
        values = values.assign(second=seconds_ns).sort_index(kind="stable").groupby(["second", "point"])["value"].last()
        values = values.unstack()
    try:
        numbers = values.to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"Each point of the telemetry needs numbers, and none where missing ({error}).") from error
    points = Points.of(model.ensemble.grid)
    names = [str(name) for name in values.columns]
    return Telemetry.of(points, values.index.to_numpy(), names, numbers, "telemetry", from_zero=from_zero)


def _times_beside(table: pd.DataFrame, name: str, frames_from_zero: bool | None) -> tuple[Array, bool]:
    times_ns, from_zero = _times_of(table, name)
    if frames_from_zero not in (None, from_zero):
        raise InputError(f"The timestamps of the frames and of the {name} must both be times, or both be seconds.")
    return times_ns, from_zero


def _times_of(table: pd.DataFrame, name: str) -> tuple[Array, bool]:
    """A caller's times in nanoseconds, and whether they are numbers, which count as seconds."""
    if "timestamp" not in table and not (isinstance(table.index, pd.DatetimeIndex) or table.index.name == "timestamp"):
        raise InputError(f"The {name} need a `timestamp` column, or an index of times.")
    times = pd.Index(table.get("timestamp", table.index))
    if times.hasnans:
        raise InputError(f"Some of the {name} have no timestamp. Drop those rows.")
    if pd.api.types.is_numeric_dtype(times):
        if (np.abs(times.to_numpy(dtype=np.float64)) > _MOST_SECONDS).any():
            raise InputError(f"The timestamps of the {name} are too large for seconds. Use pandas.to_datetime.")
        return np.round(times.to_numpy(dtype=np.float64) * 1e6).astype(np.int64) * 1000, True
    try:
        return pd.to_datetime(times, utc=True, format="ISO8601").as_unit("ns").asi8, False
    except (ValueError, TypeError) as error:
        raise InputError(
            f"The timestamps of the {name} are not ISO times. Convert them with pandas.to_datetime."
        ) from error
