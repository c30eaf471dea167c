"""Believing a branch's own meter, where a scan shows that branch to be open or closed."""

from dataclasses import replace

import numpy as np

from dense_ml.anchoring.anchor import PossibleState
from dense_ml.engine.belief import Belief
from dense_ml.engine.changes.change import Changed
from dense_ml.engine.changes.switching import carried_to
from dense_ml.events.event import Event
from dense_ml.events.kinds import BRANCH, CLOSING
from dense_ml.events.naming import with_sizes
from dense_ml.grid.topology import cut_off


def with_metered_switching(belief: Belief) -> Changed | None:
    """Return the belief with the branches that its last scan shows to have switched, or None if there are none."""
    metering = belief.metering
    assert metering
    # A scan that is the first to show a step may have only half of it.
    if belief.unnamed or metering.time_ns <= belief.settling_until_ns:
        return None
    anchor = metering.anchor
    case = anchor.instruments.known.case
    names = anchor.grid.branches.names
    opened, closed = ({names[branch] for branch in each} for each in metering.switched)
    # The fit has kept both ends alive, so a topology in which either is cut off cannot be right.
    as_it_is = cut_off(case, belief.topology) if opened else None
    opened = {each for each in opened - belief.denied if cut_off(case, belief.topology.opening([each])) == as_it_is}
    if not (moved := opened | closed):
        return None

    # A guess at the same switching gives way to the measurement, and lends it its time.
    guesses = [event for event in belief.events if event.named_among(opened, closed) and not event.switches]
    time_ns = guesses[0].time_ns if guesses else metering.time_ns
    events = [Event(time_ns, BRANCH, branch, probability=1.0, opens=True) for branch in sorted(opened)]
    events += [Event(time_ns, CLOSING, branch, probability=1.0, closes=True) for branch in sorted(closed)]
    kept = replace(belief, events=tuple(event for event in belief.events if event not in guesses))

    # The voltages show it already, so what the fit had put down to those branches' errors goes.
    shown = replace(
        anchor, flow_offset=anchor.flow_offset * ~np.isin(names, list(moved)), flow_spread=None, spread=None
    )
    if not (carried := carried_to(kept.with_events(events)[0].topology, shown, moved)):
        return None
    before = belief.last_step.anchor if guesses and belief.last_step else metering.base.anchor
    settled = PossibleState(1, carried.grid, carried.voltages)
    after, ended = kept.with_events([with_sizes(event, before, settled) for event in events])
    withdrawn = (event.withdrawn() for event in guesses if event.key not in {each.key for each in events})
    return Changed(after.with_anchor(carried), (*withdrawn, *ended))
