"""Following the grid from snapshot to snapshot, through logged switching and unreported trips.

A frame needs only the tracker in force. All that makes a new one is a job, which a live stream runs on another thread.
"""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dense_ml.anchoring.anchor import Anchor, Setting, as_voltages
from dense_ml.anchoring.events import CONFIRMED, LOGGED, OPEN, WITHDRAWN, Event, Events
from dense_ml.anchoring.steps import Step, Steps
from dense_ml.anchoring.tracker import LEVELS, Tracker
from dense_ml.anchoring.trip_identification import name_step
from dense_ml.arrays import Array
from dense_ml.errors import InputError
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.grid.topology import Topology

log = logging.getLogger(__name__)

Runner = Callable[[Callable[[], None]], object]

# A log's times are not the PMUs', so a step this soon after an entry is taken to be that entry's.
_LOG_EARLY_NS = 5 * NS_PER_SECOND
_OTHER_NOISE = 1.5  # times
_DISTRUST = 9.0
# A step has one cause, of which the PMUs may see far less than they do of a drift that is everywhere.
_UNSEEN_LEVELS = 4
_LASTING_NS = NS_PER_SECOND // 2


class Follower:
    def __init__(self, setting: Setting, assumed_noise: Array, fade_ns: float, run: Runner, events: Events) -> None:
        self.setting, self._fade_ns, self._run, self._events = setting, fade_ns, run, events
        self._steps, self._logged = Steps(setting.channels.voltages, assumed_noise), Topology()
        self.tracker: Tracker | None = None
        self._last: tuple[int, Array] | None = None
        self._standing: list[tuple[Event, Step | None]] = []  # those that the tracker has taken in
        self._learned, self._is_weighing = 0, False
        self._stepped_ns, self._snapshot_before_step_ns = math.inf, -1

    def observe(self, time_ns: int, logged: Topology, readings: Array, believed: Array) -> None:
        if logged != self._logged:
            self._logged = logged
            if self._last:
                self._steps.excuse(self._last[0] + _LOG_EARLY_NS)
                self._submit(self._switch, logged, time_ns, *self._last)
        if step := self._steps.add(time_ns, readings, believed):
            self._submit(self._name, step)
        self._last, tracker = (time_ns, believed), self.tracker
        if tracker and self._steps.revision != self._learned and not self._is_weighing:
            self._learned = self._steps.revision
            ratios = self._steps.noise(tracker.anchor.readings) / tracker.noise
            if np.sqrt(np.mean(np.log(ratios) ** 2)) > np.log(_OTHER_NOISE):
                self._is_weighing = True
                self._submit(self._weigh_again)

    def tracker_at(self, time_ns: int) -> Tracker | None:
        """For the frame that was last observed."""
        tracker = self.tracker
        is_current = tracker and tracker.anchor.logged == self._logged
        return tracker if tracker and is_current and 0 <= time_ns - tracker.anchor.snapshot_ns < self._fade_ns else None

    def doubts(self, tracker: Tracker, time_ns: int, level: int) -> tuple[int, float]:
        """The level that a frame's bands take, and how many times its own variance the PMU-only estimate has.

        That estimate knows ordinary operation only. A step with no name is remembered until the next snapshot.
        """
        anchor = tracker.anchor
        if anchor.is_disturbed:
            return level, _DISTRUST
        self._stepped_ns = min(self._stepped_ns, time_ns) if tracker.is_step(time_ns, level) else math.inf
        if time_ns - self._stepped_ns >= _LASTING_NS:
            self._snapshot_before_step_ns = anchor.snapshot_ns
        if self._stepped_ns < math.inf or self._snapshot_before_step_ns == anchor.snapshot_ns:
            return min(level + _UNSEEN_LEVELS, len(LEVELS) - 1), _DISTRUST
        return level, 1.0

    def take(self, anchor_in: Callable[[Topology], Anchor], time_ns: int, logged: Topology) -> None:
        """As a job: a snapshot of this time, which `anchor_in` makes an anchor in any topology."""
        self._do(partial(self._take, anchor_in, time_ns, logged, self._logged))

    @property
    def standing(self) -> tuple[Event, ...]:
        return tuple(event for event, _ in self._standing)

    def resume(self, anchor: Callable[[], Anchor], standing: Sequence[Event], logged: Topology) -> None:
        """From an earlier run's anchor, and the events that it rested on."""
        self._standing = [(event, None) for event in standing]
        self._events.latest.extend(standing)
        self._submit(lambda: anchor().switched(logged, self._with_trips(logged)))

    def _submit(self, job: Callable[..., Anchor | None], *arguments: object) -> None:
        self._run(partial(self._do, partial(job, *arguments)))

    def _do(self, job: Callable[[], Anchor | None]) -> None:
        try:
            anchor = job()
            if not (self.tracker and anchor is self.tracker.anchor):
                self.tracker = self._tracker_of(anchor) if anchor else None
        except (RuntimeError, ValueError, InputError) as error:  # a state with no power flow around it
            log.warning("The grid cannot be followed from its last snapshot (%s), so the next is awaited.", error)
            self.tracker = None
        finally:
            self._is_weighing = False

    def _tracker_of(self, anchor: Anchor) -> Tracker:
        return Tracker.of(anchor, self._steps.noise(anchor.readings))

    def _weigh_again(self) -> Anchor | None:
        return replace(self.tracker.anchor) if self.tracker else None

    def _take(
        self, anchor_in: Callable[[Topology], Anchor], time_ns: int, logged: Topology, now: Topology
    ) -> Anchor | None:
        standing, self._standing, topology = self._standing, [], logged
        for event, step in standing:
            if event.time_ns > time_ns or event.verdict == LOGGED:
                continue
            event.stands = False
            without = topology.opening([event.element]) if event.kind == "branch" else topology
            if not event.is_borne_out_by(anchor_in(topology), anchor_in(without)):
                # One that was confirmed has since been put back.
                event.verdict = WITHDRAWN if event.verdict == OPEN else event.verdict
                continue
            event.verdict = CONFIRMED
            if (
                event.kind == "branch"
                and self.setting.grid_in(without).dead_nodes == self.setting.grid_in(topology).dead_nodes
            ):
                event.opens, event.stands, topology = True, True, without
                self._standing.append((event, step))
        anchor: Anchor | None = anchor_in(topology)
        # A snapshot that comes late has missed what happened since.
        for event, step in standing:
            if anchor and step and event.time_ns > time_ns and event.verdict != LOGGED:
                anchor = self._after(self._tracker_of(anchor), step, event)
        return anchor and anchor.switched(now, self._with_trips(now))

    def _switch(self, logged: Topology, time_ns: int, last_ns: int, believed: Array) -> Anchor | None:
        if not (tracker := self.tracker):
            return None
        changed = logged.switched ^ tracker.anchor.logged.switched
        for event, _ in self._standing:
            if event.kind == "branch" and changed & {event.element, *event.others}:
                event.verdict, event.stands = LOGGED, False
        if time_ns - tracker.anchor.snapshot_ns >= self._fade_ns:
            return None
        anchor = _advanced(tracker, last_ns, believed)
        return anchor.switched(logged, self._with_trips(logged))

    def _with_trips(self, logged: Topology) -> Topology:
        return logged.opening(event.element for event, _ in self._standing if event.opens and event.verdict != LOGGED)

    def _name(self, step: Step) -> Anchor | None:
        tracker = self.tracker
        if tracker and 0 < step.time_ns - tracker.anchor.snapshot_ns < self._fade_ns:
            return self._after(tracker, step, None)
        return tracker.anchor if tracker else None

    def _after(self, tracker: Tracker, step: Step, known: Event | None) -> Anchor:
        before = _advanced(tracker, step.last_ns, step.last)
        if not (named := name_step(tracker, before, step)):
            return tracker.anchor
        event = Event.of(step.time_ns, named, before)
        if known:
            vars(known).update(vars(event))
        else:
            self._events.add(event)
        self._standing.append((known or event, step))
        outcomes = [each.outcome for each in named if each.outcome and each.probability > 1e-3]
        return replace(before.after(outcomes, before.logged, self._with_trips(before.logged)), has_tripped=True)


def _advanced(tracker: Tracker, time_ns: int, believed: Array) -> Anchor:
    """The state at a later frame, as an anchor of its own."""
    anchor, (states, level) = tracker.anchor, tracker.follow(time_ns, believed)
    if np.isnan(states).any() or time_ns <= anchor.since_ns:
        return anchor
    variance = tracker.variance[level]
    return replace(
        anchor,
        since_ns=time_ns,
        reading_variance=0.0,
        voltages=as_voltages(states) * ~anchor.grid.is_dead,
        variance=anchor.variance + variance,
        flow_variance=anchor.flow_variance + tracker.flow_variance[level],
        readings=np.where(anchor.setting.channels.is_live(anchor.grid).repeat(2), believed, np.nan),
    )
