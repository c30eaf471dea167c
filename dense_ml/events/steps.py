"""From frame to frame: the readings' noise, and the steps that stand out from it.

This looks at raw readings only, and at no estimate. So it finds the same steps however long the slow jobs take.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dense_ml.anchoring.channels import difference
from dense_ml.anchoring.instruments import Instruments
from dense_ml.arrays import Array, quietly
from dense_ml.compiling import compiled
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.pmu.frames import Frames

# Over longer than this the grid itself moves, so a difference of two frames is neither noise nor a step.
LONGEST_GAP_NS = 5 * NS_PER_SECOND // 2
FRAMES_AFTER = 3
_FRAMES_BEFORE = 5
_LEAST_NOISE = 2e-5
_LEAST_CURRENT_PU = 0.05  # a smaller current's noise does not shrink with it
# The noise is a running mean over this many frames. The first pair's pooled figure counts for the smaller number.
_MEAN_FRAMES = 300
_POOLED_FRAMES = 10
_MEDIAN_CHI_SQUARE = 0.455
_STEP_DEVIATIONS = 4.0
# A step must be this many times the swings of the one before, which are taken to die away no sooner than this.
_OVER_SWINGS = 4.0
_SWING_DECAY_S = 3.0
# The noise is announced again once it has changed by this factor.
_NOISE_CHANGE = 1.5


@dataclass(frozen=True, eq=False)
class Step:
    """A few raw frames on each side of a change."""

    before: Frames  # it is empty at the start of a stream
    after: Frames
    is_across_gap: bool = False  # if so, nothing says yet that there was a change at all

    @property
    def time_ns(self) -> int:
        """The time of the first frame that shows it."""
        return int(self.after.times_ns[0])


def median_readings(instruments: Instruments, frames: Frames, like: Array | None = None) -> Array:
    """Return the median of the frames' readings, which passes over bad values that come and go.

    Each frame is first turned to the angle reference of the readings `like`, or else of the last frame.
    """
    readings = instruments.read(frames)
    like = readings[-1] if like is None else like
    changes = [difference(row, like, instruments.known.channels.voltage_count)[0] for row in readings]
    return like + quietly(np.nanmedian, np.array(changes), axis=0)


def noise_std(shares: Array, readings: Array, voltage_count: int) -> Array:
    """Return the standard deviation of each part of readings like these, from the noise as `shares` of their size."""
    return shares * _sizes(np.nan_to_num(readings), voltage_count)


class _Seen(NamedTuple):
    time_ns: int
    frame: Frames
    readings: Array


class StepDetector:
    """A chi-square test on the difference of successive frames, against the noise that quiet frames show."""

    def __init__(self, instruments: Instruments) -> None:
        self._voltage_count = instruments.known.channels.voltage_count
        self._variances = instruments.assumed_noise**2
        self._announced = instruments.assumed_noise
        self._learned_frames = 0
        self._checked_at = 0
        self._recent: deque[_Seen] = deque(maxlen=_FRAMES_BEFORE + FRAMES_AFTER)
        self._before_gap: list[_Seen] | None = []
        self._swings = 0.0
        self._frames_to_wait = 0

    @property
    def noise(self) -> Array:
        """The standard deviation of each part, as a share of its size."""
        return np.sqrt(self._variances)

    def has_new_noise(self) -> bool:
        """Say whether the noise has changed much since this last said so. It looks often at first, and then rarely."""
        count = self._learned_frames
        stage = count.bit_length() + count // _MEAN_FRAMES
        if stage == self._checked_at:
            return False
        self._checked_at = stage
        if np.sqrt(np.mean(np.log(self.noise / self._announced) ** 2)) <= np.log(_NOISE_CHANGE):
            return False
        self._announced = self.noise
        return True

    def restart(self) -> None:
        """Forget the last frames, and keep the noise. The next frames are the start of a stream."""
        self._recent.clear()
        self._before_gap = []
        self._frames_to_wait = 0
        self._swings = 0.0

    def add(self, time_ns: int, frame: Frames, readings: Array) -> Step | None:
        """Take one frame, and return a step once it has lasted for `FRAMES_AFTER` frames."""
        recent = self._recent
        if recent and time_ns == recent[-1].time_ns:
            return None
        if recent and time_ns - recent[-1].time_ns > LONGEST_GAP_NS:
            before_gap = list(recent)[-FRAMES_AFTER:]
            self.restart()
            self._before_gap = before_gap
        recent.append(_Seen(time_ns, frame, readings))
        if len(recent) < 2:
            return None
        step = self._test(recent[-2], recent[-1])
        if self._before_gap is not None and len(recent) == FRAMES_AFTER:
            # A step within these frames would spoil their median.
            if not self._frames_to_wait:
                before = _joined(self._before_gap) if self._before_gap else frame[:0]
                step = Step(before, _joined(list(recent)), is_across_gap=True)
            self._before_gap = None
        return step

    def _test(self, previous: _Seen, latest: _Seen) -> Step | None:
        change = _relative_change(latest.readings, previous.readings, self._voltage_count)
        if not self._learned_frames:
            self._pool(change)
        self._swings *= math.exp((previous.time_ns - latest.time_ns) / NS_PER_SECOND / _SWING_DECAY_S)
        if self._frames_to_wait:
            self._frames_to_wait -= 1
            return None if self._frames_to_wait else self._lasting_step()
        deviations = _chi_square_deviations(change, self._variances)
        if deviations > max(_STEP_DEVIATIONS, _OVER_SWINGS * self._swings):
            self._frames_to_wait = FRAMES_AFTER - 1
        elif self._swings < _STEP_DEVIATIONS:
            self._learned_frames += 1
            _update_mean(self._variances, change, min(self._learned_frames + _POOLED_FRAMES, _MEAN_FRAMES))
        else:
            self._swings = max(self._swings, deviations)
        return None

    def _pool(self, change: Array) -> None:
        """Start from one pair of frames, which shows the noise that the voltages share, and that the currents do."""
        for kind in np.split(np.arange(len(change)), [2 * self._voltage_count]):
            if np.count_nonzero(~np.isnan(change[kind])) >= 8:
                self._variances[kind] = max(np.nanmedian(change[kind] ** 2) / _MEDIAN_CHI_SQUARE / 2, _LEAST_NOISE**2)
        self._learned_frames = 1

    def _lasting_step(self) -> Step | None:
        """Return the step before the last `FRAMES_AFTER` frames, if the medians on its two sides still differ."""
        recent = list(self._recent)
        first = len(recent) - FRAMES_AFTER
        last_before = recent[first - 1].readings
        changes = np.array([_relative_change(each.readings, last_before, self._voltage_count) for each in recent])
        before, after = (quietly(np.nanmedian, side, axis=0) for side in np.vsplit(changes, [first]))
        deviations = _chi_square_deviations(after - before, self._variances / 2)
        if deviations < _STEP_DEVIATIONS:
            return None
        from_before = _chi_square_deviations(changes[first] - before, self._variances)
        from_after = _chi_square_deviations(changes[first] - after, self._variances)
        if from_before < from_after / 4:
            # It was noise that set this off, and the step came a frame later.
            self._frames_to_wait = 1
            return None
        self._swings = deviations / 2
        return Step(_joined(recent[:first]), _joined(recent[first:]))


def _joined(seen: list[_Seen]) -> Frames:
    return Frames.joined([each.frame for each in seen])


@compiled
def _sizes(readings: Array, voltage_count: int) -> Array:
    """Return what each part's noise is a share of: 1 for a voltage, and its magnitude for a current."""
    sizes = np.ones(len(readings))
    for k in range(2 * voltage_count, len(readings), 2):
        sizes[k] = sizes[k + 1] = math.sqrt(readings[k] ** 2 + readings[k + 1] ** 2 + _LEAST_CURRENT_PU**2)
    return sizes


@compiled
def _relative_change(after: Array, before: Array, voltage_count: int) -> Array:
    return difference(after, before, voltage_count)[0] / _sizes(before, voltage_count)


@compiled
def _chi_square_deviations(change: Array, variances: Array) -> float:
    """Return how far a difference of two frames is beyond their noise: (χ² − n) / √(2 n + 1)."""
    chi_square = 0.0
    count = 0
    for k in range(len(change)):
        if not math.isnan(change[k]):
            chi_square += change[k] ** 2 / (2 * variances[k])
            count += 1
    return (chi_square - count) / math.sqrt(2 * count + 1)


@compiled
def _update_mean(variances: Array, change: Array, count: int) -> None:
    """Add one pair of frames to the running mean, in place. An outlier counts as 12 times the variance at most."""
    for k in range(len(change)):
        if not math.isnan(change[k]):
            variances[k] += (min(change[k] ** 2 / 2, 12 * variances[k]) - variances[k]) / count
            variances[k] = max(variances[k], _LEAST_NOISE**2)
