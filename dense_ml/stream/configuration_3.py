"""CFG-3 frames (2011), which have longer names and a scale for each phasor, and may come in several pieces."""

import math
import struct

from dense_ml.stream.configuration import Configuration, PhasorChannel, Reader, Station, decode_with
from dense_ml.stream.framing import MAX_BODY_BYTES, FrameError

MAX_CONFIGURATION_BYTES = 4_000_000
# The flag for a modification of a kind that the standard does not list, such as estimating.
OTHERWISE_MODIFIED = 0x8000

_WHOLE, _FIRST, _LAST = 0, 1, 0xFFFF
_IS_CURRENT, _POSITIVE_SEQUENCE = 0x08, 0x01


class Pieces:
    def __init__(self) -> None:
        self._body, self._next = b"", _FIRST

    def add(self, body: bytes) -> Configuration | None:
        """The configuration, once it is whole. If a piece is lost, the rest of that one are passed over."""
        index = int.from_bytes(body[:2])
        if index in (_WHOLE, _FIRST):
            self._body = b""
        elif not self._body or index not in (self._next, _LAST):
            self._body = b""
            return None
        self._body, self._next = self._body + body[2:], index + 1
        if len(self._body) > MAX_CONFIGURATION_BYTES:
            raise FrameError(f"the configuration is over {MAX_CONFIGURATION_BYTES:,} bytes")
        if index not in (_WHOLE, _LAST):
            return None
        whole, self._body = self._body, b""
        return decode_with(whole, _read_station)


def encode(configuration: Configuration) -> list[bytes]:
    """The bodies of its frames."""
    whole, size = configuration.encode(encode_station), MAX_BODY_BYTES - 2
    pieces = [whole[start : start + size] for start in range(0, len(whole), size)]
    indices = [*range(_FIRST, len(pieces)), _LAST] if len(pieces) > 1 else [_WHOLE]
    return [index.to_bytes(2) + piece for index, piece in zip(indices, pieces, strict=True)]


def encode_station(station: Station) -> bytes:
    """Of one whose phasors are floats. Its place, its window and its delay are given as unknown."""
    parts = [_name(station.name), struct.pack(">H16x4H", station.idcode, station.format_word, *station.counts)]
    parts += map(_name, station.channel_names)
    for phasor in station.phasors:
        kind = _POSITIVE_SEQUENCE | _IS_CURRENT * phasor.is_current
        parts.append(struct.pack(">HBx2f", phasor.modifications, kind, phasor.gain, phasor.turn_rad))
    parts += [struct.pack(">2f", 1, 0) * len(station.analogs)]
    parts += [struct.pack(">I", unit) for unit in station.digital_units]
    last = *[math.inf] * 3, b"M", 0, 0, station.nominal_hz == 50, station.change_count
    return b"".join([*parts, struct.pack(">3fc2i2H", *last)])


def _name(text: str) -> bytes:
    return bytes([len(encoded := text.encode())]) + encoded


def _read_station(reader: Reader) -> Station:
    name = _read_name(reader)
    idcode, _, flags, phasors, analogs, digitals = reader.take("H16s4H")
    names = [_read_name(reader) for _ in range(phasors + analogs + 16 * digitals)]
    scales = [reader.take("HBx2f") for _ in range(phasors)]
    # Analogs' scales come before the digital units. The position, class, window and group delay come after them.
    *digital_units, nominal, change_count = reader.take(f"{8 * analogs}x{digitals}I21x2H")
    channels = tuple(
        PhasorChannel(name, bool(kind & _IS_CURRENT), None, gain, turn_rad, modifications)
        for name, (modifications, kind, gain, turn_rad) in zip(names, scales, strict=False)
    )
    others = names[phasors : phasors + analogs], names[phasors + analogs :]
    return Station.of(name, idcode, channels, flags, *others, nominal, change_count, digital_units)


def _read_name(reader: Reader) -> str:
    (length,) = reader.take("B")
    return str(reader.take(f"{length}s")[0].partition(b"\0")[0].decode("utf-8", "replace").strip())
