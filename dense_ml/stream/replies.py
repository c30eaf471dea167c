"""What a C37.118 server answers when it is asked for its header or its configuration."""

import time

from dense_ml.stream import configuration_3
from dense_ml.stream.configuration import Configuration
from dense_ml.stream.framing import Command, Frame, Kind

VERSION = 2  # of 2011


class Replies:
    def __init__(self, configuration: Configuration, header: str) -> None:
        """Raises FrameError if the configuration does not fit one frame."""
        second = configuration.encode()
        Frame(Kind.CONFIG_2, 0, second).encode()
        self._bodies: dict[int, tuple[Kind, list[bytes]]] = {
            Command.SEND_HEADER: (Kind.HEADER, [header.encode("ascii", "replace")]),
            Command.SEND_CONFIG_1: (Kind.CONFIG_1, [second]),
            Command.SEND_CONFIG_2: (Kind.CONFIG_2, [second]),
            Command.SEND_CONFIG_3: (Kind.CONFIG_3, configuration_3.encode(configuration)),
        }

    def to(self, command: int, idcode: int) -> list[bytes]:
        """Nothing, for a command that asks for nothing."""
        kind, bodies = self._bodies.get(command, (Kind.HEADER, []))
        return [Frame(kind, idcode, body, int(time.time()), version=VERSION).encode() for body in bodies]
