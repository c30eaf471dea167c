"""The topology in force at each time."""

from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array
from dense_ml.grid.network import Grid
from dense_ml.grid.rewiring import check_closable
from dense_ml.grid.topology import Topology


@dataclass(frozen=True)
class Switching:
    """`topologies[i]` holds until `times_ns[i]`, and the last one from then on."""

    times_ns: Array
    topologies: list[Topology]

    @classmethod
    def never(cls, topology: Topology) -> "Switching":
        return cls(np.empty(0, np.int64), [topology])

    def rows_by_topology(self, times_ns: Array) -> dict[Topology, Array]:
        """A change applies from the frame at its own time."""
        periods = np.searchsorted(self.times_ns, times_ns, side="right")
        rows: dict[Topology, Array] = {}
        for period in np.unique(periods):
            topology = self.topologies[period]
            rows[topology] = rows.get(topology, False) | (periods == period)
        return {topology: np.flatnonzero(mask) for topology, mask in rows.items()}

    def runs(self, times_ns: Array) -> list[tuple[Topology, Array]]:
        """The rows in order of time, split wherever the log has an entry."""
        order = np.argsort(times_ns, kind="stable")
        periods, starts = np.unique(np.searchsorted(self.times_ns, times_ns[order], side="right"), return_index=True)
        return [
            (self.topologies[period], rows) for period, rows in zip(periods, np.split(order, starts[1:]), strict=True)
        ]


def switch(grid: Grid, topology: Topology, branch: str, is_open: bool) -> Topology:
    """The topology after one branch, named as `find_branch` names it, has opened or closed."""
    index, opened, closed = grid.branches.index_of[branch], set(topology.opened), set(topology.closed)
    if grid.branches.in_service[index]:
        return Topology.of(opened | {branch} if is_open else opened - {branch}, closed)
    if not is_open:
        check_closable(grid, index)
    return Topology.of(opened, closed - {branch} if is_open else closed | {branch})
