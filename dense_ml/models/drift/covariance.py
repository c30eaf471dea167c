"""A covariance of many variables from few samples: some common factors, shrunk towards the diagonal."""

from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array


def clipping_factors(samples: Array, clipped_share: float) -> Array:
    """Return a factor for each row that cuts the largest down to the size of the next, and keeps the mean square.

    A few starts and stops would otherwise decide the covariance's shape. Its size is found anew in each frame.
    """
    sizes = np.linalg.norm(samples, axis=1) + 1e-12
    largest = np.quantile(sizes[sizes > 1e-12], 1 - clipped_share) if (sizes > 1e-12).any() else 1.0
    factors = np.minimum(largest / sizes, 1)
    return (factors * np.linalg.norm(sizes) / np.linalg.norm(factors * sizes)).astype(samples.dtype)


@dataclass(frozen=True, eq=False)
class ShrunkCovariance:
    """Σ = F Fᵀ + diag(σ²). Each variable keeps its own variance, whatever the shrinkage."""

    factors: Array  # F, (variables, factors)
    own_std: Array  # σ, (variables,)

    @classmethod
    def fit(cls, samples: Array, most_factors: int, shrinkage: float) -> "ShrunkCovariance":
        """Fit to `samples` (any, variables), whose mean is taken as zero."""
        # Loaded here, since estimating needs none of scikit-learn, which takes a second.
        from sklearn.utils.extmath import randomized_svd

        variance = np.mean(np.square(samples, dtype=np.float64), axis=0)
        count = min(most_factors, *samples.shape)
        _, sizes, patterns = randomized_svd(samples / np.float32(np.sqrt(len(samples))), count, random_state=0)
        # Σ = (1 − λ) S + λ diag(S), with the sample covariance S cut off after its largest factors.
        factors = np.sqrt(1 - shrinkage) * patterns.T * sizes
        own_variance = np.maximum(variance - np.sum(factors**2, axis=1), shrinkage * variance)
        return cls(factors.astype(np.float32), np.sqrt(own_variance).astype(np.float32))

    def scaled(self, scales: Array) -> "ShrunkCovariance":
        """Return the covariance once each variable has been multiplied by its scale."""
        return ShrunkCovariance(self.factors * scales[:, None], self.own_std * scales)
