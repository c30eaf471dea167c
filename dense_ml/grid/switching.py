"""The topology in force at each time."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array
from dense_ml.errors import InputError
from dense_ml.files.time_parts import NS_PER_HOUR
from dense_ml.grid.busbars import LOAD, PLANT, Split, numbers_in
from dense_ml.grid.network import Grid
from dense_ml.grid.rewiring import check_closable, check_split
from dense_ml.grid.topology import Topology, find_branch

# What a report may say of a busbar. Each second one undoes the one before it.
SPLIT = "split"
JOINED = "joined"
MERGED = "merged"
PARTED = "parted"
BUSBAR_STATES = (SPLIT, JOINED, MERGED, PARTED)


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
    index = grid.branches.index_of[branch]
    if grid.branches.in_service[index]:
        otherwise = Topology(opened=(branch,) * is_open)
    else:
        if not is_open:
            check_closable(grid, index)
        otherwise = Topology(closed=(branch,) * (not is_open))
    return topology.as_in(otherwise, {branch})


def switch_busbar(grid: Grid, topology: Topology, state: str, bus: str, parts: str) -> tuple[int, Topology]:
    """Return the bus that a report of one of `BUSBAR_STATES` is about, and the topology after it.

    Args:
        bus: Its number. It may be empty if the branches have only one bus in common.
        parts: With spaces between them: the branches that move, and `load` or `plant` if those do. With `joined`,
            none stands for all. With `merged`, it is the number of the bus that takes everything.
    """
    words = parts.replace(",", " ").replace("+", " ").split()
    if state in (MERGED, PARTED):
        number = _bus_number(grid, bus)
        merges = [Split.merging(number, _bus_number(grid, parts))] if state == MERGED else []
        others = (split for split in topology.splits_at(number) if not split.is_merge)
        return number, topology.with_busbar(number, [*merges, *others])

    named = {word.lower() if word.lower() in (LOAD, PLANT) else find_branch(grid, word) for word in words}
    number = _bus_number(grid, bus) if bus else _common_bus(named - {LOAD, PLANT})
    check_split(grid, Split.of(number, named))
    merges = [split for split in topology.splits_at(number) if split.is_merge]
    moved = {part for split in topology.splits_at(number) if not split.is_merge for part in split.parts}
    moved = moved | named if state == SPLIT else (moved - named if named else set())
    second = Split.of(number, moved)
    if state == SPLIT and not second.branches:
        raise InputError(f"Name the branches that move to the second section of bus {number}, as in 38-65 64-65.")
    return number, topology.with_busbar(number, merges + [second] * bool(second.branches))


def _bus_number(grid: Grid, text: str) -> int:
    # A column with gaps is often written as 65.0.
    if not ((number := re.fullmatch(r"\s*(\d{1,9})(\.0*)?\s*", text)) and int(number[1]) in grid.node_of):
        raise InputError(f"The grid has no bus '{text}' in service. Use the bus numbers of the case file.")
    return int(number[1])


def _common_bus(branches: set[str]) -> int:
    ends = [set(numbers_in(name)[:2]) for name in branches]
    if not ends or len(common := set.intersection(*ends)) != 1:
        raise InputError("It does not say which busbar it is about. Give that bus's number as `bus`.")
    return common.pop()
