"""Data frames: each station's status word, phasors and other values."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass

from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.stream.configuration import Configuration, PhasorChannel, Station
from dense_ml.stream.framing import Frame, FrameError, Kind

MODIFIED = 0x0200
CONFIGURATION_CHANGED = 0x0400
INVALID = 0x8000

_ABSENT = -0x8000  # how a concentrator marks an integer that it lacks
_CLOCK_FAILURE = 0xF
_RAD_PER_COUNT = 1e-4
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
    time_ns: int
    stations: Sequence[StationData]
    clock_failed: bool = False


def decode_data(frame: Frame, configuration: Configuration) -> Data:
    if len(frame.body) != configuration.data_bytes:
        raise FrameError(
            f"a data frame has {len(frame.body)} bytes, not the configuration's {configuration.data_bytes}"
        )
    stations, offset = [], 0
    for station in configuration.stations:
        status, *values = station.block.unpack_from(frame.body, offset)
        offset += station.block.size
        count = 2 * len(station.phasors)
        frequency, rocof, *rest = values[count:]
        if not station.float_frequency:
            # Only the integer form is a deviation from nominal.
            frequency, rocof = station.nominal_hz + frequency / 1000, rocof / 100
        analogs, digitals = rest[: len(station.analogs)], rest[len(station.analogs) :]
        stations.append(StationData(status, _as_polar(values[:count], station), frequency, rocof, analogs, digitals))
    microseconds = round(frame.fraction * 1_000_000 / configuration.time_base)
    return Data(frame.second * NS_PER_SECOND + 1000 * microseconds, stations, frame.time_quality & 15 == _CLOCK_FAILURE)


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
    return Frame(Kind.DATA, idcode, b"".join(blocks), second, fraction, _CLOCK_FAILURE * data.clock_failed, version)


def _per_count(channel: PhasorChannel) -> float:
    return channel.gain if channel.scale is None else channel.scale * _PER_SCALE_COUNT


def _as_polar(numbers: list[float], station: Station) -> list[float]:
    if station.polar and station.float_phasors and not station.is_adjusted:
        return numbers
    polar: list[float] = []
    for channel, first, second in zip(station.phasors, numbers[0::2], numbers[1::2], strict=True):
        scale = channel.gain if station.float_phasors else _per_count(channel)
        if not station.float_phasors and _ABSENT in (first, second):
            polar += math.nan, math.nan
        elif station.polar:
            polar += first * scale, second * (1 if station.float_phasors else _RAD_PER_COUNT) - channel.turn_rad
        else:
            polar += math.hypot(first, second) * scale, math.atan2(second, first) - channel.turn_rad
    return polar


def _from_polar(polar: Sequence[float], station: Station) -> Sequence[float]:
    if station.polar and station.float_phasors:
        return polar
    numbers: list[float] = []
    for channel, magnitude, angle in zip(station.phasors, polar[0::2], polar[1::2], strict=True):
        phasor, scale = cmath.rect(magnitude, angle), _per_count(channel)
        if station.float_phasors:
            numbers += phasor.real, phasor.imag
        elif math.isnan(magnitude + angle):
            numbers += 0 if station.polar else _ABSENT, _ABSENT
        elif station.polar:
            numbers += round(magnitude / scale), round(angle / _RAD_PER_COUNT)
        else:
            numbers += round(phasor.real / scale), round(phasor.imag / scale)
    return numbers
