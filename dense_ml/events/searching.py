"""Searching the causes for those that could explain a step.

1. Every candidate of every kind is screened to first order.
2. The best few are tried by a power flow, both settled and in the first instant.
3. If none of those explains the step, two trips at once are tried.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from dense_ml.arrays import Array
from dense_ml.events.causes import CAUSES
from dense_ml.events.causes.cause import Cause, Situation
from dense_ml.events.current_watch import FLOWING_PU, IDLE_PU
from dense_ml.events.evidence import Evidence
from dense_ml.events.kinds import BRANCH, OF_A_BRANCH, PLANT, TRIPS
from dense_ml.events.scene import Explanation, Scene, Screened

# So many are tried by a power flow, with at most so many of one kind.
_MOST_TRIED = 14
_OF_EACH_CAUSE = 5
# Far from the PMUs, dozens of one kind fit alike, and the bands need them all.
_ALIKE_COST = 12.0
_MOST_ALIKE = 24
# A large grid has time for fewer of both, and for fewer pairs.
_NODES_IN_ALL_TRIES = 20_000
# Any grid may try this many. With fewer, the best candidates of one kind can crowd out the true cause.
_FEWEST_TRIED = 10
_PAIRED = 3
_PAIRS_SHARE = 0.05  # of all events
# A single cause that leaves less than this share of the step needs no second.
_EXPLAINED = 0.02
# An open branch may read this share of the current that it had. A line's charging current is more.
_IDLE_SHARE = 0.003


def search_causes(scene: Scene, before: Array, after: Array, switched: Sequence[str]) -> list[Explanation]:
    """Return the explanations that were tried, with priors that are shares of all events.

    Args:
        before: The readings before the step. `after` has those after it.
        switched: The branches that have just switched, and so may well do so again.
    """
    situation, measured = _situation(scene.evidence, before, after, switched)
    causes = [kind(situation) for kind in CAUSES]
    screened = {cause: scene.screen(cause, scene.evidence.step, _MOST_ALIKE) for cause in causes}
    trips = next(found for cause, found in screened.items() if cause.kind == BRANCH)
    fallen = [each for each in trips if each.candidate.place in measured]
    # The best two trips of a branch are always tried, since they may be a pair.
    singles = _tried(scene, screened, [*trips[:2], *fallen])
    found = [explanation for _, explanation in singles]
    if (left := min((each.unexplained for each in found), default=0)) > _EXPLAINED:
        # A second cause can always take up a little of the first one's error. It must take up most of what is left.
        found += [each for each in _at_once(scene, causes, singles, fallen) if each.unexplained < left / 2]

    def with_share(explanation: Explanation) -> Explanation:
        count = len(explanation.candidates)
        share = _PAIRS_SHARE ** (count - 1) / sum(cause.rates.sum() for cause in causes) ** count
        return replace(explanation, log_prior=explanation.log_prior + math.log(share))

    return list(map(with_share, found))


def _situation(evidence: Evidence, before: Array, after: Array, switched: Sequence[str]) -> tuple[Situation, list[int]]:
    """Return the situation, and the branches whose measured current has fallen to nothing or has returned."""
    anchor = evidence.anchor
    channels = anchor.known.channels
    was, now = (np.hypot(each[0::2], each[1::2]) for each in (before, after))
    is_closed = np.r_[anchor.grid.branches.in_service, True][channels.branches]
    higher, lower = np.where(is_closed, [was, now], [now, was])
    is_current = channels.branches >= 0
    has_switched = is_current & (higher > FLOWING_PU) & (lower < np.maximum(_IDLE_SHARE * higher, IDLE_PU))
    has_stayed = is_current & np.where(is_closed, now > np.maximum(was / 2, IDLE_PU), now < IDLE_PU)
    measured = np.setdiff1d(channels.branches[has_switched], channels.branches[has_stayed & is_closed]).tolist()
    measured += np.setdiff1d(evidence.switched, np.r_[measured, channels.branches[has_stayed]]).tolist()
    unswitched = np.setdiff1d(np.r_[channels.branches[has_stayed], evidence.stayed], measured).tolist()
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
    best = sorted((each for found in screened.values() for each in found[:_OF_EACH_CAUSE]), key=_cost)
    affordable = max(_NODES_IN_ALL_TRIES // scene.anchor.grid.node_count, _FEWEST_TRIED)
    best = best[: min(affordable, _MOST_TRIED)]
    if best:
        # First order is rough, and the more so the larger the step.
        most_cost = best[0].cost + max(40, (scene.evidence.cost_of_no_event() - best[0].cost) / 2)
        tried += explained([*(each for each in best if each.cost < most_cost), *also])
    if not tried:
        return []
    first, least_cost = min(((each, explanation.cost) for each, explanation in tried), key=lambda pair: pair[1])
    if first.candidate.kind in OF_A_BRANCH:
        tried += explained(each for each in screened[first.candidate.cause] if _are_twins(first, each))
    else:
        # First order says little of so large a change as the loss of a whole plant.
        plants = next(found for cause, found in screened.items() if cause.kind == PLANT and cause.is_switch)
        tried += explained(plants[:_OF_EACH_CAUSE])
    alike = Counter(each.candidate.cause for each, explanation in tried if explanation.cost < least_cost + _ALIKE_COST)
    for cause, count in alike.most_common(1):
        if count >= _PAIRED:
            tried += explained(screened[cause][:affordable])
    return tried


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


def _cost(each: Screened) -> float:
    return each.cost
