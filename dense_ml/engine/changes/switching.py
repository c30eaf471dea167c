"""Switching that was reported: by the log, by a post or by a breaker."""

import logging
from collections.abc import Set
from dataclasses import dataclass, replace
from typing import ClassVar

from dense_ml.anchoring.anchor import Anchor
from dense_ml.engine.belief import Belief
from dense_ml.engine.changes.change import Change, Changed, Context, readings_in
from dense_ml.errors import InputError
from dense_ml.events.event import LOGGED, Event
from dense_ml.events.kinds import SPLIT
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.grid.reports import Report, closed_by, joined_by
from dense_ml.grid.topology import Topology, cut_off
from dense_ml.pmu.frames import Frames

log = logging.getLogger(__name__)

# A log's clock is not the PMUs', so a step this soon after a report is taken to be that switching.
_SETTLING_NS = 5 * NS_PER_SECOND


@dataclass(frozen=True, eq=False)
class Switched(Change):
    reported: Topology
    reports: tuple[Report, ...] = ()  # what was said, even if the reported topology was so already
    last_frame: Frames | None = None  # before the report
    logged_at_ns: tuple[int, ...] = ()  # if it comes from the log, the times at which that has it
    rank: ClassVar[int] = 0

    @property
    def known_at_ns(self) -> int:
        return max((self.time_ns, *self.logged_at_ns))

    def apply(self, belief: Belief, context: Context) -> Changed:
        told = belief.with_report(self.reported, self.reports)
        moved = told.given.switched ^ belief.given.switched
        opened = told.given.opened_since(belief.given)
        busbars = told.given.busbars_unlike(belief.given)
        named = {event: event.named_among(opened, moved - opened) for event in belief.events}
        split = [event for event in belief.events if event.kind == SPLIT and int(event.element) in busbars]
        logged = [each for each in belief.events if named[each] or each in split or self._has_cut_off(each, belief)]
        denied = [event for event in belief.events if self._denies(event) and event not in logged]
        if not (moved or busbars or denied):
            return Changed(belief if self.reported == belief.reported else told)
        after = replace(
            told,
            events=tuple(event for event in belief.events if event not in logged + denied),
            suspicion=None,
            denied=(belief.denied - moved) | {event.element for event in denied},
            stepped_ns=self.time_ns,
            settling_until_ns=self.time_ns + _SETTLING_NS,
        )
        anchor = self._anchor_before(belief, context)
        # An unsure event has moved the anchor's voltages, but not its topology.
        shown = {branch for event in logged if not (event.switches or event.undoes) for branch in named[event]}
        shown_busbars = {int(event.element) for event in split if not (event.switches or event.undoes)}
        anchor = anchor and carried_to(after.topology, anchor, shown, shown_busbars)
        ended = [event.ended(LOGGED) for event in logged] + [event.withdrawn() for event in denied]
        return Changed(after.with_anchor(anchor), tuple(ended))

    def joined_with(self, later: Change) -> Change | None:
        if not isinstance(later, Switched):
            return None
        return replace(
            later,
            reports=self.reports + later.reports,
            last_frame=self.last_frame,
            logged_at_ns=self.logged_at_ns + later.logged_at_ns,
        )

    def _denies(self, event: Event) -> bool:
        if event.kind == SPLIT:
            return int(event.element) in joined_by(self.reports)
        return event.is_of_any(closed_by(self.reports))

    def _has_cut_off(self, event: Event, belief: Belief) -> bool:
        """Say whether the event is an island that the reported topology now has too."""
        if not (event.pmus and belief.anchor):
            return False
        buses = cut_off(belief.anchor.known.case, self.reported)
        return set(event.pmus) <= {*buses.dead, *buses.unseen}

    def _anchor_before(self, belief: Belief, context: Context) -> Anchor | None:
        """Return the state at the last frame, so that the power flow starts from the grid as it is now."""
        frame = self.last_frame
        anchor = belief.anchor
        if not (anchor and frame) or frame.times_ns[0] <= max(anchor.since_ns, belief.settling_until_ns):
            return anchor
        if not (tracker := belief.with_tracker().tracker):
            return None
        time_ns = int(frame.times_ns[0])
        readings = readings_in(frame, anchor, context)
        _, level = tracker.update(time_ns, readings)
        # A step that nothing has explained is likely to be this switching, reported late. It must not count twice.
        return anchor if tracker.is_step(time_ns, level) else tracker.advanced(time_ns, readings)


def carried_to(
    topology: Topology, anchor: Anchor, shown: Set[str], shown_busbars: Set[int] = frozenset()
) -> Anchor | None:
    """Return the anchor in another topology, or None if it has no power flow there.

    Args:
        shown: The branches whose switching the anchor's voltages show already. The others move them.
        shown_busbars: The same for busbars.
    """
    try:
        if shown or shown_busbars:
            anchor = anchor.taken_in(anchor.topology.as_in(topology, shown, shown_busbars))
        carried = anchor.switched(topology)
    except (RuntimeError, ValueError, InputError):
        carried = None
    if carried is None:
        log.warning("The last snapshot has no power flow in %s, so the next is awaited.", topology.name)
    return carried
