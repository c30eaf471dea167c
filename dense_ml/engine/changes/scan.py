"""A scan of telemetry: it helps to name the last step, finds the steps that the PMUs miss, and renews the anchor."""

import logging
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dense_ml.anchoring.snapshot_outcomes import USED
from dense_ml.anchoring.tracker import Tracker
from dense_ml.arrays import Array
from dense_ml.engine.belief import Belief, LastStep, UnnamedStep
from dense_ml.engine.changes.change import Change, Changed, Context, readings_in
from dense_ml.engine.changes.step import believing
from dense_ml.events.kinds import SHUNT, UNKNOWN
from dense_ml.events.metered import AlsoMetered, MeteredChange
from dense_ml.events.naming import Naming
from dense_ml.events.ranking import rank_causes
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.pmu.frames import Frames
from dense_ml.telemetry.board import Scan
from dense_ml.telemetry.measurements import Measurements
from dense_ml.telemetry.metering import Metering

log = logging.getLogger(__name__)

STRADDLING = "too soon after a step"
NO_ANCHOR = "without an anchor"
UNFIT = "fitting no state of the grid"

# Scans that are further apart than this show the grid's ordinary movements, and no step.
_LONGEST_STEP_NS = 60 * NS_PER_SECOND


@dataclass(frozen=True, eq=False)
class Scanned(Change):
    """Its time is that of the frame which it is paired with, which is never before the scan."""

    scan: Scan
    frame: Frames
    rank: ClassVar[int] = 3
    is_routine: ClassVar[bool] = True

    def apply(self, belief: Belief, context: Context) -> Changed:
        # Some of its values may be from before the step, and would undo what the PMUs have shown.
        if self._oldest_ns(context) < belief.stepped_ns:
            return Changed(belief, outcome=STRADDLING)
        belief = belief.with_tracker()
        if not (tracker := belief.tracker) or belief.island or belief.unseen:
            return Changed(belief, outcome=NO_ANCHOR)
        measured = Measurements.of(self.scan, tracker.anchor, self.time_ns, belief.stepped_ns)
        named = self._with_steps_named(belief, tracker, measured, context)
        belief = named.belief.with_tracker()
        if not (tracker := belief.tracker):
            return named._replace(belief=belief, outcome=NO_ANCHOR)
        # A bank that was named has moved the anchor as an injection would, which its bus's meter of those cannot show.
        measured = measured.without_mvar_at({int(bus) for event in belief.events for bus in event.candidates(SHUNT)})
        readings = readings_in(self.frame, tracker.anchor, context)
        try:
            metering = Metering.after(belief.metering, tracker, self.time_ns, readings, measured)
        except (RuntimeError, np.linalg.LinAlgError) as error:
            log.debug("A scan of telemetry is not used: %s.", error)
            return named._replace(belief=belief, outcome=UNFIT)
        # The last step stays, so that a reclose can still undo it.
        renewed = replace(belief, anchor=metering.anchor, tracker=replace(tracker, anchor=metering.anchor))
        return Changed(replace(renewed, metering=metering), named.ended, USED)

    def _oldest_ns(self, context: Context) -> int:
        return self.scan.time_ns - round(context.telemetry.age_s * NS_PER_SECOND)

    def _with_steps_named(self, belief: Belief, tracker: Tracker, measured: Measurements, context: Context) -> Changed:
        last = belief.metering
        unnamed = belief.unnamed
        belief = replace(belief, unnamed=None)
        if not last or last.anchor.snapshot_ns != tracker.anchor.snapshot_ns:
            return Changed(belief)
        if self.scan.time_ns - last.measured.time_ns > _LONGEST_STEP_NS:
            return Changed(belief)
        has_stepped = belief.stepped_ns > last.time_ns
        if tracker.anchor is not last.anchor:
            # The PMUs have guessed at a step's cause, or switching was reported.
            guess = belief.last_step
            if guess and guess.events and has_stepped:
                return self._named(belief, tracker, guess.events[0].time_ns, guess, last, measured)
            return Changed(belief)
        if has_stepped:
            return self._named(belief, tracker, belief.stepped_ns, _no_guess(last), last, measured)
        if unnamed and self._oldest_ns(context) >= unnamed.scan_ns:
            return self._named(belief, tracker, unnamed.frame_ns, _no_guess(unnamed.before), unnamed.before, measured)
        if not unnamed and MeteredChange.since(last, last.anchor, measured, tracker.hourly).stands_out:
            unnamed = UnnamedStep(last, self.scan.time_ns, self.time_ns)
        return Changed(replace(belief, unnamed=unnamed))

    def _named(
        self, belief: Belief, tracker: Tracker, time_ns: int, step: LastStep, earlier: Metering, measured: Measurements
    ) -> Changed:
        """Rank a step's causes by the PMUs and the points together. If one fits, it replaces the PMUs' guess."""
        before = step.anchor
        if before.grid.moves != tracker.anchor.grid.moves:
            return Changed(belief)  # the PMUs were sure of a split
        guessed = {event.key for event in step.events}
        without = replace(belief, events=tuple(event for event in belief.events if event.key not in guessed))
        metered = MeteredChange.since(earlier, before, measured, tracker.hourly)
        observed = AlsoMetered(step.readings, before.instruments.read(self.frame)[0], _noise(tracker.weights), metered)
        ranking = rank_causes(tracker, before, observed, without.just_switched)
        if not ranking:
            return Changed(belief)
        naming = Naming(time_ns, ranking, before, before.known.drift.events)
        if naming.events[0].kind == UNKNOWN:
            return Changed(belief)
        changed = believing(without, naming, ranking, before, step.readings)
        kept = {event.key for event in naming.events}
        withdrawn = (event.withdrawn() for event in step.events if event.key not in kept)
        return changed._replace(ended=(*withdrawn, *changed.ended))


def _no_guess(before: Metering) -> LastStep:
    return LastStep(before.anchor, before.anchor.readings, ())


def _noise(weights: Array) -> Array:
    """Return the noise of a change in each reading. One that the anchor lacks counts for nothing."""
    return 1 / np.maximum(weights, 1e-9)
