"""One estimate from two: the one that was followed from the anchor, and the PMU-only one."""

import math

import numpy as np

from dense_ml.arrays import Array
from dense_ml.compiling import compiled

# Beyond this many deviations apart, one of them is further off than it knows.
_SURPRISE = 2.0
_MOST_SHARED = 0.9
# The errors of a snapshot's flows are only roughly known, branch by branch, so they get less say than is their due.
_CAUTION = 2.5


@compiled
def weigh_in(
    values: Array,
    std: Array,
    apart: Array,
    at_anchor: Array,
    unseen: Array,
    are_states: bool,
    distrust: float,
    share: float,
) -> None:
    """Move the PMU-only `values` and their `std` in place, towards a followed estimate that is `apart` from them.

    Its variance is that `at_anchor`, and that of the change which is `unseen` since. Theirs is taken `distrust` times,
    and only this `share` of the move is made.
    """
    for k in range(len(values)):
        if math.isnan(apart[k]) or np.isinf(at_anchor[k]):
            continue
        alone, followed = distrust * std[k] ** 2 + 1e-30, at_anchor[k] + unseen[k] + 1e-30
        excess = max(apart[k] ** 2 - _SURPRISE**2 * (alone + followed), 0.0)
        # A fresh snapshot's states show what the model lacks, such as an outage. Its flows rest on the case as well.
        blame = max(alone / (alone + followed), are_states * at_anchor[k] / followed)
        alone, followed = alone + blame * excess, followed + (1 - blame) * excess
        # Neither sees what the PMUs cannot, and the anchor's states have taken the model's in.
        common = min(are_states * at_anchor[k] + unseen[k] / 2, _MOST_SHARED * min(alone, followed))
        weight = share * (alone - common) / (alone + followed * (1 if are_states else _CAUTION) - 2 * common)
        values[k] += weight * apart[k]
        std[k] = math.sqrt(weight**2 * followed + (1 - weight) ** 2 * alone + 2 * weight * (1 - weight) * common)
