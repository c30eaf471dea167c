"""Feeding the engine from inputs that are all known beforehand: files, or a Python caller's tables."""

import itertools
import logging
from collections.abc import Iterator

import numpy as np

from dense_ml.anchoring.snapshot_outcomes import USED, Outcomes
from dense_ml.arrays import Array
from dense_ml.engine.answer import Answer
from dense_ml.engine.belief import LONG_AGO_NS
from dense_ml.engine.changes.change import Context
from dense_ml.engine.engine import Engine
from dense_ml.engine.models import OneModel
from dense_ml.engine.serving import Derivations
from dense_ml.engine.telemetry_queue import ScanCounts
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.events.event import Event
from dense_ml.grid.switching import Switching
from dense_ml.pmu.frames import Frames
from dense_ml.records.snapshots import Snapshots
from dense_ml.records.telemetry import Telemetry

log = logging.getLogger(__name__)

# An answer holds on to its frames' anchors, so one spans no more snapshots or scans than this.
_AT_ONCE = 64


class Playback:
    """Gives each snapshot, row of telemetry and entry of the log to the engine when the frames reach its time."""

    def __init__(
        self,
        context: Context,
        switching: Switching,
        snapshots: Snapshots | None = None,
        telemetry: Telemetry | None = None,
    ) -> None:
        """The `switching` must have the telemetry's breakers already."""
        self._context = context
        self._switching = switching
        self._telemetry = telemetry
        self._telemetry_until_ns = LONG_AGO_NS
        self._snapshots = snapshots
        self._offered = 0
        self._times_gone_back = 0
        self._engine: Engine | None = None

    def play(self, frames: Frames) -> Iterator[tuple[Answer, Array]]:
        """Answer the frames in order of time, and yield each answer with its rows among them."""
        for topology, rows in self._switching.runs(frames.times_ns):
            engine = self._engine = self._engine or self._start(int(frames.times_ns[rows[0]]))
            first_ns = int(frames.times_ns[rows[0]])
            if engine.latest_ns is not None and first_ns < engine.latest_ns:
                self._go_back(engine, first_ns)
            since_ns = first_ns if engine.latest_ns is None else engine.latest_ns
            switching = self._switching
            engine.report(
                topology, switching.reports_between(since_ns, first_ns), switching.times_between(since_ns, first_ns)
            )
            for part in self._in_parts(rows, frames.times_ns):
                self._offer_snapshots(engine, int(frames.times_ns[part[-1]]))
                self._offer_telemetry(engine, int(frames.times_ns[part[-1]]))
                answers = engine.add_frames(frames[part])
                engine.collect()
                yield from _merged(answers, part)

    @property
    def events(self) -> list[Event]:
        """Those that the log has not reported, in order of time."""
        return self._engine.events.unreported() if self._engine else []

    def outcomes(self) -> Outcomes:
        """Return what became of the snapshots, and warn of whatever kept any out."""
        assert self._snapshots
        outcomes = self._engine.snapshots.outcomes if self._engine else Outcomes()
        source = self._snapshots.source
        for refusal in outcomes.refusals():
            log.warning("%s: %s.", source, refusal)
        if not outcomes.counts[USED]:
            first, last = self._snapshots[[0, -1]].stamps()
            cure = "Check their units, their time zone, and that they cover the frames' time"
            log.warning("%s: no snapshot (%s to %s) was used, so nothing is anchored. %s.", source, first, last, cure)
        if count := self._times_gone_back:
            log.warning("The frames go back in time %d times, so some may not be anchored. Sort them by time.", count)
        return outcomes

    def scans(self) -> ScanCounts:
        """Return what became of the telemetry, and warn if none of it was used."""
        assert self._telemetry is not None
        counts = self._engine.telemetry.counts if self._engine else ScanCounts()
        if not counts.outcomes[USED]:
            cure = "Check its time zone, and that it covers the frames' time after a snapshot"
            log.warning("%s: no scan was used. %s.", self._telemetry.source, cure)
        return counts

    def _start(self, first_ns: int) -> Engine:
        has_snapshots = self._snapshots is not None
        engine = Engine(self._context, self._switching.at(first_ns), can_anchor=has_snapshots)
        engine.has_snapshots = has_snapshots
        engine.has_telemetry = self._telemetry is not None
        # A snapshot from before the log's last entry is of another topology than the first frame.
        engine.snapshots.note_switching(self._switching.times_between(LONG_AGO_NS, first_ns)[-1:])
        return engine

    def _go_back(self, engine: Engine, time_ns: int) -> None:
        engine.rewind(time_ns - 1)
        engine.telemetry.waiting.clear()
        self._telemetry_until_ns = time_ns - 1
        if self._snapshots:
            self._times_gone_back += 1
            self._offered = int(np.searchsorted(self._snapshots.times_ns, time_ns))

    def _in_parts(self, rows: Array, times_ns: Array) -> list[Array]:
        if self._snapshots is None:
            return [rows]
        cuts = np.searchsorted(times_ns[rows], self._snapshots.times_ns[_AT_ONCE::_AT_ONCE])
        if self._telemetry is not None:
            cuts = np.r_[cuts, np.searchsorted(times_ns[rows], self._telemetry.times_ns[_AT_ONCE::_AT_ONCE])]
        return [part for part in np.split(rows, np.unique(cuts)) if len(part)]

    def _offer_snapshots(self, engine: Engine, until_ns: int) -> None:
        if self._snapshots is None:
            return
        due = int(np.searchsorted(self._snapshots.times_ns, until_ns, "right"))
        for row in range(self._offered, due):
            engine.add_snapshot(self._snapshots[row : row + 1])
        self._offered = max(due, self._offered)

    def _offer_telemetry(self, engine: Engine, until_ns: int) -> None:
        if self._telemetry is not None and until_ns > self._telemetry_until_ns:
            engine.add_telemetry(self._telemetry.between(self._telemetry_until_ns, until_ns))
            self._telemetry_until_ns = until_ns


def _merged(answers: list[Answer], rows: Array) -> Iterator[tuple[Answer, Array]]:
    """Join the answers that can share a table, since a table takes long to make however few its rows."""
    start = 0
    for _, alike in itertools.groupby(answers, lambda answer: answer.setting):
        answer = Answer.joined(list(alike))
        yield answer, rows[start : start + len(answer)]
        start += len(answer)


def playback_of(model: PmuEstimator, snapshots: Snapshots, switching: Switching | None = None) -> Playback:
    """Return a playback for one model, with its own settings."""
    context = Context(OneModel(model, Derivations()), model.snapshots)
    return Playback(context, switching or Switching.never(model.placement.switching), snapshots)
