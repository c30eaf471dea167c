"""The topology in force at each time."""

import bisect
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dense_ml.arrays import Array
from dense_ml.errors import InputError
from dense_ml.files.time_parts import NS_PER_HOUR
from dense_ml.grid.busbars import LOAD, PLANT, Split, numbers_in
from dense_ml.grid.network import Grid
from dense_ml.grid.reports import MERGED, PARTED, SPLIT, BranchReport, BusbarReport, Report, after_reports
from dense_ml.grid.rewiring import check_closable, check_split
from dense_ml.grid.topology import Topology, find_branch

_numbers_in = lru_cache(maxsize=2**16)(numbers_in)


@dataclass(frozen=True)
class Switching:
    """`topologies[i]` holds until `times_ns[i]`, and the last one from then on."""

    times_ns: Array
    topologies: list[Topology]
    reports: tuple[Report, ...] = ()  # one for each entry, if they come from a log

    @classmethod
    def never(cls, topology: Topology) -> "Switching":
        return cls(np.empty(0, np.int64), [topology])

    def at(self, time_ns: int) -> Topology:
        """A change applies from its own time."""
        return self.topologies[int(np.searchsorted(self.times_ns, time_ns, side="right"))]

    def reports_between(self, after_ns: int, until_ns: int) -> tuple[Report, ...]:
        """Return what the entries in this span say, whether or not that changes the log's topology."""
        first, end = np.searchsorted(self.times_ns, [after_ns, until_ns], side="right")
        return self.reports[first:end]

    def times_between(self, after_ns: int, until_ns: int) -> list[int]:
        """Return the times of the entries in this span."""
        first, end = np.searchsorted(self.times_ns, [after_ns, until_ns], side="right")
        return self.times_ns[first:end].tolist()

    def with_reports(self, grid: Grid, further: Sequence[tuple[int, BranchReport]]) -> "Switching":
        """Return it with further entries, each a time and a report. Of two entries of a branch, the later counts."""
        if not further:
            return self
        own = [(time_ns, number) for number, time_ns in enumerate(self.times_ns.tolist())]
        entries: list[tuple[int, int | BranchReport]] = sorted([*own, *further], key=lambda entry: entry[0])
        topologies = self.topologies[:1]
        reports: list[Report] = []
        for _, entry in entries:
            if isinstance(entry, BranchReport):
                reports.append(entry)
                topologies.append(switch(grid, topologies[-1], entry.branch, entry.is_open))
            else:
                said = self.reports[entry : entry + 1]
                reports += said
                before, after = self.topologies[entry : entry + 2]
                topologies.append(after_reports(topologies[-1], before, after, said))
        times_ns = np.array([time_ns for time_ns, _ in entries], np.int64)
        return Switching(times_ns, topologies, tuple(reports) if len(reports) == len(entries) else ())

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
        return Topology(_with(topology.opened, branch, is_open), topology.closed, topology.splits)
    if not is_open:
        check_closable(grid, index)
    return Topology(topology.opened, _with(topology.closed, branch, not is_open), topology.splits)


def _with(branches: tuple[str, ...], branch: str, is_among: bool) -> tuple[str, ...]:
    """Return branches that are in numerical order, with or without one."""
    if (branch in branches) == is_among:
        return branches
    place = bisect.bisect(branches, _numbers_in(branch), key=_numbers_in) if is_among else branches.index(branch)
    return branches[:place] + (branch,) * is_among + branches[place + (not is_among) :]


def busbar_report(grid: Grid, topology: Topology, state: str, bus: str, parts: str) -> BusbarReport:
    """Return a report of one of `BUSBAR_STATES`, or raise InputError if it cannot be so in this topology.

    Args:
        bus: Its number. It may be empty if the branches have only one bus in common.
        parts: With spaces between them: the branches that move, and `load` or `plant` if those do. With `merged`, it is
            the number of the bus that takes everything.
    """
    if state in (MERGED, PARTED):
        return BusbarReport(_bus_number(grid, bus), state, onto=_bus_number(grid, parts) if state == MERGED else None)

    words = parts.replace(",", " ").replace("+", " ").split()
    named = {word.lower() if word.lower() in (LOAD, PLANT) else find_branch(grid, word) for word in words}
    number = _bus_number(grid, bus) if bus else _common_bus(named - {LOAD, PLANT})
    check_split(grid, Split.of(number, named))
    report = BusbarReport(number, state, frozenset(named))
    if state == SPLIT and all(split.is_merge for split in report.applied_to(topology).splits_at(number)):
        raise InputError(f"Name the branches that move to the second section of bus {number}, as in 38-65 64-65.")
    return report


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
