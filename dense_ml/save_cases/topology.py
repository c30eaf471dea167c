"""The topology of a save case, in the terms of the model's own case."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dense_ml.cases.matching import Matching
from dense_ml.errors import InputError
from dense_ml.grid.busbars import LOAD, PLANT, Split
from dense_ml.grid.rewiring import closable
from dense_ml.grid.topology import Topology


class _End(NamedTuple):
    """Where one end of a branch that is in service lies, by its node in each case."""

    branch: int  # the case's
    bus: int
    mine: int
    theirs: int


class SavedTopology:
    """Each of the case's nodes has a home in the save case: the node that keeps its bus. Its other ends have moved."""

    def __init__(self, matching: Matching) -> None:
        self._matching = matching
        self._case = matching.case.grid
        self._other = matching.other.grid

    @cached_property
    def topology(self) -> Topology:
        names = self._case.branches.names
        is_on = {mine: self._other.branches.in_service[theirs] for theirs, mine in self._matching.branches.items()}
        in_service = np.flatnonzero(self._case.branches.in_service).tolist()
        opened = [names[each] for each in in_service if not (is_on[each] if each in is_on else self._is_rebuilt(each))]
        closed = [names[each] for each in np.flatnonzero(closable(self._case)).tolist() if is_on.get(each)]
        return Topology.of(opened, closed, [*self._merges(), *self.splits])

    @cached_property
    def homes(self) -> dict[int, int]:
        """The save case's node for each of the case's that is energised there."""
        matching = self._matching
        homes: dict[int, int] = {}
        for theirs, mine in sorted(matching.buses.items(), key=lambda pair: pair[1]):
            if mine in matching.case.node_of and theirs in matching.other.node_of:
                homes.setdefault(matching.case.node_of[mine], matching.other.node_of[theirs])
        # A bus whose number is gone has merged into the one that has most of its branches.
        homeless = Counter((end.mine, end.theirs) for end in self._ends if end.mine not in homes)
        for (node, home), _ in homeless.most_common():
            homes.setdefault(node, home)
        return homes

    @cached_property
    def owners(self) -> dict[int, int]:
        """The case's node for each of the save case's: the one that lives there, or that it has split from."""
        named = set(self._matching.buses.values())
        by_right = sorted(self.homes, key=lambda node: (self._case.bus_at.get(node) not in named, node))
        owners = {self.homes[node]: node for node in reversed(by_right)}
        for end in self._ends:
            owner = owners.setdefault(end.theirs, end.mine)
            if self.homes[owner] != end.theirs and self.homes[owner] != self.homes[end.mine]:
                raise InputError(f"it joins sections of bus {end.bus} and of another, which no topology can say.")
        return owners

    @cached_property
    def splits(self) -> dict[Split, int]:
        """Each with the save case's node that its branches have gone to."""
        moved = defaultdict(list)
        for end in self._ends:
            if end.theirs != self.homes[end.mine] and end.mine in self._case.bus_at:
                moved[end.mine, end.theirs].append(self._case.branches.names[end.branch])
        splits = {}
        for (node, there), names in moved.items():
            owner = self.owners[there]
            if self.homes[owner] == there:
                splits[Split.of(self._case.bus_at[node], names, self._case.bus_at.get(owner))] = there
            else:
                splits[Split.of(self._case.bus_at[node], [*names, *self._mostly_at(there, self.homes[node])])] = there
        return splits

    def _mostly_at(self, section: int, home: int) -> Iterator[str]:
        """Yield `load` and `plant`, if the second section has more of those than the first."""
        other = self._other
        sizes = {LOAD: np.abs(other.load_p_mw), PLANT: np.abs(other.gen_p_mw) + other.regulating}
        return (part for part, size in sizes.items() if size[section] > size[home])

    def _merges(self) -> Iterator[Split]:
        bus_at = self._case.bus_at
        for node, home in self.homes.items():
            if (owner := self.owners[home]) != node and {node, owner} <= bus_at.keys():
                yield Split.merging(bus_at[node], bus_at[owner])

    @cached_property
    def _ends(self) -> list[_End]:
        matching = self._matching
        lines = self._other.branches
        nodes = np.c_[lines.from_node, lines.to_node].tolist()
        return [
            _End(mine, bus, matching.case.node_of[bus], node)
            for theirs, mine in matching.branches.items()
            if lines.in_service[theirs]
            for bus, node in zip(
                matching.case.ends[mine], nodes[theirs][:: -1 if matching.is_turned(theirs) else 1], strict=True
            )
            if bus in matching.case.node_of
        ]

    def _is_rebuilt(self, branch: int) -> bool:
        """Say whether a branch that the save case lacks has others in its place, as when a substation is cut in.

        The nearest that the case can come to such a network is to leave the branch in service. Any other is open.
        """
        nodes = (self._matching.case.node_of[bus] for bus in self._matching.case.ends[branch])
        return all(self.homes[node] in self._nodes_of_strangers for node in nodes if node in self.homes)

    @cached_property
    def _nodes_of_strangers(self) -> set[int]:
        lines = self._other.branches
        is_stranger = lines.in_service & ~np.isin(np.arange(len(lines.ratio)), list(self._matching.branches))
        return {*lines.from_node[is_stranger].tolist(), *lines.to_node[is_stranger].tolist()}
