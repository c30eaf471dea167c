"""Estimated buses as the stations of C37.118 streams, each with its voltage and that voltage's bands."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dense_ml.arrays import Array, wrap
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.pmu.placement import Placement, bus_of
from dense_ml.stream import configuration_3
from dense_ml.stream.configuration import NAME_BYTES, Configuration, PhasorChannel, Station
from dense_ml.stream.data import INVALID, MODIFIED
from dense_ml.stream.framing import MAX_BODY_BYTES, Frame, Kind
from dense_ml.stream.mapping import REPLAYED, standard_scale
from dense_ml.stream.replies import VERSION

BANDS = ("MAG_BAND", "ANG_BAND")
MAX_IDCODE = 65534

_DEVIATIONS = 1.96
_AROUND_STATIONS = 10  # bytes of a configuration


@dataclass(frozen=True)
class Pace:
    """What the published streams take from their sources."""

    rate: int  # as a configuration has it
    nominal_hz: int

    @classmethod
    def common_to(cls, rates: Sequence[int], nominal_hz: int) -> "Pace":
        """That of the instants which sources at all these rates report."""
        slow = [-rate or 1 for rate in rates if rate <= 0]
        return cls(-math.lcm(*slow) if slow else math.gcd(*rates), nominal_hz)

    @property
    def period_s(self) -> float:
        return Configuration((), self.rate).period_s


@dataclass(frozen=True)
class Estimate:
    """One frame, in per unit and radians."""

    time_ns: int
    states: Array  # every bus's magnitude, then its angle
    std: Array
    currents: Array  # complex, by `VirtualPmus.currents`
    is_usable: bool
    frequency: tuple[float, float]  # and its rate of change


class VirtualPmus:
    """A bus that has a real PMU carries its currents too, so that the stream can feed another estimator."""

    def __init__(
        self, placement: Placement, base_kv: Mapping[int, float], buses: Sequence[int], first_idcode: int
    ) -> None:
        chosen, every_bus = set(buses), placement.every_bus
        names = placement.phasors + placement.opened_phasors
        self.currents = sorted(n for n in names if n[0] == "I" and bus_of(n) in chosen and len(n) <= NAME_BYTES)
        self._currents_scale = np.array([1 / standard_scale(f"{name}_mag", placement) for name in self.currents])
        position = {bus: row for row, bus in enumerate(every_bus)}
        self._rows = np.array([position[bus] for bus in buses])
        self._volts = np.array([1000 * base_kv[bus] / math.sqrt(3) if base_kv[bus] > 0 else 1 for bus in buses])
        own: dict[int, list[int]] = {bus: [] for bus in buses}
        for index, name in enumerate(self.currents):
            own[bus_of(name)].append(index)
        stations, sources, count = [], [], len(buses)
        for row, bus in enumerate(buses):
            phasors = tuple(
                PhasorChannel(name, is_current=name[0] == "I", modifications=configuration_3.OTHERWISE_MODIFIED)
                for name in (f"V_{bus}", *(self.currents[index] for index in own[bus]))
            )
            idcode = bus if 0 < min(every_bus) <= max(every_bus) <= MAX_IDCODE else position[bus] + 1
            stations.append(Station(f"{REPLAYED}{bus}", idcode, phasors, analogs=BANDS))
            # Where its floats are among those that `_values` gives.
            currents = [4 * count + 2 + 2 * index + part for index in own[bus] for part in (0, 1)]
            sources.append([row, count + row, *currents, 4 * count, 4 * count + 1, 2 * count + row, 3 * count + row])
        # Each 16-bit word of the stations' blocks is half of one of the floats, or one of the STAT words after those.
        stat_at = 2 * (4 * count + 2 + 2 * len(self.currents))
        blocks = [
            [stat_at + row, *(2 * value + half for value in values for half in (0, 1))]
            for row, values in enumerate(sources)
        ]
        streams = dict(enumerate(_in_streams(stations), first_idcode))
        self.idcodes = list(streams)
        self._stations = {idcode: stations[rows] for idcode, rows in streams.items()}
        self._layouts = {idcode: np.concatenate(blocks[rows]) for idcode, rows in streams.items()}

    def configurations(self, pace: Pace) -> dict[int, Configuration]:
        """By the stream's IDCODE."""
        return {
            idcode: Configuration(tuple(replace(each, nominal_hz=pace.nominal_hz) for each in stations), pace.rate)
            for idcode, stations in self._stations.items()
        }

    def encode(self, estimate: Estimate, idcodes: Sequence[int]) -> dict[int, bytes]:
        """A data frame for each of these streams."""
        values, is_known = self._values(estimate)
        status = np.where(is_known & estimate.is_usable, MODIFIED, MODIFIED | INVALID).astype(">u2")
        words = np.frombuffer(values.astype(">f4").tobytes() + status.tobytes(), np.uint16)
        stamp = divmod((estimate.time_ns + 500) // 1000, NS_PER_SECOND // 1000)
        bodies = {idcode: words.take(self._layouts[idcode]).tobytes() for idcode in idcodes}
        return {
            idcode: Frame(Kind.DATA, idcode, body, *stamp, version=VERSION).encode() for idcode, body in bodies.items()
        }

    def _values(self, estimate: Estimate) -> tuple[Array, Array]:
        """And which stations have a voltage. A dead bus has one: zero."""
        (vm, va), (vm_std, va_std) = (each.reshape(2, -1)[:, self._rows] for each in (estimate.states, estimate.std))
        va, va_std = np.where(vm == 0, 0, (wrap(va), va_std))
        currents = np.stack([np.abs(estimate.currents) * self._currents_scale, np.angle(estimate.currents)], axis=1)
        voltages = vm * self._volts, va, _DEVIATIONS * vm_std * self._volts, _DEVIATIONS * va_std
        return np.concatenate([*voltages, estimate.frequency, currents.ravel()]), np.isfinite(vm + va)


def _in_streams(stations: Sequence[Station]) -> list[slice]:
    """As many in each as let all of its frames, the configurations too, be sent whole."""
    starts, taken = [0], _AROUND_STATIONS
    for row, station in enumerate(stations):
        size = max(len(station.encode()), len(configuration_3.encode_station(station)))
        if taken + size > MAX_BODY_BYTES:
            starts, taken = [*starts, row], _AROUND_STATIONS
        taken += size
    return list(map(slice, starts, [*starts[1:], len(stations)]))
