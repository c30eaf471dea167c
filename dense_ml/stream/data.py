"""What a data frame holds: each station's status word, phasors and other values. `decoding.py` reads one."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass

from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.stream.configuration import Configuration, PhasorChannel, Station
from dense_ml.stream.framing import Frame, Kind

MODIFIED = 0x0200
CONFIGURATION_CHANGED = 0x0400
INVALID = 0x8000

ABSENT = -0x8000  # how a concentrator marks an integer that it lacks
CLOCK_FAILURE = 0xF
RAD_PER_COUNT = 1e-4
_PER_SCALE_COUNT = 1e-5


@dataclass(frozen=True)
class StationData:
    status: int
    polar: Sequence[float]  # each phasor's magnitude in volts or amperes, then its angle in radians; NaN if absent
    frequency_hz: float
    rocof_hz_per_s: float = 0.0
    analogs: Sequence[float] = ()
    digitals: Sequence[int] = ()


@dataclass(frozen=True)
class Data:
    """One data frame that is to be sent."""

    time_ns: int
    stations: Sequence[StationData]
    clock_failed: bool = False


def encode_data(data: Data, configuration: Configuration, idcode: int, version: int = 1) -> Frame:
    blocks = []
    for station, values in zip(configuration.stations, data.stations, strict=True):
        frequency = values.frequency_hz, values.rocof_hz_per_s
        if not station.float_frequency:
            frequency = round((frequency[0] - station.nominal_hz) * 1000), round(frequency[1] * 100)
        phasors = _from_polar(values.polar, station)
        blocks.append(station.block.pack(values.status, *phasors, *frequency, *values.analogs, *values.digitals))
    ticks = (data.time_ns * configuration.time_base + NS_PER_SECOND // 2) // NS_PER_SECOND
    second, fraction = divmod(ticks, configuration.time_base)
    return Frame(Kind.DATA, idcode, b"".join(blocks), second, fraction, CLOCK_FAILURE * data.clock_failed, version)


def per_count(channel: PhasorChannel) -> float:
    """Return the volts or amperes that one count of an integer phasor stands for."""
    return channel.gain if channel.scale is None else channel.scale * _PER_SCALE_COUNT


def _from_polar(polar: Sequence[float], station: Station) -> Sequence[float]:
    if station.polar and station.float_phasors:
        return polar
    numbers: list[float] = []
    for channel, magnitude, angle in zip(station.phasors, polar[0::2], polar[1::2], strict=True):
        phasor, scale = cmath.rect(magnitude, angle), per_count(channel)
        if station.float_phasors:
            numbers += phasor.real, phasor.imag
        elif math.isnan(magnitude + angle):
            numbers += 0 if station.polar else ABSENT, ABSENT
        elif station.polar:
            numbers += round(magnitude / scale), round(angle / RAD_PER_COUNT)
        else:
            numbers += round(phasor.real / scale), round(phasor.imag / scale)
    return numbers
