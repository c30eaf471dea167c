"""The latest word on each event."""

from collections import Counter
from collections.abc import Sequence

from dense_ml.events.event import LOGGED, UNCONFIRMED, Event
from dense_ml.files.dates import NS_PER_SECOND

_SAME_NS = NS_PER_SECOND // 8


class EventLog:
    """It keeps the `most` recent events, or all of them.

    Attributes:
        counts: How many of each kind there have been.
    """

    def __init__(self, most: int | None = None) -> None:
        self.counts = Counter[str]()
        self._most = most
        self._events: dict[tuple[int, str, str], Event] = {}
        self._unconfirmed: set[tuple[int, str, str]] = set()

    @property
    def events(self) -> list[Event]:
        """In order of time."""
        return sorted(self._events.copy().values(), key=lambda event: event.time_ns)

    def unreported(self) -> list[Event]:
        return [event for event in self.events if event.verdict != LOGGED]

    def record(self, event: Event) -> None:
        is_new = event.key not in self._events
        # A measured current and a step may both show one event, a few frames apart. The later word counts.
        alike = (
            key for key in self._unconfirmed if key[1:] == event.key[1:] and abs(key[0] - event.time_ns) < _SAME_NS
        )
        if is_new and (earlier := next(alike, None)) and self._events.pop(earlier, None):
            self._unconfirmed.remove(earlier)
            is_new = False
        self.counts[event.kind] += is_new
        self._events[event.key] = event
        if event.verdict == UNCONFIRMED:
            self._unconfirmed.add(event.key)
        if self._most is not None and len(self._events) > self._most:
            # A day's routine switching must not push its one alarm out.
            routine = (key for key, each in self._events.items() if not each.is_alarm and key != event.key)
            del self._events[next(routine, next(iter(self._events)))]

    def withdraw_all_but(self, standing: Sequence[Event]) -> None:
        """Withdraw the unconfirmed events that were lost with their anchor, or when the frames' clock went back."""
        kept = {event.key for event in standing}
        for key in self._unconfirmed - kept:
            if key in self._events:
                self._events[key] = self._events[key].withdrawn()
        self._unconfirmed &= kept
