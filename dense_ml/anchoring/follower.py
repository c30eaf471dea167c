"""Anchored estimates, frame by frame: the tracker's update, fused with the PMU-only estimate at key frames."""

import math
from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dense_ml.anchoring.anchor import Anchor
from dense_ml.anchoring.key_frames import Findings, KeyFrame
from dense_ml.anchoring.tracker import LEVELS, Tracker, Variances
from dense_ml.arrays import Array
from dense_ml.estimation.estimates import UNRELIABLE, Estimates
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.files.time_parts import NS_PER_HOUR
from dense_ml.pmu.frames import Frames

# The PMU-only estimate knows ordinary operation only. After a trip or a step, its variance counts this many times.
_INFLATION_AFTER_A_STEP = 9.0
# A step has one cause, of which the PMUs may see far less than they do of a drift that is everywhere. So its bands are
# those of a level that is this much higher.
_LEVELS_FOR_A_STEP = 4
_LASTING_NS = NS_PER_SECOND // 2


class FollowedFrame(NamedTuple):
    """What is kept of one frame, so that its flows can be worked out later."""

    key: KeyFrame  # which may be this frame
    states: Array  # the tracker's, by node

    @property
    def anchor(self) -> Anchor:
        return self.key.anchor

    @property
    def is_key(self) -> bool:
        return self.states is self.key.followed


class _LastFrame(NamedTuple):
    time_ns: int
    node_states: Array
    level: int
    states: Array
    std: Array


@dataclass
class StepMemory:
    """Whether the grid has made a step that no event explains. Once one has lasted, it is remembered."""

    began_ns: float = math.inf
    has_lasted: bool = False

    def observe(self, time_ns: int, is_step: bool) -> bool:
        self.began_ns = min(self.began_ns, time_ns) if is_step else math.inf
        self.has_lasted |= time_ns - self.began_ns >= _LASTING_NS
        return is_step or self.has_lasted


class Follower:
    """Follows one model's frames from one anchor.

    Args:
        model: The one that has tested the frames which are given to `apply`.
        steps: Its memory of unexplained steps. It is None while an event is unconfirmed or the model is stale, since
            the PMU-only estimate is then distrusted anyway.
        changed_ns: When the grid last switched or stepped. No earlier frame serves as the key frame of later ones.
    """

    def __init__(
        self, tracker: Tracker, model: PmuEstimator, *, fade_ns: float, steps: StepMemory | None, changed_ns: int
    ) -> None:
        self._shared_from_ns = max(tracker.anchor.since_ns, changed_ns)
        self._tracker = tracker
        self._model = model
        self._fade_ns = fade_ns
        self._steps = steps
        grid = tracker.anchor.grid
        nodes = np.array([grid.node_of[bus] for bus in model.placement.buses])
        self._positions = np.r_[nodes, nodes + grid.node_count]
        self._second: int | None = None  # of the last frame
        self._key: KeyFrame | None = None  # that second's, if its other frames may share it
        self._last: _LastFrame | None = None

    def catch_up(self, first: Frames, estimates: Estimates) -> None:
        """Take the first frame of a second that began before this follower did.

        So a frame has the same key frame however late its anchor was worked out.
        """
        time_ns = int(first.times_ns[0])
        if time_ns < self._shared_from_ns:
            self._second = time_ns // NS_PER_SECOND
            return
        steps = self._steps
        self._steps = copy(steps)
        self.apply(first, replace(estimates, anchor_age_s=np.zeros(1)))
        self._steps = steps

    def apply(self, frames: Frames, estimates: Estimates) -> list[FollowedFrame | None]:
        """Give the tested frames their states, bands and ages, in place. None marks a frame that is not anchored."""
        readings = self._tracker.anchor.instruments.believed(frames, estimates)
        times_ns = frames.times_ns.tolist()
        followed = [self._follow(time_ns, readings[row], estimates, row) for row, time_ns in enumerate(times_ns)]
        # The network takes all the frames that need it at once, which is many times as fast as one by one.
        if rows := [row for row, frame in enumerate(followed) if not frame or frame.is_key]:
            self._model.fill_in_states(estimates, np.array(rows))
        for row, frame in enumerate(followed):
            if frame:
                self._answer(times_ns[row], frame, estimates, row)
        return followed

    def _follow(self, time_ns: int, readings: Array, estimates: Estimates, row: int) -> FollowedFrame | None:
        """Run the tracker on one frame, and choose its key frame."""
        tracker = self._tracker
        anchor = tracker.anchor
        is_first = time_ns // NS_PER_SECOND != self._second
        if is_first:
            self._second = time_ns // NS_PER_SECOND
            self._key = None
        faded_ns = max(time_ns - anchor.fades_from_ns, 0)
        if time_ns < anchor.snapshot_ns or faded_ns >= self._fade_ns:
            return None
        states, level = tracker.update(time_ns, readings)
        has_voltage = not math.isnan(states[-1])
        level, inflation = self._allowing_for_steps(time_ns, level) if has_voltage else (level, math.inf)
        findings = Findings(estimates.flagged[row].tobytes(), inflation)
        assert estimates.doubt is not None
        is_ordinary = has_voltage and not estimates.doubt[row] and estimates.status[row] != UNRELIABLE

        key = self._key
        if not (key and is_ordinary and findings == key.findings and level <= key.level):
            key = KeyFrame(anchor, findings, states, level, tracker.unseen[level], faded(faded_ns / self._fade_ns))
            if anchor.known.drift.is_learned and (usual := tracker.usual_level(time_ns)) < level:
                key.usual_unseen = tracker.unseen[usual]
            if is_first and is_ordinary and time_ns >= self._shared_from_ns:
                self._key = key
        return FollowedFrame(key, states)

    def _answer(self, time_ns: int, frame: FollowedFrame, estimates: Estimates, row: int) -> None:
        """Write one frame's row of the estimates."""
        key = frame.key
        states = estimates.states[row]
        if key.findings.inflation == math.inf:
            self._hold(time_ns, key, estimates[np.array([row])])
        else:
            if frame.is_key:
                key.fuse(estimates[np.array([row])], self._positions)
            self._last = _LastFrame(time_ns, frame.states, key.level, states, key.std)
        assert estimates.anchor_age_s is not None and estimates.reference_rad is not None
        key.write_states(frame.states, estimates.reference_rad[row], self._positions, states)
        estimates.std[row] = key.std
        estimates.anchor_age_s[row] = (time_ns - key.anchor.snapshot_ns) / NS_PER_SECOND

    def _allowing_for_steps(self, time_ns: int, level: int) -> tuple[int, float]:
        """Return the size of drift for a frame's bands, as an index in `LEVELS`, and its PMU-only inflation."""
        if self._steps is None:
            return level, _INFLATION_AFTER_A_STEP
        if self._steps.observe(time_ns, self._tracker.is_step(time_ns, level)):
            return min(level + _LEVELS_FOR_A_STEP, len(LEVELS) - 1), _INFLATION_AFTER_A_STEP
        return level, 1.0

    def _hold(self, time_ns: int, key: KeyFrame, alone: Estimates) -> None:
        """Give a frame that has no voltage the last state, in its angle reference, and with wider bands."""
        tracker = self._tracker
        anchor = tracker.anchor
        last = self._last or _LastFrame(
            time_ns=anchor.since_ns,
            node_states=anchor.states,
            level=0,
            states=(anchor.states + anchor.offset)[self._positions],
            std=np.sqrt(anchor.variance[self._positions]),
        )
        # None of the drift since then has been seen, and a step would not have been either.
        hours = 2**_LEVELS_FOR_A_STEP * max((time_ns - last.time_ns) / NS_PER_HOUR, LEVELS[0])
        unseen = tracker.unseen[last.level]
        key.unseen = Variances(
            unseen.states + hours * tracker.hourly.states, unseen.flows + hours * tracker.hourly.flows
        )
        key.followed[:] = last.node_states
        key.share = 1.0
        key.hold(alone, last.states.copy(), np.sqrt(last.std**2 + hours * tracker.hourly.states[self._positions]))


def faded(share_of_the_way: float) -> float:
    """Return what is left of an anchor's weight. It falls smoothly from 1 to 0."""
    return math.cos(math.pi / 2 * share_of_the_way) ** 2
