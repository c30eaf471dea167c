"""Ranking the causes of a step by their evidence. A cost is -2 log likelihood, with the prior's part included."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dense_ml.anchoring.anchor import Anchor, PossibleState
from dense_ml.anchoring.channels import difference
from dense_ml.anchoring.tracker import LEVELS, Tracker
from dense_ml.arrays import Array
from dense_ml.events.candidates import Candidate, Signature, fallen_branches, shortlist

# What no signature explains is taken as noise and as drift, each of whichever of these sizes fits it best.
_NOISE_VARIANCES = 0.25 * 1.5 ** np.arange(36)
_DRIFT_LEVELS = np.r_[1e-6, 1e-5, 1e-4, 5e-4, LEVELS]
# A cause is named only if its cost is this much below that of having none.
_MARGIN = 10.0
_LEAST_EXPLAINED = 0.5
_POSSIBLE_SIZES = (0.3, 2.0)  # of a step, as a multiple of its signature
_COST_OF_CUTTING_OFF = 6.0  # a plant's own trip is likelier than that of the one branch that it hangs on
# Signatures are never exact, so differences in cost are divided by this before they become odds.
_TEMPERATURE = 2.0


@dataclass(frozen=True, eq=False)
class RankedCause:
    candidate: Candidate
    probability: float
    settled: PossibleState | None  # where the grid ends up, if a power flow has a solution there


def rank_causes(tracker: Tracker, anchor: Anchor, before: Array, after: Array) -> list[RankedCause]:
    """Return the trips that could have made a step in the readings, the likeliest first.

    The list is empty if drift or a faulty channel explains the step as well. `anchor` is the state just before it.
    """
    channels = anchor.known.channels
    change = difference(after, before, channels.voltage_count)[0]
    fallen = fallen_branches(anchor, before, after)
    # A current that has fallen says which branch it is. The rest of the step must say that it is no dead channel.
    weights = tracker.weights * ~np.isnan(change) * ~np.isin(channels.branches, fallen).repeat(2)
    evidence = _Evidence(tracker, weights, change)
    if not len(fallen) and evidence.cost_of_a_faulty_channel() <= evidence.least_cost():
        return []
    cost_of_no_trip = min(evidence.cost_of_drift(), evidence.cost_of_a_faulty_channel())
    prior_cost = 2 * math.log(len(anchor.grid.branches.ratio))

    found = []
    for candidate in shortlist(tracker, anchor, change, fallen):
        has_fallen = candidate.kind == "branch" and candidate.index in fallen
        fits = []
        for signature in candidate.signatures:
            cost, size = evidence.cost_and_size(signature)
            is_possible = _POSSIBLE_SIZES[0] < size < _POSSIBLE_SIZES[1]
            if has_fallen or (is_possible and evidence.share_explained(signature) > _LEAST_EXPLAINED):
                fits.append((cost, signature))
        if fits:
            cost, signature = min(fits, key=lambda fit: fit[0])
            if has_fallen:
                cost -= _MARGIN
            else:
                cost += prior_cost + _COST_OF_CUTTING_OFF * candidate.cuts_off + _MARGIN * len(fallen)
            found.append((cost, candidate, signature))
    found.sort(key=lambda each: each[0])
    if not found or found[0][0] + _MARGIN > cost_of_no_trip + 1:
        return []

    # pᵢ ∝ exp(−costᵢ / 2T), where "no trip" takes part too.
    costs = np.array([*(cost for cost, _, _ in found), cost_of_no_trip])
    odds = np.exp((costs[0] - costs) / 2 / _TEMPERATURE)
    return [
        RankedCause(candidate, probability, signature.settled and replace(signature.settled, probability=probability))
        for (_, candidate, signature), probability in zip(found, (odds / odds.sum()).tolist(), strict=False)
    ]


class _Evidence:
    """The likelihood of one step y, whose covariance apart from any trip is C = r I + s U Λ Uᵀ.

    Each cost is the least over the noise's variance r and the drift's level s.
    """

    def __init__(self, tracker: Tracker, weights: Array, change: Array) -> None:
        self._weights = weights
        self._channels = tracker.anchor.known.channels
        self._step = self._whitened(change)
        self._degrees = int(np.count_nonzero(weights)) - 1
        # The last axis is the common turn, which is taken out already.
        self._axes = tracker.axes[:, :-1].astype(np.float64)
        self._variances = _NOISE_VARIANCES[:, None, None] + _DRIFT_LEVELS[:, None] * tracker.eigenvalues[:-1]
        beyond_axes = self._degrees - self._axes.shape[1]
        self._log_determinants = np.log(self._variances).sum(axis=2) + beyond_axes * np.log(_NOISE_VARIANCES)[:, None]

    def cost_of_drift(self) -> float:
        # log |C| + yᵀ C⁻¹ y
        return float((self._log_determinants + self._product(self._step, self._step)).min())

    def cost_and_size(self, signature: Signature) -> tuple[float, float]:
        """Return the cost if the step is a × signature with a ~ N(1, σ²), and the likeliest a."""
        expected = self._whitened(signature.step)
        residual = self._step - expected
        size_variance = signature.size_std**2
        # The Sherman-Morrison formula, for the covariance C + σ² e eᵀ.
        along = self._product(residual, expected)
        growth = 1 + size_variance * self._product(expected, expected)
        squares = self._product(residual, residual) - size_variance * along**2 / growth
        costs = self._log_determinants + np.log(growth) + squares
        return float(costs.min()), float(1 + (size_variance * along / growth).flat[costs.argmin()])

    def share_explained(self, signature: Signature) -> float:
        """Return the share of the step's square, beyond its noise, that lies along the signature."""
        expected = self._whitened(signature.step)
        beyond_noise = max(self._step @ self._step - self._degrees / 2, 1e-9)
        return float((expected @ self._step) ** 2 / (expected @ expected + 1e-30) / beyond_noise)

    def cost_of_a_faulty_channel(self) -> float:
        """Return the cost if the worst phasor, or all of its PMU's, had stepped by itself."""
        own_voltage = self._channels.own_voltage
        worst = int(np.hypot(self._step[0::2], self._step[1::2]).argmax())
        costs = []
        for is_faulty in (np.arange(len(own_voltage)) == worst, own_voltage == own_voltage[worst]):
            parts = is_faulty.repeat(2) & (self._weights > 0)
            rest = self._without_turn(self._step * ~parts, self._weights * ~parts)
            sound_count = self._degrees - parts.sum()
            noise = max(rest @ rest / max(sound_count, 1), _NOISE_VARIANCES[0])
            fault = max(np.mean(self._step[parts] ** 2), noise) if parts.any() else noise
            costs.append(rest @ rest / noise + sound_count * math.log(noise) + parts.sum() * (1 + math.log(fault)))
        return float(min(costs)) + 2 * math.log(len(own_voltage))

    def least_cost(self) -> float:
        """Return the cost of a signature that left nothing but noise."""
        return self._degrees * (1 + math.log(_NOISE_VARIANCES[0]))

    def _product(self, left: Array, right: Array) -> Array:
        """Return leftᵀ C⁻¹ right, for each noise and each level."""
        along = (left @ self._axes) * (right @ self._axes)
        return (along / self._variances).sum(axis=2) + (left @ right - along.sum()) / _NOISE_VARIANCES[:, None]

    def _whitened(self, change: Array) -> Array:
        return self._without_turn(np.nan_to_num(change) * self._weights, self._weights)

    def _without_turn(self, whitened: Array, weights: Array) -> Array:
        turn = np.zeros(len(weights))
        turn[self._channels.angles] = weights[self._channels.angles]
        return whitened - turn * (turn @ whitened) / (turn @ turn + 1e-30)
