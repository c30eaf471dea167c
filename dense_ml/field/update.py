"""The ensemble Kalman update: the one way in which measured states move scenarios.

Each scenario has an assumed error at every bus, and snapshots show real ones at some. A scenario is moved along the
covariance of the assumed errors until it has an error like the real ones. What snapshots do not show stays uncertain.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dense_ml.arrays import Array

_BLENDED = 8
_MOST_PATTERNS = 128
# Where the real errors are larger than the assumed ones allow, those grow by one of these.
_GROWTHS = (1, 1.5, 2, 3, 4, 6)
_FITTING_CHI_SQUARE = 2.5  # per state
# An angle that is further off than this comes from a phase shift that the case lacks, which no impedance explains.
_MOST_DEVIATIONS = 4


def spreading(errors: Array, observed: Array, noise_variance: Array) -> Array:
    """The gain (observed columns, columns) that spreads a correction from the metered buses to all.

    The rows of `errors` and `observed` are patterns of error, whose products sum to their covariance.
    """
    if len(observed) < observed.shape[1]:
        weighted = observed / noise_variance
        return weighted.T @ linalg.solve(np.eye(len(observed)) + weighted @ observed.T, errors, assume_a="pos")
    return linalg.cho_solve(linalg.cho_factor(observed.T @ observed + np.diag(noise_variance)), observed.T @ errors)


@dataclass(frozen=True, eq=False)
class RealErrors:
    """Snapshots less what was expected of them. Arrays run over the states that they give."""

    positions: Array  # among the columns of the assumed errors
    reference_weights: Array  # how angles were turned to agree; zero for a magnitude
    lasting: Array
    scatter: Array  # (snapshots, states): what no trend explains
    variance: Array  # of a snapshot's own error

    @property
    def is_angle(self) -> Array:
        return self.reference_weights > 0

    def observed(self, errors: Array) -> Array:
        """As a snapshot would show them, with no reference of its own."""
        values, weights = errors[:, self.positions], self.reference_weights
        return values - np.outer(values @ weights / max(weights.sum(), 1e-30), self.is_angle)

    def blends(self, count: int, random: np.random.Generator) -> Array:
        """Rows like the scatter's. Each is of several snapshots, since a network would learn single ones by heart."""
        rows = (self.scatter[random.integers(len(self.scatter), size=count)] for _ in range(_BLENDED))
        return sum((random.choice([-1, 1], (count, 1)) * each for each in rows), np.zeros(1)) / np.sqrt(_BLENDED)


@dataclass(frozen=True, eq=False)
class Update:
    real: RealErrors
    growth: float
    gain: Array
    beyond: Array  # of the lasting errors, the part that is kept out of the update
    unexplained: Array  # what the update leaves of them, which goes to those states alone

    @classmethod
    def fit(cls, assumed: Array, real: RealErrors) -> "Update":
        patterns = (assumed - assumed.mean(axis=0)) / np.sqrt(len(assumed))
        observed = real.observed(patterns)
        growth = next((each for each in _GROWTHS if _explains_magnitudes(each * observed, real)), _GROWTHS[-1])
        gain = spreading(growth * patterns, growth * observed, real.variance)
        reach = _MOST_DEVIATIONS * np.sqrt(growth**2 * np.sum(observed**2, axis=0) + real.variance)
        within = np.clip(real.lasting, -reach, reach)
        left = real.lasting - real.observed(within[None] @ gain)[0]
        unexplained = np.sign(left) * np.maximum(np.abs(left) - 2 * np.sqrt(real.variance), 0)
        return cls(real, growth, gain, real.lasting - within, unexplained)

    def spread(self, errors: Array) -> Array:
        """Rows of errors at the given states, as errors everywhere."""
        spread = (errors - self.beyond) @ self.gain
        spread[:, self.real.positions] += self.unexplained
        return spread


def _explains_magnitudes(observed: Array, real: RealErrors) -> bool:
    miss, patterns = real.lasting[~real.is_angle], observed[:, ~real.is_angle]
    covariance = patterns.T @ patterns + np.diag(real.variance[~real.is_angle])
    return not len(miss) or miss @ linalg.solve(covariance, miss, assume_a="pos") <= _FITTING_CHI_SQUARE * len(miss) + 4


def main_patterns(samples: Array) -> Array:
    """The few that hold most of these rows' mean square."""
    # Loaded here, since anchoring needs this module, and scikit-learn takes a second.
    from sklearn.utils.extmath import randomized_svd

    _, sizes, modes = randomized_svd(
        samples / np.sqrt(len(samples)), min(_MOST_PATTERNS, *samples.shape), random_state=0
    )
    return sizes[:, None] * modes


def either_way(patterns: Array, count: int, random: np.random.Generator) -> Array:
    """Random rows with the covariance that these patterns stand for."""
    return random.standard_normal((count, len(patterns))) @ patterns
