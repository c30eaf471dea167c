"""What a log's row or a post says of one branch or one busbar.

A report counts even where it changes nothing that had been reported: the believed topology may differ from that, by a
save case or by an event.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from dense_ml.grid.busbars import Split
from dense_ml.grid.topology import Topology

# What a report may say of a busbar. Each second one undoes the one before it.
SPLIT = "split"
JOINED = "joined"
MERGED = "merged"
PARTED = "parted"
BUSBAR_STATES = (SPLIT, JOINED, MERGED, PARTED)


@dataclass(frozen=True)
class BranchReport:
    branch: str
    is_open: bool


@dataclass(frozen=True)
class BusbarReport:
    """One of `BUSBAR_STATES` of a bus.

    Attributes:
        parts: What moves to the second section, or returns. With `joined`, none stands for all.
        onto: With `merged`, the bus that takes everything.
    """

    bus: int
    state: str
    parts: frozenset[str] = frozenset()
    onto: int | None = None

    def applied_to(self, topology: Topology) -> Topology:
        """Return the topology once this busbar has been switched so. What else had moved there stays moved."""
        merges = [split for split in topology.splits_at(self.bus) if split.is_merge]
        others = [split for split in topology.splits_at(self.bus) if not split.is_merge]
        if self.state in (MERGED, PARTED):
            merges = [] if self.onto is None else [Split.merging(self.bus, self.onto)]
            return topology.with_busbar(self.bus, merges + others)
        moved = {part for split in others for part in split.parts}
        moved = moved | self.parts if self.state == SPLIT else moved - (self.parts or moved)
        second = Split.of(self.bus, moved)
        return topology.with_busbar(self.bus, merges + [second] * bool(second.branches))


Report = BranchReport | BusbarReport


def closed_by(reports: Iterable[Report]) -> frozenset[str]:
    """Return the branches that any of these reports says are closed."""
    return frozenset(each.branch for each in reports if isinstance(each, BranchReport) and not each.is_open)


def joined_by(reports: Iterable[Report]) -> frozenset[int]:
    """Return the buses whose sections any of these reports says are joined."""
    return frozenset(each.bus for each in reports if isinstance(each, BusbarReport) and each.state == JOINED)


def after_reports(topology: Topology, before: Topology, after: Topology, reports: Iterable[Report]) -> Topology:
    """Return a save case's topology with the switching that has been reported since.

    Args:
        before: The reported topology without these reports, and `after` is that with them. Whatever differs between
            the two is switched as well, since breakers and options change it with no report.
    """
    branches = set(before.switched ^ after.switched)
    busbars = set(before.busbars_unlike(after))
    for report in reports:
        if isinstance(report, BranchReport):
            branches.add(report.branch)
        else:
            topology = report.applied_to(topology)
            busbars.discard(report.bus)
    return topology.as_in(after, branches, busbars)
