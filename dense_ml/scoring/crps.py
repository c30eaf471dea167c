"""A score that honest bands win: the continuous ranked probability score (CRPS).

It is in the error's own unit, and is the mean absolute error for an estimate that has no band.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, stdtrit

from dense_ml.arrays import Array, quietly
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.scoring.trials import Trial

_STRETCHES = 8  # of time, since neighbouring frames are nearly the same


def normal_crps(missed: Array, std: Array) -> Array:
    """Return the score of normal distributions with these standard deviations, which miss the truth by so much."""
    z = missed / std
    # CRPS = σ [z (2 Φ(z) − 1) + 2 φ(z) − 1/√π]
    return std * (z * (2 * ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - 1 / np.sqrt(np.pi))


def crps(trial: Trial, estimator: PmuEstimator) -> Array:
    """Return (frames, 2): the score of each frame's magnitudes, and of its angles. Bands take in the truth's error."""
    estimates = trial.estimates(estimator)
    scores = normal_crps(trial.misses(estimates.states), np.hypot(estimates.std, trial.own_error))
    return np.stack([quietly(np.nanmean, part, axis=1) for part in np.hsplit(scores, 2)], axis=1)


@dataclass(frozen=True, eq=False)
class PairedScores:
    """Two estimators' scores (rows, quantities) on the same rows, which are in order of time."""

    ours: Array
    theirs: Array
    weights: Array  # by quantity

    @property
    def ratio(self) -> float:
        """Ours over theirs, as the weighted geometric mean over the quantities."""
        return float(np.exp(self._log_ratio(np.arange(len(self.ours)))))

    @property
    def log_ratio_variance(self) -> float:
        """The jackknife's estimate, over stretches of the time."""
        rows = np.arange(len(self.ours))
        stretches = np.array_split(rows, min(_STRETCHES, len(rows)))
        without = [self._log_ratio(np.delete(rows, stretch)) for stretch in stretches]
        return float((len(stretches) - 1) * np.var(without))

    def _log_ratio(self, rows: Array) -> float:
        logs = np.log(quietly(np.nanmean, self.ours[rows], axis=0) / quietly(np.nanmean, self.theirs[rows], axis=0))
        # Snapshots may lack a quantity.
        is_measured = np.isfinite(logs)
        return float(np.average(logs[is_measured], weights=self.weights[is_measured] + 1e-9))


@dataclass(frozen=True)
class HeldOutGain:
    """The share by which one estimator's score is lower than another's, with its 95 % interval."""

    share: float
    low: float
    high: float

    @classmethod
    def of(cls, *parts: tuple[float, PairedScores]) -> "HeldOutGain":
        """Return the gain in the geometric mean of some comparisons, each with its weight. The weights sum to 1."""
        log_ratio = sum(weight * np.log(part.ratio) for weight, part in parts)
        # The parts may be of the same time, so their errors are taken to add up.
        std = sum(weight * np.sqrt(part.log_ratio_variance) for weight, part in parts)
        degrees = min(_STRETCHES, *(len(part.ours) for _, part in parts)) - 1
        margin = stdtrit(degrees, 0.975) * std
        return cls(*(1 - np.exp([log_ratio, log_ratio + margin, log_ratio - margin])).tolist())

    def __str__(self) -> str:
        verdict = "better" if self.low > 0 else "worse" if self.high < 0 else "not clearly different"
        return f"{self.share:.1%} (95 % interval: {self.low:.1%} to {self.high:.1%}), so it is {verdict}"
