"""The conditional test's inner loops, compiled, because a frame takes dozens of small dependent steps.

With precision matrix P and deviation d from the mean, phasor i's residual against what all others predict for it has
the Wald statistic r' B^-1 r, where r = (P d)_i and B is P's diagonal 2x2 block. Leaving a phasor out is two steps of
Gaussian elimination on P.

The code is plain loops, which Numba compiles several times faster than array expressions.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from dense_ml.arrays import Array
from dense_ml.bad_data.elimination import RANK, SMALLEST_PIVOT, Elimination, leave_out, restart, take_back
from dense_ml.compiling import compiled
from dense_ml.inner_loops import add_rows, dot, wrapped

# Beyond this a value is a historian's code for "no data", such as -9999 or 1e30, and not a measurement.
LARGEST_PU = 9e3

_PASSES = 6
_SETTLED_RAD = 2e-4
_WILD, _WILD_IN_SINGLE_PRECISION = 1e12, 1e7  # chi-squares
# Until a frame has been cleaned, a wild reading must not claim a wild noise for itself and its neighbours.
_FIRST_PASS_NOISE_CAP = 16.0
# With more than this share rejected, bad phasors may have outvoted good ones, so a second start is tried.
_CROWDED_SHARE = 0.25
_OUTSIDE_USUAL_RANGE = 6.0


class Prior(NamedTuple):
    mean: Array  # complex (phasors,)
    precision: Array  # (2 * phasors, 2 * phasors)
    covariance_blocks: Array  # (phasors, 3): each phasor's own xx, xy and yy
    noise_variance: Array  # (phasors,)
    noise_shares: Array  # (phasors, phasors): a row has one phasor's noise, as a share of each residual's variance
    log_determinant: float  # of the covariance


class Account(NamedTuple):
    """A prior, and the room in which one thread explains frames under it."""

    prior: Prior
    elimination: Elimination


class Rules(NamedTuple):
    usual_rad: Array  # (PMUs,)
    spread_rad: Array  # (PMUs,)
    noise_per_square: Array  # each phasor's noise variance over its squared size
    threshold: float
    rejection_cost: Array  # (phasors,): -2 log of the density of a bad reading
    event_margin: float
    fewest_good: int
    may_give_up: bool


class Explanation(NamedTuple):
    repaired: Array  # complex (phasors,), in the frame's own reference
    reference_rad: float
    out: Array  # the phasors that were missing or rejected
    rejected: int
    chi_square: float  # of the phasors kept
    largest_statistic: float  # among the phasors kept
    cost: float  # -2 log likelihood


@compiled
def _wald(x: float, y: float, xx: float, xy: float, yy: float) -> float:
    return (yy * x * x - 2 * xy * x * y + xx * y * y) / max(xx * yy - xy * xy, 1e-300)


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
            turns[count], spreads[count] = wrapped(cmath.phase(phasors[k]) - rules.usual_rad[k]), rules.spread_rad[k]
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
        if abs(wrapped(turns[k] - median)) <= 6 * spreads[k] + 0.01:
            total, near = total + wrapped(turns[k] - median), near + 1
    return median + total / max(near, 1)


@compiled
def _noise_inflation(phasors: Array, prior: Prior, rules: Rules, cap: float, excess: Array, total: Array) -> Array:
    """Noise grows with a phasor's size, so residuals are wider under heavy flows than the prior's average says.

    `excess` and its weighted `total` carry over from the frame's last call, so only what has changed is read again.
    """
    changed = np.empty(len(phasors), np.int64)
    changes = np.empty(len(phasors))
    count = 0
    for k in range(len(phasors)):
        size = phasors[k].real ** 2 + phasors[k].imag ** 2
        own = min(rules.noise_per_square[k] * size / prior.noise_variance[k], cap) - 1
        if abs(own - excess[k]) > 1e-12:
            changed[count] = k
            changes[count] = own - excess[k]
            count += 1
            excess[k] = own
    add_rows(total, prior.noise_shares, changed[:count], changes)
    inflation = np.empty(len(phasors))
    for k in range(len(phasors)):
        inflation[k] = 1 + max(total[k], 0.0)
    return inflation


@compiled
def _times_symmetric(matrix: Array, vector: Array) -> Array:
    """Reading the matrix is what takes the time, so only its lower half is read, and four rows at once."""
    result, whole = np.zeros(len(vector)), len(vector) - len(vector) % 4
    for row in range(0, whole, 4):
        first, second, third, fourth = matrix[row], matrix[row + 1], matrix[row + 2], matrix[row + 3]
        a, b, c, d = vector[row], vector[row + 1], vector[row + 2], vector[row + 3]
        w = x = y = z = 0.0
        for k in range(row):
            p, q, r, s, value = first[k], second[k], third[k], fourth[k], vector[k]
            w, x, y, z = w + p * value, x + q * value, y + r * value, z + s * value
            result[k] += a * p + b * q + c * r + d * s
        result[row], result[row + 1], result[row + 2], result[row + 3] = w, x, y, z
        for k in range(row, row + 4):
            result[k] += a * first[k] + b * second[k] + c * third[k] + d * fourth[k]
    for row in range(whole, len(vector)):
        result[row] = dot(matrix[row], vector)
        _subtract(result[:whole], -vector[row], matrix[row])
    return result


@compiled
def _worst(residual: Array, blocks: Array, out: Array, inflation: Array) -> tuple[int, float]:
    phasor, largest = 0, 0.0
    for k in range(len(out)):
        wald = _wald(residual[2 * k], residual[2 * k + 1], blocks[0, k], blocks[1, k], blocks[2, k]) / inflation[k]
        if wald > largest and not out[k]:
            phasor, largest = k, wald
    return phasor, largest


@compiled
def _reject(
    deviation: Array, out: Array, inflation: Array, account: Account, rules: Rules
) -> tuple[Array, float, float]:
    """To the phasors that are `out`, and eliminated already, add the worst of the others until none fails.

    Returns L^-1 (P d) for the parts left out, the chi-square of the rest, and their largest statistic.
    """
    state, precision = account.elimination, account.prior.precision
    residual, steps, rank = _times_symmetric(precision, deviation), np.empty(len(deviation)), 0
    chi_square = dot(residual, deviation)
    while True:
        for row in range(rank, state.counts[RANK]):
            steps[row] = residual[state.parts[row]] * state.roots[row, row]
            _subtract(residual, steps[row], state.rows[row])
            chi_square -= steps[row] ** 2
        rank = state.counts[RANK]
        phasor, largest = _worst(residual, state.blocks, out, inflation)
        if largest <= rules.threshold or len(out) - rank // 2 < rules.fewest_good:
            return steps[:rank], chi_square, largest
        out[phasor] = True
        leave_out(state, precision, phasor)


@compiled
def _predictions(roots: Array, steps: Array) -> tuple[Array, Array]:
    """How far the parts left out are from what the others predict; and by phasor, that prediction's xx, xy and yy."""
    misses, squares, products = np.zeros(len(steps)), np.zeros(len(steps)), np.zeros(len(steps) // 2)
    for row in range(len(steps)):
        root, step = roots[row], steps[row]
        for k in range(row + 1):
            misses[k] += step * root[k]
            squares[k] += root[k] * root[k]
        for k in range((row + 1) // 2):
            products[k] += root[2 * k] * root[2 * k + 1]
    covariances = np.empty((len(products), 3))
    for k in range(len(products)):
        covariances[k, 0], covariances[k, 1], covariances[k, 2] = squares[2 * k], products[k], squares[2 * k + 1]
    return misses, covariances


@compiled
def _cost_before_fit(out: Array, missing: Array, account: Account, rules: Rules) -> float:
    """All but the chi-square. A phasor that is yet to be taken back counts at the most that this could save."""
    (prior, state), cost = account, account.prior.log_determinant
    for slot in range(0, state.counts[RANK], 2):
        x, y, precision = state.parts[slot], state.parts[slot + 1], prior.precision
        cost -= 2 * (math.log(state.roots[slot, slot]) + math.log(state.roots[slot + 1, slot + 1]))
        if not out[x // 2]:
            cost -= math.log(1.0 * precision[x, x] * precision[y, y] - 1.0 * precision[x, y] * precision[x, y])
        elif not missing[x // 2]:
            cost += rules.rejection_cost[x // 2]
    return cost


@compiled
def _explain(
    phasors: Array, missing: Array, start: Array, reference: float, account: Account, rules: Rules, to_beat: float
) -> Explanation:
    """Explain one frame under one prior, beginning with the phasors in `start` left out.

    Once it has no hope of a cost under `to_beat`, it is left unfinished, with an infinite one.
    """
    prior, state = account
    count, out, repaired, deviation = len(phasors), start.copy(), phasors.copy(), np.empty(2 * len(phasors))
    restart(state, prior.precision)
    for k in range(count):
        if out[k]:
            repaired[k] = prior.mean[k]
            leave_out(state, prior.precision, k)
    excess, total = np.zeros(count), np.zeros(count)
    inflation, left_out = _noise_inflation(repaired, prior, rules, _FIRST_PASS_NOISE_CAP, excess, total), 0
    for attempt in range(_PASSES):
        for slot in range(state.counts[RANK] - 2, -1, -2):
            if not out[state.parts[slot] // 2]:
                take_back(state, slot)
        turn = cmath.exp(-1j * reference)
        for k in range(count):
            repaired[k] = prior.mean[k] if out[k] else phasors[k] * turn
            deviation[2 * k], deviation[2 * k + 1] = (
                (repaired[k] - prior.mean[k]).real,
                (repaired[k] - prior.mean[k]).imag,
            )
        steps, chi_square, largest = _reject(deviation, out, inflation, account, rules)
        misses, covariances = _predictions(state.roots, steps)
        # A wild value costs the arithmetic its precision, so a pass that it took part in is not the last.
        settled = dot(steps, steps) < (_WILD if state.rows.itemsize == 8 else _WILD_IN_SINGLE_PRECISION)
        for k in range(0, len(steps), 2):
            repaired[state.parts[k] // 2] -= complex(misses[k], misses[k + 1])
        if attempt == 0 or len(steps) != left_out:
            inflation, left_out = _noise_inflation(repaired, prior, rules, math.inf, excess, total), len(steps)
        # A phasor can be rejected only because its neighbours were bad. With them gone it gets a second hearing.
        for k in range(len(covariances) if attempt < _PASSES - 1 else 0):
            phasor = state.parts[2 * k] // 2
            miss = phasors[phasor] * turn - repaired[phasor]
            wald = _wald(miss.real, miss.imag, covariances[k, 0], covariances[k, 1], covariances[k, 2])
            if not missing[phasor] and wald / inflation[phasor] < 0.9 * rules.threshold:
                out[phasor], settled = False, False
        may_give_up = rules.may_give_up and len(covariances) <= _CROWDED_SHARE * count
        if may_give_up and _cost_before_fit(out, missing, account, rules) > to_beat:
            return Explanation(repaired, reference, out, 0, chi_square, largest, math.inf)
        shift = 0.0
        for k in range(len(rules.usual_rad)):
            shift += wrapped(cmath.phase(repaired[k]) - rules.usual_rad[k]) / len(rules.usual_rad)
        reference += shift
        if settled and abs(shift) < _SETTLED_RAD:
            break
    rejected, mean_inflation, turn = 0, 0.0, cmath.exp(-1j * shift)
    for k in range(count):
        repaired[k] *= turn
        mean_inflation += inflation[k] / count
        rejected += out[k] and not missing[k]
    chi_square /= mean_inflation
    cost = _cost_before_fit(out, missing, account, rules) + chi_square
    return Explanation(repaired, reference, out, rejected, chi_square, largest, cost)


@compiled
def _best_explanation(
    phasors: Array, missing: Array, reference: float, account: Account, rules: Rules, to_beat: float
) -> Explanation:
    first, prior = _explain(phasors, missing, missing, reference, account, rules, to_beat), account.prior
    if first.rejected <= _CROWDED_SHARE * len(phasors):
        return first
    start, turn, blocks = missing.copy(), cmath.exp(-1j * reference), prior.covariance_blocks
    for k in range(len(phasors)):
        miss = phasors[k] * turn - prior.mean[k]
        start[k] |= _wald(miss.real, miss.imag, blocks[k, 0], blocks[k, 1], blocks[k, 2]) > _OUTSIDE_USUAL_RANGE
    second = _explain(phasors, missing, start, reference, account, rules, to_beat)
    return second if second.cost < first.cost else first


@compiled
def screen(frames: Array, ordinary: Account, wide: Account, rules: Rules) -> tuple[Array, Array, Array]:
    """Explain every frame under whichever prior does it better. NaN is a missing phasor.

    Returns the repaired frames, the phasors left out, and (5, frames): the reference, the chi-square, the largest
    statistic, the cost, and 1 where the wide prior won.
    """
    repaired = np.empty(frames.shape, np.complex128)
    out = np.empty(frames.shape, np.bool_)
    figures = np.zeros((5, len(frames)))
    for row in range(len(frames)):
        frame = repaired[row]
        missing = out[row]
        for k in range(len(frame)):
            missing[k] = cmath.isnan(frames[row, k])
            frame[k] = 0 if missing[k] else frames[row, k]
        reference = first_reference(frame, missing, rules)
        best = _best_explanation(frame, missing, reference, ordinary, rules, math.inf)
        cost = best.cost
        freedom = 2.0 * len(best.out)
        doubtful = best.rejected > 0 or best.chi_square > freedom + 2 * math.sqrt(2 * freedom)
        if doubtful and rules.event_margin < math.inf:
            # Starting from a reference that has settled saves a pass. After many rejections it may be wrong.
            reference = best.reference_rad if best.rejected <= _CROWDED_SHARE * len(best.out) else reference
            other = _best_explanation(frame, missing, reference, wide, rules, cost - rules.event_margin)
            if other.cost + rules.event_margin < cost:
                best = other
                cost = other.cost + rules.event_margin
                figures[4, row] = 1
        for k in range(len(best.out)):
            repaired[row, k] = best.repaired[k]
            out[row, k] = best.out[k]
        figures[0, row] = best.reference_rad
        figures[1, row] = best.chi_square
        figures[2, row] = best.largest_statistic
        figures[3, row] = cost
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
                shared = dot(factor[k, :earlier], factor[earlier, :earlier])
                factor[k, earlier] = (precision[parts[k], parts[earlier]] - shared) / factor[earlier, earlier]
                _subtract(solved[k], factor[k, earlier], solved[earlier])
            pivot = precision[parts[k], parts[k]] - dot(factor[k, :k], factor[k, :k])
            factor[k, k] = math.sqrt(max(pivot, SMALLEST_PIVOT))
            for state in range(gain.shape[1]):
                solved[k, state] /= factor[k, k]
                variance[row, state] += solved[k, state] ** 2
    return variance
