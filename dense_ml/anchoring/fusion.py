"""One estimate from two: the one that was followed from the anchor, and the PMU-only one.

Their errors are correlated, since neither sees what the PMUs cannot. With variances a and f and covariance c, the
mean with the least variance gives the followed estimate the weight w = (a − c) / (a + f − 2 c).
"""

import math
from typing import NamedTuple

import numpy as np

from dense_ml.arrays import Array
from dense_ml.compiling import compiled
from dense_ml.inner_loops import wrapped

# If the two are more than this many standard deviations apart, one of them is further off than it knows.
_MOST_DEVIATIONS = 2.0
_MOST_COVARIANCE = 0.9  # as a share of the smaller variance
# The errors of a snapshot's flows are only roughly known, so their variance counts this many times in the weight.
_FLOW_VARIANCE_MARGIN = 3.0


class FollowedValues(NamedTuple):
    """States by node, or flows (3, branches). The estimate is `values + offset`."""

    values: Array
    offset: Array
    anchor_variance: Array
    unseen_variance: Array  # of the change since the anchor that the PMUs cannot see


@compiled
def fuse_states(
    states: Array, std: Array, positions: Array, followed: FollowedValues, inflation: float, share: float
) -> None:
    """Move one frame's PMU-only `states` and `std` towards the followed ones, in place.

    Args:
        positions: Where each state is among the followed ones.
        inflation: The factor by which the PMU-only variance is taken to be larger than it says.
        share: How much of the move is made, which falls to 0 as the anchor fades.
    """
    for k, at in enumerate(positions):
        apart = wrapped(followed.values[at] + followed.offset[at] - states[k])
        at_anchor = followed.anchor_variance[at]
        weight, std[k] = _fused(apart, inflation * std[k] ** 2, at_anchor, followed.unseen_variance[at], True, share)
        states[k] += weight * apart


@compiled
def fuse_flows(flows: Array, std: Array, followed: FollowedValues, inflation: float, share: float) -> None:
    """Do the same for one frame's flows (3, branches). Where the anchor gives no flow, they stay as they are."""
    for kind in range(flows.shape[0]):
        for branch in range(flows.shape[1]):
            at = kind, branch
            at_anchor = followed.anchor_variance[at]
            if not np.isinf(at_anchor):
                apart = followed.values[at] + followed.offset[at] - flows[at]
                unseen = followed.unseen_variance[at]
                weight, std[at] = _fused(apart, inflation * std[at] ** 2, at_anchor, unseen, False, share)
                flows[at] += weight * apart


@compiled
def _fused(
    apart: float, pmu_variance: float, at_anchor: float, unseen: float, is_state: bool, share: float
) -> tuple[float, float]:
    """Return the weight of the followed value, and the standard deviation of the weighted mean."""
    alone = pmu_variance + 1e-30
    followed = at_anchor + unseen + 1e-30
    excess = apart**2 - _MOST_DEVIATIONS**2 * (alone + followed)
    if excess > 0:
        # A fresh snapshot's states show what the model lacks, such as an outage. Its flows rest on the case as well.
        share_of_alone = max(alone / (alone + followed), is_state * at_anchor / followed)
        alone += share_of_alone * excess
        followed += (1 - share_of_alone) * excess
    # The anchor's states have taken in the model's, so those errors are shared too.
    covariance = min(is_state * at_anchor + unseen / 2, _MOST_COVARIANCE * min(alone, followed))
    margin = 1.0 if is_state else _FLOW_VARIANCE_MARGIN
    weight = share * (alone - covariance) / (alone + margin * followed - 2 * covariance)
    # σ² = w² f + (1 − w)² a + 2 w (1 − w) c
    variance = weight**2 * followed + (1 - weight) ** 2 * alone + 2 * weight * (1 - weight) * covariance
    return weight, math.sqrt(variance)
