"""A C37.118 client that stays connected: it reconnects with back-off and follows changes of configuration."""

import logging
import socket
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from urllib.parse import parse_qsl, urlsplit

from dense_ml.errors import InputError
from dense_ml.stream.configuration import Configuration
from dense_ml.stream.configuration_3 import Pieces
from dense_ml.stream.data import CONFIGURATION_CHANGED
from dense_ml.stream.decoding import Decoder, Received
from dense_ml.stream.framing import MAX_FRAME_BYTES, Command, Frame, FrameError, Kind, Splitter, command_frame
from dense_ml.stream.sockets import bind_or_join

log = logging.getLogger(__name__)

_SILENCE_S = 5.0
_ASK_AGAIN_S = 1.0
_BACK_OFF_S = (0.1, 5.0)
_HELD_FRAMES = 512
_NOT_YET = "not connected yet"
_SILENT = "no data; check the IDCODE, and that the device sends to this connection"


@dataclass(frozen=True)
class Address:
    """`tcp` and `udp` send commands to the device. `udp-listen` waits for one that sends unasked."""

    scheme: str
    host: str
    port: int
    idcode: int
    interface: str = ""  # the address of the one on which a multicast group is joined; by default the system's choice

    @classmethod
    def parse(cls, text: str) -> "Address":
        try:
            url = urlsplit(text if "://" in text else f"tcp://{text}")
            idcode = int(url.path.strip("/") or 1)
            interface = dict(parse_qsl(url.query)).get("interface", "")
            if url.scheme in ("tcp", "udp", "udp-listen") and url.hostname and 0 <= idcode <= 0xFFFF:
                port = url.port or (4712 if url.scheme == "tcp" else 4713)
                return cls(url.scheme, url.hostname, port, idcode, interface)
        except ValueError:
            pass
        raise InputError(f"'{text}' is not a source. Write tcp://HOST:PORT/IDCODE, or the same with udp or udp-listen.")

    def __str__(self) -> str:
        return f"{self.scheme}://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}/{self.idcode}"

    def open(self) -> socket.socket:
        if self.scheme == "tcp":
            return socket.create_connection((self.host, self.port), _SILENCE_S)
        family, kind, _, _, target = socket.getaddrinfo(self.host, self.port, type=socket.SOCK_DGRAM)[0]
        link = socket.socket(family, kind)
        try:
            if self.scheme == "udp":
                link.connect(target)
            else:
                bind_or_join(link, target, self.interface)
        except OSError:
            link.close()
            raise
        return link


class Client:
    """`run` blocks until `stop` is set, and calls `on_data` on its own thread.

    Attributes:
        before_data: It is called there too, with the configuration, before the data is turned on.
    """

    def __init__(
        self, address: Address, on_data: Callable[[Configuration, Received], None], stop: threading.Event
    ) -> None:
        self.address, self._on_data, self._stop = address, on_data, stop
        self._decoder: Decoder | None = None
        self.before_data: Callable[[Configuration], None] = lambda _: None
        self.receiving = False
        self.problem = _NOT_YET
        self.counts: Counter[str] = Counter()  # received, undecodable, skipped_bytes, connections
        # Data that came while its configuration was awaited.
        self._held: deque[Frame] = deque()
        self._awaiting_configuration = True
        self._change_flag = False
        self._pieces, self._has_config_3 = Pieces(), False
        self._listens = address.scheme == "udp-listen"

    @property
    def configuration(self) -> Configuration | None:
        return self._decoder.configuration if self._decoder else None

    @property
    def expected(self) -> bool:
        """Whether its frames are worth waiting for."""
        return self.receiving or self.problem == _NOT_YET

    def run(self) -> None:
        delay = _BACK_OFF_S[0]
        while not self._stop.is_set():
            try:
                with self.address.open() as link:
                    self._converse(link)
            except (OSError, UnicodeError) as error:
                delay = _BACK_OFF_S[0] if self.receiving else min(2 * delay, _BACK_OFF_S[1])
                self._fail(str(error))
            self.counts["undecodable"] += len(self._held)
            self._held.clear()
            self._stop.wait(delay)

    def _fail(self, problem: str) -> None:
        if self.problem != problem:
            log.warning("%s: %s. Trying again.", self.address, problem)
        self.receiving, self.problem = False, problem

    def _converse(self, link: socket.socket) -> None:
        def send(command: Command) -> None:
            if not self._listens:
                link.sendall(command_frame(self.address.idcode, command, int(time.time())).encode())

        link.settimeout(0.2)
        self.counts["connections"] += 1
        # A listener cannot ask, and the next configuration may be a minute away, so it keeps the one that it has.
        self._awaiting_configuration |= not self._listens
        splitter, turned_on, asked, asked_at, heard_at = Splitter(), False, 0, -_ASK_AGAIN_S, time.monotonic()
        while not self._stop.is_set():
            if self._awaiting_configuration and time.monotonic() - asked_at > _ASK_AGAIN_S:
                # Every device should give CFG-2, but some with many channels give only CFG-3.
                send(Command.SEND_CONFIG_3 if (asked + self._has_config_3) % 2 else Command.SEND_CONFIG_2)
                asked, asked_at = asked + 1, time.monotonic()
            asked *= self._awaiting_configuration
            if self.configuration and not self._awaiting_configuration and not turned_on:
                self.before_data(self.configuration)
                send(Command.DATA_ON)
                turned_on = True
            if time.monotonic() - heard_at > _SILENCE_S + (self.configuration.period_s if self.configuration else 0):
                if not self._listens:
                    raise TimeoutError(_SILENT)
                self._fail(_SILENT)
            try:
                data = link.recv(MAX_FRAME_BYTES)
            except TimeoutError:
                continue
            if not data and self.address.scheme == "tcp":
                raise ConnectionError("the source closed the connection")
            for frame in splitter.feed(data):
                is_ours = not self._listens or frame.idcode == self.address.idcode
                heard_at = time.monotonic() if frame.kind == Kind.DATA and is_ours else heard_at
                if is_ours:
                    self._handle(frame)
            self.counts["skipped_bytes"] += splitter.skipped_bytes
            splitter.skipped_bytes = 0
        send(Command.DATA_OFF)

    def _handle(self, frame: Frame) -> None:
        if frame.kind == Kind.DATA:
            self.counts["received"] += 1
            self._held.append(frame)
            if not self._awaiting_configuration:
                self._release(configuration_is_fresh=False)
            elif len(self._held) > _HELD_FRAMES:
                self._held.popleft()
                self.counts["undecodable"] += 1
                self.receiving, self.problem = False, "data comes, but no configuration (CFG-2 or CFG-3) to read it by"
        elif frame.kind in (Kind.CONFIG_2, Kind.CONFIG_3):
            is_third = frame.kind == Kind.CONFIG_3
            try:
                configuration = self._pieces.add(frame.body) if is_third else Configuration.decode(frame.body)
            except FrameError as error:
                raise ConnectionError(str(error)) from error
            if configuration is None:
                return
            # Of a device that sends both for one layout, CFG-3 says more.
            if is_third or not (self._has_config_3 and _is_same_layout(configuration, self.configuration)):
                self._has_config_3 = is_third
                if configuration != self.configuration:
                    self._decoder = Decoder(configuration)
            self._awaiting_configuration = False
            self._release(configuration_is_fresh=True)

    def _release(self, *, configuration_is_fresh: bool) -> None:
        assert self._decoder
        while self._held:
            try:
                data = self._decoder.decode(self._held[0])
                flag = bool((data.statuses & CONFIGURATION_CHANGED).any())
            except FrameError:
                data, flag = None, self._change_flag
            # 2005 devices raise the flag after a change, and 2011 ones lower it at the change, so both edges count.
            # A listener cannot ask, and a minute's wait for the next configuration would cost more than it saves.
            changed = flag != self._change_flag and not self._listens
            doubtful, self._change_flag = data is None or changed, flag
            if doubtful and not configuration_is_fresh:
                self._awaiting_configuration = True
                return
            self._held.popleft()
            if data is None:
                self.counts["undecodable"] += 1
                continue
            if not self.receiving:
                log.info("%s: receiving from %d stations.", self.address, len(data.statuses))
            self.receiving, self.problem = True, ""
            self._on_data(self._decoder.configuration, data)


def _is_same_layout(first: Configuration, second: Configuration | None) -> bool:
    def layout(configuration: Configuration) -> list[tuple[int, int, str]]:
        return [(station.idcode, station.change_count, station.block.format) for station in configuration.stations]

    return second is not None and layout(first) == layout(second)
