"""Anchoring for snapshots that are all known beforehand: a file's, or a Python caller's."""

import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dense_ml.arrays import Array
from dense_ml.errors import InputError
from dense_ml.estimation.anchoring import USED, Anchoring, Outcomes
from dense_ml.estimation.estimates import Estimates
from dense_ml.records.snapshot_file import as_states_of_buses, state_positions
from dense_ml.records.snapshots import Snapshots
from dense_ml.settings import SnapshotSettings

log = logging.getLogger(__name__)


class KnownSnapshots:
    """Offers each snapshot as the frames reach its time."""

    def __init__(self, snapshots: Snapshots, settings: SnapshotSettings) -> None:
        self._snapshots, self._anchoring, self._offered = snapshots, Anchoring(settings), 0

    def apply(self, times_ns: Array, estimates: Estimates, error_modes: Array) -> Estimates:
        due = int(np.searchsorted(self._snapshots.times_ns, times_ns.max(initial=np.iinfo(np.int64).min), "right"))
        for row in range(self._offered, due):
            self._anchoring.offer(self._snapshots[row : row + 1])
        self._offered = max(due, self._offered)
        return self._anchoring.apply(times_ns, estimates, error_modes)

    def report(self) -> Outcomes:
        """Warns of whatever kept a snapshot or a frame out."""
        outcomes, source = self._anchoring.outcomes, self._snapshots.source
        for refusal in outcomes.refusals():
            log.warning("%s: %s.", source, refusal)
        if not outcomes.counts[USED]:
            first, last = self._snapshots[[0, -1]].stamps()
            cure = "Check their units, their time zone, and that they cover the frames' time"
            log.warning("%s: no snapshot (%s to %s) was used, so nothing is anchored. %s.", source, first, last, cure)
        if count := self._anchoring.out_of_order:
            log.warning("%d frames come after later ones, and are not anchored. Sort the frames by time.", count)
        return outcomes


def anchored_table(frames: pd.DataFrame, estimates: Estimates, table: pd.DataFrame, error_modes: Array) -> pd.DataFrame:
    """The estimates of a caller's frames, which may be in any order, anchored on a table of snapshots."""
    snapshots, (times_ns, are_numbers) = (
        _snapshots_of(table, estimates.placement.every_bus),
        _times_of(frames, "frames"),
    )
    if are_numbers != snapshots.from_zero:
        raise InputError("The timestamps of the frames and of the snapshots must both be times, or both be seconds.")
    known, order = KnownSnapshots(snapshots, SnapshotSettings()), np.argsort(times_ns, kind="stable")
    anchored = known.apply(times_ns[order], estimates[order], error_modes)[np.argsort(order)].table()
    anchored.attrs["snapshots"] = dict(known.report().counts)
    return anchored


def _times_of(table: pd.DataFrame, name: str) -> tuple[Array, bool]:
    """A caller's times in nanoseconds, and whether they are numbers, which count as seconds."""
    if "timestamp" not in table and not (isinstance(table.index, pd.DatetimeIndex) or table.index.name == "timestamp"):
        raise InputError(f"To anchor, the {name} need a `timestamp` column, or an index of times.")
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


def _snapshots_of(table: pd.DataFrame, buses: Sequence[int]) -> Snapshots:
    found = state_positions([str(name) for name in table.columns], buses)
    known = {name: position for name, position in found.items() if position is not None}
    times_ns, are_numbers = _times_of(table, "snapshots")
    try:
        values = table.reindex(columns=list(known)).to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"Each state needs one column of numbers, empty where missing ({error}).") from error
    snapshots = Snapshots(
        times_ns, as_states_of_buses(values, list(known.values()), len(buses)), "anchor", are_numbers
    ).in_order()
    if not len(snapshots):
        raise InputError(
            f"The snapshots have no state of this grid. Name columns like vm_{buses[0]} and va_{buses[0]}."
        )
    return snapshots
