"""Finding the steps in the readings.

The shift is the median of the last three frames, less that of the five before. Medians pass over bad values. Once a
shift stands out from the noise, the frames before it are held, and the detector waits:

- for a fault's dip to end, and for a PMU's filter to settle. If the readings have jumped, it is a step.
- for a few frames at most. If they have only glided, it is a ramp or a swing, and a step must be larger than that.

Where loads flicker, a step must be larger than that too (`flicker.py`).

This looks at raw readings only, and at no estimate. So it finds the same steps however long the slow jobs take.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dense_ml.anchoring.channels import difference
from dense_ml.anchoring.instruments import Instruments
from dense_ml.arrays import Array
from dense_ml.events.dips import Dip, is_dip
from dense_ml.events.flicker import Flicker
from dense_ml.events.noise import ReadingNoise, Threshold
from dense_ml.events.step_statistics import FRAMES_AFTER, mean_square, medians, shift_of
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.pmu.frames import Frames

# Over longer than this the grid itself moves, so a difference of two frames is neither noise nor a step.
LONGEST_GAP_NS = 5 * NS_PER_SECOND // 2
_FRAMES_BEFORE = 5
# A PMU's filter spreads the middle of a step over this time, or over this many frames if they are further apart.
_RISE_NS = 50_000_000
_RISE_FRAMES = 2
_MIDDLE = 0.75
# In one frame, a step moves this many times as far as the frames on both sides of it do.
_ABRUPTNESS = 3.0
# A step must be this many times the swings, in χ². Those that have been seen die away slowly. Until they have had
# the time to show, they are taken to be a share of the step that set them off.
_OVER_SWINGS = 2.25
_SWING_DECAY_S = 1.5
_FIRST_SWING_SHARE = 0.1
_FIRST_SWING_S = 0.08
# What has not been quiet for this long is no swing, and counts as noise.
_LONGEST_SWING_NS = 10 * NS_PER_SECOND


@dataclass(frozen=True, eq=False)
class Step:
    """A few raw frames on each side of a change."""

    time_ns: int  # of the first frame that shows it
    before: Frames  # it is empty at the start of a stream
    after: Frames
    is_across_gap: bool = False  # if so, nothing says yet that there was a change at all
    fault: Dip | None = None  # that came first
    has_lasted: bool = True  # or else there was only the fault


def median_readings(instruments: Instruments, frames: Frames) -> Array:
    """Return the median of the frames' readings, in the angle reference of the last frame."""
    readings = instruments.read(frames)
    voltage_count = instruments.known.channels.voltage_count
    turns = np.nan_to_num([difference(row, readings[-1], voltage_count)[1] for row in readings])
    angles = instruments.known.channels.angles
    phasors = np.exp(1j * (readings[:, angles] - turns[:, None]))
    result = medians(readings)
    result[angles] = np.arctan2(medians(phasors.imag.copy()), medians(phasors.real.copy()))
    return result


class _Seen(NamedTuple):
    time_ns: int
    frame: Frames
    readings: Array


class _Shift(NamedTuple):
    changes: Array  # (frames, parts): each recent frame less the median of those before, as shares of the sizes
    step: Array  # the median of the last of those
    mean_square: float  # its χ² / n
    fall_pu: float  # of the voltage that is furthest down in the last frame


@dataclass
class _Waiting:
    """A change that has begun, and has not been judged yet."""

    before_count: int  # of the recent frames
    since: int  # the recent frame from which the wait is counted: the one that set it off, or the last of a dip
    dip: Dip | None = None
    found: Step | None = None  # it is held back while a dip may yet clear
    peak: float = 0.0  # the largest χ² / n of a shift since it began


class StepDetector:
    """It takes one frame at a time.

    Attributes:
        is_in_dip: Whether the last frame was within a fault's dip.
    """

    def __init__(self, instruments: Instruments) -> None:
        self.noise = ReadingNoise(instruments)
        self._voltage_count = instruments.known.channels.voltage_count
        self._threshold = Threshold(len(self.noise.variances))
        self._flicker = Flicker()
        self.restart()

    @property
    def lasting_noise(self) -> Array:
        """The white noise, as shares of the sizes, that would give such shifts as the quiet frames do."""
        return self.noise.std * math.sqrt(self._threshold.usual)

    def restart(self) -> None:
        """Forget the last frames, and keep the noise. The next frames are the start of a stream."""
        self.is_in_dip = False
        self._recent: list[_Seen] = []
        self._before_gap: list[_Seen] | None = []
        self._waiting: _Waiting | None = None
        self._has_jumped = False
        self._swings = 0.0
        self._first_swing = 0.0
        self._quiet_ns = math.inf

    def add(self, time_ns: int, frame: Frames, readings: Array) -> Step | None:
        """Take one frame, and return a step once `FRAMES_AFTER` frames have followed it."""
        if self._recent and time_ns == self._recent[-1].time_ns:
            return None
        if self._recent and time_ns - self._recent[-1].time_ns > LONGEST_GAP_NS:
            before_gap = self._recent[: self._waiting.before_count if self._waiting else None][-FRAMES_AFTER:]
            self.restart()
            self._before_gap = before_gap
        recent = self._recent
        recent.append(_Seen(time_ns, frame, readings))
        if len(recent) < 2:
            return None
        elapsed_s = (time_ns - recent[-2].time_ns) / NS_PER_SECOND
        self._swings *= math.exp(-elapsed_s / _SWING_DECAY_S)
        self._first_swing *= math.exp(-elapsed_s / _FIRST_SWING_S)

        if not self._waiting:
            del recent[: -_FRAMES_BEFORE - FRAMES_AFTER]
            self._waiting = self._look_for_a_change()
        step = self._judge(self._waiting) if self._waiting else None
        if self._before_gap is not None and len(recent) == FRAMES_AFTER:
            # A change within these frames would spoil their median.
            if not self._waiting:
                before = _joined(self._before_gap) if self._before_gap else frame[:0]
                step = Step(recent[0].time_ns, before, _joined(recent), is_across_gap=True)
            self._before_gap = None
        return step

    def _look_for_a_change(self) -> _Waiting | None:
        """Return the change that the last frame sets off. If there is none, learn the noise from that frame."""
        recent = self._recent
        time_ns = recent[-1].time_ns
        before_count = max(len(recent) - FRAMES_AFTER, 1)
        shift = self._shift(recent, before_count)
        change = shift.changes[-1] - shift.changes[-2]
        if not self.noise.has_started:
            self.noise.start_from(change)
            shift = self._shift(recent, before_count)
        is_whole = len(recent) > FRAMES_AFTER
        if self._is_dip(shift) or (is_whole and self._stands_out(shift)):
            return _Waiting(before_count, len(recent) - 1)
        if is_whole and shift.mean_square > self._threshold.value:
            self._swings = max(self._swings, shift.mean_square)
        is_quiet = self._swings + self._first_swing <= self._threshold.value
        self._quiet_ns = time_ns if is_quiet else min(self._quiet_ns, time_ns)
        if is_quiet or time_ns - self._quiet_ns > _LONGEST_SWING_NS:
            self._learn_noise(change)
            if is_whole:
                self._threshold.learn(shift.mean_square)
        return None

    def _learn_noise(self, change: Array) -> None:
        # The first frame of a step does not move the median yet. So a large change is noise only if it comes again.
        is_jump = mean_square(change, self.noise.variances) > 2 * self._threshold.value
        if not is_jump or self._has_jumped:
            self.noise.learn(change)
        self._has_jumped = is_jump

    def _judge(self, waiting: _Waiting) -> Step | None:
        """Return the step if it is over. Stop waiting then, or once it is plain that there is none."""
        recent = self._recent
        shift = self._shift(recent, waiting.before_count)
        self._follow_dip(waiting, shift)
        fault = waiting.dip if waiting.dip and waiting.dip.has_cleared else None
        after_start = len(recent) - FRAMES_AFTER
        if after_start < (waiting.since + 1 if fault else waiting.before_count):
            return None
        if not waiting.found and self._stands_out(shift):
            waiting.found = self._as_a_step(shift, waiting, fault)
            waiting.peak = max(waiting.peak, self._shift_of_late().mean_square)
        if self.is_in_dip or (not waiting.found and self._stands_out(shift) and self._has_time(waiting)):
            return None

        self._waiting = None
        if not waiting.found:
            self._swings = max(self._swings, waiting.peak)
        if not (step := waiting.found) and fault:
            before = _joined(recent[: waiting.before_count])
            step = Step(
                recent[after_start].time_ns, before, _joined(recent[after_start:]), fault=fault, has_lasted=False
            )
        if step:
            self._first_swing = _FIRST_SWING_SHARE * shift.mean_square
            self._before_gap = None
            del recent[:after_start]
        if step and not waiting.dip and self._flicker.explains(step.time_ns, shift.mean_square / self._threshold.value):
            return None
        return step

    def _has_time(self, waiting: _Waiting) -> bool:
        waited = self._recent[waiting.since :]
        return len(waited) <= _RISE_FRAMES + FRAMES_AFTER or waited[-1].time_ns - waited[0].time_ns < 3 * _RISE_NS

    def _follow_dip(self, waiting: _Waiting, shift: _Shift) -> None:
        time_ns, frame, _ = self._recent[-1]
        if not (waiting.dip or self._is_dip(shift)):
            return
        waiting.dip = (waiting.dip or Dip(time_ns, shift.fall_pu, frame)).with_frame(frame, shift.fall_pu)
        if self.is_in_dip and waiting.dip.has_cleared:
            waiting.found = None
            waiting.peak = 0.0
        self.is_in_dip = not waiting.dip.is_over
        if self.is_in_dip:
            waiting.since = len(self._recent) - 1

    def _as_a_step(self, shift: _Shift, waiting: _Waiting, fault: Dip | None) -> Step | None:
        """Return the shift as a step, or None if the readings have not jumped, or not yet for long enough."""
        recent = self._recent
        std = self.noise.std
        step = np.nan_to_num(shift.step / std)
        # Each frame's progress is its projection on the step. A bad value is cut down first.
        reach = np.abs(step) + 4
        moved = np.clip(shift.changes / std, np.minimum(step, 0) - reach, np.maximum(step, 0) + reach)
        progress = np.nan_to_num(moved) @ step / (~np.isnan(moved) @ step**2 + 1e-9)
        of_noise = 3 / np.linalg.norm(step)

        sides = progress[: min(waiting.before_count, FRAMES_AFTER)], progress[-FRAMES_AFTER:]
        slope = max(np.ptp(side) - of_noise for side in sides) / (FRAMES_AFTER - 1)
        rising = [
            each.time_ns
            for each, share in zip(recent, progress, strict=True)
            if abs(share - 0.5) < (_MIDDLE - of_noise) / 2
        ]
        is_slow = len(rising) > _RISE_FRAMES and rising[-1] - rising[0] > _RISE_NS
        jump = 1 if fault else np.diff(progress).max()
        if jump < _ABRUPTNESS * slope or sides[1].min() < 0.5 or (is_slow and not fault):
            return None
        unmoved = waiting.since if fault else np.flatnonzero(progress < np.clip(of_noise, 0.05, 0.5)).max(initial=0)
        before = _joined(recent[: waiting.before_count])
        return Step(recent[unmoved + 1].time_ns, before, _joined(recent[-FRAMES_AFTER:]), fault=fault)

    def _stands_out(self, shift: _Shift) -> bool:
        return shift.mean_square > max(self._threshold.value, _OVER_SWINGS * max(self._swings, self._first_swing))

    def _is_dip(self, shift: _Shift) -> bool:
        return is_dip(shift.changes[-1], shift.fall_pu, self.noise.variances, self._voltage_count)

    def _shift(self, seen: list[_Seen], before_count: int) -> _Shift:
        rows = np.array([each.readings for each in seen])
        return _Shift(*shift_of(rows, before_count, self._voltage_count, self.noise.variances))

    def _shift_of_late(self) -> _Shift:
        """Return the shift within the last frames, and not from those that are held."""
        last = self._recent[-_FRAMES_BEFORE - FRAMES_AFTER :]
        return self._shift(last, len(last) - FRAMES_AFTER)


def _joined(seen: list[_Seen]) -> Frames:
    return Frames.joined([each.frame for each in seen])
