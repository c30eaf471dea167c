"""Telemetry on its way in. Each row waits for the frames to reach its time, and then goes onto the board."""

import bisect
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from dense_ml.engine.belief import LONG_AGO_NS
from dense_ml.engine.changes.change import Change
from dense_ml.engine.changes.scan import Scanned
from dense_ml.errors import listing
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.pmu.frames import Frames
from dense_ml.records.telemetry import Telemetry
from dense_ml.settings import TelemetrySettings
from dense_ml.telemetry.board import Board

NO_FRAME = "with no frame in the minute after"
SKIPPED = "passed over for a newer one"

# Rows that come faster than this are taken in together.
SHORTEST_SCAN_S = 2
_REACH_NS = 60 * NS_PER_SECOND


def _time_of(row: Telemetry) -> int:
    return int(row.times_ns[0])


@dataclass
class ScanCounts:
    outcomes: Counter[str] = field(default_factory=Counter)  # how many scans have had each
    bad_points: Counter[str] = field(default_factory=Counter)  # in how many scans each point has been left out
    last_outcome: str | None = None

    def add(self, outcome: str, bad_points: tuple[str, ...] = ()) -> None:
        self.outcomes[outcome] += 1
        self.bad_points.update(bad_points)
        self.last_outcome = outcome

    def __str__(self) -> str:
        outcomes = ", ".join(f"{count:,} {outcome}" for outcome, count in self.outcomes.most_common()) or "none"
        worst = listing((f"{point} ({count:,})" for point, count in self.bad_points.most_common()), 4)
        return f"Scans: {outcomes}." + (f" Points left out: {worst}." if worst else "")


class TelemetryQueue:
    """The rows that wait, and what has become of the scans.

    Args:
        frame_from: It returns the first frame that is kept from a time on, if there is one yet.
    """

    def __init__(self, settings: TelemetrySettings, frame_from: Callable[[int], Frames | None]) -> None:
        self.waiting: list[Telemetry] = []
        self.counts = ScanCounts()
        self._settings = settings
        self._frame_from = frame_from
        self._board: Board | None = None
        self._scanned_ns = LONG_AGO_NS
        self._counted_ns = LONG_AGO_NS
        self._has_news = False

    @property
    def is_busy(self) -> bool:
        return bool(self.waiting) or self._has_news

    @property
    def latest_ns(self) -> int | None:
        """The time of the newest row that has been taken in."""
        return self._board.time_ns if self._board else None

    def add(self, telemetry: Telemetry) -> None:
        for row in range(len(telemetry)):
            bisect.insort(self.waiting, telemetry[row : row + 1], key=_time_of)

    def pair_those_due(self, latest_ns: int) -> list[Change]:
        """Return the scans that the frames have reached."""
        scans: list[Change] = []
        taken = 0
        for row in self.waiting:
            if _time_of(row) > latest_ns or not self._frame_from(_time_of(row)):
                break
            taken += 1
            if not self._board or self._board.points.count != row.points.count:
                self._board = Board(row.points, self._settings)
            self._board.take(row)
            self._has_news = True
            is_last_of_its_time = taken == len(self.waiting) or _time_of(self.waiting[taken]) > _time_of(row)
            if is_last_of_its_time:
                scans += self._scan_if_due(self._board.time_ns)
        del self.waiting[:taken]
        return scans + self._scan_if_due(latest_ns - SHORTEST_SCAN_S * NS_PER_SECOND)

    def record(self, scan: Scanned, outcome: str, bad_points: tuple[str, ...] = ()) -> None:
        """Count what became of a scan. A late snapshot has scans worked out again, and those count once."""
        if scan.scan.time_ns > self._counted_ns:
            self._counted_ns = scan.scan.time_ns
            self.counts.add(outcome, bad_points)

    def rewind(self, time_ns: int) -> None:
        """Forget the values, if any is from after this time."""
        if self._board and self._board.time_ns > time_ns:
            self._board = None
            self._has_news = False
            self._scanned_ns = self._counted_ns = LONG_AGO_NS

    def _scan_if_due(self, now_ns: int) -> list[Change]:
        board = self._board
        if not (board and self._has_news) or now_ns < self._scanned_ns + SHORTEST_SCAN_S * NS_PER_SECOND:
            return []
        self._has_news = False
        frame = self._frame_from(board.time_ns)
        if not frame or frame.times_ns[0] > board.time_ns + _REACH_NS:
            self.counts.add(NO_FRAME)
            return []
        self._scanned_ns = board.time_ns
        return [Scanned(int(frame.times_ns[0]), board.scan(), frame)]
