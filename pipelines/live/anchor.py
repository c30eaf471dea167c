"""Anchoring in the live estimator: snapshots come from other threads at any time, and disagreement is watched."""

import logging
import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dense_ml.anchoring.snapshot_outcomes import USED, WAITING
from dense_ml.anchoring.stage import FADE_MINUTES, PAST_S, Anchoring
from dense_ml.anchoring.storage import Kept
from dense_ml.estimation.estimates import Estimates
from dense_ml.estimation.serving import Served
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.files.timestamps import format_times
from dense_ml.pmu.frames import Frames
from dense_ml.records.snapshots import Snapshots
from dense_ml.settings import SnapshotSettings
from pipelines.live.restart_state import ANCHOR, RestartState

log = logging.getLogger(__name__)

MAX_WAITING, MOST_EVENTS = 200, 200
REPEATED, AHEAD, CROWDED = "given before", "far ahead of the frames' clock", "one too many to wait for its frames"

# The model's bands and the snapshots' errors explain a disagreement of one.
_ALARMING_SURPRISE = 2.0


class LiveAnchor:
    def __init__(self, settings: SnapshotSettings, memory: RestartState, *, expected: bool) -> None:
        """Until a snapshot comes, or is `expected`, estimates pass through in the form that they have without one."""
        self.active, self._fade_s = expected, (settings.fade_minutes or FADE_MINUTES["corrected"]) * 60
        self._worker, self._lock = ThreadPoolExecutor(1, "anchoring"), threading.Lock()
        self._memory, earlier = memory, memory.recall(ANCHOR, Kept.load)
        self._anchoring = Anchoring(settings, lambda job: self._worker.submit(self._do, job), MOST_EVENTS, earlier)
        self.used = self._anchoring.used
        self.folder_problem: str | None = None

    def apply(self, frames: Frames, estimates: Estimates, served: Served) -> Estimates:
        with self._lock:
            anchored = self._anchoring.apply(frames, estimates, served.estimator, served.topology)
            self.active |= self._anchoring.correction is not None
        return anchored if self.active else estimates

    def offer(self, snapshot: Snapshots) -> str:
        """One snapshot, and what became of it."""
        time_ns, anchoring = int(snapshot.times_ns[0]), self._anchoring
        with self._lock:
            self.active = True
            if earlier := anchoring.outcomes.of(snapshot):
                return REPEATED if earlier == USED else earlier
            is_ahead = anchoring.latest_ns is not None and time_ns > anchoring.latest_ns + PAST_S * NS_PER_SECOND
            if is_ahead or (anchoring.waiting >= MAX_WAITING and time_ns > (anchoring.latest_ns or 0)):
                anchoring.outcomes.count(outcome := AHEAD if is_ahead else CROWDED, snapshot)
            else:
                outcome = anchoring.offer(snapshot)
        if outcome not in (USED, WAITING):
            log.warning("The snapshot of %s is not used: it is %s.", snapshot.stamps()[0], outcome)
        return outcome

    def settle(self) -> None:
        """Wait for the snapshots and the events that are being taken in."""
        self._worker.submit(int).result()

    def events(self) -> list[dict[str, Any]]:
        """The newest first."""
        shown = "kind", "element", "probability", "others", "verdict", "stands"
        return [
            {"timestamp": str(format_times(np.array([event.time_ns]))[0]), "flows": list(map(asdict, event.flows))}
            | {name: getattr(event, name) for name in shown}
            for event in reversed(self._anchoring.events.latest.copy())
        ]

    @property
    def event_counts(self) -> dict[str, int]:
        return {kind: self._anchoring.events.counts[kind] for kind in ("plant", "branch")}

    def _do(self, job: Callable[[], None]) -> None:
        try:
            job()
            with self._lock:
                kept = self._anchoring.kept()
            self._memory.keep(ANCHOR, kept.save if kept else partial(Path.unlink, missing_ok=True))
        except Exception:  # whatever is wrong, frames must go on being answered
            log.exception("A snapshot or an event could not be taken in.")

    def figures(self) -> dict[str, Any]:
        """For /health. The anchor's own figures are None while there is none."""
        with self._lock:
            anchoring, outcomes = self._anchoring, self._anchoring.outcomes
            anchor, latest_ns, last = anchoring.correction, anchoring.latest_ns, outcomes.last
            counts = dict(outcomes.counts) | {WAITING: anchoring.waiting}
        figures: dict[str, Any] = dict.fromkeys(("timestamp", "age_s", "disagreement"))
        if anchor and latest_ns is not None:
            apart = vars(anchor.disagreement) | {"times_expected": anchor.surprise}
            figures = {
                "timestamp": str(format_times(np.array([anchor.time_ns]))[0]),
                "age_s": round((latest_ns - anchor.time_ns) / NS_PER_SECOND, 3),
                "disagreement": {name: None if math.isnan(value) else round(value, 6) for name, value in apart.items()},
            }
        return figures | {"snapshots": counts, "last": last and {"outcome": last[0], "timestamp": last[1]}}

    def problems(self, figures: dict[str, Any]) -> list[str]:
        found, last = [self.folder_problem] if self.folder_problem else [], figures["last"]
        if last and last["outcome"] != USED:
            found.append(f"the snapshot of {last['timestamp']} was not used: it is {last['outcome']}")
        if figures["age_s"] is None:
            return found
        if figures["age_s"] > self._fade_s / 2:
            found.append(f"the anchor is {figures['age_s'] / 60:.0f} minutes old: check the state estimator's export")
        if (times := figures["disagreement"]["times_expected"]) > _ALARMING_SURPRISE:
            found.append(
                f"the model is {times:.1f} times further from the last snapshot than its bands allow: look for an "
                "unreported outage, or calibrate"
            )
        return found
