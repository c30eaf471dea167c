"""What is known of the points, beyond their latest values. The arrays run over the quantities of `Points`."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dense_ml.arrays import Array
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.telemetry.measurements import Measurements

# Penalties are −2 log of the odds that a row is false. A sound point is left out once in 16,000 scans.
_LEAST_PENALTY = 16.0
# The grid itself is somewhat less likely to jump than a point is to be wrong. But a point that was sound, has jumped,
# and goes on moving about its new value, is likelier to be right.
_OF_A_BELIEF = 5.0
OF_A_LASTING_JUMP = 10.0
_MOVING_NS = 3 * NS_PER_SECOND
# A point that has been bad in so many scans running stays so, until it agrees within this many deviations.
_STRIKES = 3
AGREEING_DEVIATIONS = 3.0
# A point's fixed error is a running mean over so many snapshots.
_MEAN_SNAPSHOTS = 20


@dataclass(frozen=True, eq=False)
class Meters:
    # Each point less the estimate, at the first scan after the snapshot. It cancels the point's fixed error, as the
    # anchor's readings do a PMU's. It is NaN where that scan had no sound value.
    baseline: Array
    lasting: Array  # the mean of that over the snapshots, for bad points too
    snapshots: Array  # how many that is over
    strikes: Array  # in how many scans running each has been bad
    was_contested: Array  # whether it was bad in the last scan, or was kept by a close call

    @classmethod
    def unknown(cls, count: int) -> "Meters":
        return cls(np.full(count, np.nan), np.zeros(count), np.zeros(count), np.zeros(count), np.zeros(count, bool))

    @property
    def offsets(self) -> Array:
        """What is taken off each value. One snapshot alone cannot tell a fixed error from a passing fault."""
        return np.where(np.isnan(self.baseline), self.fixed_errors, self.baseline)

    @property
    def fixed_errors(self) -> Array:
        return self.lasting * (self.snapshots > 1)

    def are_reversed(self, measured: Measurements, expected: Array) -> Array:
        """Say which have been bad for some time, and still have the wrong sign. Those need no test."""
        return (self.strikes >= _STRIKES) & measured.look_reversed(expected)

    def without_baseline(self) -> "Meters":
        return replace(self, baseline=np.full(len(self.baseline), np.nan))

    def with_baseline(self, measured: Measurements, expected: Array) -> "Meters":
        residuals = measured.values - expected
        is_usable = ~(np.isnan(residuals) | measured.is_held)
        is_sound = is_usable & (self.strikes == 0)
        counts = is_sound | (is_usable & ~measured.look_reversed(expected))
        snapshots = np.minimum(self.snapshots + counts, _MEAN_SNAPSHOTS)
        lasting = np.where(counts, self.lasting + (residuals - self.lasting) / np.maximum(snapshots, 1), self.lasting)
        return replace(self, baseline=np.where(is_sound, residuals, np.nan), lasting=lasting, snapshots=snapshots)

    def judged(self, is_bad: Array, is_contested: Array) -> "Meters":
        return replace(self, strikes=(self.strikes + 1) * is_bad, was_contested=is_bad | is_contested)

    def penalties(self, measured: Measurements, expected: Array) -> Array:
        has_jumped = self.was_contested & ~np.isnan(self.baseline) & ~measured.look_reversed(expected)
        is_moving = measured.time_ns - measured.changed_ns < _MOVING_NS
        penalties = penalty_of_a_point(measured) + OF_A_LASTING_JUMP * (has_jumped & is_moving)
        return np.where(self.strikes >= _STRIKES, AGREEING_DEVIATIONS**2, penalties)


def penalty_of_a_point(measured: Measurements) -> float:
    """Among n sound points the largest normalized residual squared is about 2 log n, so it must be beyond that."""
    return max(_LEAST_PENALTY, 2 * math.log(np.count_nonzero(~np.isnan(measured.values)) + 1) + 4)


def penalty_of_a_belief(measured: Measurements) -> float:
    return penalty_of_a_point(measured) + _OF_A_BELIEF
