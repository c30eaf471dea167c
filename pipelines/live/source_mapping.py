"""Which source gives which channel. A channel that could come from two stations comes from neither."""

import logging
import threading
import time
from collections.abc import Sequence

import numpy as np

from dense_ml.arrays import Array
from dense_ml.errors import listing
from dense_ml.pmu.channel_map import ChannelMap
from dense_ml.pmu.inputs import Inputs
from dense_ml.pmu.placement import Placement
from dense_ml.stream.client import Address
from dense_ml.stream.configuration import Configuration
from dense_ml.stream.decoding import Received
from dense_ml.stream.mapping import StreamMapping

log = logging.getLogger(__name__)

_CONFLICT_REMEMBERED_S = 60.0


class Wiring:
    """Two sources may carry one station, as a concentrator and its spare do, so long as their values agree."""

    def __init__(
        self, addresses: Sequence[Address], channels: list[str], placement: Placement, channel_map: ChannelMap
    ) -> None:
        # A unit that cannot be converted is an error now, and not later with every frame.
        Inputs(channels, placement, channel_map)
        self._addresses, self._channels, self._placement, self._map = addresses, channels, placement, channel_map
        self._mappings: dict[int, tuple[Configuration, StreamMapping]] = {}
        self._connecting = threading.Lock()
        self._ambiguous: dict[str, str] = {}  # by channel: what it could be
        self._is_ambiguous = np.zeros(len(channels), dtype=bool)
        self._conflict_at_s = np.full(len(channels), -np.inf)

    @property
    def provided(self) -> Array:
        return np.any([mapping.provided for _, mapping in list(self._mappings.values())], axis=0)

    def values(self, source: int, configuration: Configuration, data: Received) -> Array:
        return self.mapping(source, configuration).values(data)

    def mapping(self, source: int, configuration: Configuration) -> StreamMapping:
        """Return the mapping for a source's configuration, which is worked out once. Any thread may ask."""
        with self._connecting:
            if source not in self._mappings or self._mappings[source][0] is not configuration:
                self._connect(source, configuration)
            return self._mappings[source][1]

    def settled(self, polar: Array, conflicts: Array | None) -> Array:
        """An instant's values, without those that are in doubt."""
        now_s = time.monotonic()
        if conflicts is not None:
            if not self._in_conflict(now_s).any():
                log.error("%s", self._conflict_text(conflicts))
            self._conflict_at_s[conflicts] = now_s
        return np.where(self._is_ambiguous | self._in_conflict(now_s), np.nan, polar)

    def problems(self) -> list[str]:
        ambiguous, conflicts = self._ambiguous, self._in_conflict(time.monotonic())
        found = [self._conflict_text(conflicts)] if conflicts.any() else []
        if ambiguous:
            first = next(iter(ambiguous))
            found.append(
                f"{listing(ambiguous, 4)}: ambiguous, and not used. {first} could be {ambiguous[first]}. In the "
                "channel map, begin each source with its station's IDCODE"
            )
        return found

    def _in_conflict(self, now_s: float) -> Array:
        return (self._conflict_at_s > now_s - _CONFLICT_REMEMBERED_S) & ~self._is_ambiguous

    def _conflict_text(self, conflicts: Array) -> str:
        return (
            f"{listing(np.array(self._channels)[conflicts], 4)}: ambiguous, and not used. Two sources give other "
            "values under one IDCODE. Give each station an IDCODE of its own"
        )

    def _connect(self, source: int, configuration: Configuration) -> None:
        address = self._addresses[source]
        mapping = StreamMapping(configuration, self._channels, self._placement, self._map, address.idcode)
        if mapping.unused:
            level = logging.INFO if mapping.provided.any() else logging.WARNING
            log.log(level, "%s: not in the channel map: %s.", address, listing(mapping.unused))
        self._mappings[source] = configuration, mapping
        ambiguous = {}
        for channel in self._channels:
            claims = [(self._addresses[i], each.claims.get(channel, [])) for i, (_, each) in self._mappings.items()]
            if len({name for _, names in claims for name in names}) > 1 or any(len(n) > 1 for _, n in claims):
                ambiguous[channel] = " or ".join(f"'{name}' of {at}" for at, names in claims for name in names)
        self._ambiguous = ambiguous
        self._is_ambiguous = np.isin(self._channels, list(ambiguous))
        if ambiguous:
            log.error("%s.", self.problems()[-1])
