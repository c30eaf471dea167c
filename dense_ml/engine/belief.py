"""What the engine believes about the grid at one time."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from dense_ml.anchoring.anchor import Anchor
from dense_ml.anchoring.comparison import Correction
from dense_ml.anchoring.tracker import Tracker
from dense_ml.arrays import Array
from dense_ml.events.event import Event
from dense_ml.events.fit_watch import Suspicion
from dense_ml.events.steps import noise_std
from dense_ml.grid.topology import Topology

log = logging.getLogger(__name__)

LONG_AGO_NS = -(2**62)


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

    @cached_property
    def tripped(self) -> frozenset[str]:
        """The branches that are believed to be open, though nobody has reported them."""
        return opened_by(self.events)

    @cached_property
    def topology(self) -> Topology:
        """The one believed topology. It chooses the bad-data test, the estimator, the flows and what is published."""
        return self.reported.opening(self.tripped) if self.tripped else self.reported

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

    def with_anchor(self, anchor: Anchor | None) -> "Belief":
        """Return the belief with this anchor. With None, nothing is left of the last snapshot."""
        if anchor is None:
            opening = tuple(event for event in self.events if event.opens)
            return replace(self, anchor=None, tracker=None, correction=None, events=opening)
        return self if anchor is self.anchor else replace(self, anchor=anchor, tracker=None)

    def with_tracker(self) -> "Belief":
        """Return the belief with its anchor's tracker worked out, which is the slow part of most changes."""
        anchor = self.anchor
        if anchor is None or self.tracker:
            return self
        shares = anchor.instruments.assumed_noise if self.noise is None else self.noise
        try:
            tracker = Tracker.of(anchor, noise_std(shares, anchor.readings, anchor.known.channels.voltage_count))
        except (RuntimeError, ValueError) as error:  # a state whose power flow cannot be linearised
            log.warning("The grid cannot be followed from its last snapshot (%s), so the next is awaited.", error)
            return self.with_anchor(None)
        return replace(self, tracker=tracker)


def opened_by(events: Iterable[Event]) -> frozenset[str]:
    return frozenset(event.element for event in events if event.opens)
