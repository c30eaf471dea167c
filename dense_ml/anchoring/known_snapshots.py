"""Anchoring for snapshots that are all known beforehand: a file's, or a Python caller's."""

import logging

import numpy as np

from dense_ml.anchoring.events import Event
from dense_ml.anchoring.snapshot_outcomes import USED, Outcomes
from dense_ml.anchoring.stage import Anchoring
from dense_ml.estimation.estimates import Estimates
from dense_ml.estimation.serving import Served
from dense_ml.pmu.frames import Frames
from dense_ml.records.snapshots import Snapshots
from dense_ml.settings import SnapshotSettings

log = logging.getLogger(__name__)


class KnownSnapshots:
    """Offers each snapshot as the frames reach its time."""

    def __init__(self, snapshots: Snapshots, settings: SnapshotSettings) -> None:
        self._snapshots, self._anchoring, self._offered = snapshots, Anchoring(settings), 0

    def apply(self, frames: Frames, estimates: Estimates, served: Served) -> Estimates:
        times_ns = frames.times_ns
        due = int(np.searchsorted(self._snapshots.times_ns, times_ns.max(initial=np.iinfo(np.int64).min), "right"))
        for row in range(self._offered, due):
            self._anchoring.offer(self._snapshots[row : row + 1])
        self._offered = max(due, self._offered)
        return self._anchoring.apply(frames, estimates, served.estimator, served.topology)

    @property
    def events(self) -> list[Event]:
        return list(self._anchoring.events.latest)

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
