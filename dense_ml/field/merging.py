"""Joining two samples of an archive into one of bounded size, in order of time."""

from dataclasses import replace

import numpy as np

from dense_ml.arrays import Array
from dense_ml.field.archive import Archive
from dense_ml.field.archive_file import MOST_FRAMES
from dense_ml.field.switched_archive import MOST_RECORDED
from dense_ml.field.time_split import FEWEST_TO_CHOOSE, TimeSplit
from dense_ml.pmu.frames import Frames
from dense_ml.records.snapshots import Snapshots

# Where there is too much, the new time keeps this share of the room, however short it is beside the earlier time.
_LEAST_NEW_SHARE = 0.25
# Rows are dropped in runs of this many, so that most of those that stay still follow each other.
_RUN_ROWS = 25


def joint_split(earlier: Archive, new: Archive) -> TimeSplit:
    """Return the split in which the earlier time keeps its sides, and the rest of the new time has its own."""
    return TimeSplit.of_spans([(earlier.split, *earlier.ends_ns), (new.split, *new.ends_ns)])


def merged(earlier: Archive, new: Archive, most: int = MOST_FRAMES) -> Archive:
    """Return one sample of both, with at most `most` frames and as many pairs.

    They must have the same channels, buses and clock. Where both cover a time, the new one's rows are kept.
    """
    split = joint_split(earlier, new)
    both = _joined(earlier, new, most)
    if len(both.paired) >= FEWEST_TO_CHOOSE:
        split = split.with_validation(both.paired.times_ns)

    recorded = earlier.recorded | new.recorded
    for topology in earlier.recorded.keys() & new.recorded.keys():
        recorded[topology] = _joined(earlier.recorded[topology], new.recorded[topology], most)
    newest_first = list(dict.fromkeys([*new.recorded, *earlier.recorded]))[:MOST_RECORDED]
    kept_ns = np.union1d(both.frames.times_ns, both.paired.times_ns)
    return replace(
        both,
        name=f"{new.name} and earlier files",
        frame_count=earlier.frame_count + new.frame_count,
        jitter=np.where(np.isnan(new.jitter), earlier.jitter, new.jitter),
        time_split=split,
        carried_ns=np.intersect1d(np.union1d(earlier.carried_ns, new.carried_ns), kept_ns),
        recorded={topology: replace(recorded[topology], time_split=split) for topology in newest_first},
    )


def _joined(earlier: Archive, new: Archive, most: int) -> Archive:
    """Return the new archive with the frames and pairs of both."""
    frames = Frames.joined([earlier.frames, new.frames])
    paired = Frames.joined([earlier.paired, new.paired])
    times_ns = np.r_[earlier.snapshots.times_ns, new.snapshots.times_ns]
    states = np.vstack([earlier.snapshots.states, new.snapshots.states])
    snapshots = Snapshots(times_ns, states, new.snapshots.source, new.frames.from_zero)
    rows = _rows_kept(earlier.frames.times_ns, new.frames.times_ns, most)
    pairs = _rows_kept(earlier.snapshots.times_ns, new.snapshots.times_ns, most)
    return replace(new, frames=frames[rows], paired=paired[pairs], snapshots=snapshots[pairs])


def _rows_kept(earlier_ns: Array, new_ns: Array, most: int) -> Array:
    """Return the rows to keep, counted through the earlier ones and then the new ones, in order of time."""
    times_ns = np.r_[earlier_ns, new_ns]
    earlier = np.arange(len(earlier_ns))
    new = len(earlier_ns) + np.arange(len(new_ns))
    new_share = 0.0
    if len(new):
        earlier = earlier[(earlier_ns < new_ns.min()) | (earlier_ns > new_ns.max())]
        new_share = max(np.ptp(new_ns) / max(np.ptp(times_ns), 1), _LEAST_NEW_SHARE)
    new = _thinned(new, max(int(new_share * most), most - len(earlier)))
    rows = np.r_[_thinned(earlier, most - len(new)), new]
    return rows[np.argsort(times_ns[rows], kind="stable")]


def _thinned(rows: Array, most: int) -> Array:
    """Return at most `most` of the rows, as runs of successive ones that are spread evenly over them."""
    if len(rows) <= most:
        return rows
    starts = np.linspace(0, len(rows) - _RUN_ROWS, most // _RUN_ROWS).astype(int)
    return rows[np.add.outer(starts, np.arange(_RUN_ROWS)).ravel()]
