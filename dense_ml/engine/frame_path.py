"""The work that is done for every frame, under one belief."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dense_ml.anchoring.follower import Follower, StepMemory
from dense_ml.engine.answer import Answer
from dense_ml.engine.belief import Belief
from dense_ml.engine.changes.change import Context
from dense_ml.engine.cut import Cut
from dense_ml.engine.older_models import Corrector
from dense_ml.engine.serving import Served
from dense_ml.estimation.estimates import CORRECTED, EXTREME, OK, Estimates
from dense_ml.events.current_watch import CurrentFinding, CurrentWatch
from dense_ml.events.event import UNCONFIRMED
from dense_ml.events.fit_watch import FitWatch, Window
from dense_ml.events.kinds import UNKNOWN
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.pmu.frames import Frames


class Watched(NamedTuple):
    """The watches stop at the first frame that brings a finding, since that may change the belief for the next."""

    length: int  # how many frames they have looked at
    finding: CurrentFinding | Window | None


class FramePath:
    """It is made anew whenever the belief or the model changes, and takes over what still holds from the one before."""

    def __init__(self, belief: Belief, served: Served, context: Context, before: "FramePath | None") -> None:
        self.belief = belief
        self.served = served
        # Answers are kept for minutes, and a tracker is large.
        self._untracked = replace(belief, tracker=None)
        self._bddc = context.bddc
        self._bad_points = " ".join(belief.bad_points)
        self._is_outdated = context.is_outdated
        self._currents = CurrentWatch(served.estimator, served.topology, belief.tripped)
        self._fit = FitWatch()
        self._cut = Cut.of(belief)
        self._step_memory = StepMemory()
        self._follower: Follower | Corrector | None = None
        self._first_of_second: Frames | None = before._first_of_second if before else None
        self._second: int | None = before._second if before else None
        if before:
            self._take_over_from(before)
        self._is_follower_new: bool = not self._follower or bool(before and before._is_follower_new)
        self._follower = self._follower or self._new_follower(context)

    def test(self, frames: Frames, dips_ns: list[int]) -> Estimates:
        """Test the frames for bad data, in the believed topology. They get their states from `follow`.

        Args:
            dips_ns: The times of the frames that are within a fault's dip. No steady state describes those.
        """
        estimates = self.served.test_frames(self._main_part(frames), self._bddc)
        if dips_ns:
            is_steady = np.isin(estimates.status, (OK, CORRECTED))
            estimates.status[is_steady & np.isin(frames.times_ns, dips_ns)] = EXTREME
        return estimates

    def tests_as(self, other: "FramePath") -> bool:
        """Say whether the other path's `test` gives the same."""
        return other is self or (other.served is self.served and other.belief.island is self.belief.island)

    def watch(self, frames: Frames, estimates: Estimates) -> Watched:
        """Look for signs that the believed topology is wrong, and mark the frames stale for which it is in doubt."""
        run = self._currents.observe(frames, estimates)
        watched = Watched(run.length, run.finding)
        is_suspect = self.belief.suspicion is not None
        can_fit = not (run.is_contradicted or self.served.is_stale or self._cut)
        if can_fit and (window := self._fit.observe(frames, estimates, run.length, is_suspect=is_suspect)):
            watched = Watched(*window)
        self._currents.previous = frames, watched.length - 1
        if run.is_contradicted or is_suspect:
            estimates.mark_stale(slice(watched.length))
        return watched

    def follow(self, frames: Frames, estimates: Estimates, *, has_snapshots: bool, has_telemetry: bool) -> Answer:
        """Give the tested frames their states: from the anchor if there is one, and else from the PMUs alone."""
        if has_snapshots:
            estimates.anchor_age_s = np.array([math.nan] * len(frames))
        if has_telemetry:
            estimates.bad_points = np.array([self._bad_points] * len(frames), dtype=object)
        self._keep_first_of_second(frames)
        if self._follower:
            followed = self._follower.apply(self._main_part(frames), estimates)
        else:
            followed = [None] * len(frames)
            self.served.estimator.fill_in_states(estimates)
        if has_snapshots and not self.served.instruments and estimates.unmoved is None:
            estimates.unmoved = estimates.states  # so that it can be joined with answers that a `Corrector` has moved
        if self._cut:
            estimates = self._cut.marked(frames, estimates)
        if self._is_outdated:
            estimates.mark_stale()
        return Answer(frames, estimates, self.served, self.belief.given, followed, self.belief.doubts, self._untracked)

    def _main_part(self, frames: Frames) -> Frames:
        return self._cut.of_the_main_part(frames) if self._cut else frames

    def _keep_first_of_second(self, frames: Frames) -> None:
        """Keep the frame that the next follower may need as its key frame, and give a new follower the one kept."""
        seconds = [time_ns // NS_PER_SECOND for time_ns in frames.times_ns.tolist()]
        if self._is_follower_new:
            self._is_follower_new = False
            first = self._first_of_second
            if first and seconds[0] == self._second and isinstance(self._follower, Follower):
                self._follower.catch_up(self._main_part(first), self.test(first, []))
        first_row = None
        for row, second in enumerate(seconds):
            if second != self._second:
                self._second = second
                first_row = row
        if first_row is not None:
            self._first_of_second = frames[np.array([first_row])]

    def _take_over_from(self, before: "FramePath") -> None:
        # A branch that was open in the last frame was faint for that reason, which excuses nothing now.
        if before.served.topology.switched <= self.served.topology.switched:
            self._currents.previous = before._currents.previous
        is_same_anchor = (
            before.belief.anchor is self.belief.anchor and before.belief.correction is self.belief.correction
        )
        if is_same_anchor:
            self._step_memory = before._step_memory
        if before.served is self.served and before.belief.tripped == self.belief.tripped:
            self._currents = before._currents
            self._fit = before._fit
            if is_same_anchor and before.belief.tracker is self.belief.tracker:
                self._follower = before._follower

    def _new_follower(self, context: Context) -> Follower | Corrector | None:
        belief = self.belief
        served = self.served
        if not served.instruments:
            return Corrector(belief.correction, served.estimator, context.settings) if belief.correction else None
        if not belief.tracker:
            return None
        unconfirmed = {event.kind for event in belief.events if event.verdict == UNCONFIRMED}
        # A step whose cause is unknown is still one that nothing explains.
        is_disturbed = served.is_stale or (unconfirmed and UNKNOWN not in unconfirmed)
        steps = None if is_disturbed else self._step_memory
        changed_ns = max([belief.stepped_ns, *(event.time_ns for event in belief.events)])
        fade_ns = context.settings.fade_ns()
        return Follower(belief.tracker, served.estimator, fade_ns=fade_ns, steps=steps, changed_ns=changed_ns)
