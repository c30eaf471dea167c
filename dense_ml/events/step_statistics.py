"""The sums that the step detector needs for every frame, compiled. A row of readings is as `channels.py` has it."""

import math

import numpy as np

from dense_ml.anchoring.channels import difference
from dense_ml.arrays import Array
from dense_ml.compiling import compiled

FRAMES_AFTER = 3
_LEAST_CURRENT_PU = 0.05  # a smaller current's noise does not shrink with it


@compiled
def sizes(readings: Array, voltage_count: int) -> Array:
    """Return what each part's noise is a share of: 1 for a voltage, and its magnitude for a current."""
    result = np.ones(len(readings))
    for k in range(2 * voltage_count, len(readings), 2):
        result[k] = result[k + 1] = math.sqrt(readings[k] ** 2 + readings[k + 1] ** 2 + _LEAST_CURRENT_PU**2)
    return result


@compiled
def _relative_changes(rows: Array, reference: int, voltage_count: int) -> Array:
    """Return each row less the `reference` row, without the turn that its angles share, as shares of the sizes."""
    scale = sizes(rows[reference], voltage_count)
    changes = np.empty(rows.shape)
    for row in range(len(rows)):
        change = difference(rows[row], rows[reference], voltage_count)[0]
        for k in range(len(scale)):
            changes[row, k] = change[k] / scale[k]
    return changes


@compiled
def medians(rows: Array) -> Array:
    """Return each column's median over a few rows, without those that are NaN. NumPy's takes many times as long."""
    count, width = rows.shape
    # All columns are sorted at once, by the same exchanges, with what is missing last.
    ordered = np.empty((count, width))
    known = np.zeros(width, np.int64)
    for row in range(count):
        for k in range(width):
            is_known = not math.isnan(rows[row, k])
            ordered[row, k] = rows[row, k] if is_known else math.inf
            known[k] += is_known
        for place in range(row, 0, -1):
            _put_in_order(ordered[place - 1], ordered[place])
    result = np.empty(width)
    for k in range(width):
        result[k] = (ordered[(known[k] - 1) // 2, k] + ordered[known[k] // 2, k]) / 2 if known[k] else math.nan
    return result


@compiled
def _put_in_order(lower: Array, upper: Array) -> None:
    for k in range(len(lower)):
        first = lower[k]
        second = upper[k]
        lower[k] = first if first < second else second
        upper[k] = second if first < second else first


@compiled
def mean_square(change: Array, variances: Array) -> float:
    """Return χ² / n of a change, over the parts that it has. With none it is 0."""
    total = 0.0
    count = 0
    for k in range(len(change)):
        if not math.isnan(change[k]):
            total += change[k] ** 2 / variances[k]
            count += 1
    return total / max(count, 1)


@compiled
def shift_of(rows: Array, before_count: int, voltage_count: int, variances: Array) -> tuple[Array, Array, float, float]:
    """Return the fields of `steps._Shift` for some rows, of which the first `before_count` are before a change."""
    changes = _relative_changes(rows, before_count - 1, voltage_count)
    before = medians(changes[:before_count])
    for row in range(len(changes)):
        for k in range(len(before)):
            changes[row, k] -= before[k]
    step = medians(changes[-FRAMES_AFTER:])
    fall_pu = 0.0
    for k in range(0, 2 * voltage_count, 2):
        if -changes[-1, k] > fall_pu:
            fall_pu = -changes[-1, k]
    return changes, step, mean_square(step, variances) / shift_variance(before_count), fall_pu


@compiled
def shift_variance(before_count: int) -> float:
    """Return the variance of a shift, over that of one frame. The median of n frames has about 1.4 / n of it."""
    return min(1.4 / before_count, 1) + 1.4 / FRAMES_AFTER


@compiled
def update_variances(variances: Array, change: Array, count: int, least: float) -> None:
    """Add the change between two frames to the running mean, in place. An outlier counts 12 variances at most."""
    for k in range(len(change)):
        if not math.isnan(change[k]):
            variances[k] += (min(change[k] ** 2 / 2, 12 * variances[k]) - variances[k]) / count
            variances[k] = max(variances[k], least)
