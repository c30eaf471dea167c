"""Which bus of one case is which of another, by what lasts: its id, its name, and only then its number."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property

import numpy as np

from dense_ml.files.names import name_key
from dense_ml.grid.network import Grid

# Files round an impedance, and a transformer's moves a little with its tap.
_LIKE_IMPEDANCE = 0.03


class Points:
    """A case's buses, with the other ends that its branches have: isolated buses, and star points."""

    def __init__(self, grid: Grid) -> None:
        lines = grid.branches
        self.grid = grid
        self.ends: list[tuple[int, int]] = list(zip(lines.from_bus.tolist(), lines.to_bus.tolist(), strict=True))
        self.labels = lines.labels or ("",) * len(self.ends)
        self._impedances = (lines.impedance_pu / grid.base_mva).tolist()
        at_ends = zip(np.r_[lines.from_bus, lines.to_bus].tolist(), np.r_[lines.from_node, lines.to_node], strict=True)
        self.node_of: dict[int, int] = {point: int(node) for point, node in at_ends if node >= 0} | grid.node_of

    @cached_property
    def branches_at(self) -> dict[int, list[int]]:
        found = defaultdict(list, {bus: list[int]() for bus in self.grid.node_of})
        for branch, ends in enumerate(self.ends):
            for point in ends:
                found[point].append(branch)
        return dict(found)

    def far_end(self, branch: int, point: int) -> int:
        return sum(self.ends[branch]) - point

    def neighbours(self, point: int) -> set[int]:
        return {self.far_end(branch, point) for branch in self.branches_at[point]}

    def is_star(self, point: int) -> bool:
        """Say whether it is energised and no bus. Its number is then made up, and differs from case to case."""
        return point in self.node_of and point not in self.grid.node_of

    def has_level_of(self, point: int, other: "Points", theirs: int) -> bool:
        """Say whether two points may have the same base voltage."""
        if point not in self.grid.node_of or theirs not in other.grid.node_of:
            return True
        mine_kv = self.grid.base_kv[self.node_of[point]]
        their_kv = other.grid.base_kv[other.node_of[theirs]]
        return bool(min(mine_kv, their_kv) <= 1 or abs(mine_kv - their_kv) < 0.1 * mine_kv)

    def unlikeness(self, branch: int, other: "Points", theirs: int) -> float:
        """Return how far two branches' impedances are apart, in multiples of what still counts as alike."""
        mine, their_own = self._impedances[branch], other._impedances[theirs]
        return abs(mine - their_own) / (abs(mine) + abs(their_own) + 1e-30) * 2 / _LIKE_IMPEDANCE


def match_buses(case: Points, other: Points) -> dict[int, int]:
    """Return the case's point for each of the other's that it has too."""
    found: dict[int, int] = {}
    for keys_of in (_ids, _names):
        _add(found, by_unique_key(keys_of(other.grid), keys_of(case.grid)).items())
    by_name = found.copy()
    numbers = (point for point in other.branches_at if point in case.branches_at)
    _add(found, ((point, point) for point in numbers if _may_be_one(case, point, other, point)))
    # A number, or an id that is made of one, may have passed to another busbar. Its branches show that.
    plausible = _with_a_neighbour_in_common(case, other, found)
    alike = {theirs: mine for theirs, mine in found.items() if _has_like_branches(case, mine, other, theirs)}
    found = _with_a_neighbour_in_common(case, other, alike)
    while _add(found, _by_neighbours(case, other, found)):
        pass
    # A bus whose branches have been rebuilt is still that bus.
    _add(found, [*by_name.items(), *plausible.items()])
    return found


def _has_like_branches(case: Points, mine: int, other: Points, theirs: int) -> bool:
    """Say whether most of the branches at the other's point are like some at the case's."""
    own = case.branches_at[mine]
    given = other.branches_at[theirs]
    return 2 * sum(any(case.unlikeness(each, other, branch) < 1 for each in own) for branch in given) > len(given)


def _with_a_neighbour_in_common(case: Points, other: Points, found: Mapping[int, int]) -> dict[int, int]:
    return {
        theirs: mine
        for theirs, mine in found.items()
        if not case.neighbours(mine) or {found.get(each) for each in other.neighbours(theirs)} & case.neighbours(mine)
    }


def by_unique_key(theirs: Mapping[int, Hashable], mine: Mapping[int, Hashable]) -> dict[int, int]:
    """Return the pairs that share a key which nothing else has, on either side."""
    counts = Counter([*theirs.values(), *mine.values()])
    owner = {key: item for item, key in mine.items()}
    in_mine = Counter(mine.values())
    return {item: owner[key] for item, key in theirs.items() if counts[key] == 2 and in_mine[key] == 1}


def _ids(grid: Grid) -> dict[int, Hashable]:
    return dict(zip(grid.buses.tolist(), grid.bus_ids, strict=False))


def _names(grid: Grid) -> dict[int, Hashable]:
    """A substation's buses often share its name, so the base voltage is part of it."""
    named = zip(grid.buses.tolist(), grid.bus_names, grid.base_kv[grid.bus_nodes].round().tolist(), strict=False)
    return {bus: (name_key(name), kv) for bus, name, kv in named if name}


def _may_be_one(case: Points, mine: int, other: Points, theirs: int) -> bool:
    return not (case.is_star(mine) or other.is_star(theirs)) and case.has_level_of(mine, other, theirs)


def _by_neighbours(case: Points, other: Points, found: Mapping[int, int]) -> list[tuple[int, int]]:
    """Return the pairs of points that like branches join to the same neighbours, those with most of them first."""
    taken = set(found.values())
    votes = Counter[tuple[int, int]]()
    for theirs in other.branches_at.keys() - found.keys():
        for branch in other.branches_at[theirs]:
            if (neighbour := found.get(other.far_end(branch, theirs))) is None:
                continue
            alike = (each for each in case.branches_at[neighbour] if case.unlikeness(each, other, branch) < 1)
            free = {case.far_end(each, neighbour) for each in alike} - taken
            votes.update((theirs, mine) for mine in free if case.has_level_of(mine, other, theirs))
    return sorted(votes, key=lambda pair: (-votes[pair], pair[0] != pair[1], pair))


def _add(found: dict[int, int], pairs: Iterable[tuple[int, int]]) -> bool:
    """Add each pair whose two points are still free, and say whether there was any."""
    taken = set(found.values())
    count = len(found)
    for theirs, mine in pairs:
        if theirs not in found and mine not in taken:
            found[theirs] = mine
            taken.add(mine)
    return len(found) > count
