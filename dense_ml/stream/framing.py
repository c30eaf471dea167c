"""What every C37.118 frame has in common, and finding frames in a stream of bytes."""

import struct
from binascii import crc_hqx
from dataclasses import dataclass
from enum import IntEnum

SYNC = 0xAA
MAX_FRAME_BYTES = 0xFFFF

_HEADER = struct.Struct(">BBHHII")
_SMALLEST = _HEADER.size + 2
MAX_BODY_BYTES = MAX_FRAME_BYTES - _SMALLEST
_VERSIONS = (1, 2, 3)  # 2005, 2011 and 2024


class Kind(IntEnum):
    DATA = 0
    HEADER = 1
    CONFIG_1 = 2
    CONFIG_2 = 3
    COMMAND = 4
    CONFIG_3 = 5


class Command(IntEnum):
    DATA_OFF = 1
    DATA_ON = 2
    SEND_HEADER = 3
    SEND_CONFIG_1 = 4
    SEND_CONFIG_2 = 5
    SEND_CONFIG_3 = 6


class FrameError(ValueError):
    """A frame whose checksum holds, but whose body is not what it should be."""


@dataclass(frozen=True)
class Frame:
    kind: Kind
    idcode: int
    body: bytes
    second: int = 0  # since 1970
    fraction: int = 0  # in the configuration's time base
    time_quality: int = 0
    version: int = 1

    def encode(self) -> bytes:
        size = _SMALLEST + len(self.body)
        if size > MAX_FRAME_BYTES:
            raise FrameError(f"a frame of {size:,} bytes is beyond C37.118's {MAX_FRAME_BYTES:,}")
        stamp = self.second, self.time_quality << 24 | self.fraction
        data = _HEADER.pack(SYNC, self.kind << 4 | self.version, size, self.idcode, *stamp) + self.body
        return data + crc_hqx(data, 0xFFFF).to_bytes(2)


def command_frame(idcode: int, command: Command, second: int) -> Frame:
    """In the 2005 version, which devices of every age accept, unless the command is newer."""
    return Frame(
        Kind.COMMAND, idcode, command.to_bytes(2), second, version=2 if command == Command.SEND_CONFIG_3 else 1
    )


class Splitter:
    """Takes bytes in pieces of any size and gives whole frames. Whatever fails its checksum is skipped."""

    def __init__(self) -> None:
        self._buffer = b""
        self._idcode: int | None = None
        self.skipped_bytes = 0

    def feed(self, data: bytes) -> list[Frame]:
        buffer, frames, consumed = self._buffer + data, [], 0
        # A frame that has not ended yet may be garbage that claims a great size, so the search goes on past it.
        unfinished: int | None = None
        start = buffer.find(SYNC)
        while start >= 0:
            size = _claimed_size(buffer, start)
            if size and start + size > len(buffer):
                unfinished = start if unfinished is None else unfinished
            elif size and (frame := self._checked(buffer[start : start + size], inside_another=unfinished is not None)):
                frames.append(frame)
                self.skipped_bytes += start - consumed
                consumed, unfinished, self._idcode = start + size, None, frame.idcode
                start += size - 1
            start = buffer.find(SYNC, start + 1)
        kept = len(buffer) if unfinished is None else unfinished
        self.skipped_bytes += kept - consumed
        self._buffer = buffer[kept:]
        return frames

    def _checked(self, data: bytes, *, inside_another: bool) -> Frame | None:
        _, kind, _, idcode, second, fraction = _HEADER.unpack_from(data)
        # Sixteen bits of checksum alone would now and then find a frame in the middle of a real one.
        if (inside_another and self._idcode not in (None, idcode)) or crc_hqx(data, 0xFFFF) != 0:
            return None
        return Frame(
            Kind(kind >> 4), idcode, data[_HEADER.size : -2], second, fraction & 0xFFFFFF, fraction >> 24, kind & 15
        )


def _claimed_size(buffer: bytes, start: int) -> int | None:
    """None if no frame can start here."""
    if len(buffer) - start < 4:
        return _SMALLEST
    kind, size = buffer[start + 1], int.from_bytes(buffer[start + 2 : start + 4])
    return size if kind >> 4 <= Kind.CONFIG_3 and kind & 15 in _VERSIONS and size >= _SMALLEST else None
