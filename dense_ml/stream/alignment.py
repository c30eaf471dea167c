"""Joining several sources' frames by their timestamps, with a bounded wait."""

from collections import Counter, deque
from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array, wrap
from dense_ml.stream.timing import SAME_INSTANT_NS, Wait

# Two copies of one reading, in per unit or radians, may differ by their formats' rounding.
_SAME_VALUE = 0.002
_REMEMBERED_INSTANTS = 600
# How long a few sources' parts are kept for the others.
_HOLD_S = 1.0


@dataclass(eq=False)
class Instant:
    time_ns: int
    polar: Array
    sources: set[int]
    began_s: float  # when half of the sources had come; until then, when the first did
    has_quorum: bool = False
    conflicts: Array | None = None  # the channels for which two sources gave other values

    def join(self, source: int, polar: Array) -> None:
        differences = self.polar - polar
        differences[1::2] = wrap(differences[1::2]) * np.fmin(polar[0::2], 1)
        if (differ := np.abs(differences) > _SAME_VALUE).any():
            differ = np.repeat(differ[0::2] | differ[1::2], 2)
            self.conflicts = differ if self.conflicts is None else differ | self.conflicts
        self.polar = np.where(np.isnan(self.polar), polar, self.polar)
        self.sources.add(source)


class Aligner:
    """The wait starts once half of the expected sources have come, so that one with a fast link or a wrong clock
    cannot make all the others late. `now_s` is any monotonic clock. Not thread-safe.
    """

    def __init__(self, wait_s: float, *, follows_lags: bool = False) -> None:
        """With `follows_lags`, `wait_s` is only the bound."""
        self.wait, self._expected = Wait(wait_s, follows=follows_lags), set[int]()
        self._pending: list[Instant] = []
        self._sent: deque[tuple[int, float]] = deque(maxlen=_REMEMBERED_INSTANTS)
        self._last_quorum_s = -np.inf
        self.missed: Counter[int] = Counter()  # by source: parts that joined no estimate

    def add(self, source: int, time_ns: int, polar: Array, now_s: float, expected: set[int]) -> None:
        """`expected` are the sources that are sending."""
        self._expected = expected
        for instant in reversed(self._pending):
            if abs(instant.time_ns - time_ns) <= SAME_INSTANT_NS and source not in instant.sources:
                instant.join(source, polar)
                break
        else:
            for sent_ns, began_s in self._sent if len(expected) > 1 else ():
                if abs(sent_ns - time_ns) <= SAME_INSTANT_NS:
                    self.missed[source] += 1
                    self.wait.observe(source, now_s - began_s)
                    return
            self._pending.append(instant := Instant(time_ns, polar, {source}, now_s))
        if len(expected) > 1:
            self.wait.observe(source, (now_s - instant.began_s) * instant.has_quorum)
        if not instant.has_quorum and 2 * len(instant.sources) >= len(expected):
            instant.has_quorum, instant.began_s, self._last_quorum_s = True, now_s, now_s

    def ready(self, now_s: float, expected: set[int]) -> list[Instant]:
        """The instants that are whole or overdue, in order of time."""
        ready, self._expected = [], expected
        for instant in [i for i in self._pending if expected <= i.sources or now_s >= self._deadline_s(i)]:
            self._pending.remove(instant)
            if instant.has_quorum or self._last_quorum_s < instant.began_s:
                ready.append(instant)
            else:
                self.missed.update(instant.sources)  # the others have gone on at other times
        if ready:
            # What is still waiting from before these would otherwise come out after them.
            newest_ns = max(instant.time_ns for instant in ready)
            ready += [i for i in self._pending if i.has_quorum and i.time_ns < newest_ns]
            self._pending = [instant for instant in self._pending if instant not in ready]
            self._sent.extend((instant.time_ns, instant.began_s) for instant in ready)
        return sorted(ready, key=lambda instant: instant.time_ns)

    def seconds_to_wait(self, now_s: float) -> float | None:
        """Until an instant is overdue; None if none is pending."""
        return max(min(map(self._deadline_s, self._pending)) - now_s, 0) if self._pending else None

    def _deadline_s(self, instant: Instant) -> float:
        return (
            instant.began_s
            + self.wait.for_sources(self._expected - instant.sources)
            + (0 if instant.has_quorum else _HOLD_S)
        )
