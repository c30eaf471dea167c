"""The frames' thread: it aligns the sources' frames, gives them to the engine, and hands its answers on."""

import logging
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

import numpy as np

from dense_ml.engine.answer import Answer
from dense_ml.engine.changes.change import Context
from dense_ml.engine.engine import Engine
from dense_ml.estimation.estimates import Estimates
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.grid.reports import BUSBAR_STATES
from dense_ml.pmu.channel_map import ChannelMap
from dense_ml.pmu.frames import Frames
from dense_ml.settings import BadDataMethod
from dense_ml.stream.alignment import Aligner, Instant
from dense_ml.stream.configuration import Configuration
from dense_ml.stream.timing import Rates
from pipelines.common.revisions import Serving
from pipelines.live.anchor import LiveAnchor
from pipelines.live.metrics import Metrics
from pipelines.live.model_reload import LiveModels
from pipelines.live.owner import Owner, SlowJobs
from pipelines.live.publishing import Publishing
from pipelines.live.restart_state import RestartState
from pipelines.live.scheduling import put_frames_first
from pipelines.live.source_mapping import Wiring
from pipelines.live.sources import Arrival, Sources
from pipelines.live.state import LiveAnswer
from pipelines.live.switchgear import Switchgear
from pipelines.live.telemetry import LiveTelemetry
from registry.released import version_of
from registry.versions import Version

log = logging.getLogger(__name__)

RECENT_FRAMES = 300
TREND_S = 300
MOST_EVENTS = 200
_QUIET_S = 2.0
_OVERFLOW = "frames come faster than they are estimated, and some are dropped"


class Service:
    """`run` is the one thread that owns the engine. Other threads read what it publishes, or go through `owner`."""

    def __init__(
        self,
        serving: Serving,
        sources: Sources,
        *,
        models: LiveModels,
        channel_map: ChannelMap,
        switchgear: Switchgear,
        memory: RestartState,
        publishing: Publishing | None,
        bddc: BadDataMethod | None,
    ) -> None:
        config = serving.project.config
        self.serving = serving
        self.case_problem = serving.problem  # of the config as it is now
        self.models = models
        self.switchgear = switchgear
        self.publishing = publishing
        self.stop = threading.Event()
        self._bddc = bddc
        self._sources = sources
        self._queue = sources.queue

        self.jobs = SlowJobs(sources.wake)
        context = Context(models, config.snapshots, bddc, serving.is_stale, config.telemetry)
        self.engine = Engine(context, switchgear.topology, jobs=self.jobs, most_events=MOST_EVENTS)
        self.owner = Owner(self.engine, sources.wake)
        self.anchor = LiveAnchor(self.owner, config.snapshots, memory)
        self.telemetry = LiveTelemetry(self.owner, serving.project, self.post_switching, self.has_frames)
        models.on_ready = sources.wake

        self.placement = models.placement
        self.channels = self.placement.every_channel
        self.wiring = Wiring(sources.addresses, self.channels, self.placement, channel_map)
        self.clients = sources.clients
        follows_lags = config.live.wait_ms is None
        wait_ms = config.live.max_wait_ms if config.live.wait_ms is None else config.live.wait_ms
        self._rates = Rates()
        self._aligner = Aligner(wait_ms / 1000, follows_lags=follows_lags)
        self._cure = f"check its clock, or raise live.{'max_' * follows_lags}wait_ms"

        self.metrics = Metrics(
            models, self.clients, self.anchor, self.telemetry, publishing.server if publishing else None
        )
        self.recent: deque[LiveAnswer] = deque(maxlen=RECENT_FRAMES)
        self.each_second: deque[LiveAnswer] = deque(maxlen=TREND_S)
        self.answered_at_s = -np.inf
        self.problems_at_s: dict[str, float] = {}  # when each was last seen
        self._consumers: tuple[tuple[str, deque[LiveAnswer]], ...] = ()
        self._consumers_lock = threading.Lock()

    @property
    def period_s(self) -> float | None:
        return max((client.configuration.period_s for client in self.clients if client.configuration), default=None)

    def wait_s(self, source: int) -> float:
        return self._aligner.wait.for_sources({source})

    @contextmanager
    def subscribe(self, name: str, size: int) -> Iterator[deque[LiveAnswer]]:
        """Every answer from now on. A consumer that falls `size` behind loses the oldest, and delays nobody."""
        entry: tuple[str, deque[LiveAnswer]] = name, deque(maxlen=size)
        with self._consumers_lock:
            self._consumers += (entry,)
        try:
            yield entry[1]
        finally:
            with self._consumers_lock:
                self._consumers = tuple(other for other in self._consumers if other is not entry)

    def kept_answers(self) -> tuple[LiveAnswer, ...]:
        return (*self.each_second.copy(), *self.recent.copy())

    def answer_near(self, time_ns: int, within_ns: int) -> LiveAnswer | None:
        """The last that is kept at or before this time, or else the first after it."""
        apart = {answer: time_ns - answer.time_ns for answer in self.kept_answers()}
        near = [answer for answer, ns in apart.items() if abs(ns) <= within_ns]
        return min(near, key=lambda answer: (apart[answer] < 0, abs(apart[answer])), default=None)

    def consumer_count(self, name: str) -> int:
        return sum(kind == name for kind, _ in self._consumers)

    def estimate(self, frames: Frames) -> tuple[Estimates, Version]:
        """Estimate frames that are no part of the stream. They may be of any time, so they are not anchored."""
        served = self.engine.served
        estimates = served.run(frames, self._bddc)
        if self.engine.belief.suspicion or self.serving.is_stale:
            estimates.mark_stale()
        return estimates, version_of(served)

    def has_frames(self) -> bool:
        """Return whether frames are coming."""
        return time.monotonic() - self.answered_at_s < _QUIET_S + (self.period_s or 0)

    def post_switching(self, branch: str, state: str, bus: int | None = None) -> None:
        """Report what a row of a switching log would, and return once the believed topology has it."""
        if state in BUSBAR_STATES:
            self.switchgear.post_busbar(state, "" if bus is None else str(bus), branch)
        else:
            self.switchgear.post(branch, state == "open")
        self.owner.call(lambda engine: engine.report(*self.switchgear.take_report()))
        if self.engine.belief.events:
            self.owner.settle()

    def run(self) -> None:
        put_frames_first()
        self._sources.on_overflow = partial(self._drop, "queue_full", 1, _OVERFLOW)
        for source, client in enumerate(self.clients):
            client.before_data = partial(self._prepare_for, source)
        while not (self.stop.is_set() and self._queue.empty()):
            wait_s = self._aligner.seconds_to_wait(time.monotonic())
            arrival = None
            with suppress(queue.Empty):
                arrival = self._queue.get(timeout=0.1 if wait_s is None else wait_s)
            self._collect()
            self.owner.run_calls()
            if arrival:
                self._attempt(self._take, arrival)
            elif not self._queue.empty():
                continue
            # Time is the arrivals' own, so a backlog here does not make their sources seem late.
            for instant in self._aligner.ready(arrival.arrived_s if arrival else time.monotonic(), self._sending()):
                self._attempt(self._answer, instant)
            while self._aligner.missed:
                source, count = self._aligner.missed.popitem()
                self._drop("missed_alignment", count, f"{self.clients[source].address} is out of step: {self._cure}")
        self._attempt(self.engine.settle)

    def _collect(self) -> None:
        try:
            self.engine.collect()
        except Exception:  # whatever is wrong, frames must go on being answered
            self.problems_at_s["a snapshot or an event could not be taken in; see the server's log"] = time.monotonic()
            log.exception("A snapshot or an event could not be taken in.")

    def _attempt(self, step: Callable[..., None], *arguments: object) -> None:
        try:
            step(*arguments)
        except Exception:
            self._drop("error", 1, "frames could not be estimated; see the server's log")
            log.exception("A frame could not be estimated.")

    def _drop(self, reason: str, count: int, explanation: str) -> None:
        self.metrics.dropped[reason] += count
        self.problems_at_s[explanation] = time.monotonic()

    def _sending(self) -> set[int]:
        return {source for source, client in enumerate(self.clients) if client.expected}

    def _prepare_for(self, source: int, configuration: Configuration) -> None:
        """Do on the source's own thread what would hold up its first frames. A fault is reported with those."""
        with suppress(Exception):
            self.wiring.mapping(source, configuration)
            if self.publishing:
                self.publishing.configure(source, configuration)

    def _take(self, arrival: Arrival) -> None:
        source, configuration, data, arrived_s = arrival
        polar = self.wiring.values(source, configuration, data)
        self.switchgear.observe(source, configuration, data)
        if self.publishing:
            self.publishing.observe(source, configuration, data)
        if self._rates.is_common(source, data.time_ns, configuration.period_s, sending := self._sending()):
            self._aligner.add(source, data.time_ns, polar, arrived_s, sending)

    def _answer(self, instant: Instant) -> None:
        polar = self.wiring.settled(instant.polar, instant.conflicts)
        self.switchgear.advance(instant.time_ns)
        self.engine.report(*self.switchgear.take_report(), logged_at_ns=(instant.time_ns,))
        (answer,) = self.engine.add_frames(Frames(self.channels, np.array([instant.time_ns]), polar[None]))
        if self.publishing:
            self.publishing.send(answer)
        self.answered_at_s = time.monotonic()
        self._hand_on(LiveAnswer.of(answer, self.answered_at_s - instant.began_s))
        self._count(answer, self.answered_at_s - instant.began_s)

    def _hand_on(self, answer: LiveAnswer) -> None:
        second = answer.frames.times_ns[0] // NS_PER_SECOND
        if not self.recent or self.recent[-1].frames.times_ns[0] // NS_PER_SECOND != second:
            self.each_second.append(answer)
        self.recent.append(answer)
        for name, answers in self._consumers:
            if len(answers) == answers.maxlen:
                self.metrics.undelivered.labels(name).inc()
            answers.append(answer)

    def _count(self, answer: Answer, latency_s: float) -> None:
        metrics = self.metrics
        estimates = answer.estimates
        if version_of(answer.served).topology != answer.served.topology:
            self.models.without_version[answer.served.topology] += 1
        metrics.latency.observe(latency_s)
        metrics.estimated.labels(estimates.status[0]).inc()
        if latency_s > (self.period_s or np.inf):
            metrics.late.inc()
        for index in np.flatnonzero(estimates.flagged[0]):
            metrics.flags.labels(estimates.placement.channels[index]).inc()
