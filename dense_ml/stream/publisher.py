"""A C37.118 server for frames that come from elsewhere. Sending never waits: a client that lags is dropped."""

import logging
import selectors
import socket
import threading
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from dense_ml.stream.configuration import Configuration
from dense_ml.stream.framing import MAX_FRAME_BYTES, Command, Kind, Splitter
from dense_ml.stream.replies import Replies
from dense_ml.stream.sockets import host_and_port

log = logging.getLogger(__name__)

MAX_CLIENTS = 16
BACKLOG_S = 2.0
# Finding frames in garbage takes the processor, and commands are 18 bytes each.
MOST_BYTES, WINDOW_S = 4096, 10.0
SLOW, NOISY, MUTE, CROWDED = "reads too slowly", "sends too much", "sends no command", "is one too many"
# The system would otherwise keep megabytes for a client, and deliver them minutes late.
_SEND_BUFFER_BYTES = 2 * MAX_FRAME_BYTES


@dataclass(eq=False)
class _Client:
    link: socket.socket
    name: str
    window_began_s: float = field(default_factory=time.monotonic)
    received: int = 0  # bytes, in this window
    has_commanded: bool = False
    splitter: Splitter = field(default_factory=Splitter)
    streams: set[int] = field(default_factory=set)  # those that it has turned on
    unsent: bytearray = field(default_factory=bytearray)
    behind_since_s: float | None = None
    fault: str | None = None  # why it is to be dropped; empty if that is no fault of its own


class Publisher:
    """`run` answers commands on its own thread. Until there is a configuration, clients wait to be accepted."""

    def __init__(self, listener: socket.socket) -> None:
        self._listener, self._lock = listener, threading.Lock()
        self._replies: dict[int, Replies] = {}
        self._clients: tuple[_Client, ...] = ()
        self.url = f"tcp://{host_and_port(listener)}"
        self.dropped = Counter(dict.fromkeys((SLOW, NOISY, MUTE, CROWDED), 0))

    @property
    def clients(self) -> list[str]:
        return [client.name for client in self._clients]

    @property
    def wanted(self) -> list[int]:
        """The streams that anyone has turned on."""
        with self._lock:
            return list({idcode for client in self._clients for idcode in client.streams})

    def configure(self, configurations: Mapping[int, Configuration], header: str) -> None:
        """By IDCODE. Clients of an earlier one are let go, since each asks again when it connects."""
        replies = {idcode: Replies(configuration, header) for idcode, configuration in configurations.items()}
        with self._lock:
            self._replies = replies
            for client in self._clients:
                client.fault = ""

    def send(self, frames: Mapping[int, bytes]) -> None:
        """Data frames by IDCODE, to those who have turned them on."""
        with self._lock:
            for client in self._clients:
                self._send(client, b"".join(frame for idcode, frame in frames.items() if idcode in client.streams))

    def run(self, stop: threading.Event) -> None:
        self._listener.setblocking(False)
        while not (self._replies or stop.wait(0.02)):
            pass
        with selectors.DefaultSelector() as selector:
            selector.register(self._listener, selectors.EVENT_READ)
            while not stop.is_set():
                for key, _ in selector.select(0.01 if any(client.unsent for client in self._clients) else 0.2):
                    if key.data:
                        self._read(key.data)
                    else:
                        self._accept(selector)
                self._tend(selector)
        for client in self._clients:
            client.link.close()

    def _accept(self, selector: selectors.BaseSelector) -> None:
        with suppress(OSError):
            link, peer = self._listener.accept()
            link.setblocking(False)
            link.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            client = _Client(link, f"{peer[0]}:{peer[1]}", fault=CROWDED if len(self._clients) >= MAX_CLIENTS else None)
            selector.register(link, selectors.EVENT_READ, client)
            self._clients += (client,)

    def _read(self, client: _Client) -> None:
        try:
            data = client.link.recv(MOST_BYTES + 1)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        client.received += len(data)
        if not data or client.received > MOST_BYTES:
            client.fault = client.fault or (NOISY if data else "")
            return
        for frame in client.splitter.feed(data):
            # The standard has a command for another IDCODE, or an unknown one, passed over in silence.
            if frame.kind == Kind.COMMAND and (replies := self._replies.get(frame.idcode)):
                command, client.has_commanded = int.from_bytes(frame.body[:2]), True
                answer = b"".join(replies.to(command, frame.idcode))
                with self._lock:
                    if command == Command.DATA_ON:
                        client.streams.add(frame.idcode)
                    elif command == Command.DATA_OFF:
                        client.streams.discard(frame.idcode)
                    self._send(client, answer)

    def _send(self, client: _Client, data: bytes) -> None:
        if client.fault is not None or not (data or client.unsent):
            return
        client.unsent += data
        try:
            del client.unsent[: client.link.send(client.unsent)]
        except BlockingIOError:
            pass
        except OSError:
            client.fault = ""
            return
        now_s = time.monotonic()
        client.behind_since_s = (client.behind_since_s or now_s) if client.unsent else None
        if now_s - (client.behind_since_s or now_s) > BACKLOG_S:
            client.fault = SLOW

    def _tend(self, selector: selectors.BaseSelector) -> None:
        for client in self._clients:
            if time.monotonic() - client.window_began_s > WINDOW_S:
                client.window_began_s, client.received = time.monotonic(), 0
                client.fault = client.fault if client.has_commanded else MUTE
            with self._lock:
                self._send(client, b"")
                if client.fault is None:
                    continue
                self._clients = tuple(other for other in self._clients if other is not client)
            selector.unregister(client.link)
            client.link.close()
            if client.fault:
                self.dropped[client.fault] += 1
                log.warning("The published stream's client at %s %s, and is dropped.", client.name, client.fault)
