"""Joining several sources' frames by their timestamps, with a bounded wait."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array

# Devices with different time bases round the same instant differently.
_SAME_INSTANT_NS = 500_000
_REMEMBERED_INSTANTS = 600


@dataclass
class Instant:
    time_ns: int
    polar: Array
    first_arrival_s: float
    sources: set[int]


class Aligner:
    """Not thread-safe. `now_s` is any monotonic clock."""

    def __init__(self, wait_s: float) -> None:
        self._wait_s = wait_s
        self._pending: deque[Instant] = deque()
        self._sent: deque[int] = deque(maxlen=_REMEMBERED_INSTANTS)

    def add(self, source: int, time_ns: int, polar: Array, now_s: float, expected: set[int]) -> bool:
        """False if the instant has gone on without this part. `expected` are the sources that are sending."""
        for instant in self._pending:
            if abs(instant.time_ns - time_ns) <= _SAME_INSTANT_NS and source not in instant.sources:
                instant.polar = np.where(np.isnan(instant.polar), polar, instant.polar)
                instant.sources.add(source)
                return True
        if len(expected) > 1 and any(abs(sent - time_ns) <= _SAME_INSTANT_NS for sent in self._sent):
            return False
        self._pending.append(Instant(time_ns, polar, now_s, {source}))
        return True

    def ready(self, now_s: float, expected: set[int]) -> list[Instant]:
        """The instants that are whole or overdue, in the order in which they began."""
        ready = []
        while self._pending and (expected <= self._pending[0].sources or self.seconds_to_wait(now_s) == 0):
            ready.append(self._pending.popleft())
            self._sent.append(ready[-1].time_ns)
        return ready

    def seconds_to_wait(self, now_s: float) -> float | None:
        """Until the oldest instant is overdue; None if none is pending."""
        return max(self._pending[0].first_arrival_s + self._wait_s - now_s, 0) if self._pending else None
