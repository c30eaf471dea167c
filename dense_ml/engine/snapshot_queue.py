"""Snapshots on their way in. Each waits for the frames to reach its time, and is then paired with one of them."""

import bisect
from collections import deque
from collections.abc import Iterable

import numpy as np

from dense_ml.anchoring.snapshot_outcomes import NO_FRAME, OUTDATED, REACH_S, USED, WAITING, Outcomes
from dense_ml.engine.belief import LONG_AGO_NS
from dense_ml.engine.changes.change import Change
from dense_ml.engine.changes.snapshot import UNRELIABLE_FRAME, SnapshotTaken
from dense_ml.engine.changes.unpaired_case import UnpairedCase
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.pmu.frames import Frames
from dense_ml.records.snapshots import FROZEN, Snapshots, is_frozen

# One frame a second is kept for this long, so a snapshot may come this late.
PAST_S = 900

_SAME_INSTANT_NS = 2 * NS_PER_SECOND
_COMPARED_FOR_FREEZING = 6
_REMEMBERED_SNAPSHOTS = 200
_USED_KEPT = 64


def _time_of(rows: Frames | Snapshots) -> int:
    return int(rows.times_ns[0])


class SnapshotQueue:
    """The snapshots that wait, and the frames that late ones may be paired with.

    Attributes:
        outcomes: What has become of the snapshots.
        used: The latest that were used. A shadow run takes them from here.
        resumed_ns: The time of the snapshot that the anchor of an earlier run comes from, while that is resumed.
    """

    def __init__(self) -> None:
        self.outcomes = Outcomes()
        self.used = deque[Snapshots](maxlen=_USED_KEPT)
        self._oldest_ns = LONG_AGO_NS
        self.resumed_ns: int | None = None
        self.waiting: list[Snapshots] = []
        self._frames: list[Frames] = []
        self._switching_ns = deque[int](maxlen=_REMEMBERED_SNAPSHOTS)
        self._paired = deque[Snapshots](maxlen=_REMEMBERED_SNAPSHOTS)

    def add(self, snapshot: Snapshots) -> None:
        """Let a snapshot wait, unless the same one does already."""
        same_time = (other for other in self.waiting if _time_of(other) == _time_of(snapshot))
        if not any(np.array_equal(other.states, snapshot.states, equal_nan=True) for other in same_time):
            bisect.insort(self.waiting, snapshot, key=_time_of)
            self.outcomes.add(WAITING, snapshot)

    def outdate_before(self, time_ns: int) -> None:
        """Refuse earlier snapshots from now on: a later one is in use, or the model in force could not use them."""
        self._oldest_ns = max(self._oldest_ns, time_ns)

    def note_switching(self, times_ns: Iterable[int]) -> None:
        """Pair no snapshot with a frame on the other side of any of these times."""
        self._switching_ns.extend(times_ns)

    def keep_each_second(self, time_ns: int, frame: Frames) -> None:
        if not self._frames or time_ns // NS_PER_SECOND > _time_of(self._frames[-1]) // NS_PER_SECOND:
            self.keep(frame)

    def keep(self, frame: Frames) -> None:
        """Keep one frame for pairing. Besides one a second, the first after a step or switching is kept."""
        frames = self._frames
        position = bisect.bisect_left(frames, _time_of(frame), key=_time_of)
        if position < len(frames) and _time_of(frames[position]) == _time_of(frame):
            return
        # It is copied, since a row would keep the whole of its table alive.
        frames.insert(position, frame[np.arange(1)])
        # The newest frame may be stamped wrongly, so it is the one before that says which are too old.
        oldest_ns = _time_of(frames[-2:][0]) - PAST_S * NS_PER_SECOND
        del frames[: bisect.bisect_left(frames, oldest_ns, key=_time_of)]

    def frame_from(self, time_ns: int) -> Frames | None:
        """Return the first frame that is kept from this time on."""
        position = bisect.bisect_left(self._frames, time_ns, key=_time_of)
        return self._frames[position] if position < len(self._frames) else None

    def pair_those_due(self, latest_ns: int) -> list[Change]:
        """Return the change that each snapshot makes which the frames have reached."""
        taken: list[Change] = []
        while self.waiting and self._is_due(_time_of(self.waiting[0]), latest_ns):
            snapshot = self.waiting.pop(0)
            frame = self._frame_for(_time_of(snapshot))
            if outcome := self._outcome_at_once(snapshot, frame):
                self.outcomes.add(outcome, snapshot)
                is_latest_word = max(self._switching_ns, default=LONG_AGO_NS) <= _time_of(snapshot)
                if outcome == NO_FRAME and is_latest_word and (saved := snapshot.saved):
                    taken.append(UnpairedCase(_time_of(snapshot), saved.topology))
            elif frame:
                taken.append(SnapshotTaken(_time_of(frame), snapshot, frame))
            self._paired.append(snapshot)
        return taken

    def record(self, taken: SnapshotTaken, outcome: str) -> None:
        """Note what became of a snapshot that was paired. If its frame was of no use, it waits for another."""
        snapshot = taken.snapshot
        if outcome == UNRELIABLE_FRAME:
            self._frames = [frame for frame in self._frames if frame is not taken.frame]
            if snapshot in self._paired:
                self._paired.remove(snapshot)
                self.add(snapshot)
            return
        if outcome == USED and self.outcomes.of(snapshot) != USED:
            self.used.append(snapshot)
            self.outdate_before(_time_of(snapshot))
        self.outcomes.add(outcome, snapshot)

    def rewind(self, time_ns: int) -> None:
        """Forget the frames after this time. The snapshots that came after it wait again."""
        self._frames = [frame for frame in self._frames if _time_of(frame) <= time_ns]
        self._switching_ns = deque((each for each in self._switching_ns if each <= time_ns), _REMEMBERED_SNAPSHOTS)
        last_kept_ns = _time_of(self._frames[-1]) if self._frames else LONG_AGO_NS
        self._oldest_ns = min(self._oldest_ns, last_kept_ns)
        # A snapshot that is further than this from the last frame kept may have been paired with a later one.
        paired_until_ns = min(time_ns, last_kept_ns + _SAME_INSTANT_NS)
        for snapshot in [each for each in self._paired if _time_of(each) > paired_until_ns]:
            self._paired.remove(snapshot)
            self.add(snapshot)

    def _is_due(self, time_ns: int, latest_ns: int) -> bool:
        """Say whether the frames have reached this time, and no later one could be the frame to pair it with."""
        has_frame = bool(self._frames) and _time_of(self._frames[-1]) >= time_ns - _SAME_INSTANT_NS
        return latest_ns >= time_ns and (has_frame or latest_ns > time_ns + REACH_S * NS_PER_SECOND)

    def _frame_for(self, time_ns: int) -> Frames | None:
        after = bisect.bisect_right(self._frames, time_ns, key=_time_of)
        nearest = [frame for frame in self._frames[max(after - 1, 0) : after + 1] if self._may_pair(frame, time_ns)]
        # The frame before is preferred, so that a snapshot gives the same anchor however late it comes.
        return min(nearest, key=lambda frame: max(abs(_time_of(frame) - time_ns), _SAME_INSTANT_NS), default=None)

    def _may_pair(self, frame: Frames, time_ns: int) -> bool:
        first_ns, last_ns = sorted((_time_of(frame), time_ns))
        is_across_switching = any(first_ns < each <= last_ns for each in self._switching_ns)
        return last_ns - first_ns <= REACH_S * NS_PER_SECOND and not is_across_switching

    def _outcome_at_once(self, snapshot: Snapshots, frame: Frames | None) -> str | None:
        """Return the outcome of a snapshot that needs no comparison with the PMUs."""
        time_ns = _time_of(snapshot)
        latest = list(self._paired)[-_COMPARED_FOR_FREEZING:]
        earlier = [other.states for other in latest if _time_of(other) < time_ns]
        if is_frozen(np.vstack([*earlier, snapshot.states]))[-1]:
            return FROZEN
        if time_ns < self._oldest_ns:
            return OUTDATED
        if time_ns == self.resumed_ns:
            return USED  # it is the anchor already, and its frame went with the earlier run
        return None if frame else NO_FRAME
