"""What the engine believes about the grid at one time."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from dense_ml.anchoring.anchor import Anchor
from dense_ml.anchoring.comparison import Correction
from dense_ml.anchoring.tracker import Tracker
from dense_ml.arrays import Array
from dense_ml.engine.doubts import Doubts
from dense_ml.events.event import PAST, UNDONE, Event, topology_after
from dense_ml.events.fit_watch import Suspicion
from dense_ml.events.kinds import BRANCH, CLOSING, ISLAND, opposite
from dense_ml.events.noise import noise_std
from dense_ml.grid.reports import Report, after_reports
from dense_ml.grid.topology import Topology
from dense_ml.telemetry.metering import Metering

log = logging.getLogger(__name__)

LONG_AGO_NS = -(2**62)
# While no snapshot comes, only so many events stand beside those that the topology rests on.
_MOST_STANDING = 20


@dataclass(frozen=True, eq=False)
class LastStep:
    """What it takes to undo the last step, as a reclose does."""

    anchor: Anchor  # just before it
    readings: Array
    events: tuple[Event, ...]


class UnnamedStep(NamedTuple):
    """A step that only telemetry has shown. It is named once a scan lies wholly after it."""

    before: Metering
    scan_ns: int  # of the scan that first showed it
    frame_ns: int


@dataclass(frozen=True, eq=False)
class Belief:
    """It is never altered. Each change in `changes/` makes a new one from the one before."""

    reported: Topology  # by the switching log, by posts and by breakers
    events: tuple[Event, ...] = ()  # those that stand: the estimates rest on them
    anchor: Anchor | None = None  # it is in the believed topology
    tracker: Tracker | None = None  # of that anchor, once it has been worked out
    correction: Correction | None = None  # by the snapshot that the anchor comes from
    noise: Array | None = None  # of the readings, once the frames have shown it to differ from the model's
    # Other topologies that fit better, but are not believed. Frames are stale until a window of them fits well again,
    # a diagnosis finds nothing, or the topology changes.
    suspicion: Suspicion | None = None
    denied: frozenset[str] = frozenset()  # branches that were believed to have tripped, and then reported as closed
    settling_until_ns: int = LONG_AGO_NS  # until then, the grid may still be moving after reported switching
    undecided: tuple[tuple[str, tuple[float, ...]], ...] = ()  # as `Doubts` has them
    last_step: LastStep | None = None  # it goes with the anchor that it made
    saved: Topology | None = None  # the last save case's, with whatever has been reported since
    stepped_ns: int = LONG_AGO_NS  # when the PMUs last showed a step, or switching was last reported
    metering: Metering | None = None  # by the last scan. What it knows of the points outlasts its anchor
    unnamed: UnnamedStep | None = None

    @property
    def given(self) -> Topology:
        """The topology as far as anyone has said, which is without the events."""
        return self.saved or self.reported

    @cached_property
    def tripped(self) -> frozenset[str]:
        """The branches that are believed to be open, though nobody has reported them."""
        return frozenset(event.element for event in self.events if event.opens)

    @property
    def just_switched(self) -> list[str]:
        """The branches of the standing events, which may well switch again."""
        return [event.element for event in self.events if event.kind in (BRANCH, CLOSING)]

    @cached_property
    def topology(self) -> Topology:
        """The one believed topology. It chooses the bad-data test, the estimator, the flows and what is published."""
        return topology_after(self.events, self.given)

    @cached_property
    def island(self) -> Event | None:
        return next((event for event in self.events if event.kind == ISLAND), None)

    @cached_property
    def unseen(self) -> tuple[int, ...]:
        """The buses that events have cut off from what the PMUs see, though the topology still has them."""
        return tuple(sorted({bus for event in self.events for bus in event.unseen}))

    @cached_property
    def doubts(self) -> Doubts:
        twins = tuple((event.element, *twin) for event in self.events if event.opens for twin in event.twins)
        return Doubts(twins, self.undecided, self.unseen + (self.island.pmus if self.island else ()))

    @property
    def bad_points(self) -> tuple[str, ...]:
        """The points of telemetry that the last scan left out."""
        return self.metering.bad_points if self.metering else ()

    @property
    def lack(self) -> str | None:
        """What follows from the last snapshot having been a partial one, in words for the user."""
        if not (self.anchor and self.correction):
            return None
        if not self.anchor.gives_flows:
            return "lacks many magnitudes or angles, so flows come from the PMUs alone"
        if self.anchor.snapshot_ns < self.correction.time_ns:
            return "lacks many magnitudes or angles, so the rest and the flows are still followed from the one before"
        return None

    def with_report(self, reported: Topology, reports: Sequence[Report] = ()) -> "Belief":
        """Return the belief with this as the reported topology. Its events and its anchor are as they were."""
        saved = self.saved and after_reports(self.saved, self.reported, reported, reports)
        return replace(self, reported=reported, saved=saved)

    def with_anchor(self, anchor: Anchor | None) -> "Belief":
        """Return the belief with this anchor. With None, nothing is left of the last snapshot."""
        if anchor is None:
            lasting = tuple(event for event in self.events if event.switches or event is self.island)
            return replace(self, anchor=None, tracker=None, correction=None, events=lasting, last_step=None)
        return self if anchor is self.anchor else replace(self, anchor=anchor, tracker=None, last_step=None)

    def with_events(self, events: Sequence[Event]) -> tuple["Belief", tuple[Event, ...]]:
        """Return the belief with these new events, and the standing ones that they end. The anchor is not moved."""
        standing = list(self.events)
        ended = []
        for event in events:
            reversed_ones = (each for each in standing if (opposite(each.kind), each.element) == event.key[1:])
            undone = next((each for each in reversed_ones if each.opens or each.closes or each.undoes), None)
            # Going back to what was reported needs no more than even odds.
            if undone and (event.switches or (undone.switches and event.probability > 0.5)):
                standing.remove(undone)
                ended.append(undone.ended(UNDONE))
            is_back = undone is not None and undone.switches and undone not in standing
            standing.append(replace(event, opens=False, closes=False, undoes=True) if is_back else event)
        oldest = [each for each in standing if not (each.switches or each.unseen or each.pmus)][:-_MOST_STANDING]
        kept = tuple(each for each in standing if each not in oldest)
        return replace(self, events=kept, suspicion=None), (*ended, *(each.ended(PAST) for each in oldest))

    def with_tracker(self) -> "Belief":
        """Return the belief with its anchor's tracker worked out, which is the slow part of most changes."""
        anchor = self.anchor
        if anchor is None or self.tracker:
            return self
        shares = anchor.instruments.assumed_noise if self.noise is None else self.noise
        # A scan moves the anchor too little to be worth a new linearisation.
        base = self.metering.base.anchor if self.metering and self.metering.anchor is anchor else anchor
        try:
            tracker = Tracker.of(base, noise_std(shares, base.readings, base.known.channels.voltage_count))
        except (RuntimeError, ValueError) as error:  # a state whose power flow cannot be linearised
            log.warning("The grid cannot be followed from its last snapshot (%s), so the next is awaited.", error)
            return self.with_anchor(None)
        return replace(self, tracker=replace(tracker, anchor=anchor))
