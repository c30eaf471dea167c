"""Breakers' positions, from the digital words of streams."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.files.names import name_key
from dense_ml.pmu.channel_map import Breaker
from dense_ml.stream.configuration import NAME_BYTES, Configuration
from dense_ml.stream.decoding import Received

LONGEST_HOLD_S, CHATTER, CHATTER_WINDOW_S = 5, 6, 60
_DATA_ERROR = 0xC000  # a lost clock does not make a contact wrong


class BreakerBits:
    """A source is `STATION NAME`, or `STATION bit N`, counted from 0 through its words. The station may be left out."""

    def __init__(self, configuration: Configuration, breakers: Sequence[Breaker]) -> None:
        places = defaultdict(set)
        for index, station in enumerate(configuration.stations if breakers else ()):
            for bit, name in enumerate(station.every_digital_name):
                for owner in ("", str(station.idcode), station.name, station.name[:NAME_BYTES]):
                    for text in filter(None, (name, name[:NAME_BYTES], f"bit {bit}")):
                        places[name_key(f"{owner} {text}")].add((index, *divmod(bit, 16)))
        found = {breaker: places.get(name_key(breaker.source), set()) for breaker in breakers}
        self._places = {breaker: each.copy().pop() for breaker, each in found.items() if len(each) == 1}
        # These are never read, since their station says that nothing is wired to their inputs.
        self.invalid = {
            breaker
            for breaker, (index, word, bit) in self._places.items()
            if 16 * word + bit in configuration.stations[index].invalid_digitals
        }
        # By breaker: the stations that it could be in.
        self.claims = {
            breaker: sorted(configuration.stations[index].idcode for index, *_ in each)
            for breaker, each in found.items()
        }

    def positions(self, data: Received) -> Iterator[tuple[Breaker, bool]]:
        """Yield each breaker and whether it is open, unless its station marks its data or its input as invalid."""
        statuses = data.statuses.tolist()
        for breaker, (index, word, bit) in self._places.items():
            if not statuses[index] & _DATA_ERROR and breaker not in self.invalid:
                yield breaker, bool(data.digital_word(index, word) >> bit & 1) == breaker.is_open_when_set


@dataclass
class Contact:
    """A position counts once it has held. Each other change in the last minute doubles the time that it must."""

    hold_s: float
    is_open: bool | None = None
    _reads_open: bool | None = None
    _since_ns: int = 0
    _changes_ns: deque[int] = field(default_factory=lambda: deque(maxlen=2 * CHATTER))

    @property
    def chatters(self) -> bool:
        return len(self._changes_ns) >= CHATTER

    def read(self, time_ns: int, reads_open: bool) -> bool:
        """Whether this changes its position."""
        changes = self._changes_ns
        while changes and abs(time_ns - changes[0]) > CHATTER_WINDOW_S * NS_PER_SECOND:
            changes.popleft()
        if reads_open != self._reads_open:
            changes.extend([time_ns] * (self._reads_open is not None))
            self._reads_open, self._since_ns = reads_open, time_ns
        self._since_ns = min(self._since_ns, time_ns)
        hold_s = min(math.ldexp(self.hold_s, max(len(changes) - 1, 0)), max(LONGEST_HOLD_S, self.hold_s))
        if reads_open == self.is_open or time_ns - self._since_ns < hold_s * NS_PER_SECOND:
            return False
        self.is_open = reads_open
        return True
