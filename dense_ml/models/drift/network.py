"""The drift network: from a snapshot's injections and its age, the mean and the size of each injection's change.

Which plants will move depends on the state: one that is off or at full output mostly stays there. The network gives a
mean μ and a scale d for each injection, and the change is then taken as μ + d ⊙ z, where z has the learned covariance.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dense_ml.arrays import Array

# Each node's own injection is seen through bumps at these numbers of standard deviations from its mean.
KNOTS = np.linspace(-2.5, 2.5, 8, dtype=np.float32)
# A scale stays within e to the power of this from 1, either way, so that nothing is ever taken as certain.
_MOST_LOG_SCALE = 2.0
_MOST_DEVIATIONS = 4.0


def forward(weights: Any, injections_mw: Any, hours: Any, library: Any = np) -> tuple[Any, Any]:
    """Return the means and the logarithms of the scales, each (snapshots, 2 * nodes).

    This is the only forward pass. Training gives it PyTorch's tensors, and estimating gives it NumPy's arrays.

    Args:
        injections_mw: (snapshots, nodes), generation less load.
        hours: (snapshots, 1), the ages.
        library: `numpy` or `torch`.
    """
    standard = ((injections_mw - weights["usual_mw"]) / weights["spread_mw"]).clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)
    age = library.log(hours.clip(weights["hours_range"][0], weights["hours_range"][1]) / weights["hours_range"][0])
    hidden = library.tanh(standard @ weights["axes"] @ weights["first"] + age * weights["by_age"] + weights["bias"])
    hidden = library.tanh(hidden @ weights["second"]) + hidden
    bumps = library.exp(-((standard[:, :, None] - weights["knots"]) ** 2))
    own = library.einsum("snk,qnk->sqn", bumps, weights["by_own"]).reshape(len(standard), -1)
    log_scales = _MOST_LOG_SCALE * library.tanh((hidden @ weights["to_scales"] + own) / _MOST_LOG_SCALE)
    return hidden @ weights["to_mean"] @ weights["mean_patterns"], log_scales


@dataclass(frozen=True, eq=False)
class DriftNetwork:
    weights: dict[str, Array]

    def predict(self, injections_mw: Array, hours: Array) -> tuple[Array, Array]:
        """Return the means and the scales (snapshots, 2 * nodes) of changes that are divided by √hours."""
        means, log_scales = forward(self.weights, injections_mw.astype(np.float32), hours[:, None].astype(np.float32))
        return means, np.exp(log_scales)

    @property
    def hours_range(self) -> tuple[float, float]:
        """The shortest and the longest age that it has seen."""
        shortest, longest = self.weights["hours_range"].tolist()
        return shortest, longest
