"""The topology in force at each time."""

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array
from dense_ml.files.time_parts import NS_PER_HOUR
from dense_ml.grid.network import Grid
from dense_ml.grid.rewiring import check_closable
from dense_ml.grid.topology import Topology


@dataclass(frozen=True)
class Switching:
    """`topologies[i]` holds until `times_ns[i]`, and the last one from then on."""

    times_ns: Array
    topologies: list[Topology]
    closings: tuple[str, ...] = ()  # by entry: the branch that it leaves closed, or an empty text

    @classmethod
    def never(cls, topology: Topology) -> "Switching":
        return cls(np.empty(0, np.int64), [topology])

    def at(self, time_ns: int) -> Topology:
        """A change applies from its own time."""
        return self.topologies[int(np.searchsorted(self.times_ns, time_ns, side="right"))]

    def closed_between(self, after_ns: int, until_ns: int) -> frozenset[str]:
        """Return the branches that entries in this span report as closed, whether or not the log had them open."""
        first, end = np.searchsorted(self.times_ns, [after_ns, until_ns], side="right")
        return frozenset(filter(None, self.closings[first:end]))

    def times_between(self, after_ns: int, until_ns: int) -> list[int]:
        """Return the times of the entries in this span."""
        first, end = np.searchsorted(self.times_ns, [after_ns, until_ns], side="right")
        return self.times_ns[first:end].tolist()

    def rows_by_topology(self, times_ns: Array) -> dict[Topology, Array]:
        parts = defaultdict(list)
        for topology, rows in self.runs(times_ns):
            parts[topology].append(rows)
        return {topology: np.sort(np.concatenate(rows)) for topology, rows in parts.items()}

    def hours_in_force(self) -> Counter[Topology]:
        """From the log's first entry to its last."""
        hours: Counter[Topology] = Counter()
        for topology, span_ns in zip(self.topologies[1:-1], np.diff(self.times_ns).tolist(), strict=True):
            hours[topology] += span_ns / NS_PER_HOUR
        return +hours

    def runs(self, times_ns: Array) -> list[tuple[Topology, Array]]:
        """The rows in order of time, split wherever the log has an entry."""
        order = np.argsort(times_ns, kind="stable")
        periods, starts = np.unique(np.searchsorted(self.times_ns, times_ns[order], side="right"), return_index=True)
        return [
            (self.topologies[period], rows) for period, rows in zip(periods, np.split(order, starts[1:]), strict=False)
        ]


def switch(grid: Grid, topology: Topology, branch: str, is_open: bool) -> Topology:
    """The topology after one branch, named as `find_branch` names it, has opened or closed."""
    index, opened, closed = grid.branches.index_of[branch], set(topology.opened), set(topology.closed)
    if grid.branches.in_service[index]:
        return Topology.of(opened | {branch} if is_open else opened - {branch}, closed)
    if not is_open:
        check_closable(grid, index)
    return Topology.of(opened, closed - {branch} if is_open else closed | {branch})
