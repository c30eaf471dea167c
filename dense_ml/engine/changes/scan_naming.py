"""Naming a step with the help of the first scan that lies wholly after it. The PMUs may have seen the step, or not."""

from dataclasses import dataclass, replace

from dense_ml.anchoring.tracker import Tracker
from dense_ml.engine.belief import Belief, LastStep, UnnamedStep
from dense_ml.engine.changes.change import Changed
from dense_ml.engine.changes.step import believing
from dense_ml.events.kinds import UNKNOWN
from dense_ml.events.metered import AlsoMetered, MeteredChange, reading_noise
from dense_ml.events.naming import Naming
from dense_ml.events.ranking import rank_causes
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.pmu.frames import Frames
from dense_ml.telemetry.measurements import Measurements
from dense_ml.telemetry.metering import Metering

# Scans that are further apart than this show the grid's ordinary movements, and no step.
_LONGEST_STEP_NS = 60 * NS_PER_SECOND


@dataclass(frozen=True, eq=False)
class ScanNaming:
    tracker: Tracker  # the belief's
    measured: Measurements
    frame: Frames
    oldest_ns: int  # no value of the scan is from before this

    def applied_to(self, belief: Belief) -> Changed:
        """Return the belief with the step since the last scan named, or with one noted for the next scan to name."""
        last = belief.metering
        unnamed = belief.unnamed
        anchor = self.tracker.anchor
        belief = replace(belief, unnamed=None)
        if not last or last.anchor.snapshot_ns != anchor.snapshot_ns:
            return Changed(belief)
        if self.measured.time_ns - last.measured.time_ns > _LONGEST_STEP_NS:
            return Changed(belief)

        has_stepped = belief.stepped_ns > last.time_ns
        if anchor is not last.anchor:
            # The PMUs have guessed at a step's cause, or switching was reported.
            guess = belief.last_step
            if guess and guess.events and has_stepped:
                return self._named(belief, guess.events[0].time_ns, guess, last)
            return Changed(belief)
        if has_stepped:
            return self._named(belief, belief.stepped_ns, _no_guess(last), last)
        if unnamed and self.oldest_ns >= unnamed.scan_ns:
            return self._named(belief, unnamed.frame_ns, _no_guess(unnamed.before), unnamed.before)
        if not unnamed and MeteredChange.since(last, anchor, self.measured, self.tracker.hourly).outstanding:
            unnamed = UnnamedStep(last, self.measured.time_ns, int(self.frame.times_ns[0]))
        return Changed(replace(belief, unnamed=unnamed))

    def _named(self, belief: Belief, time_ns: int, step: LastStep, earlier: Metering) -> Changed:
        """Rank a step's causes by the PMUs and the points together. If one fits, it replaces the PMUs' guess."""
        tracker = self.tracker
        before = step.anchor
        if before.grid.moves != tracker.anchor.grid.moves:
            return Changed(belief)  # the PMUs were sure of a split
        guessed = {event.key for event in step.events}
        without = replace(belief, events=tuple(event for event in belief.events if event.key not in guessed))
        observed = AlsoMetered(
            before=step.readings,
            after=before.instruments.read(self.frame)[0],
            noise_std=reading_noise(tracker, int(self.frame.times_ns[0]) - before.since_ns),
            metered=MeteredChange.since(earlier, before, self.measured, tracker.hourly),
        )
        if not (ranking := rank_causes(tracker, before, observed, without.just_switched)):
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
