"""The small steps around a frame's estimate, compiled, since NumPy's calls would take longer than the estimate."""

import math

import numpy as np

from dense_ml.arrays import Array
from dense_ml.bad_data.kernel import LARGEST_PU
from dense_ml.compiling import compiled

# What is left of a frame must fit its prior: a chi-square this many times its degrees of freedom does not.
_WORST_FIT = 5.0
# The wide prior can take in a few bad phasors as well, so with fewer kept an event may be only corruption.
_GOOD_SHARE_IN_AN_EVENT = 0.6


@compiled
def corrected(polar: Array, least: Array, ratios: Array, turns: Array, faintest: Array) -> tuple[Array, Array]:
    """The frames times their gains, in polar and in complex form, with NaN for every value that is no measurement.

    A magnitude must be `least` as it is read. It must be `faintest` only once corrected, since a wrong unit is faint.
    """
    result, phasors = np.empty(polar.shape), np.empty((len(polar), len(least)), np.complex128)
    for row in range(len(polar)):
        for k in range(len(least)):
            size, angle = polar[row, 2 * k], polar[row, 2 * k + 1]
            size = size * ratios[k] if least[k] <= size < LARGEST_PU and size * ratios[k] >= faintest[k] else math.nan
            angle = angle + turns[k] if abs(angle) < LARGEST_PU else math.nan
            result[row, 2 * k], result[row, 2 * k + 1] = size, angle
            phasors[row, k] = complex(size * math.cos(angle), size * math.sin(angle))
    return result, phasors


@compiled
def judged(
    phasors: Array,
    replaced: Array,
    flagged: Array,
    chi_square: Array,
    extreme: Array,
    outside: Array,
    pmus: int,
    fewest_good: int,
    is_tested: bool,
) -> tuple[Array, Array, Array]:
    """By frame: its status, as 0 for ok up to 3 for unreliable; its misfit; and whether it has no good voltage."""
    codes, misfits, unreferenced = (
        np.empty(len(phasors), np.int64),
        np.empty(len(phasors)),
        np.empty(len(phasors), np.bool_),
    )
    for row in range(len(phasors)):
        good, unreferenced[row] = replaced.shape[1] - replaced[row].sum(), replaced[row, :pmus].all()
        unreliable = good < fewest_good or unreferenced[row]
        if is_tested:
            unreliable |= chi_square[row] > _WORST_FIT * 2 * good + 50
            unreliable |= extreme[row] and good < _GOOD_SHARE_IN_AN_EVENT * np.sum(~np.isnan(phasors[row]))
        codes[row] = 3 if unreliable else 2 if extreme[row] or outside[row] else flagged[row].any()
        misfits[row] = chi_square[row] - 2 * good
    return codes, misfits, unreferenced
