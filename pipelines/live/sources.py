"""The PMU streams, and the frames that wait for the frames' thread. They outlast a move to a revised network."""

import queue
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from dense_ml.stream.client import Address, Client
from dense_ml.stream.configuration import Configuration
from dense_ml.stream.decoding import Received
from pipelines.live.scheduling import put_frames_first

QUEUED_FRAMES = 1024  # for each source


class Arrival(NamedTuple):
    source: int
    configuration: Configuration
    data: Received
    arrived_s: float


class Sources:
    """Each client runs on a thread of its own. `on_overflow` is called there for each frame that finds no room."""

    def __init__(self, addresses: Sequence[Address]) -> None:
        self.addresses = addresses
        self.stop = threading.Event()
        self.clients = [Client(address, partial(self._receive, i), self.stop) for i, address in enumerate(addresses)]
        self.on_overflow: Callable[[], None] = lambda: None
        # None only wakes the frames' thread.
        self.queue = queue.Queue[Arrival | None](QUEUED_FRAMES * max(len(addresses), 1))

    def read(self, client: Client) -> None:
        """Run one of the clients until `stop` is set. Every frame waits for this thread."""
        put_frames_first()
        client.run()

    def wake(self) -> None:
        with suppress(queue.Full):  # then it is awake already
            self.queue.put_nowait(None)

    def _receive(self, source: int, configuration: Configuration, data: Received) -> None:
        try:
            self.queue.put_nowait(Arrival(source, configuration, data, time.monotonic()))
        except queue.Full:
            self.on_overflow()
