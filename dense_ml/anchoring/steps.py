"""From frame to frame: the readings' noise, and the steps that stand out from it."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from dense_ml.anchoring.tracker import difference
from dense_ml.arrays import Array, quietly
from dense_ml.compiling import compiled
from dense_ml.files.dates import NS_PER_SECOND

# Over longer than this the grid itself moves, so a difference is neither noise nor a step.
LONGEST_GAP_NS = 5 * NS_PER_SECOND // 2
FRAMES_AFTER, _FRAMES_BEFORE = 3, 5
_LEAST_NOISE, _LEAST_CURRENT_PU = 2e-5, 0.05
_POOLED_WORTH, _REMEMBERED = 10, 300  # frames
_NOISE_DEVIATIONS = 4.0
# A step must stand out from the swings of the one before, which are taken to die away no sooner than this.
_OVER_SWINGS, _SWINGS_S = 4.0, 3.0


@dataclass(frozen=True, eq=False)
class Step:
    time_ns: int  # of the first frame that shows it
    before: Array
    after: Array
    last_ns: int  # of the frame before it
    last: Array  # what was believed of that frame


class Steps:
    def __init__(self, voltages: int, assumed: Array) -> None:
        """`assumed` is the noise of each part, as a share, until frames that are close in time show it."""
        self._voltages, self._variances, self._count = voltages, assumed**2, 0
        self._recent: deque[tuple[int, Array, Array]] = deque(maxlen=_FRAMES_BEFORE + FRAMES_AFTER)
        self._swings, self._due, self._quiet_until_ns = 0.0, 0, -math.inf

    @property
    def revision(self) -> int:
        """Changes when the noise may have: often at first, and then every so many frames."""
        return self._count.bit_length() + self._count // _REMEMBERED

    def noise(self, readings: Array) -> Array:
        """The standard deviation of each part of readings like these."""
        return np.sqrt(self._variances) * _sizes(np.nan_to_num(readings), self._voltages)

    def excuse(self, until_ns: int) -> None:
        """No step is looked for until then."""
        self._due, self._quiet_until_ns = 0, until_ns

    def add(self, time_ns: int, readings: Array, believed: Array) -> Step | None:
        """A step is given once it has lasted for `FRAMES_AFTER` frames."""
        recent = self._recent
        if recent and not 0 < time_ns - recent[-1][0] <= LONGEST_GAP_NS:
            recent.clear()
            self._due, self._swings = 0, 0.0
        recent.append((time_ns, readings, believed))
        if len(recent) < 2:
            return None
        shares = _shares(readings, recent[-2][1], self._voltages)
        if not self._count:
            self._pool(shares)
        excess = _excess(shares, self._variances)
        self._swings *= math.exp((recent[-2][0] - time_ns) / NS_PER_SECOND / _SWINGS_S)
        if self._due:
            self._due -= 1
            return None if self._due else self._lasting()
        if excess > max(_NOISE_DEVIATIONS, _OVER_SWINGS * self._swings) and time_ns > self._quiet_until_ns:
            self._due = FRAMES_AFTER - 1
        elif self._swings < _NOISE_DEVIATIONS:
            self._count += 1
            _learn(shares, self._variances, min(self._count + _POOLED_WORTH, _REMEMBERED))
        else:
            self._swings = max(self._swings, excess)
        return None

    def _pool(self, shares: Array) -> None:
        """One pair of frames shows the noise that the voltages share, and that the currents do."""
        for kind in np.split(np.arange(len(shares)), [2 * self._voltages]):
            if np.count_nonzero(~np.isnan(shares[kind])) >= 8:
                self._variances[kind] = max(np.nanmedian(shares[kind] ** 2) / 0.455 / 2, _LEAST_NOISE**2)
        self._count = 1

    def _lasting(self) -> Step | None:
        """Bad values come and go, and medians pass over them."""
        times_ns, readings, believed = zip(*self._recent, strict=True)
        last = len(readings) - FRAMES_AFTER - 1
        changes = np.array([difference(each, readings[last], self._voltages)[0] for each in readings])
        before, after = (quietly(np.nanmedian, part, axis=0) for part in np.vsplit(changes, [last + 1]))
        sizes = _sizes(readings[last], self._voltages)
        excess = _excess((after - before) / sizes, self._variances / 2)
        if excess < _NOISE_DEVIATIONS:
            return None
        if (
            _excess((changes[last + 1] - before) / sizes, self._variances)
            < _excess((changes[last + 1] - after) / sizes, self._variances) / 4
        ):
            self._due = 1  # it was noise that set this off, and the step came a frame later
            return None
        self._swings = excess / 2
        return Step(times_ns[last + 1], readings[last] + before, readings[last] + after, times_ns[last], believed[last])


@compiled
def _sizes(readings: Array, voltages: int) -> Array:
    """What each part's noise is a share of."""
    sizes = np.ones(len(readings))
    for k in range(2 * voltages, len(readings), 2):
        sizes[k] = sizes[k + 1] = math.sqrt(readings[k] ** 2 + readings[k + 1] ** 2 + _LEAST_CURRENT_PU**2)
    return sizes


@compiled
def _shares(after: Array, before: Array, voltages: int) -> Array:
    return difference(after, before, voltages)[0] / _sizes(before, voltages)


@compiled
def _excess(shares: Array, variances: Array) -> float:
    """How far a difference of two frames is beyond their noise, in standard deviations of its chi-square."""
    total, count = 0.0, 0
    for k in range(len(shares)):
        if not math.isnan(shares[k]):
            total, count = total + shares[k] ** 2 / (2 * variances[k]), count + 1
    return (total - count) / math.sqrt(2 * count + 1)


@compiled
def _learn(shares: Array, variances: Array, count: int) -> None:
    for k in range(len(shares)):
        if not math.isnan(shares[k]):
            variances[k] += (min(shares[k] ** 2 / 2, 12 * variances[k]) - variances[k]) / count
            variances[k] = max(variances[k], _LEAST_NOISE**2)
