"""A trip that the PMUs showed and no log reported."""

from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dense_ml.anchoring.anchor import Anchor
from dense_ml.anchoring.candidates import Kind
from dense_ml.anchoring.operating_point import net_injections
from dense_ml.anchoring.trip_identification import Named
from dense_ml.arrays import Array
from dense_ml.grid.flows import MW, flows_at

CLEARLY_AHEAD = 0.9
OPEN, CONFIRMED, LOGGED, WITHDRAWN = "unconfirmed", "confirmed by a snapshot", "logged", "withdrawn"
_MOST_CANDIDATES, _LEAST_PROBABILITY, _MOST_FLOWS = 3, 0.01, 5


@dataclass(frozen=True)
class FlowChange:
    branch: str
    before_mw: float
    after_mw: float


@dataclass(eq=False)
class Event:
    time_ns: int  # of the first frame that shows it
    kind: Kind
    element: str
    probability: float  # of it, or of a circuit beside it that the PMUs cannot tell from it
    others: tuple[str, ...]
    flows: tuple[FlowChange, ...]  # those that it changed most
    index: int  # of its node or its branch
    before: Array  # the injections by node before it, by which a snapshot is asked whether it was so
    lost_mw: float
    opens: bool  # whether it is taken out of the network
    verdict: str = OPEN
    stands: bool = True  # until it is withdrawn or logged, or a snapshot has taken it in

    @classmethod
    def of(cls, time_ns: int, named: Sequence[Named], before: Anchor) -> "Event":
        """Parallel circuits count as one candidate."""
        groups: dict[tuple[str, ...], list[Named]] = {}
        for each in named:
            groups.setdefault(tuple(each.candidate.name.split("-")[:2]), []).append(each)
        ranked = sorted(groups.values(), key=lambda group: -sum(each.probability for each in group))
        first, probability = ranked[0][0], sum(each.probability for each in ranked[0])
        listed = [
            each for group in ranked[:_MOST_CANDIDATES] for each in group if each.probability >= _LEAST_PROBABILITY
        ]
        others = tuple(each.candidate.name for each in listed if each is not first)
        candidate, outcome, flows, lost_mw = first.candidate, first.outcome, tuple[FlowChange, ...](), 0.0
        injections = net_injections(before.grid, before.voltages)
        if outcome:
            was, now = (flows_at(each.grid, each.voltages[None])[0, MW] for each in (before, outcome))
            most, names = np.argsort(-np.abs(now - was))[:_MOST_FLOWS], before.grid.branches.names
            flows = tuple(FlowChange(names[k], round(float(was[k]), 1), round(float(now[k]), 1)) for k in most)
        if candidate.kind == "plant":
            after = (
                net_injections(outcome.grid, outcome.voltages).real
                if outcome
                else injections.real - before.point.gen_mw
            )
            lost_mw = float((injections.real - after)[candidate.index])
        opens = candidate.kind == "branch" and probability >= CLEARLY_AHEAD and bool(outcome) and not candidate.cuts_off
        return cls(
            time_ns,
            candidate.kind,
            candidate.name,
            probability,
            others,
            flows,
            candidate.index,
            injections,
            lost_mw,
            opens,
        )

    def is_borne_out_by(self, with_it: Anchor, without_it: Anchor) -> bool:
        """By a later snapshot, taken in the networks with the element and without it."""
        now = net_injections(with_it.grid, with_it.voltages)
        if self.kind == "plant":
            return bool((self.before - now)[self.index].real > self.lost_mw / 2)
        # A branch that is taken the wrong way makes its flow seem to come from nowhere, and to go nowhere.
        ends = [with_it.grid.branches.from_node[self.index], with_it.grid.branches.to_node[self.index]]
        without = net_injections(without_it.grid, without_it.voltages)
        return bool(np.linalg.norm((without - self.before)[ends]) < np.linalg.norm((now - self.before)[ends]))


class Events:
    """The latest, in order of time; and how many there have been."""

    def __init__(self, most: int | None = None) -> None:
        self.latest, self.counts = deque[Event](maxlen=most), Counter[str]()

    def add(self, event: Event) -> None:
        self.latest.append(event)
        self.counts[event.kind] += 1
