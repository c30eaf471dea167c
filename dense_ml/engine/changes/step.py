"""A step in the readings, which may be a trip that nobody has reported."""

from dataclasses import dataclass, replace

from dense_ml.anchoring.anchor import Anchor
from dense_ml.anchoring.tracker import Tracker
from dense_ml.engine.belief import Belief
from dense_ml.engine.changes.change import Change, Changed, Context, readings_in
from dense_ml.events.event import Event
from dense_ml.events.naming import rank_causes
from dense_ml.events.steps import Step, median_readings
from dense_ml.pmu.frames import Frames

_NEGLIGIBLE_PROBABILITY = 1e-3


@dataclass(frozen=True, eq=False)
class Stepped(Change):
    step: Step

    @classmethod
    def of(cls, step: Step) -> "Stepped":
        # A snapshot of the first frames after a gap knows what happened in it, so it goes before the guess.
        return cls(int(step.after.times_ns[-1]) + 1 if step.is_across_gap else step.time_ns, step)

    def apply(self, belief: Belief, context: Context) -> Changed:
        step = self.step
        if not self._is_unexplained(belief, context):
            return Changed(belief)
        belief = belief.with_tracker()
        if not (tracker := belief.tracker):
            return Changed(belief)
        if step.is_across_gap and not self._happened_in_the_gap(tracker):
            return Changed(belief)

        anchor = self._anchor_before(tracker, context)
        instruments = anchor.instruments
        before = median_readings(instruments, step.before) if len(step.before) else anchor.readings
        causes = rank_causes(tracker, anchor, before, median_readings(instruments, step.after))
        if not causes:
            return Changed(belief)
        event = Event.of(step.time_ns, causes, anchor)
        # Plants start and stop in the ordinary way while no frames come. Branches do not.
        if step.is_across_gap and not event.opens:
            return Changed(belief)

        belief = replace(belief, events=(*belief.events, event), suspicion=None)
        possible = [cause.settled for cause in causes if cause.settled and cause.probability > _NEGLIGIBLE_PROBABILITY]
        return Changed(belief.with_anchor(anchor.after(possible, belief.topology)))

    def _is_unexplained(self, belief: Belief, context: Context) -> bool:
        """Say whether there is an anchor from before the step, and no reported switching that accounts for it."""
        if belief.anchor is None or self.step.time_ns <= belief.settling_until_ns:
            return False
        age_ns = self.step.time_ns - belief.anchor.snapshot_ns
        return 0 < age_ns < context.settings.fade_ns()

    def _happened_in_the_gap(self, tracker: Tracker) -> bool:
        def is_step(frames: Frames) -> bool:
            time_ns = int(frames.times_ns[-1])
            _, level = tracker.update(time_ns, median_readings(tracker.anchor.instruments, frames))
            return tracker.is_step(time_ns, level)

        step = self.step
        return is_step(step.after) and not (len(step.before) and is_step(step.before))

    def _anchor_before(self, tracker: Tracker, context: Context) -> Anchor:
        if not len(last_frame := self.step.before[-1:]):
            return tracker.anchor
        return tracker.advanced(int(last_frame.times_ns[0]), readings_in(last_frame, tracker.anchor, context))
