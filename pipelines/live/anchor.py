"""The engine's anchor, as the live service's other threads see it: they offer snapshots, watch it, and save it."""

import logging
import math
import threading
import time
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

from dense_ml.anchoring.snapshot_outcomes import USED, WAITING
from dense_ml.engine.belief import Belief
from dense_ml.engine.engine import Engine
from dense_ml.engine.restart import Kept
from dense_ml.engine.snapshot_queue import PAST_S
from dense_ml.errors import listing
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.records.snapshots import Snapshots
from dense_ml.settings import SnapshotSettings
from pipelines.events.summary import stamp
from pipelines.live.owner import Owner
from pipelines.live.restart_state import ANCHOR, RestartState

log = logging.getLogger(__name__)

MAX_WAITING = 200
REPEATED = "given before"
AHEAD = "far ahead of the frames' clock"
CROWDED = "one too many to wait for its frames"

# The model's bands and the snapshots' errors explain a disagreement of one.
_ALARMING_SURPRISE = 2.0
_SAVE_EVERY_S = 0.25
_PATIENCE_S = 30
_POLL_S = 0.002


class LiveAnchor:
    def __init__(self, owner: Owner, settings: SnapshotSettings, memory: RestartState) -> None:
        self._owner = owner
        self._engine = owner.engine
        self._old_s = settings.fade_ns(is_followed=False) / NS_PER_SECOND / 2
        self._memory = memory
        self._saved: Belief = self._engine.belief
        self._saving = threading.Lock()
        self._engine.earlier = memory.recall(ANCHOR, Kept.load)

    def offer(self, snapshot: Snapshots) -> str:
        """Give the engine one snapshot, wait until it has been judged, and return what became of it."""
        outcome = self._owner.call(partial(_admit, snapshot))
        deadline_s = time.monotonic() + _PATIENCE_S
        while outcome is None:
            outcome = self._owner.call(partial(_outcome_of, snapshot))
            if outcome is None and time.monotonic() > deadline_s:
                outcome = WAITING
            time.sleep(_POLL_S * (outcome is None))
        if outcome not in (USED, WAITING, REPEATED):
            log.warning("The snapshot of %s is not used: it is %s.", snapshot.stamps()[0], outcome)
        return outcome

    def run(self, stop: threading.Event) -> None:
        while not stop.wait(_SAVE_EVERY_S):
            self.save()

    def save(self) -> None:
        """Write the belief for the next server, if it has changed. Until the first frame, the last server's stays."""
        engine = self._engine
        with self._saving:
            belief = engine.belief
            if belief is self._saved or engine.earlier or not engine.is_settled:
                return
            kept = Kept.of(belief, engine.served)
            self._memory.keep(ANCHOR, kept.save if kept else partial(Path.unlink, missing_ok=True))
            self._saved = belief

    @property
    def event_counts(self) -> Counter[str]:
        """By kind."""
        return self._engine.events.counts.copy()

    def figures(self) -> dict[str, Any]:
        """Return the figures for /health. The anchor's own are None while there is none."""
        engine = self._engine
        belief = engine.belief
        latest_ns = engine.latest_ns
        outcomes = engine.snapshots.outcomes
        figures: dict[str, Any] = dict.fromkeys(("timestamp", "age_s", "disagreement"))
        if (correction := belief.correction) and latest_ns is not None:
            snapshot_ns = belief.anchor.snapshot_ns if belief.anchor else correction.time_ns
            apart = vars(correction.disagreement) | {"times_expected": correction.surprise}
            figures = {
                "timestamp": stamp(snapshot_ns),
                "age_s": round((latest_ns - snapshot_ns) / NS_PER_SECOND, 3),
                "disagreement": {name: None if math.isnan(value) else round(value, 6) for name, value in apart.items()},
            }
        last = outcomes.last
        return figures | {
            "snapshots": dict(outcomes.counts) | {WAITING: len(engine.snapshots.waiting)},
            "last": last and {"outcome": last[0], "timestamp": last[1]},
        }

    def problems(self, figures: dict[str, Any]) -> list[str]:
        found = []
        last = figures["last"]
        if last and last["outcome"] != USED:
            found.append(f"the snapshot of {last['timestamp']} was not used: it is {last['outcome']}")
        if lack := self._engine.belief.lack:
            found.append(f"the last snapshot {lack}")
        if island := self._engine.belief.island:
            found.append(f"the PMUs at {listing(island.pmus)} run at another frequency, so they are in an island")
        if figures["age_s"] is None:
            return found
        if figures["age_s"] > self._old_s:
            found.append(f"the anchor is {figures['age_s'] / 60:.0f} minutes old: check the state estimator's export")
        if (times := figures["disagreement"]["times_expected"]) > _ALARMING_SURPRISE:
            found.append(
                f"the model is {times:.1f} times further from the last snapshot than its bands allow: look for an "
                "unreported outage, or calibrate"
            )
        return found


def _admit(snapshot: Snapshots, engine: Engine) -> str | None:
    """Add the snapshot to the engine, or return why it is turned away. This runs on the frames' thread."""
    queue = engine.snapshots
    engine.has_snapshots = True
    if earlier := queue.outcomes.of(snapshot):
        return REPEATED if earlier == USED else earlier
    time_ns = int(snapshot.times_ns[0])
    is_ahead = engine.latest_ns is not None and time_ns > engine.latest_ns + PAST_S * NS_PER_SECOND
    if is_ahead or (len(queue.waiting) >= MAX_WAITING and time_ns > (engine.latest_ns or 0)):
        outcome = AHEAD if is_ahead else CROWDED
        queue.outcomes.count(outcome, snapshot)
        return outcome
    engine.add_snapshot(snapshot)
    return None


def _outcome_of(snapshot: Snapshots, engine: Engine) -> str | None:
    """Return what became of a snapshot, or None while it is being judged. It waits for no other work."""
    if engine.is_judging_snapshots:
        return None
    return engine.snapshots.outcomes.of(snapshot) or WAITING
