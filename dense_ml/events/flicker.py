"""Telling the flicker of loads from events.

Loads such as furnaces and mills jump all day, so in some streams a faint step comes every minute. The PMUs cannot tell
such a step near them from a trip far away, and it is thousands of times as common. Its sizes have a Pareto tail:

    P(size > s) = s^(−1/ξ)

Here a size is a step's χ² over the detector's threshold. Events are mostly far above that threshold, and flicker is
mostly just above it. So the median size gives ξ, and says whether there is flicker at all.
"""

import math
import statistics
from collections import deque

from dense_ml.files.time_parts import NS_PER_HOUR

_FEWEST_STEPS = 8
_MOST_STEPS = 128


class Flicker:
    """It learns from the latest steps, whatever their cause."""

    def __init__(self) -> None:
        self._times_ns = deque[int](maxlen=_MOST_STEPS)
        self._sizes = deque[float](maxlen=_MOST_STEPS)

    def explains(self, time_ns: int, size: float) -> bool:
        """Take one more step, and say whether the flicker makes one of its size more often than once a day."""
        self._times_ns.append(time_ns)
        self._sizes.append(size)
        return size < self._daily_size()

    def _daily_size(self) -> float:
        days = (max(self._times_ns) - min(self._times_ns)) / NS_PER_HOUR / 24
        if len(self._sizes) < _FEWEST_STEPS or not days:
            return 0.0
        # The median is 2^ξ. From ξ = 1 on the steps would have no mean, which no load's flicker is like.
        tail = math.log2(statistics.median(self._sizes))
        # n s^(−1/ξ) = 1, where n is the number of steps a day.
        return float((len(self._sizes) / days) ** tail) if tail < 1 else 0.0
