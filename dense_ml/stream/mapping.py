"""From a stream's phasors to a model's channels."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from dense_ml.arrays import Array
from dense_ml.files.names import name_key
from dense_ml.pmu.channel_map import ChannelMap, to_internal_units
from dense_ml.pmu.exports import UNUSABLE_STATUS
from dense_ml.pmu.inputs import Inputs
from dense_ml.pmu.placement import Placement, bus_of
from dense_ml.stream.configuration import NAME_BYTES, Configuration
from dense_ml.stream.decoding import Received

# Stations of `dense replay` and of `dense serve --publish`, whose frames have been through a channel map already.
REPLAYED = "DENSE "


def standard_scale(channel: str, placement: Placement) -> float:
    """From C37.118's volts, amperes and radians. A case with no base voltages can only be in per unit."""
    if channel.endswith("_ang") or placement.kv_of_pmu[bus_of(channel)] <= 0:
        return 1.0
    return to_internal_units(channel, "V" if channel.startswith("V") else "A", placement)


class StreamMapping:
    """A source is `STATION PHASOR mag` or `… ang`. The station goes by its IDCODE or its name, or may be left out."""

    def __init__(
        self,
        configuration: Configuration,
        channels: Sequence[str],
        placement: Placement,
        channel_map: ChannelMap,
        idcode: int | None = None,
    ) -> None:
        """`idcode` is the stream's own, which a lone PMU shares and a concentrator does not."""
        stations = configuration.stations
        is_replayed = all(station.name.startswith(REPLAYED) for station in stations)
        channel_map = ChannelMap(former_names=channel_map.former_names) if is_replayed else channel_map
        self._is_lone_pmu = len(stations) == 1 and idcode in (None, stations[0].idcode)
        values = [(i, s, p, part) for i, s in enumerate(stations) for p in s.phasors for part in ("mag", "ang")]
        names = [f"{s.name if is_replayed else s.idcode} {p.name} {part}" for _, s, p, part in values]
        positions = defaultdict(list)
        for position, (_, station, phasor, part) in enumerate(values):
            # A map that was written for CFG-2 has the names cut short.
            owners = {"", str(station.idcode), station.name, station.name[:NAME_BYTES]}
            for key in {name_key(f"{a} {b} {part}") for a in owners for b in (phasor.name, phasor.name[:NAME_BYTES])}:
                positions[key].append(position)
        self._inputs = inputs = Inputs(channels, placement, channel_map.for_names(positions.__contains__))
        found = [positions.get(name_key(source.name), []) for source in inputs.sources]
        self._sources = np.array([each[0] if len(each) == 1 else -1 for each in found])
        # By channel: the values that its source could mean. Of its phases, the one with most.
        self.claims: dict[str, list[str]] = {}
        for channel, each in sorted(zip(inputs.channels, found, strict=True), key=lambda pair: len(pair[1])):
            self.claims[channel] = [names[position] for position in each]
        # The standard leaves no doubt about angles, whatever unit the map gives them.
        is_stated = [
            c.endswith("_mag") and (c in channel_map.sources or c in channel_map.phases) for c in inputs.channels
        ]
        self._scale = np.where(is_stated, inputs.scale, [standard_scale(c, placement) for c in inputs.channels])
        self._owners = np.array([*(value[0] for value in values), 0])[self._sources]
        self.provided: Array = np.array([len(self.claims[channel]) == 1 for channel in channels])
        claimed = {position for each in found for position in each}
        self.unused = [
            f"{names[position]} ({value[1].name})" for position, value in enumerate(values) if position not in claimed
        ]

    def values(self, data: Received) -> Array:
        """The channels in per unit and radians. NaN where the stream has none, or its status disowns them.

        A concentrator's own clock says nothing of its stations', whose status does.
        """
        if (data.clock_failed and self._is_lone_pmu) or not len(data.statuses):
            return np.full(len(self.provided), np.nan)
        flat = np.append(data.polar, np.nan)
        unusable = (data.statuses & UNUSABLE_STATUS) > 0
        read = np.where(unusable[self._owners], np.nan, flat[self._sources] * self._scale + self._inputs.offset)
        return self._inputs.reduced(read[None])[0]
