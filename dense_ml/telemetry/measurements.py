"""A scan as measurements of the grid's quantities: its magnitudes, its injections and its flows."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from dense_ml.anchoring.anchor import Anchor
from dense_ml.arrays import Array
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.records.telemetry_points import Points
from dense_ml.telemetry.board import Scan

# A value that has not changed is stuck, or within its deadband. Its variance has doubled after this time.
_DOUBLING_NS = 30 * NS_PER_SECOND
_LONGEST_HELD_NS = 120 * NS_PER_SECOND
# Where only a bus's plant is metered, its load is taken as usual. These shares of that load are then added to the
# point's fixed error and to its noise.
_UNMETERED_FIXED = 0.5
_UNMETERED_NOISE = 0.03


@dataclass(frozen=True, eq=False)
class Measurements:
    """The arrays run over the quantities of `Points`."""

    points: Points
    time_ns: int  # the scan's
    values: Array  # NaN where there is none
    noise_std: Array
    fixed_std: Array
    changed_ns: Array
    # A value that may be from before the grid's last step, or has long stood still, is tested but moves nothing.
    is_held: Array
    sources: Array  # (2, quantities): the points that each comes from, or −1

    @classmethod
    def of(cls, scan: Scan, anchor: Anchor, now_ns: int, stepped_ns: int, delay_ns: int) -> "Measurements":
        """Return the scan's measurements at a frame's time.

        Args:
            stepped_ns: When the grid last stepped.
            delay_ns: How much older than its timestamp a value may be.
        """
        points = Points.of(anchor.instruments.known.case)
        signs, sources, constants, unmetered_mw = _recipe(points, scan, anchor)
        is_used = sources >= 0

        def combined(by_point: Array) -> Array:
            return np.where(is_used, signs * by_point[sources], 0)

        changed_ns = np.where(is_used, scan.changed_ns[sources], now_ns).min(axis=0)
        received_ns = np.where(is_used, scan.received_ns[sources], now_ns).min(axis=0)
        noise_std = np.hypot(np.hypot(*combined(scan.noise_std)), _UNMETERED_NOISE * unmetered_mw)
        age_ns = now_ns - changed_ns
        return cls(
            points=points,
            time_ns=scan.time_ns,
            values=np.where(is_used[0], combined(scan.values).sum(axis=0) + constants, np.nan),
            noise_std=noise_std * np.sqrt(1 + np.minimum(age_ns, _LONGEST_HELD_NS) / _DOUBLING_NS),
            fixed_std=np.hypot(np.hypot(*combined(scan.fixed_std)), _UNMETERED_FIXED * unmetered_mw),
            changed_ns=changed_ns,
            is_held=(changed_ns < stepped_ns) | (received_ns - delay_ns < stepped_ns) | (age_ns > _LONGEST_HELD_NS),
            sources=sources,
        )

    def without_mvar_at(self, buses: Collection[int]) -> "Measurements":
        values = self.values.copy()
        values[self.points.spans["net_q_mvar"]][np.isin(self.points.case.buses, list(buses))] = np.nan
        return replace(self, values=values)

    def names(self, is_wanted: Array) -> tuple[str, ...]:
        """Return the names of the points that these quantities come from."""
        sources = self.sources[:, is_wanted]
        return tuple(map(self.points.name, np.unique(sources[sources >= 0]).tolist()))

    def look_reversed(self, expected: Array) -> Array:
        return np.abs(self.values + expected) < np.abs(self.values - expected) / 4


def _recipe(points: Points, scan: Scan, anchor: Anchor) -> tuple[Array, Array, Array, Array]:
    """Return each quantity's signs and sources (2, quantities), what is added to them, and the load that is a guess.

    A quantity is its own point. Failing that, an injection is its bus's plant less its load.
    """
    count = points.quantity_count
    has_value = ~np.isnan(scan.values)
    signs = np.ones((2, count))
    sources = np.array([np.where(has_value[:count], np.arange(count), -1), np.full(count, -1)])
    constants = np.zeros(count)
    unmetered_mw = np.zeros(count)

    known = anchor.instruments.known
    case = known.case
    nodes = case.bus_nodes
    has_plant = (case.regulating | case.is_committed | (known.usual.gen_p_mw[0] != 0))[nodes]
    usual_load_mw = known.usual.load_p_mw[0, nodes]
    active, reactive, loads, load_mvar, plants = (
        np.arange(points.count)[points.spans[kind]]
        for kind in ("net_p_mw", "net_q_mvar", "load_p_mw", "load_q_mvar", "gen_p_mw")
    )
    with_plant = ~has_value[active] & has_value[plants]
    sources[:, active[with_plant]] = plants[with_plant], np.where(has_value[loads], loads, -1)[with_plant]
    signs[1, active] = -1
    unmetered_mw[active] = usual_load_mw * (with_plant & ~has_value[loads])
    constants[active] = case.fixed_p_mw[nodes] * ~has_value[active] - unmetered_mw[active]
    constants[reactive] = case.fixed_gen_q_mvar[nodes] * ~has_value[reactive]
    # Beside a plant that is not metered, a load says nothing of its bus's injection.
    for injections, parts in ((active, loads), (reactive, load_mvar)):
        is_alone = (sources[0, injections] < 0) & has_value[parts] & ~has_plant
        sources[0, injections[is_alone]] = parts[is_alone]
        signs[0, injections[is_alone]] = -1

    # Buses that closed switches join are one node, and the injection of one of them is only a part of that node's.
    is_shared = np.bincount(nodes)[nodes] > 1
    sources[:, np.r_[active[is_shared], reactive[is_shared]]] = -1
    # Nothing is known of a bus that is cut off.
    is_dead = anchor.grid.is_dead[anchor.grid.bus_nodes]
    sources[:, np.flatnonzero(np.tile(is_dead, 3))] = -1
    return signs, sources, constants, unmetered_mw
