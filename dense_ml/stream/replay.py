"""A C37.118 source that plays frames, so that the live estimator can be tried with no hardware."""

import contextlib
import itertools
import logging
import math
import socket
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Self

import numpy as np

from dense_ml.arrays import wrap
from dense_ml.errors import DenseError, InputError
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import Placement, bus_of, channels_of
from dense_ml.stream.configuration import Configuration, PhasorChannel, Station
from dense_ml.stream.data import INVALID, Data, StationData, encode_data
from dense_ml.stream.framing import MAX_FRAME_BYTES, Command, Frame, FrameError, Kind, Splitter
from dense_ml.stream.mapping import REPLAYED, standard_scale
from dense_ml.stream.replies import VERSION, Replies
from dense_ml.stream.sockets import host_and_port, listen

log = logging.getLogger(__name__)

MAX_CLIENTS = 16


class Playlist:
    """Frames as a concentrator would send them: a station for each PMU, in volts and amperes, as floats."""

    def __init__(
        self,
        load: Callable[[], Iterable[Frames]],
        placement: Placement,
        rate: int,
        pmus: Sequence[int] | None = None,
        *,
        on_the_clock: bool = False,
    ) -> None:
        """`load` is called for each client. Frames that are `on_the_clock` are sent at the times that they bear."""
        self.on_the_clock = on_the_clock
        phasors = placement.phasors + placement.opened_phasors
        by_station = {bus: [name for name in phasors if bus_of(name) == bus] for bus in pmus or placement.kv_of_pmu}
        stations = (
            Station(f"{REPLAYED}{bus}", number, tuple(PhasorChannel(name, name[0] == "I") for name in names))
            for number, (bus, names) in enumerate(by_station.items(), 1)
        )
        self.configuration, self._load = Configuration(tuple(stations), rate), load
        self._channels = channels_of([name for names in by_station.values() for name in names])
        self._scale = np.array([standard_scale(channel, placement) for channel in self._channels])
        edges = itertools.accumulate((2 * len(names) for names in by_station.values()), initial=0)
        self._columns_by_station = [slice(*pair) for pair in itertools.pairwise(edges)]

    def __iter__(self) -> Iterator[Data]:
        for frames in _read_ahead(iter(self._load())):
            with np.errstate(over="ignore", invalid="ignore"):
                polar = frames.select(self._channels) / self._scale
                polar[:, 1::2] = wrap(polar[:, 1::2])
                polar = polar.astype(np.float32)
            for time_ns, row in zip(frames.times_ns.tolist(), polar, strict=True):
                values = row.tolist()
                yield Data(time_ns, [_station_data(values[columns]) for columns in self._columns_by_station])


def _read_ahead(chunks: Iterator[Frames]) -> Iterator[Frames]:
    """Reading one in its turn would stop the stream, and the frames that fell due would then go in a burst."""
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, chunks, None)
        while (frames := coming.result()) is not None:
            coming = reader.submit(next, chunks, None)
            yield frames


def _station_data(polar: list[float]) -> StationData:
    return StationData(INVALID if all(map(math.isnan, polar)) else 0, polar, 60.0)


class ReplayServer:
    """Serves while its `with` block runs. It answers any IDCODE with that same one."""

    def __init__(self, playlist: Playlist, host: str, port: int, *, udp: bool = False) -> None:
        self._playlist, self._udp = playlist, udp
        self._stop, self._slots = threading.Event(), threading.Semaphore(MAX_CLIENTS)
        self._threads: list[threading.Thread] = []
        self.finished = threading.Event()  # a client has heard every frame
        try:
            self._replies = Replies(playlist.configuration, "DeNSE replay")
        except FrameError as error:
            raise InputError(f"These PMUs do not fit one stream: {error}. Play some of them, with --pmu.") from error
        self._socket = listen(host, port, udp=udp)
        self._socket.settimeout(0.1)
        self.url = f"{'udp' if udp else 'tcp'}://{host_and_port(self._socket)}"

    def __enter__(self) -> Self:
        self._start(self._serve_udp if self._udp else self._serve_tcp)
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        for thread in self._threads:
            thread.join()
        self._socket.close()

    def _start(self, target: Callable[..., None], *args: Any) -> None:
        thread = threading.Thread(target=target, args=args, daemon=True)
        thread.start()
        self._threads = [*(other for other in self._threads if other.is_alive()), thread]

    def _serve_tcp(self) -> None:
        while not self._stop.is_set():
            with contextlib.suppress(TimeoutError):
                link, _ = self._socket.accept()
                if self._slots.acquire(blocking=False):
                    self._start(self._serve_client, link)
                else:
                    link.close()

    def _serve_client(self, link: socket.socket) -> None:
        link.settimeout(0.5)
        session, splitter = _Session(link.sendall), Splitter()
        with link, contextlib.suppress(OSError):
            while not self._stop.is_set():
                with contextlib.suppress(TimeoutError):
                    if not (data := link.recv(MAX_FRAME_BYTES)):
                        break
                    self._obey(splitter.feed(data), session)
        session.off.set()
        self._slots.release()

    def _serve_udp(self) -> None:
        sessions: dict[Any, _Session] = {}
        while not self._stop.is_set():
            with contextlib.suppress(OSError):
                data, peer = self._socket.recvfrom(MAX_FRAME_BYTES)
                if peer not in sessions:
                    # UDP never says that a client has gone, so the oldest makes room.
                    if len(sessions) >= MAX_CLIENTS:
                        sessions.pop(next(iter(sessions))).off.set()
                    sessions[peer] = _Session(partial(_send_to, self._socket, peer))
                self._obey(Splitter().feed(data), sessions[peer])

    def _obey(self, frames: list[Frame], session: "_Session") -> None:
        for frame in (frame for frame in frames if frame.kind == Kind.COMMAND):
            command = int.from_bytes(frame.body[:2])
            for reply in self._replies.to(command, frame.idcode):
                session.send(reply)
            if command == Command.DATA_OFF:
                session.off.set()
            elif command == Command.DATA_ON and session.off.is_set():
                session.off = threading.Event()
                self._start(self._play, session, session.off, frame.idcode)

    def _play(self, session: "_Session", off: threading.Event, idcode: int) -> None:
        configuration, started = self._playlist.configuration, 0.0
        try:
            for number, data in enumerate(self._playlist):
                frame = encode_data(data, configuration, idcode, VERSION)
                started = started or time.monotonic()
                delay_s = started + number * configuration.period_s - time.monotonic()
                if self._playlist.on_the_clock:
                    delay_s = data.time_ns / 1e9 - time.time()
                if self._stop.wait(delay_s) or off.is_set():
                    return
                session.send(frame.encode())
            self.finished.set()
        except (OSError, DenseError) as error:
            log.warning("Playing to a client stopped: %s", error)


def _send_to(link: socket.socket, peer: Any, data: bytes) -> None:
    link.sendto(data, peer)


class _Session:
    def __init__(self, send: Callable[[bytes], object]) -> None:
        self._send, self._lock = send, threading.Lock()
        self.off = threading.Event()
        self.off.set()

    def send(self, frame: bytes) -> None:
        with self._lock:
            self._send(frame)
