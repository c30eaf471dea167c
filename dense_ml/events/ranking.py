"""Ranking the causes of a step by their evidence.

1. Every candidate of every kind is screened to first order.
2. The best few are tried by a power flow, both settled and in the first instant.
3. If none of those explains the step, two switches at once are tried.
4. Costs and priors give probabilities. What is left over is the probability that the cause is unknown.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from dense_ml.anchoring.anchor import Anchor, PossibleState
from dense_ml.anchoring.channels import difference
from dense_ml.anchoring.tracker import Tracker
from dense_ml.arrays import Array
from dense_ml.events.causes import CAUSES
from dense_ml.events.causes.cause import Cause, Situation
from dense_ml.events.evidence import Evidence
from dense_ml.events.kinds import BRANCH, OF_A_BRANCH, TRIPS
from dense_ml.events.scene import Explanation, Scene, Screened
from dense_ml.grid.flows import MVA, flows_at
from dense_ml.models.drift.events import EventModel

# So many are tried by a power flow, with at most so many of one kind.
_MOST_TRIED = 14
_OF_EACH_CAUSE = 5
# Far from the PMUs, dozens of one kind fit alike, and the bands need them all.
_ALIKE_COST = 12.0
_MOST_ALIKE = 24
# A large grid has time for fewer of those, and for fewer pairs.
_NODES_IN_ALL_TRIES = 20_000
# An event that moves no flow by this share of the grid's mean flow is part of its breathing.
_LEAST_CHANGE = 0.05
_PAIRED = 3
# An event is named only if its cost is this much below that of there being none.
_MARGIN = 10.0
# In this share of the events, the case is wrong where it matters, and the temperature is this many times as high.
_ROUGH_SHARE = 0.15
_ROUGHNESS = 4
# These are shares of all events.
_PAIRS_SHARE = 0.05
_UNDOING_SHARE = 0.3
_DRIFT_SHARE = 0.02
# A single cause that leaves less than this share of the step needs no second.
_EXPLAINED = 0.02
# A current has fallen to nothing below this share of what it was, and flows from this size on.
_IDLE_SHARE = 0.02
_FLOWING_PU = 0.05


@dataclass(frozen=True, eq=False)
class Observed:
    """The readings on both sides of a step, and the random error of their difference."""

    before: Array
    after: Array
    noise_std: Array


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
    if np.count_nonzero(~np.isnan(change)) < 3:
        return None
    evidence = Evidence(tracker, change, step.noise_std)
    if evidence.is_of_one_phasor():
        return None
    scene = Scene(anchor, evidence)
    situation, measured = _situation(anchor, before, step.after, switched)
    causes = [kind(situation) for kind in CAUSES]
    screened = {cause: scene.screen(cause, evidence.step, _MOST_ALIKE) for cause in causes}
    trips = next(found for cause, found in screened.items() if cause.kind == BRANCH)
    fallen = [each for each in trips if each.candidate.place in measured]
    # The best two trips of a branch are always tried, since they may be a pair.
    singles = _tried(scene, screened, [*trips[:2], *fallen])
    total_rate = math.log(sum(cause.rates.sum() for cause in causes))
    explanations = [replace(each, log_prior=each.log_prior - total_rate) for _, each in singles]

    if earlier is not None:
        expected = evidence.whitened(difference(earlier, before, channels.voltage_count)[0])
        cost, unexplained = evidence.cost(expected, 0.05 * expected[None])
        explanations.append(Explanation((), cost, math.log(_UNDOING_SHARE), unexplained, expected, None))
    if (left := min((each.unexplained for each in explanations), default=0)) > _EXPLAINED:
        # A second cause can always take up a little of the first one's error. It must take up most of what is left.
        for each in (each for each in _at_once(scene, causes, singles, fallen) if each.unexplained < left / 2):
            log_prior = (
                each.log_prior + (len(each.candidates) - 1) * math.log(_PAIRS_SHARE) - len(each.candidates) * total_rate
            )
            explanations.append(replace(each, log_prior=log_prior))

    ranking = Ranking(sorted(explanations, key=lambda each: round(each.cost, 6)), evidence.cost_of_drift())
    least_cost = min([ranking.cost_of_drift, *(each.cost - 2 * each.log_prior for each in explanations)])
    is_event = least_cost + _MARGIN < evidence.cost_of_no_event() and not _is_slight(ranking, anchor)
    return ranking if is_event else None


def possible_states(ranking: Ranking, probabilities: Array) -> list[PossibleState]:
    """Return where the grid may have settled, by probability.

    An unknown cause is taken to be somewhat like the explanations that come nearest. So they share half of its
    probability, as far as they fit. That moves the estimate part of the way, and their spread widens the bands there.
    """
    nearest = ranking.explanations[:_OF_EACH_CAUSE]
    weights = probabilities.copy()
    weights[: len(nearest)] += [
        (1 - probabilities.sum()) * (1 - each.unexplained) / 2 / len(nearest) for each in nearest
    ]
    pairs = zip(ranking.explanations, weights.tolist(), strict=True)
    return [replace(each.settled, probability=weight) for each, weight in pairs if each.settled and weight > 1e-3]


def _situation(anchor: Anchor, before: Array, after: Array, switched: Sequence[str]) -> tuple[Situation, list[int]]:
    """Return the situation, and the branches whose measured current has fallen to nothing or has returned."""
    channels = anchor.known.channels
    was, now = (np.hypot(each[0::2], each[1::2]) for each in (before, after))
    is_closed = np.r_[anchor.grid.branches.in_service, True][channels.branches]
    higher, lower = np.where(is_closed, [was, now], [now, was])
    is_current = channels.branches >= 0
    has_switched = is_current & (higher > _FLOWING_PU) & (lower < np.maximum(_IDLE_SHARE * higher, _FLOWING_PU / 5))
    has_stayed = is_current & np.where(is_closed, now > np.maximum(was / 2, _FLOWING_PU / 5), now < _FLOWING_PU / 5)
    measured = np.setdiff1d(channels.branches[has_switched], channels.branches[has_stayed & is_closed]).tolist()
    unswitched = np.setdiff1d(channels.branches[has_stayed], measured).tolist()
    expected = (*measured, *(anchor.grid.branches.index_of[name] for name in switched))
    return Situation(anchor.point, anchor.known, tuple(unswitched), expected), measured


def _tried(
    scene: Scene, screened: dict[Cause, list[Screened]], also: list[Screened]
) -> list[tuple[Screened, Explanation]]:
    """Return the candidates that are worth a power flow, each with what comes of it."""

    def explained(candidates: Iterable[Screened]) -> list[tuple[Screened, Explanation]]:
        new = {id(each): each for each in candidates if not any(each is done for done, _ in tried)}
        return [(each, explanation) for each in new.values() if (explanation := scene.explain(each))]

    tried: list[tuple[Screened, Explanation]] = []
    best = sorted((each for found in screened.values() for each in found[:_OF_EACH_CAUSE]), key=_cost)[:_MOST_TRIED]
    if best:
        # First order is rough, and the more so the larger the step.
        most_cost = best[0].cost + max(40, (scene.evidence.cost_of_no_event() - best[0].cost) / 2)
        tried += explained([*(each for each in best if each.cost < most_cost), *also])
    if not tried:
        return []
    first, least_cost = min(((each, explanation.cost) for each, explanation in tried), key=lambda pair: pair[1])
    if first.candidate.kind in OF_A_BRANCH:
        tried += explained(each for each in screened[first.candidate.cause] if _are_twins(first, each))
    alike = Counter(each.candidate.cause for each, explanation in tried if explanation.cost < least_cost + _ALIKE_COST)
    for cause, count in alike.most_common(1):
        if count >= _PAIRED:
            tried += explained(screened[cause][: _NODES_IN_ALL_TRIES // scene.anchor.grid.node_count])
    return tried


def _is_slight(ranking: Ranking, anchor: Anchor) -> bool:
    """Say whether the explanation that fits best hardly moves any flow."""
    best = next(iter(ranking.explanations), None)
    if not (best and best.settled) or ranking.cost_of_drift < best.cost:
        return False
    was, now = (flows_at(each.grid, each.voltages[None])[0] for each in (anchor, best.settled))
    return bool(np.abs(now - was).max() < _LEAST_CHANGE * was[MVA, anchor.grid.branches.in_service].mean())


def _at_once(
    scene: Scene, causes: list[Cause], singles: list[tuple[Screened, Explanation]], fallen: list[Screened]
) -> Iterator[Explanation]:
    """Yield pairs of trips: the best single ones, each with those that fit what it leaves. Or all that have fallen."""
    trips = [cause for cause in causes if cause.is_switch and cause.kind in TRIPS]
    firsts = sorted((pair for pair in singles if pair[0].candidate.cause in trips), key=lambda pair: pair[1].cost)
    groups = [tuple(fallen)] * (len(fallen) > 1)
    for first, alone in firsts[:_PAIRED]:
        left = scene.evidence.step - alone.expected
        seconds = sorted((each for cause in trips for each in scene.screen(cause, left, _PAIRED + 1)), key=_cost)
        groups += [(first, second) for second in seconds if _identity(second) != _identity(first)][:_PAIRED]
        # Both circuits of a line often trip together. Their step is then far more than the sum of the two.
        groups += [(first, other) for other, _ in firsts if other is not first and _are_twins(first, other)][:1]
    distinct = list({frozenset(map(_identity, group)): group for group in groups}.values())
    for group in distinct[: max(_NODES_IN_ALL_TRIES // 2 // scene.anchor.grid.node_count, _PAIRED + 1)]:
        if explanation := scene.explain(*group):
            yield explanation


def _identity(screened: Screened) -> tuple[str, int]:
    return screened.candidate.kind, screened.candidate.place


def _are_twins(first: Screened, second: Screened) -> bool:
    ends = [each.candidate.element.split("-")[:2] for each in (first, second)]
    return ends[0] == ends[1]


def _cost(each: Screened | Explanation) -> float:
    return each.cost
