"""Some PMUs run at another frequency than the rest, or have ceased to."""

from dataclasses import dataclass, replace

from dense_ml.engine.belief import Belief
from dense_ml.engine.changes.change import Change, Changed, Context
from dense_ml.events.event import PAST, Event
from dense_ml.events.islands import buses_near
from dense_ml.events.kinds import ISLAND, ROUTINE
from dense_ml.files.dates import NS_PER_SECOND

# An island begins with switching, whose step is no longer ago than this when the angles begin to part.
_AFTER_A_STEP_NS = 10 * NS_PER_SECOND


@dataclass(frozen=True, eq=False)
class Slipped(Change):
    pmus: tuple[int, ...]  # the buses of those that slip now
    since_ns: int

    def apply(self, belief: Belief, context: Context) -> Changed:
        served = context.models.served(belief.topology)
        # A PMU that the topology has cut off already is no news.
        read = served.estimator.placement.pmus
        inside = tuple(bus for bus in self.pmus if bus in read)
        standing = tuple(event for event in belief.events if event is not belief.island)
        if not inside or not served.instruments:
            if not belief.island:
                return Changed(belief)
            # Nothing has followed the island's loads and plants, so the next snapshot is awaited.
            return Changed(replace(belief, events=standing).with_anchor(None), (belief.island.ended(PAST),))

        recent = [
            each for each in standing if each.kind not in ROUTINE and self.since_ns - each.time_ns < _AFTER_A_STEP_NS
        ]
        # One PMU that slips with no step before it has lost its clock, and the bad-data test sees to that.
        if len(inside) == 1 and not (recent or belief.island):
            return Changed(belief)
        grid = served.instruments.known.grid_in(belief.topology)
        near = buses_near(grid, inside, [bus for bus in read if bus not in inside])
        island = belief.island or Event(self.since_ns, ISLAND, str(inside[0]), 1.0)
        if recent and not belief.island:
            island = replace(island, size_mw=recent[-1].size_mw, size_mvar=recent[-1].size_mvar)
        island = replace(island, pmus=inside, unseen=tuple(bus for bus in near if bus not in inside))
        return Changed(replace(belief, events=(*standing, island), last_step=None))
