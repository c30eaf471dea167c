"""The conditional test's inner loops, compiled, because a frame takes dozens of small dependent steps.

With precision matrix P and deviation d from the mean, phasor i's residual against what all others predict for it has
the Wald statistic r' B^-1 r, where r = (P d)_i and B is P's diagonal 2x2 block. Leaving a phasor out is two steps of
Gaussian elimination on P, kept as low-rank rows so that P is never copied.

The code is plain loops, which Numba compiles several times faster than array expressions.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from dense_ml.arrays import Array
from dense_ml.compiling import compiled

_PASSES = 6
_SETTLED_RAD = 2e-4
# Until a frame has been cleaned, a wild reading must not claim a wild noise for itself and its neighbours.
_FIRST_PASS_NOISE_CAP = 16.0
# Rounding can take a pivot to zero when nearly every phasor is out.
_SMALLEST_PIVOT = 1e-9
# With more than this share rejected, bad phasors may have outvoted good ones, so a second start is tried.
_CROWDED_SHARE = 0.25
_OUTSIDE_USUAL_RANGE = 6.0


class Prior(NamedTuple):
    mean: Array  # complex (phasors,)
    precision: Array  # (2 * phasors, 2 * phasors)
    covariance_blocks: Array  # (phasors, 3): each phasor's own xx, xy and yy
    noise_variance: Array  # (phasors,)
    noise_shares: Array  # (phasors, phasors): how much of each residual's variance is each phasor's noise
    log_determinant: float  # of the covariance


class Rules(NamedTuple):
    usual_rad: Array  # (PMUs,)
    spread_rad: Array  # (PMUs,)
    noise_per_square: Array  # each phasor's noise variance over its squared size
    threshold: float
    rejection_cost: Array  # (phasors,): -2 log of the density of a bad reading
    event_margin: float
    fewest_good: int


class Explanation(NamedTuple):
    repaired: Array  # complex (phasors,), in the frame's own reference
    reference_rad: float
    out: Array  # the phasors that were missing or rejected
    rejected: int
    chi_square: float  # of the phasors kept
    largest_statistic: float  # among the phasors kept
    cost: float  # -2 log likelihood


@compiled
def _wrap(angle: float) -> float:
    return (angle + math.pi) % (2 * math.pi) - math.pi


@compiled
def _wald(x: float, y: float, xx: float, xy: float, yy: float) -> float:
    return (yy * x * x - 2 * xy * x * y + xx * y * y) / max(xx * yy - xy * xy, 1e-300)


@compiled
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for k in range(len(left)):
        total += left[k] * right[k]
    return total


@compiled
def _subtract(target: Array, weight: float, row: Array) -> None:
    for k in range(len(target)):
        target[k] -= weight * row[k]


@compiled
def first_reference(phasors: Array, missing: Array, rules: Rules) -> float:
    """The mean of the voltage angles' turns, without those that are far from their circular median."""
    turns, spreads, count = np.empty(len(rules.usual_rad)), np.empty(len(rules.usual_rad)), 0
    for k in range(len(turns)):
        if not missing[k]:
            turns[count], spreads[count] = _wrap(cmath.phase(phasors[k]) - rules.usual_rad[k]), rules.spread_rad[k]
            count += 1
    median, least = 0.0, math.inf
    for k in range(count):
        distance = 0.0
        for other in range(count):
            distance += math.pi - abs(math.pi - abs(turns[other] - turns[k]))
        if distance < least - 1e-9:
            median, least = turns[k], distance
    total, near = 0.0, 0
    for k in range(count):
        if abs(_wrap(turns[k] - median)) <= 6 * spreads[k] + 0.01:
            total, near = total + _wrap(turns[k] - median), near + 1
    return median + total / max(near, 1)


@compiled
def _noise_inflation(phasors: Array, prior: Prior, rules: Rules, cap: float) -> Array:
    """Noise grows with a phasor's size, so residuals are wider under heavy flows than the prior's average says."""
    excess, inflation = np.empty(len(phasors)), np.empty(len(phasors))
    for k in range(len(phasors)):
        excess[k] = (
            min(
                rules.noise_per_square[k] * (phasors[k].real ** 2 + phasors[k].imag ** 2) / prior.noise_variance[k], cap
            )
            - 1
        )
    for k in range(len(phasors)):
        inflation[k] = 1 + max(_dot(prior.noise_shares[k], excess), 0.0)
    return inflation


@compiled
def _reject(
    deviation: Array, out: Array, inflation: Array, prior: Prior, rules: Rules
) -> tuple[Array, Array, Array, float, float]:
    """Leave out the phasors in `out`, then add the worst of the others to it until none fails.

    Returns the parts left out in order, the Cholesky factor L of P among them, L^-1 (P d) for them, the chi-square
    of the rest, and their largest statistic.
    """
    count, precision = len(out), prior.precision
    residual, blocks = np.empty(2 * count), np.empty((count, 3))
    for k in range(2 * count):
        # P is symmetric, and reading it is what takes the time, so only its lower half is read.
        residual[k] = _dot(precision[k, : k + 1], deviation)
        _subtract(residual[:k], -deviation[k], precision[k])
    for k in range(count):
        blocks[k, 0], blocks[k, 1] = precision[2 * k, 2 * k], precision[2 * k, 2 * k + 1]
        blocks[k, 2] = precision[2 * k + 1, 2 * k + 1]
    chi_square = _dot(residual, deviation)
    rows, steps, parts = np.empty((2 * count, 2 * count)), np.empty(2 * count), np.empty(2 * count, np.int64)
    rank, given, largest = 0, 0, 0.0
    while True:
        while given < count and not out[given]:
            given += 1
        phasor, given = given, given + 1
        if phasor >= count:
            largest = 0.0
            for k in range(count):
                if not out[k]:
                    wald = _wald(residual[2 * k], residual[2 * k + 1], blocks[k, 0], blocks[k, 1], blocks[k, 2])
                    if wald / inflation[k] > largest:
                        phasor, largest = k, wald / inflation[k]
            if largest <= rules.threshold or count - rank // 2 < rules.fewest_good:
                break
            out[phasor] = True
        for part in range(2 * phasor, 2 * phasor + 2):
            row = rows[rank]
            for k in range(2 * count):
                row[k] = precision[part, k]
            for earlier in range(rank):
                _subtract(row, rows[earlier, part], rows[earlier])
            row[part] = max(row[part], _SMALLEST_PIVOT)
            scale = 1 / math.sqrt(row[part])
            for k in range(count):
                x, y = row[2 * k] * scale, row[2 * k + 1] * scale
                row[2 * k], row[2 * k + 1] = x, y
                blocks[k, 0] -= x * x
                blocks[k, 1] -= x * y
                blocks[k, 2] -= y * y
            steps[rank], parts[rank] = residual[part] * scale, part
            _subtract(residual, steps[rank], row)
            chi_square -= steps[rank] ** 2
            rank += 1
    factor = np.zeros((rank, rank))
    for k in range(rank):
        for earlier in range(k + 1):
            factor[k, earlier] = rows[earlier, parts[k]]
    return parts[:rank], factor, steps[:rank], chi_square, largest


@compiled
def _inverse_transposed(factor: Array) -> Array:
    """L^-T of a lower triangular L. The dot product of two of its rows is an entry of (L L')^-1."""
    inverse = np.zeros(factor.shape)
    for column in range(len(factor)):
        row = inverse[column]
        for k in range(column, len(factor)):
            row[k] = ((k == column) - _dot(factor[k, column:k], row[column:k])) / factor[k, k]
    return inverse


@compiled
def _explain(phasors: Array, missing: Array, start: Array, reference: float, prior: Prior, rules: Rules) -> Explanation:
    """Explain one frame under one prior, beginning with the phasors in `start` left out."""
    count, out, repaired, deviation = len(phasors), start.copy(), phasors.copy(), np.empty(2 * len(phasors))
    for k in range(count):
        if out[k]:
            repaired[k] = prior.mean[k]
    inflation, left_out = _noise_inflation(repaired, prior, rules, _FIRST_PASS_NOISE_CAP), 0
    for attempt in range(_PASSES):
        turn = cmath.exp(-1j * reference)
        for k in range(count):
            repaired[k] = prior.mean[k] if out[k] else phasors[k] * turn
            deviation[2 * k], deviation[2 * k + 1] = (
                (repaired[k] - prior.mean[k]).real,
                (repaired[k] - prior.mean[k]).imag,
            )
        parts, factor, steps, chi_square, largest = _reject(deviation, out, inflation, prior, rules)
        inverse = _inverse_transposed(factor)
        # A wild value costs the arithmetic its precision, so a pass that it took part in is not the last.
        settled = _dot(steps, steps) < 1e12
        for k in range(0, len(parts), 2):
            repaired[parts[k] // 2] -= complex(_dot(inverse[k], steps), _dot(inverse[k + 1], steps))
        if attempt == 0 or len(parts) != left_out:
            inflation, left_out = _noise_inflation(repaired, prior, rules, math.inf), len(parts)
        # A phasor can be rejected only because its neighbours were bad. With them gone it gets a second hearing.
        for k in range(0, len(parts) if attempt < _PASSES - 1 else 0, 2):
            phasor, x, y = parts[k] // 2, inverse[k], inverse[k + 1]
            miss = phasors[phasor] * turn - repaired[phasor]
            wald = _wald(miss.real, miss.imag, _dot(x, x), _dot(x, y), _dot(y, y))
            if not missing[phasor] and wald / inflation[phasor] < 0.9 * rules.threshold:
                out[phasor], settled = False, False
        shift = 0.0
        for k in range(len(rules.usual_rad)):
            shift += _wrap(cmath.phase(repaired[k]) - rules.usual_rad[k]) / len(rules.usual_rad)
        reference += shift
        if settled and abs(shift) < _SETTLED_RAD:
            break
    cost, rejected, mean_inflation, turn = prior.log_determinant, 0, 0.0, cmath.exp(-1j * shift)
    for k in range(len(parts)):
        cost += 2 * math.log(factor[k, k])
    for k in range(count):
        repaired[k] *= turn
        mean_inflation += inflation[k] / count
        if out[k] and not missing[k]:
            cost, rejected = cost + rules.rejection_cost[k], rejected + 1
    chi_square /= mean_inflation
    return Explanation(repaired, reference, out, rejected, chi_square, largest, cost + chi_square)


@compiled
def _best_explanation(phasors: Array, missing: Array, reference: float, prior: Prior, rules: Rules) -> Explanation:
    first = _explain(phasors, missing, missing, reference, prior, rules)
    if first.rejected <= _CROWDED_SHARE * len(phasors):
        return first
    start, turn, blocks = missing.copy(), cmath.exp(-1j * reference), prior.covariance_blocks
    for k in range(len(phasors)):
        miss = phasors[k] * turn - prior.mean[k]
        start[k] |= _wald(miss.real, miss.imag, blocks[k, 0], blocks[k, 1], blocks[k, 2]) > _OUTSIDE_USUAL_RANGE
    second = _explain(phasors, missing, start, reference, prior, rules)
    return second if second.cost < first.cost else first


@compiled
def screen(frames: Array, missing: Array, ordinary: Prior, wide: Prior, rules: Rules) -> tuple[Array, Array, Array]:
    """Explain every frame under whichever prior does it better.

    Returns the repaired frames, the phasors left out, and (frames, 5): the reference, the chi-square, the largest
    statistic, the cost, and 1 where the wide prior won.
    """
    repaired, out, figures = frames.copy(), missing.copy(), np.zeros((len(frames), 5))
    for row in range(len(frames)):
        reference = first_reference(frames[row], missing[row], rules)
        best = _best_explanation(frames[row], missing[row], reference, ordinary, rules)
        cost, freedom = best.cost, 2.0 * len(best.out)
        doubtful = best.rejected > 0 or best.chi_square > freedom + 2 * math.sqrt(2 * freedom)
        if doubtful and rules.event_margin < math.inf:
            # Starting from a reference that has settled saves a pass. After many rejections it may be wrong.
            reference = best.reference_rad if best.rejected <= _CROWDED_SHARE * len(best.out) else reference
            other = _best_explanation(frames[row], missing[row], reference, wide, rules)
            if other.cost + rules.event_margin < cost:
                best, cost, figures[row, 4] = other, other.cost + rules.event_margin, 1
        for k in range(len(best.out)):
            repaired[row, k], out[row, k] = best.repaired[k], best.out[k]
        figures[row, 0], figures[row, 1], figures[row, 2] = best.reference_rad, best.chi_square, best.largest_statistic
        figures[row, 3] = cost
    return repaired, out, figures


@compiled
def added_variance(out: Array, precision: Array, gain: Array) -> Array:
    """How much the states' variances (frames, states) grow for want of the phasors that are `out`."""
    variance, parts = np.zeros((len(out), gain.shape[1])), np.empty(len(precision), np.int64)
    for row in range(len(out)):
        rank = 0
        for part in range(len(precision)):
            if out[row, part // 2]:
                parts[rank], rank = part, rank + 1
        # With L L' = P among the lost parts, the growth is the column sums of squares of L^-1 gain.
        factor, solved = np.zeros((rank, rank)), np.zeros((rank, gain.shape[1]))
        for k in range(rank):
            _subtract(solved[k], -1.0, gain[parts[k]])
            for earlier in range(k):
                shared = _dot(factor[k, :earlier], factor[earlier, :earlier])
                factor[k, earlier] = (precision[parts[k], parts[earlier]] - shared) / factor[earlier, earlier]
                _subtract(solved[k], factor[k, earlier], solved[earlier])
            pivot = precision[parts[k], parts[k]] - _dot(factor[k, :k], factor[k, :k])
            factor[k, k] = math.sqrt(max(pivot, _SMALLEST_PIVOT))
            for state in range(gain.shape[1]):
                solved[k, state] /= factor[k, k]
                variance[row, state] += solved[k, state] ** 2
    return variance
