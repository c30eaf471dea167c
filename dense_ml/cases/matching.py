"""Which equipment of one case is which of another: a save case's, or a revised network model's."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

from dense_ml.cases.bus_matching import Points, by_unique_key, match_buses
from dense_ml.grid.network import Grid
from dense_ml.grid.revision import Revision

# Two cases are of one grid if this share of either's branches is in the other.
_LEAST_SHARED = 0.7
_LONGEST_CIRCUIT_ID = 2


@dataclass(frozen=True, eq=False)
class Matching:
    """Each mapping is from the other's to the case's.

    Attributes:
        buses: By number, with isolated buses and star points.
        sections: The other's buses that the case lacks, each with the bus that it has split from.
        branches: By index.
    """

    case: Points
    other: Points
    buses: dict[int, int]
    sections: dict[int, int]
    branches: dict[int, int]

    @classmethod
    def between(cls, case: Grid, other: Grid) -> "Matching":
        mine = Points(case)
        theirs = Points(other)
        matching = cls(mine, theirs, match_buses(mine, theirs), {}, by_unique_key(_ids(theirs), _ids(mine)))
        matching._match_circuits()
        while matching._match_moved_ends():
            matching._match_circuits()
        return matching

    @property
    def is_of_one_grid(self) -> bool:
        return len(self.branches) >= _LEAST_SHARED * max(len(self.case.ends), len(self.other.ends))

    def is_turned(self, theirs: int) -> bool:
        """Say whether the other case has a branch's ends the other way round."""
        start, end = map(self._bus_of, self.other.ends[theirs])
        from_bus, to_bus = self.case.ends[self.branches[theirs]]
        return start != from_bus and end != to_bus and (start == to_bus or end == from_bus)

    def _match_circuits(self) -> None:
        """Match the branches between the same two buses: by circuit id, then by impedance, then in the files' order."""
        circuits = defaultdict[frozenset[int | None], list[int]](list)
        for mine, ends in enumerate(self.case.ends):
            circuits[frozenset(ends)].append(mine)
        pairs = [
            (self._has_other_id(mine, theirs), self.case.unlikeness(mine, self.other, theirs), theirs, mine)
            for theirs, ends in enumerate(self.other.ends)
            if theirs not in self.branches
            for mine in circuits.get(frozenset(map(self._bus_of, ends)), ())
        ]
        taken = set(self.branches.values())
        for has_other_id, unlike, theirs, mine in sorted(pairs, key=lambda p: (p[0], p[1] > 1, abs(p[2] - p[3]))):
            # One that has another id and another impedance is a new circuit.
            if theirs not in self.branches and mine not in taken and not (has_other_id and unlike > 1):
                self.branches[theirs] = mine
                taken.add(mine)

    def _match_moved_ends(self) -> bool:
        """Match a branch that has one end in place with a like one there. Say whether any was found."""
        count = len(self.branches)
        taken = set(self.branches.values())
        for theirs in sorted(set(range(len(self.other.ends))) - self.branches.keys()):
            for point in self.other.ends[theirs]:
                if (here := self._bus_of(point)) is None:
                    continue
                far = self.other.far_end(theirs, point)
                alike = [
                    mine
                    for mine in self.case.branches_at[here]
                    if mine not in taken
                    and not self._has_other_id(mine, theirs)
                    and self.case.unlikeness(mine, self.other, theirs) < 1
                    and self.case.has_level_of(self.case.far_end(mine, here), self.other, far)
                ]
                if alike:
                    self.branches[theirs] = mine = min(alike, key=lambda each: abs(each - theirs))
                    taken.add(mine)
                    break
        self._find_sections()
        return len(self.branches) > count

    def _find_sections(self) -> None:
        for theirs, mine in self.branches.items():
            ends = self.other.ends[theirs]
            if ends[0] not in self.buses or ends[1] not in self.buses:
                own = self.case.ends[mine][:: -1 if self.is_turned(theirs) else 1]
                for point, bus in zip(ends, own, strict=True):
                    if point not in self.buses:
                        self.sections.setdefault(point, bus)

    def _bus_of(self, point: int) -> int | None:
        """Return the case's bus that one of the other's is, or is a section of."""
        return self.buses.get(point, self.sections.get(point))

    def _has_other_id(self, mine: int, theirs: int) -> bool:
        own, other = self.case.labels[mine], self.other.labels[theirs]
        return bool(own and other and own != other)


def revision_between(old: Grid, new: Grid) -> Revision | None:
    """Return None if the two are of different grids."""
    matching = Matching.between(new, old)
    if not matching.is_of_one_grid:
        return None
    buses = {bus: now for bus in old.node_of if (now := matching.buses.get(bus, -1)) in new.node_of}
    branches = {old.branches.names[was]: new.branches.names[now] for was, now in sorted(matching.branches.items())}
    return Revision(old, new, buses, branches)


def _ids(points: Points) -> dict[int, Hashable]:
    """Return the branches' ids and names. A circuit id says nothing without its buses."""
    return {branch: label for branch, label in enumerate(points.labels) if len(label) > _LONGEST_CIRCUIT_ID}
