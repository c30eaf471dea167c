"""An event: a trip that the PMUs showed and that nobody had reported."""

from collections import Counter
from collections.abc import Sequence, Set
from dataclasses import dataclass, replace

import numpy as np

from dense_ml.anchoring.anchor import Anchor
from dense_ml.anchoring.operating_point import net_injections
from dense_ml.arrays import Array
from dense_ml.events.candidates import Kind
from dense_ml.events.naming import RankedCause
from dense_ml.grid.flows import MW, flows_at

UNCONFIRMED = "unconfirmed"
CONFIRMED = "confirmed by a snapshot"
LOGGED = "logged"
WITHDRAWN = "withdrawn"

# A branch is believed to be open from this probability on.
SURE = 0.9
_MOST_CANDIDATES = 3
_LEAST_PROBABILITY = 0.01
_MOST_FLOWS = 5


@dataclass(frozen=True)
class FlowChange:
    branch: str
    before_mw: float
    after_mw: float


@dataclass(frozen=True, eq=False)
class Event:
    time_ns: int  # of the first frame that shows it
    kind: Kind
    element: str
    probability: float  # of it, or of a circuit beside it that the PMUs cannot tell from it
    others: tuple[str, ...] = ()
    flows: tuple[FlowChange, ...] = ()  # those that it changed most
    index: int = -1  # of its node or its branch
    before: Array | None = None  # each node's injection before it; None if there was no anchor to give those
    lost_mw: float = 0.0
    opens: bool = False  # whether its branch is open in the believed topology
    verdict: str = UNCONFIRMED

    @classmethod
    def of(cls, time_ns: int, causes: Sequence[RankedCause], before: Anchor) -> "Event":
        """Name the likeliest of the causes of a step. Parallel circuits count as one."""
        by_ends: dict[tuple[str, ...], list[RankedCause]] = {}
        for cause in causes:
            by_ends.setdefault(tuple(cause.candidate.name.split("-")[:2]), []).append(cause)
        groups = sorted(by_ends.values(), key=lambda group: -sum(cause.probability for cause in group))
        first = groups[0][0]
        probability = sum(cause.probability for cause in groups[0])
        listed = [cause for group in groups[:_MOST_CANDIDATES] for cause in group if cause is not first]
        candidate = first.candidate
        is_sure_branch = candidate.kind == "branch" and probability >= SURE
        return cls(
            time_ns=time_ns,
            kind=candidate.kind,
            element=candidate.name,
            probability=probability,
            others=tuple(cause.candidate.name for cause in listed if cause.probability >= _LEAST_PROBABILITY),
            flows=_largest_flow_changes(before, first),
            index=candidate.index,
            before=net_injections(before.grid, before.voltages),
            lost_mw=_lost_mw(before, first) if candidate.kind == "plant" else 0.0,
            opens=is_sure_branch and first.settled is not None and not candidate.cuts_off,
        )

    def is_of_any(self, branches: Set[str]) -> bool:
        return self.kind == "branch" and self.element in branches

    def names_any(self, branches: Set[str]) -> bool:
        """Say whether any of the branches is its element, or one of its other candidates."""
        return self.kind == "branch" and not branches.isdisjoint((self.element, *self.others))

    def withdrawn(self) -> "Event":
        """Return it as it ends. One that a snapshot has confirmed did happen, and has since been put back."""
        return replace(self, verdict=WITHDRAWN) if self.verdict == UNCONFIRMED else self

    def is_borne_out_by(self, with_it: Anchor, without_it: Anchor) -> bool:
        """Say whether a later snapshot shows it. The two anchors are that snapshot, with the element and without."""
        assert self.before is not None
        change = net_injections(with_it.grid, with_it.voltages) - self.before
        if self.kind == "plant":
            return bool(-change[self.index].real > self.lost_mw / 2)
        # A branch that is taken the wrong way makes its flow seem to come from nowhere, and to go nowhere.
        ends = [with_it.grid.branches.from_node[self.index], with_it.grid.branches.to_node[self.index]]
        change_without = net_injections(without_it.grid, without_it.voltages) - self.before
        return bool(np.linalg.norm(change_without[ends]) < np.linalg.norm(change[ends]))


def _largest_flow_changes(before: Anchor, cause: RankedCause) -> tuple[FlowChange, ...]:
    if cause.settled is None:
        return ()
    was, now = (flows_at(each.grid, each.voltages[None])[0, MW] for each in (before, cause.settled))
    names = before.grid.branches.names
    largest = np.argsort(-np.abs(now - was))[:_MOST_FLOWS]
    return tuple(FlowChange(names[k], round(float(was[k]), 1), round(float(now[k]), 1)) for k in largest)


def _lost_mw(before: Anchor, cause: RankedCause) -> float:
    node = cause.candidate.index
    if cause.settled is None:
        return float(before.point.gen_mw[node])
    was, now = (net_injections(each.grid, each.voltages)[node].real for each in (before, cause.settled))
    return float(was - now)


class EventLog:
    """The latest word on each event, and how many of each kind there have been."""

    def __init__(self, most: int | None = None) -> None:
        self.counts = Counter[str]()
        self._most = most
        self._events: dict[tuple[int, str], Event] = {}
        self._unconfirmed: set[tuple[int, str]] = set()

    @property
    def events(self) -> list[Event]:
        """In order of time."""
        return sorted(self._events.copy().values(), key=lambda event: event.time_ns)

    def unreported(self) -> list[Event]:
        return [event for event in self.events if event.verdict != LOGGED]

    def record(self, event: Event) -> None:
        key = event.time_ns, event.element
        self.counts[event.kind] += key not in self._events
        self._events[key] = event
        if event.verdict == UNCONFIRMED:
            self._unconfirmed.add(key)
        if self._most is not None and len(self._events) > self._most:
            del self._events[next(iter(self._events))]

    def withdraw_all_but(self, standing: Sequence[Event]) -> None:
        """Withdraw the unconfirmed events that were lost with their anchor, or when the frames' clock went back."""
        kept = {(event.time_ns, event.element) for event in standing}
        for key in self._unconfirmed - kept:
            if key in self._events:
                self._events[key] = self._events[key].withdrawn()
        self._unconfirmed &= kept
