"""From the ranked explanations of a step to the events that are reported."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dense_ml.anchoring.anchor import Anchor, PossibleState
from dense_ml.anchoring.operating_point import net_injections
from dense_ml.arrays import Array
from dense_ml.events.causes.cause import Candidate
from dense_ml.events.dips import Dip
from dense_ml.events.event import PAST, SURE, Event, FlowChange
from dense_ml.events.kinds import BRANCH, CLOSING, FAULT, OF_A_BRANCH, SPLIT, TRIPS, UNKNOWN, opposite
from dense_ml.events.ranking import Ranking
from dense_ml.events.scene import Explanation
from dense_ml.grid.busbars import Split
from dense_ml.grid.flows import MVAR, MW, flows_at
from dense_ml.models.drift.events import EventModel

_MOST_OTHERS = 3
_LEAST_PROBABILITY = 0.01
_MOST_FLOWS = 5
_MOST_SPLITS = 6


class Name(NamedTuple):
    """What a probability is of. Parallel circuits count as one, and so do all the ways in which one bus can split."""

    kind: str
    ends: tuple[str, ...]
    circuit: int = 0  # 1 for the second of two parallel circuits that trip together

    @classmethod
    def of(cls, kind: str, element: str) -> "Name":
        return cls(kind, tuple(element.split("-")[:2]))


def names_of(candidates: Sequence[Candidate]) -> list[Name]:
    names: list[Name] = []
    for candidate in candidates:
        name = Name.of(candidate.kind, candidate.element)
        names.append(name._replace(circuit=sum(other[:2] == name[:2] for other in names)))
    return names


class Naming:
    """The events of one step.

    Args:
        before: The state just before it.

    Attributes:
        by_name: The probability of each cause.
        probabilities: The explanations'. Parallel circuits give theirs to the one that is believed to be open.
    """

    def __init__(self, time_ns: int, ranking: Ranking, before: Anchor, model: EventModel) -> None:
        self._time_ns = time_ns
        self._before = before
        self._explanations = ranking.explanations
        self._own = ranking.probabilities(model)
        self.by_name: Counter[Name] = Counter()
        self._alike: defaultdict[frozenset[Name], list[int]] = defaultdict(list)
        for number, explanation in enumerate(self._explanations):
            self._alike[frozenset(names_of(explanation.candidates))].append(number)
            self.by_name.update(dict.fromkeys(names_of(explanation.candidates), self._own[number]))
        self.probabilities = self._own.copy()
        self.events = self._events()

    def probability_of_undoing(self, last: tuple[Event, ...]) -> float:
        """Return the probability that the step has undone these events: as such, or by their opposites' signatures."""
        opposites = frozenset(Name.of(opposite(event.kind), event.element) for event in last)
        is_switching = all(event.kind in (BRANCH, CLOSING) for event in last)
        numbers = self._alike.get(frozenset(), []) + self._alike.get(opposites, []) * is_switching
        return float(self._own[numbers].sum())

    def _events(self) -> tuple[Event, ...]:
        groups = sorted(
            (numbers for names, numbers in self._alike.items() if names), key=lambda numbers: -self._own[numbers].sum()
        )
        if self._own.sum() < 0.5 or not groups:
            return (self._unknown(),)
        # A program may take any `branch` or `plant` for a trip, so one is named only if some trip is likelier than not.
        is_trip = np.array([any(each.kind in TRIPS for each in one.candidates) for one in self._explanations])
        if self._own[is_trip].sum() < 0.5:
            groups = [numbers for numbers in groups if not is_trip[numbers[0]]]
        if not groups:
            return (self._unknown(),)
        # Of circuits that are about as likely, the first is taken.
        likely = (number for number in groups[0] if self._own[number] >= self._own[groups[0]].max() / 2)
        number = min(likely, key=lambda each: [one.element for one in self._explanations[each].candidates])
        best = self._explanations[number]
        names = names_of(best.candidates)
        events = [self._event(best, *pair, groups[0]) for pair in zip(best.candidates, names, strict=True)]
        if all(event.opens or event.divides for event in events):
            self.probabilities[groups[0]] = 0
            self.probabilities[number] = self._own[groups[0]].sum()
        return tuple(events)

    def _event(self, best: Explanation, candidate: Candidate, name: Name, alike: list[int]) -> Event:
        grid = self._before.grid
        probability = min(float(self.by_name[name]), 1.0)
        twins = self._twins(best, name, alike)
        event = Event(
            time_ns=self._time_ns,
            kind=candidate.kind,
            element=candidate.element,
            probability=probability,
            others=(*self._others(candidate.kind, set(names_of(best.candidates))), *twins),
        )
        if not (settled := best.settled):
            return event
        event = with_sizes(event, self._before, settled)
        cut_off = np.flatnonzero(settled.grid.is_dead[: grid.node_count] & ~grid.is_dead)
        if candidate.kind == SPLIT and not len(cut_off):
            return self._with_splits(event, alike)
        if candidate.kind not in (BRANCH, CLOSING):
            return event
        if len(cut_off):
            # Unless its current has stopped, it is too like the loss of the load or the plant beyond it. Buses with no
            # plant are then dead or without load, so even odds are enough. Those with one may well be running still.
            has_plant = self._before.point.gen_mw[cut_off].any()
            if probability < (SURE if has_plant else 0.5) or candidate.place not in candidate.cause.situation.expected:
                return event
            return replace(event, unseen=tuple(grid.buses[np.isin(grid.bus_nodes, cut_off)].tolist()))
        if probability < SURE:
            return event
        return replace(
            event, opens=candidate.kind == BRANCH, closes=candidate.kind == CLOSING, twins=tuple(twins.items())
        )

    def _with_splits(self, event: Event, alike: list[int]) -> Event:
        """Return a split with the ways in which it may have gone. It is believed only if one of them is sure."""
        bus = int(event.element)
        if self._before.topology.splits_at(bus):
            return event
        names = self._before.grid.branches.names
        likeliest = sorted(alike, key=lambda number: -self._own[number])[:_MOST_SPLITS]
        settled = (self._explanations[number].settled for number in likeliest)
        splits = tuple(Split.of(bus, (names[k] for k in each.grid.moves[-1].branches)) for each in settled if each)
        return replace(event, splits=splits, divides=bool(self._own[likeliest[0]] >= SURE))

    def _twins(self, best: Explanation, name: Name, alike: list[int]) -> dict[str, float]:
        """Return the parallel circuits that it could as well be, each with its share of the probability."""
        chosen = {each.element for each in best.candidates}
        shares: Counter[str] = Counter()
        for number in alike:
            explanation = self._explanations[number]
            for candidate, other in zip(explanation.candidates, names_of(explanation.candidates), strict=True):
                if other == name and candidate.element not in chosen:
                    shares[candidate.element] += self._own[number] / self._own[alike].sum()
        return {element: float(share) for element, share in shares.most_common() if share >= _LEAST_PROBABILITY}

    def _others(self, kind: str, taken: set[Name], least: float = _LEAST_PROBABILITY) -> list[str]:
        elements: dict[Name, str] = {}
        for explanation in self._explanations:
            for candidate, name in zip(explanation.candidates, names_of(explanation.candidates), strict=True):
                elements.setdefault(name, candidate.element)
        likely = [name for name, probability in self.by_name.most_common() if probability >= least]
        others = [name for name in likely if name not in taken and not name.circuit][:_MOST_OTHERS]
        return [f"{name.kind}:" * (name.kind != kind) + elements[name] for name in others]

    def _unknown(self) -> Event:
        """Its element is a bus of the explanation that comes nearest, and its others are those explanations."""
        nearest = next((each for each in self._explanations if each.candidates), None)
        bus = nearest.candidates[0].element.split("-")[0] if nearest else str(self._before.grid.buses[0])
        probability = float(np.clip(1 - self._own.sum(), 0, 1))
        event = Event(self._time_ns, UNKNOWN, bus, probability, tuple(self._others(UNKNOWN, set(), least=0)))
        return with_sizes(event, self._before, nearest.settled) if nearest and nearest.settled else event


def with_sizes(event: Event, before: Anchor, settled: PossibleState) -> Event:
    """Return the event with its size, and with the flows that change most on the way to the settled state."""
    grid = before.grid
    was, now = (
        flows_at(each.grid, each.voltages[None])[0] + before.flow_offset * each.grid.branches.in_service
        for each in (before, settled)
    )
    largest = np.argsort(-np.abs(now - was)[MW])[:_MOST_FLOWS]
    flows = [FlowChange(grid.branches.names[k], _rounded(was[MW, k]), _rounded(now[MW, k])) for k in largest]
    is_large = np.abs(now - was)[MW].max() > np.abs(was[MW, grid.branches.in_service]).mean() / 2
    event = replace(event, flows=tuple(flows), is_large=bool(is_large))
    if event.kind in OF_A_BRANCH:
        index = grid.branches.index_of[event.element]
        size = np.abs(now[[MW, MVAR], index]) - np.abs(was[[MW, MVAR], index])
    elif event.kind in (SPLIT, UNKNOWN):
        size = np.abs(now - was)[[MW, MVAR]].max(axis=1)
    else:
        node = grid.node_of[int(event.element)]
        injected, then = (_injected(each, node) for each in (before, settled))
        event = replace(event, injected_before=(float(injected[0]), float(injected[1])))
        # A bank's Mvar count as injected.
        added_pu = settled.grid.shunt_pu[node] - grid.shunt_pu[node]
        size = then - injected + [0, grid.base_mva * added_pu.imag * np.abs(settled.voltages[node]) ** 2]
    return replace(event, size_mw=_rounded(size[0]), size_mvar=_rounded(size[1]))


def undoing(last: tuple[Event, ...], time_ns: int, probability: float) -> tuple[Event, ...]:
    """Return the events that undo these. Each is as sure as the one that it undoes, and no surer."""

    def reversed_label(label: str) -> str:
        kind, _, element = label.rpartition(":")
        return f"{opposite(kind)}:{element}" if kind else element

    return tuple(
        Event(
            time_ns=time_ns,
            kind=opposite(event.kind),
            element=event.element,
            probability=probability * event.probability,
            others=tuple(map(reversed_label, event.others)),
            flows=tuple(FlowChange(each.branch, each.after_mw, each.before_mw) for each in event.flows),
            size_mw=event.size_mw and -event.size_mw,
            size_mvar=event.size_mvar and -event.size_mvar,
            is_large=event.is_large,
            undoes=True,
        )
        for event in last
    )


def fault_event(dip: Dip, before: Array, anchor: Anchor) -> Event:
    """Return the event of a fault, by the PMU whose voltage fell most. Its size is the surge on a line there."""
    channels = anchor.known.channels
    within = anchor.instruments.read(dip.deepest)[0]
    pmu = int(np.nanargmax((before - within)[0 : 2 * channels.voltage_count : 2]))
    currents = np.flatnonzero((channels.own_voltage == pmu) & (channels.branches >= 0))
    # S = V I*, with each current measured from its own voltage's angle.
    was, now = (each[2 * pmu] * (each[2 * currents] - 1j * each[2 * currents + 1]) for each in (before, within))
    surges = anchor.grid.base_mva * np.nan_to_num(np.r_[now - was, 0])
    size = surges[np.abs(surges).argmax()]
    bus = channels.names[pmu].removeprefix("V_")
    return Event(
        dip.start_ns, FAULT, bus, 1.0, size_mw=_rounded(size.real), size_mvar=_rounded(size.imag), verdict=PAST
    )


def _injected(state: Anchor | PossibleState, node: int) -> Array:
    power = net_injections(state.grid, state.voltages)[node] + 1j * state.grid.fixed_gen_q_mvar[node]
    return np.array([power.real, power.imag])


def _rounded(value: float) -> float:
    return round(float(value), 1) + 0.0
