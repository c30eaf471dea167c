"""How a network model has been revised: what it still has, under which names, and what has come and gone."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import networkx as nx
import numpy as np

from dense_ml.errors import listing
from dense_ml.files.digests import digest_of
from dense_ml.grid.busbars import Split, numbers_in
from dense_ml.grid.network import Grid
from dense_ml.grid.rewiring import closable
from dense_ml.grid.topology import Topology


def network_digest(case: Grid) -> str:
    """Return what two cases share if all their names, orders and topologies mean the same, whatever their figures."""
    lines = case.branches
    arrays = case.buses, case.bus_nodes, lines.from_bus, lines.in_service
    return digest_of([case.node_count, lines.names, *(each.tolist() for each in arrays)])


@dataclass(frozen=True, eq=False)
class Revision:
    """`buses` and `branches` give the new number or name of all that the old case has and the new one still has."""

    old: Grid
    new: Grid
    buses: dict[int, int]
    branches: dict[str, str]

    @cached_property
    def added_buses(self) -> list[int]:
        return sorted(self.new.node_of.keys() - self.buses.values())

    @cached_property
    def added_branches(self) -> list[str]:
        kept = set(self.branches.values())
        return [name for name in self.new.branches.names if name not in kept]

    @property
    def changes_the_network(self) -> bool:
        """Whether a bus or a branch has come or gone. Otherwise only names, figures or the base topology differ."""
        counts = len(self.old.buses), len(self.new.buses), len(self.old.branches.ratio), len(self.new.branches.ratio)
        return counts != (len(self.buses),) * 2 + (len(self.branches),) * 2

    @property
    def changes(self) -> list[str]:
        """One phrase for each kind of change that there is."""
        old = self.old.branches
        new = self.new.branches
        mine = np.array([old.index_of[name] for name in self.branches], int)
        theirs = np.array([new.index_of[name] for name in self.branches.values()], int)
        names = np.array(list(self.branches.values()))
        is_same = np.isclose(
            old.impedance_pu[mine] / self.old.base_mva, new.impedance_pu[theirs] / self.new.base_mva, 1e-3, 0
        )
        found: dict[str, Iterable[object]] = {
            "buses added": self.added_buses,
            "buses removed": sorted(self.old.node_of.keys() - self.buses.keys()),
            "buses renumbered": (f"{was} to {now}" for was, now in self.buses.items() if was != now),
            "branches added": self.added_branches,
            "branches removed": (name for name in old.names if name not in self.branches),
            "branches put in or out of service": names[old.in_service[mine] != new.in_service[theirs]].tolist(),
            "impedances changed": names[~is_same].tolist(),
        }
        return [f"{kind}: {text}" for kind, items in found.items() if (text := listing(items))]

    @property
    def reused_numbers(self) -> list[int]:
        """The old case's numbers that the new one gives to another bus."""
        return [bus for bus in self.old.node_of if bus in self.new.node_of and self.buses.get(bus) != bus]

    @property
    def reused_names(self) -> list[str]:
        """The old case's names that the new one gives to another branch, as when the first of two circuits has gone."""
        return [
            name
            for name in self.old.branches.names
            if name in self.new.branches.index_of and self.branches.get(name) != name
        ]

    def successors(self, branch: str) -> list[str]:
        """Return what stands for an old branch: itself, or its pieces if a substation has been cut into it."""
        if branch in self.branches:
            return [self.branches[branch]]
        start, end = (self.buses.get(bus) for bus in numbers_in(branch)[:2])
        pieces = nx.Graph((*numbers_in(name)[:2], {"name": name}) for name in self.added_branches)
        pieces = pieces.subgraph([start, end, *self.added_buses])
        if start not in pieces or end not in pieces or not nx.has_path(pieces, start, end):
            return []
        return [pieces.edges[ends]["name"] for ends in pairwise(nx.shortest_path(pieces, start, end))]

    def topology(self, old: Topology) -> Topology:
        """Return a topology of the old case as one of the new, without whatever that lacks or has switched already."""
        lines = self.new.branches
        opened, closed = (
            [name for branch in branches for name in self.successors(branch)] for branches in (old.opened, old.closed)
        )
        return Topology.of(
            (name for name in opened if lines.in_service[lines.index_of[name]]),
            (name for name in closed if closable(self.new)[lines.index_of[name]]),
            filter(None, map(self.split, old.splits)),
        )

    def split(self, old: Split) -> Split | None:
        if old.bus not in self.buses or (old.onto is not None and old.onto not in self.buses):
            return None
        bus = self.buses[old.bus]
        names = (name for branch in old.branches for name in self.successors(branch) if bus in numbers_in(name)[:2])
        new = replace(
            Split.of(bus, names, None if old.onto is None else self.buses[old.onto]), load=old.load, plant=old.plant
        )
        return new if new.is_merge == old.is_merge else None


# It gives the revisions from each earlier case to the present one, the latest first. Finding them takes some time, so
# a reader asks only once it has met a name that the present case lacks.
Revisions = Callable[[], Sequence[Revision]]
