"""Ranking the explanations of a step by their evidence. What they leave of 1 is the chance of an unknown cause."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from dense_ml.anchoring.anchor import Anchor, PossibleState
from dense_ml.anchoring.channels import difference
from dense_ml.anchoring.tracker import Tracker
from dense_ml.arrays import Array
from dense_ml.events.current_watch import IDLE_PU
from dense_ml.events.evidence import Evidence
from dense_ml.events.scene import Explanation, Scene
from dense_ml.events.searching import search_causes
from dense_ml.grid.flows import MVA, flows_at
from dense_ml.models.drift.events import EventModel

# An event is named only if its cost is this much below that of there being none.
_MARGIN = 10.0
# An event that moves no flow by this share of the grid's mean flow is part of its breathing.
_LEAST_CHANGE = 0.05
# In this share of the events, the case is wrong where it matters, and the temperature is this many times as high.
_ROUGH_SHARE = 0.15
_ROUGHNESS = 4
# These are shares of all events.
_UNDOING_SHARE = 0.3
_DRIFT_SHARE = 0.02
_NEAREST = 5
# A reading has not moved if its change is within this many standard deviations of its noise.
_STILL_DEVIATIONS = 5


@dataclass(frozen=True, eq=False)
class Observed:
    """The readings on both sides of a step, and the random error of their difference."""

    before: Array
    after: Array
    noise_std: Array

    def evidence(self, tracker: Tracker, anchor: Anchor, change: Array) -> Evidence:
        return Evidence(tracker, anchor, change, self.noise_std)


@dataclass(frozen=True, eq=False)
class Ranking:
    explanations: list[Explanation]
    cost_of_drift: float  # if the grid has moved everywhere at once, which is no one cause

    def probabilities(self, model: EventModel) -> Array:
        """Return each explanation's probability. What they leave of 1 is that of an unknown cause."""
        costs = np.array([*(each.cost for each in self.explanations), self.cost_of_drift])
        log_priors = np.array([*(each.log_prior for each in self.explanations), math.log(_DRIFT_SHARE)])
        # pᵢ ∝ priorᵢ exp(−costᵢ / 2T)
        usual, rough = (softmax(log_priors - costs / 2 / model.temperature / times)[:-1] for times in (1, _ROUGHNESS))
        relative = (1 - _ROUGH_SHARE) * usual + _ROUGH_SHARE * rough
        # The least bad explanation may still be a bad one. So each is believed only as far as it fits.
        unexplained = np.array([each.unexplained for each in self.explanations])
        return relative / (1 + (unexplained / model.tolerance) ** 2)


def rank_causes(
    tracker: Tracker, anchor: Anchor, step: Observed, switched: Sequence[str] = (), earlier: Array | None = None
) -> Ranking | None:
    """Return the explanations of a step, or None if noise or a faulty channel explains it as well as any.

    Args:
        anchor: The state just before the step.
        switched: The branches that have just switched, and so may well do so again.
        earlier: The readings before the last step, if this one may have undone that.
    """
    channels = anchor.known.channels
    # A PMU may send nothing for a branch that is open.
    before = np.where(np.isnan(step.before) & ~channels.is_live(anchor.grid).repeat(2), 0, step.before)
    before[: 2 * channels.voltage_count] = step.before[: 2 * channels.voltage_count]
    change = difference(step.after, before, channels.voltage_count)[0]
    change[_has_stayed_idle(anchor, before, change, step.noise_std)] = np.nan
    if np.count_nonzero(~np.isnan(change)) < 3:
        return None
    evidence = step.evidence(tracker, anchor, change)
    if evidence.is_of_one_phasor():
        return None
    explanations = search_causes(Scene(evidence), before, step.after, switched)
    if earlier is not None:
        expected = evidence.whitened(difference(earlier, before, channels.voltage_count)[0])
        cost, unexplained = evidence.cost(expected, 0.05 * expected[None])
        explanations.append(Explanation((), cost, math.log(_UNDOING_SHARE), unexplained, expected, None))

    ranking = Ranking(sorted(explanations, key=lambda each: round(each.cost, 6)), evidence.cost_of_drift())
    least_cost = min([ranking.cost_of_drift, *(each.cost - 2 * each.log_prior for each in explanations)])
    is_event = least_cost + _MARGIN < evidence.cost_of_no_event() and not _is_slight(ranking, anchor)
    return ranking if is_event else None


def possible_states(ranking: Ranking, probabilities: Array) -> list[PossibleState]:
    """Return where the grid may have settled, by probability.

    If the cause is likely to be unknown, it is taken to be somewhat like the explanations that come nearest. They share
    half of its probability, as far as they fit. That moves the estimate part of the way, and their spread widens the
    bands there.
    """
    unknown = 1 - probabilities.sum()
    weights = probabilities.copy()
    if unknown > 0.5:
        nearest = ranking.explanations[:_NEAREST]
        weights[: len(nearest)] += [unknown * (1 - each.unexplained) / 2 / len(nearest) for each in nearest]
    else:
        # Whatever else it may be, it is not that nothing has changed.
        weights /= weights.sum()
    pairs = zip(ranking.explanations, weights.tolist(), strict=True)
    return [replace(each.settled, probability=weight) for each, weight in pairs if each.settled and weight > 1e-3]


def _has_stayed_idle(anchor: Anchor, before: Array, change: Array, noise_std: Array) -> Array:
    """Say of each part whether it is of a closed branch that carried nothing, and still does. Those are not weighed.

    Such is the step-up transformer of a unit that is off. A snapshot's errors can make that unit seem to hold its
    voltage, so that every cause expects Mvar of it. A zero has so little noise that it would refute them all.
    """
    channels = anchor.known.channels
    is_closed_branch = (channels.branches >= 0) & channels.is_live(anchor.grid)
    was_idle = np.hypot(before[0::2], before[1::2]) < IDLE_PU
    is_still = (np.abs(change) < _STILL_DEVIATIONS * noise_std).reshape(-1, 2).all(axis=1)
    return (is_closed_branch & was_idle & is_still).repeat(2)


def _is_slight(ranking: Ranking, anchor: Anchor) -> bool:
    """Say whether the explanation that fits best hardly moves any flow."""
    best = next(iter(ranking.explanations), None)
    if not (best and best.settled) or ranking.cost_of_drift < best.cost:
        return False
    was, now = (flows_at(each.grid, each.voltages[None])[0] for each in (anchor, best.settled))
    return bool(np.abs(now - was).max() < _LEAST_CHANGE * was[MVA, anchor.grid.branches.in_service].mean())
