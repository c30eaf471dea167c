"""A step in the readings, which nobody has reported."""

from dataclasses import dataclass, replace

import numpy as np

from dense_ml.anchoring.anchor import Anchor
from dense_ml.anchoring.tracker import Tracker
from dense_ml.arrays import Array
from dense_ml.engine.belief import Belief, LastStep
from dense_ml.engine.changes.change import Change, Changed, Context, readings_in
from dense_ml.events.event import UNDONE, Event
from dense_ml.events.naming import Naming, fault_event, undoing
from dense_ml.events.noise import noise_std
from dense_ml.events.ranking import Observed, Ranking, possible_states, rank_causes
from dense_ml.events.step_statistics import shift_variance
from dense_ml.events.steps import Step, median_readings
from dense_ml.pmu.frames import Frames


@dataclass(frozen=True, eq=False)
class Stepped(Change):
    step: Step
    noise: Array  # of each part of one frame, as a share of its size

    @classmethod
    def of(cls, step: Step, noise: Array) -> "Stepped":
        # A snapshot of the first frames after a gap knows what happened in it, so it goes before the guess.
        return cls(int(step.after.times_ns[-1]) + 1 if step.is_across_gap else step.time_ns, step, noise)

    @property
    def is_a_guess(self) -> bool:
        return self.step.is_across_gap

    def apply(self, belief: Belief, context: Context) -> Changed:
        step = self.step
        if not (belief.anchor and self._is_after(belief.anchor, context)):
            return Changed(belief)
        instruments = belief.anchor.instruments
        before = median_readings(instruments, step.before) if len(step.before) else belief.anchor.readings
        faults = (fault_event(step.fault, before, belief.anchor),) if step.fault else ()
        # Reported switching accounts for a step just after it. With an island, the grid is not the one that is known.
        if not step.has_lasted or step.time_ns <= belief.settling_until_ns or belief.island:
            return Changed(self._noted(belief), faults)
        changed = self._explained(self._noted(belief).with_tracker(), before, context)
        return changed._replace(ended=(*faults, *changed.ended))

    def _noted(self, belief: Belief) -> Belief:
        """Return the belief with the step's time, so that no scan from before it counts. A gap is no step as such."""
        return belief if self.step.is_across_gap else replace(belief, stepped_ns=self.step.time_ns)

    def _explained(self, belief: Belief, before: Array, context: Context) -> Changed:
        step = self.step
        tracker = belief.tracker
        if not tracker or (step.is_across_gap and not self._happened_in_the_gap(tracker)):
            return Changed(belief)
        anchor = self._anchor_before(tracker, context)
        if not (ranking := self._ranked(belief, tracker, anchor, before)):
            return Changed(belief)
        naming = Naming(step.time_ns, ranking, anchor, anchor.known.drift.events)
        last = belief.last_step
        if last and (probability := naming.probability_of_undoing(last.events)) > 0.5:
            return _undone(belief, last, undoing(last.events, step.time_ns, probability))
        # Plants and loads move in the ordinary way while no frames come. Branches do not.
        if step.is_across_gap and not all(event.switches for event in naming.events):
            return Changed(belief)

        return believing(replace(belief, stepped_ns=step.time_ns), naming, ranking, anchor, before)

    def _ranked(self, belief: Belief, tracker: Tracker, anchor: Anchor, before: Array) -> Ranking | None:
        step = self.step
        after = median_readings(anchor.instruments, step.after)
        of_one_frame = noise_std(self.noise, np.fmax(abs(before), abs(after)), anchor.known.channels.voltage_count)
        observed = Observed(before, after, of_one_frame * np.sqrt(shift_variance(max(len(step.before), 1))))
        earlier = belief.last_step.readings if belief.last_step else None
        return rank_causes(tracker, anchor, observed, belief.just_switched, earlier)

    def _is_after(self, anchor: Anchor, context: Context) -> bool:
        return anchor.snapshot_ns < self.step.time_ns < anchor.fades_from_ns + context.settings.fade_ns()

    def _happened_in_the_gap(self, tracker: Tracker) -> bool:
        def is_step(frames: Frames) -> bool:
            time_ns = int(frames.times_ns[-1])
            _, level = tracker.update(time_ns, median_readings(tracker.anchor.instruments, frames))
            return tracker.is_step(time_ns, level)

        step = self.step
        return is_step(step.after) and not (len(step.before) and is_step(step.before))

    def _anchor_before(self, tracker: Tracker, context: Context) -> Anchor:
        # The last frames before a step may already hold a little of it.
        if not len(frame := self.step.before[-3:][:1]):
            return tracker.anchor
        return tracker.advanced(int(frame.times_ns[0]), readings_in(frame, tracker.anchor, context))


def believing(belief: Belief, naming: Naming, ranking: Ranking, before: Anchor, readings: Array) -> Changed:
    """Return the belief with a step's events, and with the anchor from before it moved by their possible causes."""
    after, ended = belief.with_events(naming.events)
    moved = before.after(possible_states(ranking, naming.probabilities), after.topology)
    last = None if ended else LastStep(before, readings, naming.events)
    return Changed(replace(after.with_anchor(moved), last_step=last), ended)


def _undone(belief: Belief, last: LastStep, events: tuple[Event, ...]) -> Changed:
    """Go back to the anchor from before the last step, which nothing uncertain has moved."""
    undone = {event.key for event in last.events}
    standing = tuple(event for event in belief.events if event.key not in undone)
    after = replace(belief, events=(*standing, *events), suspicion=None)
    return Changed(after.with_anchor(last.anchor), tuple(event.ended(UNDONE) for event in last.events))
