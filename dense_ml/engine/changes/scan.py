"""A scan of telemetry: it names the last step, renews the anchor, and finds the branches that have switched."""

import logging
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dense_ml.anchoring.snapshot_outcomes import USED
from dense_ml.engine.belief import Belief
from dense_ml.engine.changes.change import Change, Changed, Context, readings_in
from dense_ml.engine.changes.scan_naming import ScanNaming
from dense_ml.engine.changes.scan_switching import with_metered_switching
from dense_ml.events.kinds import SHUNT
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.pmu.frames import Frames
from dense_ml.telemetry.board import Scan
from dense_ml.telemetry.measurements import Measurements
from dense_ml.telemetry.metering import Metering

log = logging.getLogger(__name__)

STRADDLING = "too soon after a step"
OUTDATED = "from before the snapshot"
NO_ANCHOR = "with no anchor to renew"
UNFIT = "that fits no state of the grid"


@dataclass(frozen=True, eq=False)
class Scanned(Change):
    """Its time is that of the frame which it is paired with, which is never before the scan."""

    scan: Scan
    frame: Frames
    rank: ClassVar[int] = 3
    is_routine: ClassVar[bool] = True

    def apply(self, belief: Belief, context: Context) -> Changed:
        delay_ns = round(context.telemetry.age_s * NS_PER_SECOND)
        oldest_ns = self.scan.time_ns - delay_ns
        if oldest_ns < belief.stepped_ns:
            # Some of its values may be from before the step, and would undo what the PMUs have shown.
            return Changed(belief, outcome=STRADDLING)
        belief = belief.with_tracker()
        if not (tracker := belief.tracker) or belief.island or belief.unseen:
            return Changed(belief, outcome=NO_ANCHOR)
        if self.scan.time_ns + delay_ns < tracker.anchor.snapshot_ns:
            return Changed(belief, outcome=OUTDATED)

        measured = Measurements.of(self.scan, tracker.anchor, self.time_ns, belief.stepped_ns, delay_ns)
        named = ScanNaming(tracker, measured, self.frame, oldest_ns).applied_to(belief)
        changed = self._renewed(named.belief, measured, context)
        if changed.outcome == USED and (switched := with_metered_switching(changed.belief)):
            # The scan is fitted again, in the topology that it has shown.
            again = self._renewed(replace(switched.belief, metering=belief.metering), measured, context)
            changed = again._replace(ended=switched.ended)
        return changed._replace(ended=(*named.ended, *changed.ended))

    def _renewed(self, belief: Belief, measured: Measurements, context: Context) -> Changed:
        belief = belief.with_tracker()
        if not (tracker := belief.tracker):
            return Changed(belief, outcome=NO_ANCHOR)
        # A bank that was named has moved the anchor as an injection would, which its bus's meter of those cannot show.
        measured = measured.without_mvar_at({int(bus) for event in belief.events for bus in event.candidates(SHUNT)})
        readings = readings_in(self.frame, tracker.anchor, context)
        try:
            metering = Metering.after(belief.metering, tracker, self.time_ns, readings, measured)
        except (RuntimeError, np.linalg.LinAlgError) as error:
            log.debug("A scan of telemetry is not used: %s.", error)
            return Changed(belief, outcome=UNFIT)
        # The last step stays, so that a reclose can still undo it.
        tracker = replace(tracker, anchor=metering.anchor)
        return Changed(replace(belief, anchor=metering.anchor, tracker=tracker, metering=metering), outcome=USED)
