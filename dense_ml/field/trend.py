"""How a model's errors on pairs follow the frames: a ridge regression, judged on blocks of time left out."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold

from dense_ml.arrays import Array, quietly

_BLOCKS = 5
# Features are whitened by the model's prior, so each of these counts as so many frames that agree with the model.
_PENALTIES = (1e9, 1e4, 3e3, 1e3, 300, 100, 30, 10, 3, 1, 0.3, 0.1, 0.03, 0.01)


@dataclass(frozen=True, eq=False)
class Trend:
    centre: Array  # the pairs' mean features
    offset: Array
    slope: Array  # (features, states)
    left_out: Array  # (pairs, states): what it misses of pairs whose block it had not seen

    @classmethod
    def fit(cls, features: Array, errors: Array, precision: Array, is_angle: Array) -> "Trend":
        centre, root = features.mean(axis=0), linalg.cholesky(precision, lower=True)
        whitened = (features - centre) @ root
        fitted, left_out = np.zeros((1 + len(root), len(is_angle))), np.zeros(errors.shape)
        for columns in filter(np.any, (~is_angle, is_angle)):
            fitted[:, columns], left_out[:, columns] = _regress(whitened, errors[:, columns])
        return cls(centre, fitted[0], root @ fitted[1:], np.nan_to_num(left_out))

    def at(self, features: Array) -> Array:
        return self.offset + (features - self.centre) @ self.slope


def _regress(features: Array, errors: Array) -> tuple[Array, Array]:
    """The offset and slope, at the penalty that does best on blocks of time left out; and its errors on those."""
    filled = np.where(np.isnan(errors), quietly(np.nanmean, errors, axis=0), errors)
    left_out = np.empty((len(_PENALTIES), *errors.shape), dtype=np.float32)
    for learning, block in KFold(_BLOCKS).split(features):
        # One decomposition serves every penalty.
        centre, mean = features[learning].mean(axis=0), filled[learning].mean(axis=0)
        left, sizes, right = linalg.svd(features[learning] - centre, full_matrices=False)
        along, pulls = (features[block] - centre) @ right.T, left.T @ (filled[learning] - mean)
        for index, penalty in enumerate(_PENALTIES):
            left_out[index, block] = errors[block] - mean - (along * sizes / (sizes**2 + penalty)) @ pulls
    best = int(np.nanmean(np.abs(left_out), axis=(1, 2)).argmin())
    ridge = Ridge(_PENALTIES[best]).fit(features, filled)
    # A state that is often missing must not seem to scatter the less for it.
    return np.vstack([ridge.intercept_, np.atleast_2d(ridge.coef_).T]), left_out[best] / np.sqrt(
        np.mean(~np.isnan(errors), axis=0)
    )
