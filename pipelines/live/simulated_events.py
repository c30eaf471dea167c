"""What happens in the simulated stream of `dense live`: a reclose, a capacitor and a trip, again and again."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dense_ml.arrays import Array
from dense_ml.dataset.world import Observed, World
from dense_ml.grid.flows import MW
from dense_ml.grid.topology import BASE, single_outages
from dense_ml.pmu.placement import branch_of

ROUND_S = 90
# From when until when, in each round.
_RECLOSE_S = (22.0, 22.8)
_CAPACITOR_S = (35.0, 55.0)
_TRIP_S = (65.0, 85.0)
# The bank is sized to raise its bus by roughly this, in per unit.
_BANK_STEP_PU = 0.015


@dataclass(frozen=True, eq=False)
class Interlude:
    """The world at the stream's hours, as it is for a part of each round."""

    span_s: tuple[float, float]
    seen: Observed
    quantities: Array  # as exact meters would read them

    def is_on(self, seconds: Array) -> Array:
        """`seconds` count from the start of the stream."""
        return (self.span_s[0] <= seconds % ROUND_S) & (seconds % ROUND_S < self.span_s[1])


def interludes(world: World, hours: Array, undisturbed: Observed) -> Iterator[Interlude]:
    """Yield those that this grid allows: each must have a power flow whenever the undisturbed grid has."""
    grid = world.grid
    lines = grid.branches
    measured = set(map(branch_of, undisturbed.frames.channels))
    flows_mw = np.abs(undisturbed.flows[:, MW]).min(axis=0)
    # An unmeasured line shows more of what the product can do, and one with a twin cannot be told from that.
    outages = [
        each for each in single_outages(grid) if f"{'-'.join(each.opened[0].split('-')[:2])}-2" not in lines.index_of
    ]
    outages.sort(key=lambda each: (each.opened[0] in measured, -flows_mw[lines.index_of[each.opened[0]]]))
    solved = ((seen, each) for each in outages[:6] if _solves(seen := world.observe(hours, each), undisturbed))
    for span_s, (seen, outage) in zip((_TRIP_S, _RECLOSE_S), solved, strict=False):
        yield Interlude(span_s, seen, world.quantities(hours, outage))

    stiffness = np.abs(grid.admittance.diagonal()) / 2
    is_near_a_pmu = np.abs(grid.admittance[[grid.node_of[bus] for bus in world.pmus]]).sum(axis=0) > 0
    # Of the buses where the PMUs can see a bank, and no plant hides it, the weakest needs the smallest.
    for node in sorted(np.flatnonzero(is_near_a_pmu & ~grid.regulating), key=stiffness.item)[:1]:
        bank_pu = 1j * _BANK_STEP_PU * stiffness * (np.arange(grid.node_count) == node)
        with_bank = replace(world, grid=replace(grid, shunt_pu=grid.shunt_pu + bank_pu))
        if _solves(seen := with_bank.observe(hours, BASE), undisturbed):
            yield Interlude(_CAPACITOR_S, seen, with_bank.quantities(hours))


def _solves(seen: Observed, undisturbed: Observed) -> bool:
    return np.array_equal(seen.frames.times_ns, undisturbed.frames.times_ns)
