"""One estimate from two: the one that was followed from the anchor, and the PMU-only one."""

import math

import numpy as np

from dense_ml.arrays import Array
from dense_ml.compiling import compiled

# Beyond this many deviations apart, one of them is further off than it knows.
_SURPRISE = 2.0
_MOST_SHARED = 0.9
# The errors of a snapshot's flows are only roughly known, branch by branch, so they get less say than is their due.
_CAUTION = 3.0


@compiled
def weigh_in_states(
    states: Array,
    std: Array,
    at: Array,
    followed: Array,
    offset: Array,
    at_anchor: Array,
    unseen: Array,
    distrust: float,
    share: float,
) -> None:
    """In place. The other arrays are by node, and `at` says where each of these states is among them."""
    for k, node in enumerate(at):
        apart = (followed[node] + offset[node] - states[k] + math.pi) % (2 * math.pi) - math.pi
        states[k], std[k] = _weighed(
            states[k], distrust * std[k] ** 2, apart, at_anchor[node], unseen[node], True, share
        )


@compiled
def weigh_in_flows(
    flows: Array,
    std: Array,
    followed: Array,
    offset: Array,
    at_anchor: Array,
    unseen: Array,
    distrust: float,
    share: float,
) -> None:
    """In place. All are (3, branches)."""
    for kind in range(3):
        for k in range(flows.shape[1]):
            if not np.isinf(at_anchor[kind, k]):
                own, apart = distrust * std[kind, k] ** 2, followed[kind, k] + offset[kind, k] - flows[kind, k]
                flows[kind, k], std[kind, k] = _weighed(
                    flows[kind, k], own, apart, at_anchor[kind, k], unseen[kind, k], False, share
                )


@compiled
def _weighed(
    value: float, variance: float, apart: float, at_anchor: float, unseen: float, is_state: bool, share: float
) -> tuple[float, float]:
    """A PMU-only `value` moved towards a followed one that is `apart` from it, and its standard deviation then.

    The followed one has its variance `at_anchor`, and that of the change which is `unseen` since. Only this `share` of
    the move is made.
    """
    alone, followed = variance + 1e-30, at_anchor + unseen + 1e-30
    excess = apart**2 - _SURPRISE**2 * (alone + followed)
    if excess > 0:
        # A fresh snapshot's states show what the model lacks, such as an outage. Its flows rest on the case as well.
        blame = max(alone / (alone + followed), is_state * at_anchor / followed)
        alone, followed = alone + blame * excess, followed + (1 - blame) * excess
    # Neither sees what the PMUs cannot, and the anchor's states have taken the model's in.
    common = min(is_state * at_anchor + unseen / 2, _MOST_SHARED * min(alone, followed))
    weight = share * (alone - common) / (alone + followed * (1 if is_state else _CAUTION) - 2 * common)
    both = weight**2 * followed + (1 - weight) ** 2 * alone + 2 * weight * (1 - weight) * common
    return value + weight * apart, math.sqrt(both)
