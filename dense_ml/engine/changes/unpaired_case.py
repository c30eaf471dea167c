"""A save case that no frame is near. It cannot become the anchor, but its topology is the latest that is known."""

from dataclasses import dataclass, replace
from typing import ClassVar

from dense_ml.engine.belief import Belief
from dense_ml.engine.changes.change import Change, Changed, Context
from dense_ml.engine.changes.switching import carried_to
from dense_ml.events.event import PAST
from dense_ml.grid.topology import BASE, Topology


@dataclass(frozen=True, eq=False)
class UnpairedCase(Change):
    """Nothing has checked it against the PMUs, so what has been reported holds over it."""

    topology: Topology
    rank: ClassVar[int] = 2

    def apply(self, belief: Belief, context: Context) -> Changed:
        saved = self.topology.following(BASE, belief.reported)
        # Each of these was earlier, so the case has it if it still holds.
        ended = [event for event in belief.events if event.switches]
        after = replace(belief, saved=saved, events=tuple(event for event in belief.events if event not in ended))
        if after.topology != belief.topology:
            anchor = belief.anchor and carried_to(after.topology, belief.anchor, set())
            after = replace(after.with_anchor(anchor), suspicion=None)
        return Changed(after, tuple(event.ended(PAST) for event in ended))
