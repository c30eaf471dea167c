"""CFG-2 frames, which say how to read a stream's data frames."""

import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from dense_ml.stream.framing import FrameError

NAME_BYTES = 16


@dataclass(frozen=True)
class PhasorChannel:
    name: str
    is_current: bool = False
    scale: int | None = 1  # of an integer phasor, in hundred-thousandths of a volt or an ampere; None in CFG-3
    # CFG-3's, for integers and floats alike. The angle is subtracted.
    gain: float = 1.0
    turn_rad: float = 0.0
    modifications: int = 0  # CFG-3's flags for what was done to the phasor since it was measured


@dataclass(frozen=True)
class Station:
    name: str
    idcode: int
    phasors: tuple[PhasorChannel, ...]
    polar: bool = True
    float_phasors: bool = True
    float_analogs: bool = True
    float_frequency: bool = True
    analogs: tuple[str, ...] = ()
    digital_words: int = 0
    nominal_hz: int = 60
    change_count: int = 0
    digital_names: tuple[str, ...] = ()  # from the first word's lowest bit, up to the last that has a name
    invalid_digitals: frozenset[int] = frozenset()  # the bits, counted alike, that the mask of valid inputs leaves out

    @classmethod
    def of(
        cls,
        name: str,
        idcode: int,
        phasors: tuple[PhasorChannel, ...],
        format_word: int,
        analogs: list[str],
        digitals: list[str],
        nominal_word: int,
        change_count: int,
        digital_units: Sequence[int] = (),
    ) -> "Station":
        """Make a station of the fields of its configuration frame.

        Args:
            digital_units: DIGUNIT for each digital word. Its lower half is the mask of valid inputs.
        """
        named = digitals[: max((bit + 1 for bit, text in enumerate(digitals) if text), default=0)]
        return cls(
            name,
            idcode,
            phasors,
            polar=bool(format_word & 1),
            float_phasors=bool(format_word & 2),
            float_analogs=bool(format_word & 4),
            float_frequency=bool(format_word & 8),
            analogs=tuple(analogs),
            digital_words=len(digitals) // 16,
            nominal_hz=50 if nominal_word & 1 else 60,
            change_count=change_count,
            digital_names=tuple(named),
            invalid_digitals=frozenset(
                16 * word + bit for word, unit in enumerate(digital_units) for bit in range(16) if not unit >> bit & 1
            ),
        )

    @property
    def format_word(self) -> int:
        flags = self.polar, self.float_phasors, self.float_analogs, self.float_frequency
        return sum(flag << bit for bit, flag in enumerate(flags))

    @property
    def counts(self) -> tuple[int, int, int]:
        return len(self.phasors), len(self.analogs), self.digital_words

    @property
    def every_digital_name(self) -> list[str]:
        return [*self.digital_names, *[""] * (16 * self.digital_words - len(self.digital_names))]

    @property
    def digital_units(self) -> list[int]:
        """DIGUNIT for each digital word: every input is normally 0, and all but the `invalid_digitals` are valid."""
        return [
            sum(1 << bit for bit in range(16) if 16 * word + bit not in self.invalid_digitals)
            for word in range(self.digital_words)
        ]

    @property
    def channel_names(self) -> list[str]:
        return [*(phasor.name for phasor in self.phasors), *self.analogs, *self.every_digital_name]

    def encode(self) -> bytes:
        """Its part of CFG-2."""
        units = [phasor.is_current << 24 | (phasor.scale or 1) for phasor in self.phasors]
        units += [1] * len(self.analogs) + self.digital_units
        parts = [_padded(self.name), struct.pack(">5H", self.idcode, self.format_word, *self.counts)]
        parts += map(_padded, self.channel_names)
        return b"".join([*parts, struct.pack(f">{len(units)}I2H", *units, self.nominal_hz == 50, self.change_count)])

    @cached_property
    def block(self) -> struct.Struct:
        """The layout of this station's part of a data frame."""
        phasor = "ff" if self.float_phasors else "Hh" if self.polar else "hh"
        frequency, analog = ("f" if is_float else "h" for is_float in (self.float_frequency, self.float_analogs))
        return struct.Struct(
            f">H{phasor * len(self.phasors)}2{frequency}{len(self.analogs)}{analog}{self.digital_words}H"
        )


@dataclass(frozen=True)
class Configuration:
    stations: tuple[Station, ...]
    rate: int  # frames a second, or seconds a frame if negative
    time_base: int = 1_000_000

    @property
    def period_s(self) -> float:
        return 1 / self.rate if self.rate > 0 else float(-self.rate or 1)

    @cached_property
    def data_bytes(self) -> int:
        return sum(station.block.size for station in self.stations)

    def encode(self, encode_station: Callable[[Station], bytes] = Station.encode) -> bytes:
        stations = b"".join(map(encode_station, self.stations))
        return struct.pack(">IH", self.time_base, len(self.stations)) + stations + struct.pack(">h", self.rate)

    @classmethod
    def decode(cls, body: bytes) -> "Configuration":
        return decode_with(body, _read_station)


def decode_with(body: bytes, read_station: Callable[["Reader"], Station]) -> Configuration:
    reader = Reader(body)
    time_base, count = reader.take("IH")
    stations = tuple(read_station(reader) for _ in range(count))
    (rate,) = reader.take("h")
    if reader.position != len(body) or not time_base & 0xFFFFFF:
        raise FrameError("the configuration has bytes left over, or no time base")
    return Configuration(stations, rate, time_base & 0xFFFFFF)


class Reader:
    def __init__(self, body: bytes) -> None:
        self._body, self.position = body, 0

    def take(self, layout: str) -> tuple[Any, ...]:
        start, self.position = self.position, self.position + struct.calcsize(f">{layout}")
        if self.position > len(self._body):
            raise FrameError("the configuration ends too soon")
        return struct.unpack_from(f">{layout}", self._body, start)

    def names(self, count: int) -> list[str]:
        (text,) = self.take(f"{NAME_BYTES * count}s")
        # Devices leave old memory after a NUL.
        names = (text[i : i + NAME_BYTES].partition(b"\0")[0] for i in range(0, len(text), NAME_BYTES))
        return [name.decode("latin-1").strip(" ") for name in names]


def _read_station(reader: Reader) -> Station:
    (name,) = reader.names(1)
    idcode, flags, phasors, analogs, digitals = reader.take("5H")
    names = reader.names(phasors + analogs + 16 * digitals)
    *units, nominal, change_count = reader.take(f"{phasors + analogs + digitals}I2H")
    channels = tuple(PhasorChannel(names[i], units[i] >> 24 == 1, units[i] & 0xFFFFFF) for i in range(phasors))
    others = names[phasors : phasors + analogs], names[phasors + analogs :]
    return Station.of(name, idcode, channels, flags, *others, nominal, change_count, units[phasors + analogs :])


def _padded(name: str) -> bytes:
    if len(name) > NAME_BYTES:
        raise FrameError(f"the name '{name}' is longer than C37.118's {NAME_BYTES} characters")
    return name.encode("latin-1").ljust(NAME_BYTES)
