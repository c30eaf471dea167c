"""The linear conditional mean: states and phasors taken as jointly Gaussian."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from dense_ml.arrays import Array, blocks, compact, rectangular, times
from dense_ml.compiling import compiled
from dense_ml.dataset.data import Split
from dense_ml.models.reference import AngleReference
from dense_ml.pmu.noise import noise_moments
from dense_ml.settings import NoiseSettings

# No instrument is exact at zero, and a phasor that is always zero would otherwise have no variance at all.
_NOISE_FLOOR_PU = 1e-4
# Room for a common turn, so that an error in a frame's reference moves its estimates with it and flags nothing.
TURN_RAD = 0.05
_FRAMES_AT_ONCE = 2000


def diagonal_blocks(matrix: Array) -> Array:
    """The xx, xy and yy entries (phasors, 3) of a symmetric matrix over rectangular parts."""
    return np.stack([np.diag(matrix)[0::2], np.diag(matrix, 1)[0::2], np.diag(matrix)[1::2]], axis=1)


def noise_blocks(phasors: Array, magnitude_variance: Array, angle_variance: Array) -> Array:
    """The xx, xy and yy (phasors, 3) of the noise on these complex frames, on average."""
    xx, xy, yy = (
        np.mean(a * b, axis=0) for a, b in itertools.combinations_with_replacement((phasors.real, phasors.imag), 2)
    )
    along_x, along_y = magnitude_variance * xx + angle_variance * yy, magnitude_variance * yy + angle_variance * xx
    return np.c_[along_x + _NOISE_FLOOR_PU**2, (magnitude_variance - angle_variance) * xy, along_y + _NOISE_FLOOR_PU**2]


@dataclass(frozen=True, eq=False)
class LinearModel:
    """Features are rectangular phasors in the frame's own reference; states are magnitudes, then angles."""

    feature_mean: Array
    precision: Array  # (features, features): the inverse covariance of noisy features
    noise_variance: Array  # (phasors,): of each rectangular part, at the phasor's usual size
    covariance_blocks: Array  # (phasors, 3): each phasor's own xx, xy and yy, noise included
    state_mean: Array
    state_spread: Array  # standard deviations with no measurement at all
    gain: Array  # (features, states)

    @classmethod
    def fit(
        cls,
        split: Split,
        reference: AngleReference,
        noise: NoiseSettings,
        widen: float = 1.0,
        spread: Array | None = None,
    ) -> "LinearModel":
        """Fit to noise-free frames and add the noise's covariance exactly, which needs far fewer frames.

        `widen` multiplies the variance of the operating conditions. `spread` is a dataset's `error_spread`.
        """
        bias, (magnitude_variance, angle_variance) = noise_moments(noise, spread)
        features, states = reference.pair(split.true * (1 + bias[0]) * np.exp(1j * bias[1]), split.states)
        phasors = features.view(np.complex128)
        feature_mean, state_mean = features.mean(axis=0), states.mean(axis=0, dtype=np.float64)
        centred = features - feature_mean
        covariance = widen / len(split) * (centred.T @ centred)
        cross, squares = np.zeros((len(feature_mean), len(state_mean))), np.zeros(len(state_mean))
        for rows in np.array_split(np.arange(len(split)), 1 + len(split) // _FRAMES_AT_ONCE):
            apart = states[rows] - state_mean
            cross += widen / len(split) * centred[rows].T @ apart
            squares += np.einsum("ij,ij->j", apart, apart)

        xx, xy, yy = noise_blocks(phasors, magnitude_variance, angle_variance).T
        real, imaginary = np.arange(0, len(feature_mean), 2), np.arange(1, len(feature_mean), 2)
        covariance[real, real] += xx
        covariance[imaginary, imaginary] += yy
        covariance[real, imaginary] += xy
        covariance[imaginary, real] += xy
        own_blocks = diagonal_blocks(covariance)

        turn = TURN_RAD * rectangular(1j * phasors.mean(axis=0))
        covariance += np.outer(turn, turn)
        cross[:, len(state_mean) // 2 :] += TURN_RAD * turn[:, None]

        lower = np.tril(linalg.lapack.dpotri(linalg.cholesky(covariance, lower=True), lower=True)[0])
        precision = np.ascontiguousarray(lower + np.tril(lower, -1).T)
        return cls(
            feature_mean=feature_mean,
            precision=precision,
            noise_variance=(xx + yy) / 2,
            covariance_blocks=own_blocks,
            state_mean=state_mean,
            state_spread=np.sqrt(squares / len(split)),
            gain=precision @ cross,
        )

    def widened(self, directions: Array) -> "LinearModel":
        """With more variance in its features, along complex `directions` (any, phasors). It predicts as before."""
        if not len(directions):
            return self
        rows = rectangular(directions)
        pulls = rows @ self.precision
        precision = self.precision - pulls.T @ linalg.solve(np.eye(len(rows)) + pulls @ rows.T, pulls, assume_a="pos")
        wider = self.covariance_blocks + diagonal_blocks(rows.T @ rows)
        return replace(self, precision=np.ascontiguousarray(precision + precision.T) / 2, covariance_blocks=wider)

    @cached_property
    def compact_gain(self) -> Array:
        return compact(self.gain)

    @cached_property
    def compact_precision(self) -> Array:
        return compact(self.precision)

    def keep_steps(self, steps: Array, by_row: Array, by_column: Array) -> None:
        """Its gain as it was stored, in sixteen bits. One frame's time is that of reading it from memory."""
        vars(self)["_steps"] = steps, by_row, by_column

    def predict(self, features: Array) -> Array:
        if features.shape[:-1] == (1,) and (stored := vars(self).get("_steps")):
            return self.state_mean + _through_steps((features - self.feature_mean).ravel(), *stored)
        return self.state_mean + times(features - self.feature_mean, self.compact_gain)

    def mean_misses(self, features: Array, states: Array) -> Array:
        """Its absolute error on these frames, by state."""
        sums = (np.abs(states[rows] - self.predict(features[rows])).sum(axis=0) for rows in blocks(states))
        return np.sum(list(sums), axis=0) / len(states)

    @property
    def phasor_variance(self) -> Array:
        """Of each phasor's rectangular parts, on average."""
        return self.covariance_blocks[:, 0::2].mean(axis=1)

    @property
    def feature_scale(self) -> Array:
        """Both rectangular parts of a phasor share one, so that neither's noise is blown up."""
        return np.repeat(np.sqrt(self.phasor_variance), 2)

    def typical_size(self) -> Array:
        """Each phasor's root mean square in pu."""
        return np.sqrt(np.abs(self.feature_mean.view(np.complex128)) ** 2 + 2 * self.phasor_variance)


@compiled
def _through_steps(deviations: Array, steps: Array, by_row: Array, by_column: Array) -> Array:
    total = np.zeros((1, steps.shape[1]), np.float32)
    for row in range(0, len(steps), 2):
        x, y = np.float32(deviations[row] * by_row[row]), np.float32(deviations[row + 1] * by_row[row + 1])
        for column in range(steps.shape[1]):
            total[0, column] += x * np.float32(steps[row, column]) + y * np.float32(steps[row + 1, column])
    return total * by_column
