"""What the two watches propose. Neither needs an anchor."""

from dataclasses import dataclass, replace

import numpy as np

from dense_ml.anchoring.anchor import Anchor, PossibleState
from dense_ml.engine.belief import Belief
from dense_ml.engine.changes.change import Change, Changed, Context
from dense_ml.engine.changes.switching import carried_to
from dense_ml.events.current_watch import FLOWING_PU, CurrentFinding
from dense_ml.events.event import PAST, Event
from dense_ml.events.fit_watch import Suspicion
from dense_ml.events.kinds import BRANCH, CLOSING
from dense_ml.events.naming import with_sizes
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.grid.network import Grid
from dense_ml.grid.topology import Topology, cut_off

# No breaker recloses sooner than this.
_SHORTEST_DEAD_TIME_NS = NS_PER_SECOND // 4


@dataclass(frozen=True, eq=False)
class CurrentsSeen(Change):
    """A branch that reads zero at both ends is open. One that carries current is closed."""

    finding: CurrentFinding
    case: Grid | None  # an older model holds none

    def apply(self, belief: Belief, context: Context) -> Changed:
        flowing = [event for event in belief.events if event.is_of_any(self.finding.flowing)]
        idle = self.finding.idle - set(belief.topology.opened)
        if idle and not self._may_open(idle, belief):
            suspicion = Suspicion((belief.topology.opening(idle),), is_from_currents=True)
            return Changed(replace(belief, suspicion=suspicion))
        if not (idle or flowing):
            return Changed(belief)

        # A step's guess at the same trip gives way to the measurement.
        guesses = [event for event in belief.events if event.named_among(idle) and not event.switches]
        # A trip whose current has flowed ever since was none. Any other has reclosed.
        false = [event for event in flowing if self.finding.since_ns <= event.time_ns + _SHORTEST_DEAD_TIME_NS]
        since_ns = self.finding.since_ns
        new = [Event(since_ns, BRANCH, branch, probability=1.0, opens=True) for branch in sorted(idle)]
        new += [Event(since_ns, CLOSING, each.element, 1.0, closes=True) for each in flowing if each not in false]
        kept = replace(belief, events=tuple(event for event in belief.events if event not in false + guesses))

        anchor = before = belief.anchor
        if before:
            shown = {branch for branch in idle if guesses or not _carries_current(before, branch)}
            anchor = carried_to(kept.with_events(new)[0].topology, before, shown)
        if before and anchor:
            new = [with_sizes(event, before, PossibleState(1, anchor.grid, anchor.voltages)) for event in new]
        after, ended = kept.with_events(new)
        # With no anchor, no snapshot is expected that could confirm a reclose.
        past = [event.ended(PAST) for event in after.events if event.undoes and not anchor]
        return Changed(after.with_anchor(anchor), (*ended, *past, *(event.withdrawn() for event in false + guesses)))

    def _may_open(self, idle: frozenset[str], belief: Belief) -> bool:
        # Just after a report of closing, the breaker may not have closed yet.
        if self.case is None or idle & belief.denied or self.time_ns <= belief.settling_until_ns:
            return False
        # Both ends have a voltage, so a topology in which either is cut off cannot be right.
        return cut_off(self.case, belief.topology.opening(idle)) == cut_off(self.case, belief.topology)


@dataclass(frozen=True, eq=False)
class Diagnosed(Change):
    """The result of setting a window of frames beside the models of other topologies."""

    topology: Topology  # that was believed during the window
    suspicion: Suspicion | None

    def apply(self, belief: Belief, context: Context) -> Changed:
        is_news = self.topology == belief.topology and self.suspicion != belief.suspicion
        return Changed(replace(belief, suspicion=self.suspicion) if is_news else belief)


def _carries_current(anchor: Anchor, branch: str) -> bool:
    """Say whether the branch still carried current when the anchor's readings were taken."""
    is_its = anchor.known.channels.branches == anchor.grid.branches.index_of[branch]
    return bool((np.hypot(anchor.readings[0::2], anchor.readings[1::2])[is_its] > FLOWING_PU).any())
