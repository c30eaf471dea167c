"""`dense estimate --reports`: a report for each event in a file, made as its frames go by."""

from collections.abc import Callable, Sequence
from pathlib import Path

from dense_ml.engine.answer import Answer
from dense_ml.events.event import Event
from dense_ml.files.atomic import write_text
from dense_ml.flows.estimator import FlowEstimates
from dense_ml.flows.limits import Limits
from pipelines.events.details import Details, details_of
from pipelines.events.report import report_of
from pipelines.events.summary import Trip, id_of
from pipelines.events.surroundings import AFTER_NS, BEFORE_NS, LatestAnswers, Surroundings, rows_worth_keeping


class FileReports:
    def __init__(self, limits: Limits, flows_of: Callable[[Answer], FlowEstimates]) -> None:
        self._limits = limits
        self._flows_of = flows_of
        self._latest = LatestAnswers()
        self._open: dict[str, Surroundings] = {}
        self._details: dict[str, Details] = {}

    def add(self, answer: Answer, events: Sequence[Event]) -> None:
        """Take the next answer, with the events that are known so far."""
        waiting = {name: event for event in events if (name := id_of(event)) not in self._details}
        for row in rows_worth_keeping(answer.frames.times_ns, waiting.values()).tolist():
            frame = answer[row : row + 1]
            self._latest.add(frame)
            for name, event in list(waiting.items()):
                if frame.time_ns >= event.time_ns - BEFORE_NS:
                    self._open.setdefault(name, Surroundings(event)).add(self._latest.around(event.time_ns))
                if frame.time_ns > event.time_ns + AFTER_NS:
                    self._close(name, events)
                    del waiting[name]

    def write(self, folder: Path, events: Sequence[Event], zone: str | None) -> None:
        """Write one for each of these events, with its last verdict."""
        for event in events:
            name = id_of(event)
            if name not in self._details:
                self._open.setdefault(name, Surroundings(event)).add(self._latest.around(event.time_ns))
                self._close(name, events)
            details = self._details[name]
            report = report_of(details.in_own_figures(Trip.of(event, zone)), details, self._limits.grid)
            write_text(folder / f"{name}.html", report)

    def _close(self, name: str, events: Sequence[Event]) -> None:
        self._details[name] = details_of(self._open.pop(name), events, self._limits, self._flows_of)
