"""Weighted least squares, which leaves out the rows that the others contradict.

A row is a measurement, or a belief such as "this load has hardly changed". With each row divided by its standard
deviation, the rows are A, the gain matrix is G = Aᵀ A, and the residuals r have the covariance Ω = I − A G⁻¹ Aᵀ.
Leaving out row i lowers the sum of squares by its normalized residual squared, rᵢ² / Ωᵢᵢ. The row whose fall is
furthest beyond its penalty goes first, and the others are then tested again.

The diagonal of Ω, and the errors of the solution, come from fitting random noise beside the measurements.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dense_ml.arrays import Array, random_stream
from dense_ml.grid.factors import Factors

_DRAWS = 48
# A row that is left out keeps this share of its weight, so that G stays regular.
_LEFT_OUT_WEIGHT = 1e-6
# The draws give Ω only roughly, so a row is a suspect from this share of its penalty on.
_SUSPECT_SHARE = 0.6
_MOST_SUSPECTS = 128
_MOST_PASSES = 6
_MOST_RETRIES = 4
# Two rows are rivals if leaving out either does about as well. This is odds of 50 to 1.
_CLOSE_CALL = 8.0


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows, to first order: `jacobian @ change` should be `residuals`, within `std`."""

    jacobian: sparse.csr_array
    residuals: Array
    std: Array
    penalty: Array | float  # −2 log of the odds that a row is false. It is infinite for one that is always kept


@dataclass(frozen=True, eq=False)
class Fit:
    """The last three arrays run over all rows."""

    change: Array
    draws: Array  # (unknowns, draws): random errors of that
    is_left_out: Array
    is_contested: Array  # whether it was left out, or kept, by a close call
    deviations: Array  # of a row that is left out: how many standard deviations it is from what the others say


def fit_rows(blocks: Sequence[Rows], is_left_out: Array) -> Fit:
    """Fit the rows, without those that are left out from the start and those that turn out to be false."""
    std = np.concatenate([each.std for each in blocks])
    penalties = np.concatenate([np.broadcast_to(each.penalty, each.std.shape) for each in blocks])
    jacobian = sparse.vstack([each.jacobian for each in blocks], format="csr")
    residuals = np.concatenate([each.residuals for each in blocks])
    weights = np.where(is_left_out, np.sqrt(_LEFT_OUT_WEIGHT), 1) / std
    system = _System(sparse.diags_array(weights) @ jacobian, weights * residuals * ~is_left_out)

    is_left_out = is_left_out.copy()
    is_contested = np.zeros(len(std), dtype=bool)
    for _ in range(_MOST_PASSES):
        shares = np.where(is_left_out, 0, system.falls() / penalties)
        suspects = np.argsort(-shares)[: min(np.count_nonzero(shares > _SUSPECT_SHARE), _MOST_SUSPECTS)]
        if not len(suspects):
            break
        chosen, contested = system.leave_out_among(suspects, penalties[suspects])
        is_left_out[chosen] = True
        is_contested[contested] = True
        if not len(chosen):
            break

    change, draws = system.solution[:, 0], system.solution[:, 1:]
    deviations = np.zeros(len(std))
    out = jacobian[is_left_out]
    variance = std[is_left_out] ** 2 + np.mean((out @ draws) ** 2, axis=1)
    deviations[is_left_out] = np.abs(residuals[is_left_out] - out @ change) / np.sqrt(variance)
    return Fit(change, draws, is_left_out, is_contested, deviations)


class _System:
    """The first column of `solution`, and of the residuals, is for the measurements. The others are for the draws."""

    def __init__(self, rows: sparse.csr_array, measured: Array) -> None:
        # The unknowns' units differ by orders of magnitude, so each is scaled to give G a diagonal of 1.
        self._scales = 1 / np.sqrt(np.bincount(rows.indices, rows.data**2, rows.shape[1]))
        self._rows = sparse.csr_array(rows @ sparse.diags_array(self._scales))
        transposed = self._rows.T.tocsr()
        # G is symmetric, and its factors are stored in the way that makes the transposed solution the quicker.
        self._solve = Factors(sparse.csc_array(transposed @ self._rows), is_positive_definite=True).solve_transposed
        sides = np.c_[measured, _noise(len(measured).bit_length())[: len(measured)]]
        self._scaled = self._solve(transposed @ sides)
        self._residuals = sides - self._rows @ self._scaled
        # Leaving rows out takes these from G⁻¹ Aᵀ: each pair is (unknowns, rows left out) and (rows left out, rows).
        self._updates: list[tuple[Array, Array]] = []

    @property
    def solution(self) -> Array:
        return self._scales[:, None] * self._scaled

    def falls(self) -> Array:
        """Return each row's normalized residual squared, roughly."""
        noise = self._residuals[:, 1:]
        return self._residuals[:, 0] ** 2 / (np.einsum("ij,ij->i", noise, noise) / _DRAWS + _LEFT_OUT_WEIGHT)

    def leave_out_among(self, suspects: Array, penalties: Array) -> tuple[Array, Array]:
        """Test these rows exactly, and leave out the false ones. Return those, and the ones in a close call."""
        # K = G⁻¹ Aᵀ, in the suspects' columns.
        gains = self._solve(self._rows[suspects].T.toarray())
        for left, right in self._updates:
            gains -= left @ right[:, suspects]
        covariance = (1 + _LEFT_OUT_WEIGHT) * np.eye(len(suspects)) - self._rows[suspects] @ gains
        chosen, contested, _ = _false_rows(self._residuals[suspects, 0], covariance, penalties)
        if chosen:
            # Without the rows F: x ← x − K_F Ω_FF⁻¹ r_F, and r ← r − Ω_F Ω_FF⁻¹ r_F.
            inverse = np.linalg.inv(covariance[np.ix_(chosen, chosen)])
            columns = -(self._rows @ gains[:, chosen])
            columns[suspects[chosen], np.arange(len(chosen))] += 1
            false_parts = inverse @ self._residuals[suspects[chosen]]
            self._scaled -= gains[:, chosen] @ false_parts
            self._residuals -= columns @ false_parts
            self._updates.append((gains[:, chosen] @ inverse, columns.T))
        return suspects[chosen], suspects[contested]


class _Choice(NamedTuple):
    chosen: list[int]  # the rows that go
    contested: list[int]  # those in a close call
    score: float  # the fall in the sum of squares, less the penalties


def _false_rows(residuals: Array, covariance: Array, penalties: Array) -> _Choice:
    """Return the best choice that is found.

    A sound row may go first because it explains two false ones at once, though those are likelier. So the choice is
    made again with each of the least likely rows kept.
    """
    best = _one_after_another(residuals, covariance, penalties)
    tried: set[int] = set()
    while len(tried) < _MOST_RETRIES and (untried := [row for row in best.chosen if row not in tried]):
        row = max(untried, key=penalties.__getitem__)
        tried.add(row)
        with_row_kept = np.where(np.arange(len(penalties)) == row, np.inf, penalties)
        other = _one_after_another(residuals, covariance, with_row_kept)
        if other.score > best.score + _CLOSE_CALL:
            best = other
            penalties = with_row_kept
    return best


def _one_after_another(residuals: Array, covariance: Array, penalties: Array) -> _Choice:
    residuals = residuals.copy()
    covariance = covariance.copy()
    chosen: list[int] = []
    contested: set[int] = set()
    total = 0.0
    while True:
        scores = residuals**2 / np.maximum(covariance.diagonal(), _LEFT_OUT_WEIGHT) - penalties
        scores[chosen] = -np.inf
        if scores[worst := int(scores.argmax())] <= 0:
            return _Choice(chosen, sorted(contested), total)
        rivals = np.flatnonzero(scores > max(scores[worst] - _CLOSE_CALL, 0))
        shares = covariance[worst] / max(covariance[worst, worst], _LEFT_OUT_WEIGHT)
        residuals -= shares * residuals[worst]
        covariance -= np.outer(shares, covariance[worst])
        # A rival is one that is no longer suspect now. One that still is has a fault of its own.
        rivals = rivals[residuals[rivals] ** 2 < penalties[rivals] * covariance.diagonal()[rivals]]
        if others := set(rivals.tolist()) - {worst}:
            contested |= {worst, *others}
        chosen.append(worst)
        total += scores[worst]


@lru_cache(2)
def _noise(bits: int) -> Array:
    """Return draws with a variance of 1, for up to 2^bits rows. They are the same each time, and so are the results."""
    return random_stream(0, "telemetry").choice(np.array([-1, 1], np.int8), (2**bits, _DRAWS))
