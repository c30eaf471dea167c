"""Generating units, and which of them run at a plant's output."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np
from scipy import sparse

from dense_ml.arrays import Array

# A meter on a stopped unit reads a little. Up to this share of the plant's smallest unit, and this many MW, it is off.
_IDLE_SHARE, _MOST_IDLE_MW = 0.01, 5.0


class Kind(IntEnum):
    MACHINE = 0  # is started for its MW
    CONDENSER = 1  # gives Mvar whatever the MW at its bus, as compensators and DC converters do too
    WIND = 2
    SUN = 3


@dataclass(frozen=True, eq=False)
class Units:
    """Arrays run over units, whether the case has them on or off. Those at one node are a plant."""

    node: Array
    kind: Array
    is_on: Array  # in the case
    p_mw: Array  # in the case
    p_min_mw: Array  # negative for one that can pump
    p_max_mw: Array  # NaN where neither a limit nor an output gives it
    q_min_mvar: Array  # equal to the next for one that gives fixed Mvar
    q_max_mvar: Array
    set_point_pu: Array  # NaN for one that holds no voltage

    @classmethod
    def none(cls) -> "Units":
        return cls(np.empty(0, int), np.empty(0, int), np.empty(0, bool), *np.empty((6, 0)))

    def as_seen(self, peak_mw: Array) -> "Units":
        """With what each node's largest output shows: sizes that the case lacks, and machines taken for condensers."""
        is_condenser, known_mw = self.kind == Kind.CONDENSER, np.nan_to_num(self.p_max_mw)
        beyond_mw = np.maximum(peak_mw - self.by_node(known_mw * ~is_condenser, len(peak_mw)), 0)[self.node]
        size_mw = np.where(np.isnan(self.p_max_mw), beyond_mw, self.p_max_mw)
        least_mw = np.where(np.isnan(self.p_max_mw), _MOST_IDLE_MW, 0.1 * size_mw)
        produces = is_condenser & (size_mw > 0) & (beyond_mw > least_mw)
        return replace(self, kind=np.where(produces, Kind.MACHINE, self.kind), p_max_mw=size_mw)

    def by_node(self, values: Array, node_count: int) -> Array:
        """Sums over each plant's units, along the last axis."""
        count = len(self.node)
        return (sparse.csr_array((np.ones(count), (self.node, np.arange(count))), (node_count, count)) @ values.T).T

    def idle_mw(self, node_count: int) -> Array:
        """By node, the output up to which its plant is off; -inf where nothing can stop."""
        stops, least = self.kind != Kind.CONDENSER, np.full(node_count, np.inf)
        size = np.where(self.is_on & (self.p_mw != 0), np.minimum(self._size_mw, 10 * np.abs(self.p_mw)), self._size_mw)
        np.minimum.at(least, self.node[stops], np.minimum(_IDLE_SHARE * size, _MOST_IDLE_MW)[stops])
        return np.where(np.isinf(least), -np.inf, least)

    def running(self, gen_p_mw: Array) -> Array:
        """Which run (scenarios, units), when each node generates this much (scenarios, nodes)."""
        output, idle_mw = gen_p_mw[:, self.node], self.idle_mw(gen_p_mw.shape[1])[self.node]
        generating, pumping = (np.maximum(start_mw, idle_mw) for start_mw in self._starts_mw)
        return np.where(self.kind == Kind.CONDENSER, self.is_on, (output > generating) | (-output > pumping))

    @cached_property
    def _size_mw(self) -> Array:
        return np.fmax(self.p_max_mw, -self.p_min_mw)

    @cached_property
    def _starts_mw(self) -> tuple[Array, Array]:
        """The plant's output, and its draw, at which each starts. One that cannot pump draws only for auxiliaries."""
        is_pump = self.p_min_mw < 0
        only_pumps = is_pump & ~(self.p_max_mw > 0)
        return self._in_turn(~only_pumps, np.nan_to_num(self.p_max_mw)), self._in_turn(is_pump, -self.p_min_mw)

    def _in_turn(self, able: Array, sizes_mw: Array) -> Array:
        """Wind and sun run whenever there is any output. Machines start as they are needed: first those that the case
        has on, loaded as it has them so that its own output needs them all, and then the others. The largest go first.
        """
        start = np.where(able, 0, np.inf)
        shared, counts = np.unique(self.node[able], return_counts=True)
        for node in shared[counts > 1]:
            here = able & (self.node == node)
            machines = np.flatnonzero(here & (self.kind == Kind.MACHINE))
            machines = machines[np.lexsort((-sizes_mw[machines], ~self.is_on[machines]))]
            sizes, is_on = sizes_mw[machines], self.is_on[machines]
            loading = min(abs(self.p_mw[machines].sum()) / max(sizes[is_on].sum(), 1e-9), 1) or 1
            start[machines] = (np.cumsum(sizes) - sizes) * np.where(is_on, loading, 1)
            # What is too little for a machine, and not too much for the wind and sun beside it, is theirs.
            weather_mw = sizes_mw[here & (self.kind >= Kind.WIND)].sum()
            start[machines[:1]] = np.minimum(0.9 * self.p_min_mw[machines[:1]], weather_mw)
        return start
