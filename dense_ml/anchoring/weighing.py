"""One estimate from two: the one that was followed from the anchor, and the PMU-only one."""

import math

import numpy as np

from dense_ml.arrays import Array
from dense_ml.compiling import compiled

# Beyond this many deviations apart, the model lacks something that the anchor has, such as an outage.
_SURPRISE = 2.0
_MOST_SHARED = 0.9


@compiled
def weigh_in(
    values: Array, std: Array, apart: Array, variance: Array, shared: Array, distrust: float, share: float
) -> None:
    """Move the PMU-only `values` and their `std` in place, towards a followed estimate that is `apart` from them.

    That has this `variance`, of which the two have `shared` in common. Their own is taken `distrust` times, and only
    this `share` of the move is made.
    """
    for k in range(len(values)):
        if not (math.isnan(apart[k]) or np.isinf(variance[k])):
            own = distrust * std[k] ** 2
            alone = own + max(apart[k] ** 2 - _SURPRISE**2 * (own + variance[k]), 0.0)
            common = min(shared[k], _MOST_SHARED * min(alone, variance[k]))
            weight = share * (alone - common) / (alone + variance[k] - 2 * common + 1e-30)
            values[k] += weight * apart[k]
            both = weight**2 * variance[k] + (1 - weight) ** 2 * alone + 2 * weight * (1 - weight) * common
            std[k] = math.sqrt(both)
