"""From a stream's phasors to a model's channels."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from dense_ml.arrays import Array
from dense_ml.files.names import name_key
from dense_ml.pmu.channel_map import ChannelMap, to_internal_units
from dense_ml.pmu.exports import UNUSABLE_STATUS
from dense_ml.pmu.placement import Placement, bus_of
from dense_ml.stream.configuration import Configuration
from dense_ml.stream.data import Data

# Stations of `dense replay`, whose frames have been through a channel map already.
REPLAYED = "DENSE "


def standard_scale(channel: str, placement: Placement) -> float:
    """From C37.118's volts, amperes and radians. A case with no base voltages can only be in per unit."""
    if channel.endswith("_ang") or placement.pmu_base_kv[placement.pmus.index(bus_of(channel))] <= 0:
        return 1.0
    return to_internal_units(channel, "V" if channel.startswith("V") else "A", placement)


def source_names(configuration: Configuration) -> list[str]:
    """What a channel map calls each of the stream's values."""
    stations = configuration.stations
    return [f"{s.name} {phasor.name} {part}" for s in stations for phasor in s.phasors for part in ("mag", "ang")]


class StreamMapping:
    """A source is `STATION PHASOR mag` or `… ang`; the station may be left out where no other has such a phasor."""

    def __init__(
        self, configuration: Configuration, channels: Sequence[str], placement: Placement, channel_map: ChannelMap
    ) -> None:
        stations, names = configuration.stations, source_names(configuration)
        if all(station.name.startswith(REPLAYED) for station in stations):
            channel_map = ChannelMap()
        owners = np.repeat(np.arange(len(stations)), [2 * len(station.phasors) for station in stations])
        positions = defaultdict(list)
        for position, (name, owner) in enumerate(zip(names, owners, strict=True)):
            for key in {name_key(name), name_key(name[len(stations[owner].name) :])}:
                positions[key].append(position)
        self._sources, self._scale = np.full(len(channels), -1), np.ones(len(channels))
        for index, channel in enumerate(channels):
            found = positions.get(name_key(channel_map.source_of(channel).name), [])
            if len(found) == 1:
                self._sources[index], source = found[0], channel_map.sources.get(channel)
                # The standard leaves no doubt about angles, whatever unit the map gives them.
                if source and channel.endswith("_mag"):
                    self._scale[index] = to_internal_units(channel, source.unit, placement)
                else:
                    self._scale[index] = standard_scale(channel, placement)
        self._offset = np.array([channel_map.offset_rad(channel) for channel in channels])
        self._owners = np.r_[owners, 0][self._sources]
        self.provided: Array = self._sources >= 0
        self.unused = [name for position, name in enumerate(names) if position not in self._sources]

    def values(self, data: Data) -> Array:
        """The channels in per unit and radians. NaN where the stream has none, or its status disowns them."""
        if data.clock_failed or not data.stations:
            return np.full(len(self._sources), np.nan)
        flat = np.array([value for station in data.stations for value in station.polar] + [np.nan])
        unusable = np.array([station.status & UNUSABLE_STATUS for station in data.stations]) > 0
        return np.where(unusable[self._owners], np.nan, flat[self._sources] * self._scale + self._offset)
