"""The engine's telemetry, as the live service's other threads see it: they offer rows, and watch their fate."""

import threading
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from dense_ml.engine.changes.scan import NO_ANCHOR, UNFIT
from dense_ml.engine.engine import Engine
from dense_ml.engine.snapshot_queue import PAST_S
from dense_ml.engine.telemetry_queue import NO_FRAME
from dense_ml.errors import InputError, listing
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.files.names import name_key
from dense_ml.files.numbers import NO_DATA_CODES
from dense_ml.records.history_map import Mapped
from dense_ml.records.telemetry import Telemetry
from dense_ml.records.telemetry_breakers import BreakerPositions
from dense_ml.records.telemetry_file import parts_of_points, read_telemetry
from dense_ml.records.telemetry_points import Points
from pipelines.common.project import Project
from pipelines.common.telemetry import tags_of
from pipelines.events.summary import stamp
from pipelines.live.owner import Owner
from pipelines.live.watched_files import WatchedFolder, refuse_seconds

MAX_WAITING_ROWS = 600
# Telemetry may be this far ahead of the frames. Any further, and its clock or its zone is wrong.
MOST_AHEAD_S = 60
_SILENT_S = 60


class LiveTelemetry:
    """The live service's way in for telemetry.

    Args:
        switch: It reports a branch as `open` or `closed`.
        has_frames: It says whether frames are coming.
    """

    def __init__(
        self, owner: Owner, project: Project, switch: Callable[[str, str], None], has_frames: Callable[[], bool]
    ) -> None:
        self._owner = owner
        self._engine = owner.engine
        self._project = project
        self._switch = switch
        self._has_frames = has_frames
        self._breakers = BreakerPositions()
        self._lock = threading.Lock()
        self._strangers: tuple[str, ...] = ()
        self._refusals: list[str] = []

    @cached_property
    def tags(self) -> dict[str, Mapped]:
        return tags_of(self._project)

    def posted(self, time_ns: int, values: Mapping[str, float | None]) -> Telemetry:
        """Return one row, from points or tags with their values."""
        parts = parts_of_points(self.tags)
        names = []
        numbers = np.array([list(values.values())], dtype=float)
        for column, name in enumerate(values):
            tag = self.tags.get(name_key(name)) if self.tags else None
            if tag and tag.column in parts:
                raise InputError(f"{tag.name} is one of several tags of {tag.column}. Post their sum under that name.")
            if tag and numbers[0, column] not in NO_DATA_CODES:
                numbers[0, column] *= tag.factor
            names.append(tag.column if tag else name)
        points = Points.of(self._project.grid)
        return Telemetry.of(points, np.array([time_ns]), names, numbers, "The post", from_zero=False)

    def offer(self, telemetry: Telemetry) -> None:
        """Give the engine some rows, and report their breakers. It waits for switching, but not for a scan."""
        if self._engine.served.instruments is None:
            raise InputError("The model was stored without its case, so it cannot use telemetry. Train it again.")
        with self._lock:
            now_ns = self._engine.latest_ns if self._has_frames() else None
            self._owner.call(partial(_admit, telemetry, now_ns))
            self._strangers = telemetry.strangers
            if now_ns is not None:
                self._breakers.rewind(now_ns + MOST_AHEAD_S * NS_PER_SECOND)
            if telemetry.has_breakers:
                self._refusals = self._breakers.report_now(telemetry, self._engine.belief.reported, self._switch)

    def figures(self) -> dict[str, Any] | None:
        """Return the figures for /health, or None if no telemetry is expected."""
        engine = self._engine
        if not engine.has_telemetry:
            return None
        queue = engine.telemetry
        latest_ns = queue.latest_ns
        is_known = latest_ns is not None and engine.latest_ns is not None
        return {
            "timestamp": latest_ns and stamp(latest_ns),
            "age_s": round(((engine.latest_ns or 0) - (latest_ns or 0)) / NS_PER_SECOND, 3) if is_known else None,
            "scans": dict(queue.counts.outcomes.copy()),
            "last": queue.counts.last_outcome,
            "bad_points": engine.belief.bad_points,
            "not_used": self._strangers[:100],
        }

    def problems(self, figures: dict[str, Any] | None) -> list[str]:
        if not figures:
            return []
        found = [f"the telemetry has a position that is refused: {why}" for why in self._refusals[:4]]
        if (figures["age_s"] or 0) > _SILENT_S:
            found.append(
                f"the last telemetry is {figures['age_s'] / 60:.0f} minutes old: check its bridge and its clock"
            )
        elif figures["last"] in (NO_ANCHOR, UNFIT, NO_FRAME):
            found.append(f"the last scan of telemetry was not used: it is one {figures['last']}")
        if self._strangers:
            found.append(f"the grid has nothing in service for the points {listing(map(ascii, self._strangers), 4)}")
        return found


def _admit(telemetry: Telemetry, now_ns: int | None, engine: Engine) -> None:
    """Add the rows to the engine, or raise InputError. This runs on the frames' thread."""
    if not len(telemetry):
        return
    newest_ns = int(telemetry.times_ns[-1])
    if now_ns is None:
        # Without frames nothing can be paired, so only the latest rows are worth keeping.
        del engine.telemetry.waiting[: -MAX_WAITING_ROWS // 2]
    elif not -PAST_S <= (newest_ns - now_ns) / NS_PER_SECOND <= MOST_AHEAD_S:
        raise InputError(
            f"{telemetry.source} is of {stamp(newest_ns)}, and the frames are at {stamp(now_ns)}. Telemetry may be "
            f"{MOST_AHEAD_S} s ahead of them, or {PAST_S // 60} minutes behind. Check its clock and its zone."
        )
    elif len(engine.telemetry.waiting) >= MAX_WAITING_ROWS:
        raise InputError(f"{MAX_WAITING_ROWS} rows of telemetry are waiting for their frames, which is the limit.")
    engine.add_telemetry(telemetry.at_most(MAX_WAITING_ROWS // 2))


class TelemetryFolder(WatchedFolder):
    """A file may be new each time, or may grow. Only the rows that a file did not have before are offered."""

    def __init__(self, folder: Path, telemetry: LiveTelemetry, project: Project) -> None:
        super().__init__(folder, "scans")
        self._telemetry = telemetry
        self._project = project
        self._offered: dict[str, set[int]] = {}  # by file, the hashes of its rows

    def _take(self, table: Path) -> None:
        project = self._project
        rows = read_telemetry(table, project.grid, project.config.reading, self._telemetry.tags)
        refuse_seconds(table, from_zero=rows.from_zero)
        # A late station's value lands in a row before the newest, so rows are told apart by all that they hold.
        hashes = [_hash_of(rows[row : row + 1]) for row in range(len(rows))]
        before = self._offered.get(table.name, set())
        new = rows[np.array([each not in before for each in hashes], dtype=bool)]
        if len(new):
            self._telemetry.offer(new)
        self._offered = {name: known for name, known in self._offered.items() if name in self._marks}
        self._offered[table.name] = set(hashes)


def _hash_of(row: Telemetry) -> int:
    is_sent = ~np.isnan(row.values[0])
    return hash((row.times_ns.tobytes(), row.positions[is_sent].tobytes(), row.values[0, is_sent].tobytes()))
