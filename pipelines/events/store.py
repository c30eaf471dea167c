"""The events that a live server has seen, on disk. Each has a folder, and all together keep to a limit of size."""

import json
import logging
import shutil
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dense_ml.engine.answer import Answer
from dense_ml.errors import InputError
from dense_ml.files.atomic import write_text
from dense_ml.files.text import MB
from dense_ml.files.versions import check_format
from dense_ml.files.writing import table_writer
from dense_ml.pmu.frames import Frames
from pipelines.common.recorded import FORMAT, RecordedBelief, footer_of
from pipelines.events.details import Details
from pipelines.events.summary import Trip

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
MOST_EVENTS = 5000
_SUMMARY = "event.json"
_DETAILS = "details.json"
_FRAMES = "states-around.parquet"  # named as a recording is, so that `dense case` takes its folder


class EventStore:
    """One thread writes, and any may read."""

    def __init__(self, folder: Path, most_mb: float) -> None:
        self._folder = folder
        self._most_bytes = most_mb * MB
        self._lock = threading.Lock()
        self._events: dict[str, Trip] = {}
        self._sizes: dict[str, int] = {}
        for path in sorted(folder.glob(f"*/{_SUMMARY}")):
            try:
                event = Trip(**_read(path))
                self._events[path.parent.name] = event.model_copy(update={"id": path.parent.name, "stands": False})
                self._measure(path.parent.name)
            except (OSError, ValueError, KeyError, TypeError, InputError) as error:
                log.warning("%s cannot be read, so that event is not listed: %s", path, str(error).splitlines()[0])

    @property
    def events(self) -> dict[str, Trip]:
        with self._lock:
            return dict(self._events)

    def details(self, event: Trip) -> Details:
        try:
            return Details(**_read(self._folder / event.id / _DETAILS))
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"The record of {event.id} is damaged, or has just been deleted.") from error

    def frames_of(self, event: Trip) -> Path:
        return self._folder / event.id / _FRAMES

    def keep(self, event: Trip, details: Details, answers: Sequence[Answer], anchored: Sequence[Answer]) -> None:
        """Write a whole record. It has the frames of all the `answers`, and the beliefs of the `anchored` ones."""
        if answers:
            beliefs = [RecordedBelief.of(answer) for answer in anchored]
            with table_writer(self.frames_of(event), FORMAT, lambda: footer_of(beliefs)) as append:
                append(Frames.joined([answer.frames for answer in answers]).table())
        _write(self._folder / event.id / _DETAILS, details.model_dump(mode="json"))
        # This comes last, since it is what makes the record count.
        self.update(event)
        self._make_room(but=event.id)

    def update(self, event: Trip) -> None:
        _write(self._folder / event.id / _SUMMARY, event.model_dump(mode="json"))
        with self._lock:
            self._events[event.id] = event
        self._measure(event.id)

    def _measure(self, name: str) -> None:
        self._sizes[name] = sum(path.stat().st_size for path in (self._folder / name).iterdir())

    def _make_room(self, but: str) -> None:
        """Delete the oldest routine events first. Once those are under a fifth of all, the oldest of any kind go."""
        while len(self._events) > 1 and (
            sum(self._sizes.values()) > self._most_bytes or len(self._events) > MOST_EVENTS
        ):
            others = sorted(name for name in self._events if name != but)
            routine = [name for name in others if not self._events[name].alarm]
            name = routine[0] if len(routine) > len(others) / 5 else others[0]
            with self._lock:
                del self._events[name]
            del self._sizes[name]
            shutil.rmtree(self._folder / name, ignore_errors=True)


def _write(path: Path, content: dict[str, object]) -> None:
    write_text(path, json.dumps({"format_version": FORMAT_VERSION} | content))


def _read(path: Path) -> dict[str, Any]:
    content = json.loads(path.read_text(encoding="utf-8"))
    check_format(content.pop("format_version"), FORMAT_VERSION, str(path))
    return dict(content)
