"""Making a lasting record of each event and each reported switching, apart from the frames' path."""

import logging
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from dense_ml.engine.answer import Answer
from dense_ml.engine.engine import Engine
from dense_ml.events.event import LOGGED, Event
from dense_ml.events.kinds import BRANCH, CLOSING, SPLIT
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.flows.estimator import FlowEstimates
from pipelines.events.details import details_of
from pipelines.events.store import EventStore
from pipelines.events.summary import Trip, id_of
from pipelines.events.surroundings import AFTER_NS, LatestAnswers, Surroundings
from pipelines.live.flows import LiveFlows, NoFlows
from pipelines.live.helper_process import in_short

log = logging.getLogger(__name__)

_POLL_S = 0.25
# A first record is written this long after its event, or once the frames have paused for so many looks.
_FIRST_NS = 3 * NS_PER_SECOND
_PAUSE_LOOKS = 4
_FLOWS_WAIT_S = 20
_MOST_OPEN = 50
_MOST_LISTED = 100  # of the alarms, and as many of the rest
_NAMED_LATE = "It was named too late for the estimates here, so they do not have it. Its case afterwards does."


@dataclass
class _Open:
    """A record whose time is not over yet."""

    around: Surroundings
    is_switching: bool
    written_for: int = 0  # how many answers it had when it was last written


class EventKeeper:
    """A record is written a few seconds after its event, and again once its trends are whole."""

    def __init__(self, engine: Engine, store: EventStore, flows: LiveFlows, zone: str | None) -> None:
        self.store = store
        self.problem: str | None = None
        self._engine = engine
        self._flows = flows
        self._zone = zone
        self._latest = LatestAnswers()
        self._open: dict[str, _Open] = {}
        self._seen: set[str] = set(store.events)
        self._quiet_looks = 0
        self._wait_s = _FLOWS_WAIT_S

    def listed(self, *, with_switching: bool) -> list[Trip]:
        """Return the latest events, the newest first. Those of this run are as the engine has them now."""
        events = self.store.events
        switching = (each.around.event for each in list(self._open.values()) if each.is_switching)
        events = {id_of(each): Trip.of(each, self._zone, switching=True) for each in switching} | events
        for event in self._current():
            kept = events.get(event.id)
            events[event.id] = event.with_figures_of(kept) if kept else event
        newest = [events[name] for name in sorted(events, reverse=True) if with_switching or not events[name].switching]
        alarms = [each for each in newest if each.alarm][:_MOST_LISTED]
        rest = [each for each in newest if not each.alarm][:_MOST_LISTED]
        return sorted([*alarms, *rest], key=lambda each: each.id, reverse=True)

    def run(self, answers: deque[Answer], stop: threading.Event) -> None:
        is_last = False
        while not is_last:
            is_last = stop.wait(_POLL_S)
            self._wait_s = 0 if is_last else _FLOWS_WAIT_S
            try:
                self._take(answers)
                self._write(is_last=is_last)
            except Exception as error:  # whatever is wrong with the disk, the next event is tried again
                if not self.problem:
                    log.warning("An event cannot be recorded: %s", error)
                self.problem = f"an event could not be recorded: {in_short(error)}"

    def _current(self) -> Iterator[Trip]:
        standing = {event.key for event in self._engine.belief.events}
        return (Trip.of(event, self._zone, stands=event.key in standing) for event in self._engine.events.events)

    def _take(self, answers: deque[Answer]) -> None:
        self._quiet_looks = 0 if answers else self._quiet_looks + 1
        events = {id_of(event): event for event in self._engine.events.events}
        for name, event in events.items():
            if name not in self._seen:
                self._begin(event, is_switching=False)
        # The engine may put an event a few frames earlier or later, under another name.
        self._open = {name: each for name, each in self._open.items() if each.is_switching or name in events}
        self._seen = {*events, *self._open}
        for count in range(len(answers), 0, -1):
            answer = answers.popleft()
            for event in _switching_between(self._latest.last, answer):
                self._begin(event, is_switching=True)
            self._latest.add(answer)
            # A long backlog would push frames out before they were taken.
            if count % 100 == 1:
                for each in self._open.values():
                    each.around.add(self._latest.around(each.around.event.time_ns))

    def _begin(self, event: Event, *, is_switching: bool) -> None:
        is_kept = id_of(event) in self.store.events
        if not is_kept and (len(self._open) < _MOST_OPEN or not is_switching):
            around = Surroundings(event)
            around.add(self._latest.around(event.time_ns))
            self._open = self._open | {id_of(event): _Open(around, is_switching)}

    def _write(self, *, is_last: bool) -> None:
        current = {event.id: event for event in self._current()}
        others = [*self._engine.events.events, *(each.around.event for each in self._open.values())]
        now_ns = self._latest.last.time_ns if self._latest.last else 0
        for name, each in list(self._open.items()):
            age_ns = now_ns - each.around.event.time_ns
            is_over = is_last or not 0 <= age_ns <= AFTER_NS
            is_due = self._quiet_looks >= _PAUSE_LOOKS or (age_ns >= _FIRST_NS and not each.written_for)
            count = len(each.around.answers)
            try:
                if ((is_over or is_due) and count > each.written_for) or (is_over and not count):
                    each.written_for = count
                    event = current.get(name) or Trip.of(each.around.event, self._zone, switching=each.is_switching)
                    self._keep(event, each.around, others)
            finally:
                if is_over:
                    self._open = {other: kept for other, kept in self._open.items() if other != name}
        for name, kept in self.store.events.items():
            if (now := current.get(name)) and (now := now.with_figures_of(kept)) != kept:
                self.store.update(now)

    def _keep(self, event: Trip, around: Surroundings, others: Sequence[Event]) -> None:
        around.belief = around.belief or self._engine.first_beliefs.get(around.event.key)
        details = details_of(around, others, self._flows.limits, self._flows_of)
        after = around.after(others)
        if after and around.is_named_after(after):
            details.notes.append(_NAMED_LATE)
            after = replace(after, belief=around.belief)
        else:
            event = details.in_own_figures(event)
        sides = {answer.time_ns: answer for answer in (*around.answers[:1], around.before(), after) if answer}
        self.store.keep(event, details, around.answers, [sides[time_ns] for time_ns in sorted(sides)])
        self.problem = None

    def _flows_of(self, answer: Answer) -> FlowEstimates | None:
        try:
            return self._flows.of(answer, self._wait_s)
        except NoFlows:
            self._wait_s = 0
            return None


def _switching_between(before: Answer | None, after: Answer) -> Iterator[Event]:
    """Yield what was reported between two frames. What an event has already switched is listed as that event."""
    if before is None or before.reported == after.reported:
        return
    was, now = before.served.topology, after.served.topology
    opened = now.opened_since(was)
    for branch in sorted((before.reported.switched ^ after.reported.switched) & (was.switched ^ now.switched)):
        yield Event(after.time_ns, BRANCH if branch in opened else CLOSING, branch, 1.0, verdict=LOGGED)
    for bus in sorted(now.busbars_unlike(was)):
        yield Event(after.time_ns, SPLIT, str(bus), 1.0, verdict=LOGGED)
