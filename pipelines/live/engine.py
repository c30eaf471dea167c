"""The frame path: sources to a bounded queue, then one thread that aligns, estimates and publishes."""

import logging
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np

from dense_ml.arrays import Array
from dense_ml.estimation.estimates import Estimates
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.grid.topology import Topology
from dense_ml.pmu.channel_map import ChannelMap
from dense_ml.pmu.frames import Frames
from dense_ml.settings import BadDataMethod
from dense_ml.stream.alignment import Aligner, Instant
from dense_ml.stream.client import Address, Client
from dense_ml.stream.configuration import Configuration
from dense_ml.stream.data import Data
from dense_ml.stream.timing import Rates
from pipelines.live.anchor import LiveAnchor
from pipelines.live.metrics import Metrics
from pipelines.live.model_reload import ModelFollower
from pipelines.live.publishing import Publishing
from pipelines.live.settings import LiveSettings
from pipelines.live.source_mapping import Wiring
from pipelines.live.state import Answer
from pipelines.live.switchgear import Switchgear
from registry.released import InForce

log = logging.getLogger(__name__)

QUEUED_FRAMES = 1024  # for each source
RECENT_FRAMES = 300
TREND_S = 300


class Engine:
    def __init__(
        self,
        follower: ModelFollower,
        addresses: Sequence[Address],
        channel_map: ChannelMap,
        settings: LiveSettings,
        bddc: BadDataMethod | None,
        anchor: LiveAnchor,
        switchgear: Switchgear,
        publishing: Publishing | None,
    ) -> None:
        self.follower, self._bddc, self.anchor = follower, bddc, anchor
        self.switchgear, self.publishing = switchgear, publishing
        switchgear.on_change = follower.switch_to
        self.stop = threading.Event()
        self.placement = follower.placement
        self.channels = self.placement.every_channel
        self.wiring = Wiring(addresses, self.channels, self.placement, channel_map)
        self.clients = [Client(address, partial(self._receive, i), self.stop) for i, address in enumerate(addresses)]
        self.metrics = Metrics(follower, self.clients, anchor, publishing.server if publishing else None)
        self.recent: deque[Answer] = deque(maxlen=RECENT_FRAMES)
        self.each_second: deque[Answer] = deque(maxlen=TREND_S)
        self.answered_at_s = -np.inf
        self.dropped_at_s: dict[str, float] = {}  # by explanation
        # The topology in force, if the frames have been found to fit another far better.
        self.doubted: Topology | None = None
        follows, wait_ms = (
            settings.wait_ms is None,
            settings.max_wait_ms if settings.wait_ms is None else settings.wait_ms,
        )
        self._rates, self._aligner = Rates(), Aligner(wait_ms / 1000, follows_lags=follows)
        self._cure = f"check its clock, or raise live.{'max_' * follows}wait_ms"
        self._queue: queue.Queue[tuple[int, Configuration, Data, Array, float]] = queue.Queue(
            QUEUED_FRAMES * max(len(addresses), 1)
        )
        self._consumers: tuple[tuple[str, deque[Answer]], ...] = ()
        self._consumers_lock = threading.Lock()

    @property
    def period_s(self) -> float | None:
        return max((client.configuration.period_s for client in self.clients if client.configuration), default=None)

    def wait_s(self, source: int) -> float:
        return self._aligner.wait.for_sources({source})

    @contextmanager
    def subscribe(self, name: str, size: int) -> Iterator[deque[Answer]]:
        """Every answer from now on. A consumer that falls `size` behind loses the oldest, and delays nobody."""
        entry: tuple[str, deque[Answer]] = name, deque(maxlen=size)
        with self._consumers_lock:
            self._consumers += (entry,)
        try:
            yield entry[1]
        finally:
            with self._consumers_lock:
                self._consumers = tuple(other for other in self._consumers if other is not entry)

    def answer_near(self, time_ns: int, within_ns: int) -> Answer | None:
        """The last that is kept at or before this time, or else the first after it."""
        kept = (*self.each_second.copy(), *self.recent.copy())
        apart = {answer: time_ns - int(answer.frames.times_ns[0]) for answer in kept}
        near = [answer for answer, ns in apart.items() if abs(ns) <= within_ns]
        return min(near, key=lambda answer: (apart[answer] < 0, abs(apart[answer])), default=None)

    def consumer_count(self, name: str) -> int:
        return sum(kind == name for kind, _ in self._consumers)

    def run(self) -> None:
        while not (self.stop.is_set() and self._queue.empty()):
            wait_s = self._aligner.seconds_to_wait(time.monotonic())
            try:
                source, configuration, data, polar, now_s = self._queue.get(timeout=0.1 if wait_s is None else wait_s)
            except queue.Empty:
                now_s = time.monotonic()
            else:
                self._attempt(self._take, source, configuration, data, polar, now_s)
            # Time is the arrivals' own, so a backlog here does not make their sources seem late.
            for instant in self._aligner.ready(now_s, self._sending()):
                self._attempt(self._answer, instant)
            while self._aligner.missed:
                source, count = self._aligner.missed.popitem()
                self._drop("missed_alignment", count, f"{self.clients[source].address} is out of step: {self._cure}")

    def estimate(self, frames: Frames, *, streamed: bool = False) -> tuple[Estimates, InForce]:
        """Only the stream is anchored, since other frames may be of any time."""
        in_force = self.follower.in_force
        estimates = in_force.served.run(frames, self._bddc)
        if streamed:
            estimates = self.anchor.apply(frames, estimates, in_force.served)
        if self.doubted == in_force.topology:
            estimates.mark_suspect()
        return estimates, in_force

    def _attempt(self, step: Callable[..., None], *arguments: object) -> None:
        try:
            step(*arguments)
        except Exception:
            self._drop("error", 1, "frames could not be estimated; see the server's log")
            log.exception("A frame could not be estimated.")

    def _drop(self, reason: str, count: int, explanation: str) -> None:
        self.metrics.dropped[reason] += count
        self.dropped_at_s[explanation] = time.monotonic()

    def _sending(self) -> set[int]:
        return {source for source, client in enumerate(self.clients) if client.expected}

    def _receive(self, source: int, configuration: Configuration, data: Data) -> None:
        arrived_s = time.monotonic()
        polar = self.wiring.values(source, configuration, data)
        try:
            self._queue.put_nowait((source, configuration, data, polar, arrived_s))
        except queue.Full:
            self._drop("queue_full", 1, "frames come faster than they are estimated, and some are dropped")

    def _take(self, source: int, configuration: Configuration, data: Data, polar: Array, arrived_s: float) -> None:
        self.switchgear.observe(source, configuration, data)
        if self.publishing:
            self.publishing.observe(source, configuration, data)
        if self._rates.is_common(source, data.time_ns, configuration.period_s, sending := self._sending()):
            self._aligner.add(source, data.time_ns, polar, arrived_s, sending)

    def _answer(self, instant: Instant) -> None:
        metrics = self.metrics
        frames = Frames(
            self.channels, np.array([instant.time_ns]), self.wiring.settled(instant.polar, instant.conflicts)[None]
        )
        self.switchgear.advance(instant.time_ns)
        estimates, in_force = self.estimate(frames, streamed=True)
        if self.publishing:
            self.publishing.send(instant.time_ns, estimates)
        self.answered_at_s = time.monotonic()
        answer = Answer(frames, estimates, in_force.version, in_force.topology, self.answered_at_s - instant.began_s)
        if not self.recent or self.recent[-1].frames.times_ns[0] // NS_PER_SECOND != instant.time_ns // NS_PER_SECOND:
            self.each_second.append(answer)
        self.recent.append(answer)
        for name, answers in self._consumers:
            if len(answers) == answers.maxlen:
                metrics.undelivered.labels(name).inc()
            answers.append(answer)
        if in_force.version.topology != in_force.topology:
            self.follower.without_version[in_force.topology] += 1
        metrics.latency.observe(answer.latency_s)
        metrics.estimated.labels(estimates.status[0]).inc()
        if answer.latency_s > (self.period_s or np.inf):
            metrics.late.inc()
        for index in np.flatnonzero(estimates.flagged[0]):
            metrics.flags.labels(estimates.placement.channels[index]).inc()
