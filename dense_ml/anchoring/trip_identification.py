"""Which candidate made a step, if any did. Costs are -2 log likelihoods."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dense_ml.anchoring.anchor import Anchor, Outcome
from dense_ml.anchoring.candidates import Candidate, Signature, fallen_branches, shortlist
from dense_ml.anchoring.steps import Step
from dense_ml.anchoring.tracker import LEVELS, Tracker, difference
from dense_ml.arrays import Array

# What no signature explains is taken as noise, and as drift, each of whichever of these sizes fits it best.
_NOISES, _DRIFTS = 0.25 * 1.5 ** np.arange(36), np.r_[1e-6, 1e-5, 1e-4, 5e-4, LEVELS]
_MARGIN = 10.0
_LEAST_EXPLAINED = 0.5
_SIZES = (0.3, 2.0)
_CUTS_OFF = 6.0  # a plant's own trip is likelier than that of the one branch that it hangs on
# Signatures are never exact, so their costs tell less than they seem to.
_TEMPER = 2.0


@dataclass(frozen=True, eq=False)
class Named:
    candidate: Candidate
    probability: float
    outcome: Outcome | None


def name_step(tracker: Tracker, anchor: Anchor, step: Step) -> list[Named]:
    """The likeliest first. None if drift or a faulty channel explains it as well. `anchor` is the state before it."""
    channels = anchor.setting.channels
    change = difference(step.after, step.before, channels.voltages)[0]
    fallen, weights = fallen_branches(anchor, step.before, step.after), tracker.weights * ~np.isnan(change)
    # A current that has fallen says which branch it is. The rest of the step must say that it is no dead channel.
    weights = weights * ~np.isin(channels.branches, fallen).repeat(2)
    fit = _Fit(tracker, weights, change)
    otherwise = min(fit.cost(None)[0], fit.cost_of_a_fault())
    if not len(fallen) and fit.cost_of_a_fault() <= fit.least_cost():
        return []
    prior = 2 * math.log(len(anchor.grid.branches.ratio))
    found = []
    for candidate in shortlist(tracker, anchor, change, fallen):
        has_fallen = candidate.kind == "branch" and candidate.index in fallen
        # A signature that fits best at a size that it cannot have must not cost the candidate its others.
        possible = [
            (cost, each)
            for each, (cost, size) in ((each, fit.cost(each)) for each in candidate.signatures)
            if has_fallen or (_SIZES[0] < size < _SIZES[1] and fit.explained(each) > _LEAST_EXPLAINED)
        ]
        if possible:
            cost, signature = min(possible, key=lambda pair: pair[0])
            cost += -_MARGIN if has_fallen else prior + _CUTS_OFF * candidate.cuts_off + _MARGIN * len(fallen)
            found.append((cost, candidate, signature))
    found.sort(key=lambda each: each[0])
    if not found or found[0][0] + _MARGIN > otherwise + 1:
        return []
    odds = np.exp((found[0][0] - np.array([*(each[0] for each in found), otherwise])) / 2 / _TEMPER)
    return [
        Named(candidate, share, signature.outcome and replace(signature.outcome, probability=share))
        for (_, candidate, signature), share in zip(found, (odds / odds.sum()).tolist(), strict=False)
    ]


class _Fit:
    def __init__(self, tracker: Tracker, weights: Array, change: Array) -> None:
        self._tracker, self._weights, self._channels = tracker, weights, tracker.anchor.setting.channels
        self._step, self._count = self._whitened(change), int(np.count_nonzero(weights)) - 1
        # The last axis is the free turn, which is taken out already.
        self._axes = tracker.axes[:, :-1].astype(np.float64)
        self._spreads = _NOISES[:, None, None] + _DRIFTS[:, None] * tracker.strengths[:-1]
        left = max(self._count - self._axes.shape[1], 0)
        unread = max(self._axes.shape[1] - self._count, 0)
        self._sizes = np.log(self._spreads).sum(axis=2) + (left - unread) * np.log(_NOISES)[:, None]

    def cost(self, signature: Signature | None) -> tuple[float, float]:
        """With the size at which it fits best. None is no trip at all."""
        if signature is None:
            return float((self._sizes + self._product(self._step, self._step)).min()), 0.0
        expected = self._whitened(signature.step)
        miss, doubt = self._step - expected, signature.size_doubt**2
        along, own = self._product(miss, expected), 1 + doubt * self._product(expected, expected)
        costs = self._sizes + self._product(miss, miss) - doubt * along**2 / own + np.log(own)
        return float(costs.min()), float(1 + (doubt * along / own).flat[costs.argmin()])

    def explained(self, signature: Signature) -> float:
        """The share of the step's square, beyond its noise."""
        expected, step = self._whitened(signature.step), self._step
        return (expected @ step) ** 2 / (expected @ expected + 1e-30) / max(step @ step - self._count / 2, 1e-9)

    def cost_of_a_fault(self) -> float:
        """If one phasor, or one PMU's, had stepped by itself."""
        own, costs = self._channels.own, []
        worst = int(np.hypot(self._step[0::2], self._step[1::2]).argmax())
        for faulty in (np.arange(len(own)) == worst, own == own[worst]):
            parts = faulty.repeat(2) & (self._weights > 0)
            rest = self._without_turn(self._step * ~parts, self._weights * ~parts)
            noise = max(rest @ rest / max(self._count - parts.sum(), 1), _NOISES[0])
            size = max(np.mean(self._step[parts] ** 2), noise) if parts.any() else noise
            costs.append(
                rest @ rest / noise + (self._count - parts.sum()) * math.log(noise) + parts.sum() * (1 + math.log(size))
            )
        return min(costs) + 2 * math.log(len(own))

    def least_cost(self) -> float:
        """Of a signature that left nothing but noise."""
        return self._count * (1 + math.log(_NOISES[0]))

    def _product(self, left: Array, right: Array) -> Array:
        """Through the inverse covariance, for each noise and each drift."""
        along = (left @ self._axes) * (right @ self._axes)
        return (along / self._spreads).sum(axis=2) + (left @ right - along.sum()) / _NOISES[:, None]

    def _whitened(self, change: Array) -> Array:
        return self._without_turn(np.nan_to_num(change) * self._weights, self._weights)

    def _without_turn(self, whitened: Array, weights: Array) -> Array:
        turn = np.zeros(len(weights))
        turn[self._channels.angles] = weights[self._channels.angles]
        return whitened - turn * (turn @ whitened) / (turn @ turn + 1e-30)
