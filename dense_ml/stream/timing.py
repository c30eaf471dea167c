"""How sources keep time: which instants they all report, and how long the slowest is worth waiting for."""

from collections import defaultdict, deque

from dense_ml.files.dates import NS_PER_SECOND

# Devices with different time bases round the same instant differently.
SAME_INSTANT_NS = 500_000
LEAST_WAIT_S = 0.02

_REMEMBERED_LAGS = 600
# Until it has sent this many, a source's worst lag is not known.
_FEWEST_LAGS = 30
_ROOM = 1.5


class Rates:
    """C37.118 counts a source's frames from the top of each second, so sources at different rates share some."""

    def __init__(self) -> None:
        self._periods_s: dict[int, float] = {}

    def is_common(self, source: int, time_ns: int, period_s: float, expected: set[int]) -> bool:
        """Whether every other source reports this instant too. One that is off its own beat is taken to."""
        if not is_on_beat(time_ns, period_s):
            self._periods_s.pop(source, None)
            return True
        self._periods_s[source] = period_s
        others = (period for other, period in self._periods_s.items() if other in expected and period != period_s)
        return all(is_on_beat(time_ns, period) for period in others)


def is_on_beat(time_ns: int, period_s: float) -> bool:
    period_ns = period_s * NS_PER_SECOND
    beyond = time_ns % (3600 * NS_PER_SECOND) % period_ns
    return min(beyond, period_ns - beyond) <= SAME_INSTANT_NS


class Wait:
    """Fixed; or, if it `follows`, a little over each awaited source's worst recent lag, up to `longest_s`."""

    def __init__(self, longest_s: float, *, follows: bool) -> None:
        self.longest_s, self._follows = longest_s, follows
        self._lags_s: defaultdict[int, deque[float]] = defaultdict(lambda: deque(maxlen=_REMEMBERED_LAGS))
        self._waits_s: dict[int, float] = {}

    def observe(self, source: int, lag_s: float) -> None:
        """Waiting would gain nothing on a lag beyond the bound, so that counts as none."""
        lags_s = self._lags_s[source]
        lags_s.append(lag_s if lag_s <= self.longest_s else 0)
        is_due = len(lags_s) >= _FEWEST_LAGS and (source not in self._waits_s or lags_s.maxlen == len(lags_s))
        if self._follows and (is_due or _ROOM * lags_s[-1] > self._waits_s.get(source, self.longest_s)):
            self._waits_s[source] = min(max(_ROOM * max(lags_s), LEAST_WAIT_S), self.longest_s)

    def for_sources(self, sources: set[int]) -> float:
        return max((self._waits_s.get(source, self.longest_s) for source in sources), default=0)
