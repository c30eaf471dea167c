"""A score that honest bands win: the continuous ranked probability score (CRPS).

It is in the error's own unit, and is the mean absolute error for an estimate that has no band.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from dense_ml.arrays import Array, quietly
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.scoring.trials import Trial

_STRETCHES = 8  # of time, since neighbouring frames are nearly the same


def crps(trial: Trial, estimator: PmuEstimator) -> Array:
    """(frames, 2): of each frame's magnitudes, and of its angles. The band takes in the truth's own error."""
    estimates = trial.estimates(estimator)
    doubt = np.hypot(estimates.std, trial.own_error)
    z = trial.misses(estimates.states) / doubt
    scores = doubt * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))
    return np.stack([quietly(np.nanmean, part, axis=1) for part in np.hsplit(scores, 2)], axis=1)


def score_ratio(trial: Trial, estimator: PmuEstimator, other: Array, angle_weight: float) -> float:
    """Its score over an `other` estimator's `crps`: the weighted geometric mean for magnitudes and angles."""
    return float(np.exp(_log_ratio(crps(trial, estimator), other, angle_weight)))


@dataclass(frozen=True)
class FieldGain:
    """The share by which one estimator's score is lower than another's, with its 95 % interval."""

    share: float
    low: float
    high: float

    @classmethod
    def of(cls, trial: Trial, estimator: PmuEstimator, other: PmuEstimator, angle_weight: float) -> "FieldGain":
        """The interval is the jackknife's, over stretches of the trial's time."""
        ours, theirs = crps(trial, estimator), crps(trial, other)
        stretches = np.array_split(np.arange(len(ours)), count := min(_STRETCHES, len(ours)))
        whole = _log_ratio(ours, theirs, angle_weight)
        without = [_log_ratio(np.delete(ours, rows, 0), np.delete(theirs, rows, 0), angle_weight) for rows in stretches]
        margin = stats.t.ppf(0.975, count - 1) * np.sqrt((count - 1) * np.var(without))
        return cls(*(1 - np.exp([whole, whole + margin, whole - margin])).tolist())

    def __str__(self) -> str:
        verdict = "better" if self.low > 0 else "worse" if self.high < 0 else "not clearly different"
        return f"{self.share:.1%} (95 % interval: {self.low:.1%} to {self.high:.1%}), so it is {verdict}"


def _log_ratio(scores: Array, others: Array, angle_weight: float) -> float:
    """Snapshots may have only one of the two kinds."""
    logs = np.log(quietly(np.nanmean, scores, axis=0) / quietly(np.nanmean, others, axis=0))
    weights = (np.array([1 - angle_weight, angle_weight]) + 1e-9)[np.isfinite(logs)]
    return float(weights @ logs[np.isfinite(logs)] / weights.sum())
