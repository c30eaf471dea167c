"""Reading data frames. All phasors are read at once, since a concentrator may send hundreds of stations."""

import math
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from dense_ml.arrays import Array
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.stream.configuration import Configuration
from dense_ml.stream.data import ABSENT, CLOCK_FAILURE, RAD_PER_COUNT, StationData, per_count
from dense_ml.stream.framing import Frame, FrameError


@dataclass(frozen=True, eq=False)
class Received:
    """One data frame that has been read.

    Attributes:
        statuses: Each station's STAT word.
        polar: Every station's phasors in turn, each as a magnitude in volts or amperes and then an angle in radians.
            An absent one is NaN.
    """

    time_ns: int
    clock_failed: bool
    statuses: Array
    polar: Array
    _body: bytes
    _decoder: "Decoder"

    def digital_word(self, index: int, word: int) -> int:
        """Return one of a station's digital words, which end its block."""
        station = self._decoder.configuration.stations[index]
        start = self._decoder.first_bytes[index] + station.block.size - 2 * (station.digital_words - word)
        return int.from_bytes(self._body[start : start + 2])

    def station(self, index: int) -> StationData:
        """Return all that one station has sent.

        Its frequency, analogs and digital words are read from the body only now, since few stations' are ever used.
        """
        decoder = self._decoder
        station = decoder.configuration.stations[index]
        status, *values = station.block.unpack_from(self._body, decoder.first_bytes[index])
        count = 2 * len(station.phasors)
        frequency_hz, rocof_hz_per_s, *rest = values[count:]
        if not station.float_frequency:
            # Only the integer form is a deviation from nominal.
            frequency_hz = station.nominal_hz + frequency_hz / 1000
            rocof_hz_per_s /= 100
        first = decoder.first_numbers[index]
        polar = self.polar[first : first + count].tolist()
        analogs = rest[: len(station.analogs)]
        digitals = [self.digital_word(index, word) for word in range(station.digital_words)]
        return StationData(status, polar, frequency_hz, rocof_hz_per_s, analogs, digitals)


class Decoder:
    """Reads the data frames of one configuration.

    A frame's body is a row of 16-bit words. A phasor is two numbers, each of which is one word or a float of two.

    Attributes:
        first_bytes: Where each station's block begins in the body.
        first_numbers: Where each station's phasors begin in `Received.polar`.
    """

    def __init__(self, configuration: Configuration) -> None:
        self.configuration = configuration
        stations = configuration.stations
        self.first_bytes = [0, *accumulate(station.block.size for station in stations)][:-1]
        self.first_numbers = [0, *accumulate(2 * len(station.phasors) for station in stations)][:-1]
        self._status_words = np.array(self.first_bytes, dtype=int) // 2

        float_words: list[int] = []
        integer_words: list[int] = []
        for station, status_word in zip(stations, self._status_words.tolist(), strict=True):
            first_word = status_word + 1
            if station.float_phasors:
                float_words += range(first_word, first_word + 4 * len(station.phasors))
            else:
                integer_words += range(first_word, first_word + 2 * len(station.phasors))
        self._float_words = np.array(float_words, dtype=int)
        self._integer_words = np.array(integer_words, dtype=int).reshape(-1, 2)

        phasors = [(station, channel) for station in stations for channel in station.phasors]
        is_float = np.array([station.float_phasors for station, _ in phasors], dtype=bool)
        is_polar = np.array([station.polar for station, _ in phasors], dtype=bool)
        self._floats = np.flatnonzero(np.repeat(is_float, 2))
        self._integers = np.flatnonzero(~is_float)
        self._is_polar_integer = is_polar[self._integers]
        self._rectangular = np.flatnonzero(~is_polar)

        # Both are (phasors, 2): the first column is for the magnitude, and the second for the angle.
        self._scale = np.ones((len(phasors), 2))
        self._scale[:, 0] = [
            channel.gain if station.float_phasors else per_count(channel) for station, channel in phasors
        ]
        self._scale[is_polar & ~is_float, 1] = RAD_PER_COUNT
        self._offset = np.zeros((len(phasors), 2))
        self._offset[:, 1] = [channel.turn_rad for _, channel in phasors]

    def decode(self, frame: Frame) -> Received:
        """Read one data frame. It raises FrameError if the frame's size is not what the configuration says."""
        configuration = self.configuration
        if len(frame.body) != configuration.data_bytes:
            raise FrameError(
                f"a data frame has {len(frame.body)} bytes, not the configuration's {configuration.data_bytes}"
            )
        words = np.frombuffer(frame.body, ">u2")
        microseconds = round(frame.fraction * 1_000_000 / configuration.time_base)
        time_ns = frame.second * NS_PER_SECOND + 1000 * microseconds
        clock_failed = frame.time_quality & 15 == CLOCK_FAILURE
        return Received(time_ns, clock_failed, words[self._status_words], self._polar(words), frame.body, self)

    @np.errstate(invalid="ignore")  # any bits may come as a float
    def _polar(self, words: Array) -> Array:
        """Return `Received.polar` from the body's words, whatever format each station sends its phasors in."""
        pairs = np.empty(self._scale.shape)
        pairs.ravel()[self._floats] = words[self._float_words].view(">f4")
        if len(self._integers):
            pairs[self._integers] = self._counts(words[self._integer_words])
        if len(self._rectangular):
            # magnitude = √(re² + im²), angle = atan2(im, re)
            real, imaginary = pairs[self._rectangular].T
            pairs[self._rectangular] = np.c_[np.hypot(real, imaginary), np.arctan2(imaginary, real)]
        # value = number × scale − offset. Only an angle has an offset, which is CFG-3's adjustment.
        return (pairs * self._scale - self._offset).ravel()

    def _counts(self, pairs: Array) -> Array:
        """Return the integer phasors' words (phasors, 2) as numbers, with NaN for a phasor that is marked absent.

        A polar phasor's magnitude is unsigned, and every other number is signed.
        """
        counts = pairs.view(">i2").astype(float)
        counts[self._is_polar_integer, 0] = pairs[self._is_polar_integer, 0]
        counts[(counts == ABSENT).any(axis=1)] = math.nan
        return counts
