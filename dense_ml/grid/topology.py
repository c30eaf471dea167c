"""Topologies: which branches and busbars are not as the case has them, and what that is called."""

import logging
import re
from collections.abc import Iterable, Set
from dataclasses import dataclass, replace
from typing import NamedTuple

import networkx as nx
import numpy as np

from dense_ml.errors import InputError, listing
from dense_ml.files.digests import digest_of
from dense_ml.files.names import name_key
from dense_ml.grid.busbars import BRANCH_PATTERN, BUSBAR_PATTERN, Split, numbers_in
from dense_ml.grid.network import OUTSIDE, Grid
from dense_ml.grid.rewiring import check_closable, check_split, closable, rewired

log = logging.getLogger(__name__)

_BY_NUMBERS = r"\d+(\s*[-–−_]\s*\d+){1,2}"
_BRANCHES = rf"{BRANCH_PATTERN}(?:_{BRANCH_PATTERN})*"
_FIRST_PART = rf"open-{_BRANCHES}(?:_close-{_BRANCHES})?|close-{_BRANCHES}|{BUSBAR_PATTERN}"
SPELLED_NAME = re.compile(rf"base|(?:{_FIRST_PART})(?:_(?:{BUSBAR_PATTERN}))*")
SHORT_NAME = re.compile(r"\d+open_\d+closed_[0-9a-f]{10}")
# Names that only open branches are spelled out for as long as a model can bear them, since programs rely on those.
_LONGEST_NAME, _LONGEST_NAME_OF_OUTAGES = 64, 253


@dataclass(frozen=True)
class Topology:
    """How the grid differs from its case. Each part is in numerical order.

    Attributes:
        opened: The branches that are open, though the case has them in service.
        closed: The reverse.
        splits: The busbars that have split or merged.
    """

    opened: tuple[str, ...] = ()
    closed: tuple[str, ...] = ()
    splits: tuple[Split, ...] = ()

    @classmethod
    def of(cls, opened: Iterable[str], closed: Iterable[str] = (), splits: Iterable[Split] = ()) -> "Topology":
        opened, closed = (sorted({branch_name(text) for text in each}, key=numbers_in) for each in (opened, closed))
        return cls(tuple(opened), tuple(closed), tuple(sorted(set(splits), key=Split.sort_key)))

    @classmethod
    def named(cls, spelled: str) -> "Topology":
        """The inverse of `spelled`."""
        opened, _, closed = re.sub(BUSBAR_PATTERN, "", spelled).partition("close-")
        splits = map(Split.named, re.findall(BUSBAR_PATTERN, spelled))
        return cls.of(re.findall(BRANCH_PATTERN, opened), re.findall(BRANCH_PATTERN, closed), splits)

    @property
    def spelled(self) -> str:
        """`base`, `open-26-30_42-49-2`, `close-12-13`, `open-26-30_close-12-13` or `split-65_38-65_64-65`."""
        of_branches = (f"{verb}-{'_'.join(branches)}" for verb, branches in self._changes if branches)
        return "_".join([*of_branches, *(split.spelled for split in self.splits)]) or "base"

    @property
    def short_name(self) -> str:
        """As in `20open_12closed_5f1c9a07be`."""
        return f"{len(self.opened)}open_{len(self.closed)}closed_{digest_of(self.spelled, 10)}"

    @property
    def name(self) -> str:
        longest = _LONGEST_NAME if self.closed or self.splits else _LONGEST_NAME_OF_OUTAGES
        return spelled if len(spelled := self.spelled) <= longest else self.short_name

    @property
    def description(self) -> str:
        """As in `26-30, 75-77 open and 12-13 closed`."""
        states = {"open": self.opened, "closed": self.closed}
        of_branches = (f"{listing(branches)} {state}" for state, branches in states.items() if branches)
        return " and ".join([*of_branches, *(split.description for split in self.splits)])

    @property
    def flags(self) -> str:
        """The command-line options that select this topology, each after a space."""
        if self.splits:
            return f" --topology {self.spelled}"
        return "".join(f" --{verb} {branch}" for verb, branches in self._changes for branch in branches)

    @property
    def switched(self) -> frozenset[str]:
        """The branches that are not as the case has them."""
        return frozenset(self.opened + self.closed)

    def distance(self, other: "Topology") -> int:
        return len(self.switched ^ other.switched) + len(set(self.splits) ^ set(other.splits))

    def is_open(self, branch: str, case: Grid) -> bool:
        """Say whether a branch of the case is open in it."""
        return bool(case.branches.in_service[case.branches.index_of[branch]]) == (branch in self.switched)

    def opening(self, branches: Iterable[str]) -> "Topology":
        """With these open as well, which are in service in this topology."""
        more = set(branches)
        return Topology.of({*self.opened, *more} - set(self.closed), set(self.closed) - more, self.splits)

    def closing(self, branches: Iterable[str]) -> "Topology":
        """With these closed as well, which are open in this topology."""
        more = set(branches)
        return Topology.of(set(self.opened) - more, {*self.closed, *more} - set(self.opened), self.splits)

    def splits_at(self, bus: int) -> tuple[Split, ...]:
        return tuple(split for split in self.splits if split.bus == bus)

    def with_busbar(self, bus: int, splits: Iterable[Split]) -> "Topology":
        """Return the topology with these as the only splits of a bus."""
        others = (split for split in self.splits if split.bus != bus)
        return replace(self, splits=tuple(sorted({*others, *splits}, key=Split.sort_key)))

    def busbars_unlike(self, other: "Topology") -> frozenset[int]:
        """Return the buses that the two topologies split differently."""
        return frozenset(split.bus for split in set(self.splits) ^ set(other.splits))

    def as_in(self, other: "Topology", branches: Set[str], buses: Set[int] = frozenset()) -> "Topology":
        """Return the topology with these branches and busbars as the other has them."""
        opened = (set(self.opened) - branches) | (set(other.opened) & branches)
        closed = (set(self.closed) - branches) | (set(other.closed) & branches)
        mine = (split for split in self.splits if split.bus not in buses)
        theirs = (split for split in other.splits if split.bus in buses)
        return Topology.of(opened, closed, [*mine, *theirs])

    def following(self, before: "Topology", after: "Topology") -> "Topology":
        """Return the topology once it has been switched as another was, from `before` to `after`."""
        return self.as_in(after, before.switched ^ after.switched, before.busbars_unlike(after))

    def opened_since(self, earlier: "Topology") -> frozenset[str]:
        """Return the branches that are in service in the earlier topology, and not in this one."""
        return frozenset((set(self.opened) - set(earlier.opened)) | (set(earlier.closed) - set(self.closed)))

    def sort_key(self) -> tuple[int, int, list[list[int]]]:
        names = [*self.opened, *self.closed, *(split.spelled for split in self.splits)]
        return len(names), len(self.closed), [numbers_in(name) for name in names]

    @property
    def _changes(self) -> tuple[tuple[str, tuple[str, ...]], ...]:
        return ("open", self.opened), ("close", self.closed)


BASE = Topology()


def branch_name(text: str) -> str:
    """The one spelling of a branch: the lower bus first, and a circuit number only from the second."""
    if not re.fullmatch(_BY_NUMBERS, text.strip()):
        raise InputError(
            f"'{text}' is not a branch. Write its two buses, as in 26-30, or 42-49-2 for a second circuit."
        )
    first, second, *circuit = numbers_in(text)
    return f"{min(first, second)}-{max(first, second)}" + (f"-{circuit[0]}" if circuit not in ([], [1]) else "")


def find_branch(grid: Grid, text: str) -> str:
    """The name of the branch that the user means, with a warning where it could be taken for another circuit."""
    text = _by_label(grid, text) or text
    name, names = branch_name(text), grid.branches.names
    ends = numbers_in(name)[:2]
    circuits = [other for other in names if numbers_in(other)[:2] == ends]
    if len(circuits) == 1 and len(numbers_in(text)) == 2:
        return circuits[0]
    if name not in names:
        nearby = circuits or [other for other in names if set(numbers_in(other)[:2]) & set(ends)]
        hint = f"The branches there are {listing(nearby, 16)}." if nearby else "It has none at either bus."
        raise InputError(f"The grid has no branch {text}. {hint}")
    if len(circuits) > 1 and len(numbers_in(text)) == 2:
        log.warning(
            "%s is ambiguous: %d circuits join these buses, and this name means the first only. "
            "Write %s-1 to confirm that, or name %s.",
            *(name, len(circuits), name, listing(circuits[1:])),
        )
    return name


def find_topology(grid: Grid, named: Topology) -> Topology:
    """With its branches as the grid names them. It must have each, and have it in the other state."""
    known = grid.branches.index_of
    opened, closed = (
        [name if name in known else find_branch(grid, name) for name in each] for each in (named.opened, named.closed)
    )
    topology = Topology.of(opened, closed, named.splits)
    _switched_indices(grid, topology)
    return topology


def _by_label(grid: Grid, text: str) -> str | None:
    """The branch, with its circuit's number, that `4-5-A` or a name from the case file stands for."""
    lines, key, found = grid.branches, name_key(text), []
    for a, b, circuit, label in zip(lines.from_bus, lines.to_bus, lines.circuits, lines.labels, strict=False):
        if key in map(name_key, (f"{a}-{b}-{label}", f"{b}-{a}-{label}", label)):
            found.append(f"{min(a, b)}-{max(a, b)}-{circuit}")
    if re.fullmatch(_BY_NUMBERS, text.strip()) and branch_name(text) in lines.names:
        if len(found) == 1 and branch_name(found[0]) != branch_name(text):
            log.warning("%s is taken as buses' numbers. The branch that the case calls so is %s.", text, found[0])
        return None
    if len(found) > 1:
        raise InputError(f"'{text}' names {len(found)} branches. Write one of {listing(found)}.")
    return found[0] if found else None


def apply_topology(grid: Grid, topology: Topology) -> Grid:
    """Return the grid in a topology. Buses may be cut off, and are then dead or unseen."""
    if topology == BASE:
        return grid
    opened, closed = _switched_indices(grid, topology)
    try:
        return rewired(grid, opened, closed, topology.splits)
    except InputError as error:
        raise InputError(f"There can be no model with {topology.description}. {error}") from None


def second_sections(grid: Grid, topology: Topology) -> dict[Split, int]:
    """Return the node of each new section, in a grid that is in this topology."""
    splits = (split for split in topology.splits if split.onto is None)
    return dict(zip(splits, (move.target for move in grid.moves if move.onto is None), strict=True))


def _switched_indices(grid: Grid, topology: Topology) -> tuple[list[int], list[int]]:
    lines = grid.branches
    opened, closed = (
        [lines.index_of[name if name in lines.index_of else find_branch(grid, name)] for name in names]
        for names in (topology.opened, topology.closed)
    )
    for index in opened:
        if not lines.in_service[index]:
            raise InputError(f"Branch {lines.names[index]} is out of service in the case file already. Leave it out.")
    for index in closed:
        check_closable(grid, index)
    for split in topology.splits:
        check_split(grid, split)
    return opened, closed


class CutOff(NamedTuple):
    """The buses that a topology cuts off. An unseen one is in an island that may live on by itself."""

    dead: tuple[int, ...] = ()
    unseen: tuple[int, ...] = ()


def cut_off(grid: Grid, topology: Topology) -> CutOff:
    """Every bus is unseen where the largest part has no source, so that nobody can say which part lives."""
    try:
        opened, closed = _switched_indices(grid, topology)
    except InputError:
        return CutOff()  # it is another case's topology
    try:
        switched = rewired(grid, opened, closed, topology.splits)
    except InputError:
        return CutOff((), tuple(grid.node_of))
    return CutOff(switched.dead_buses, switched.unseen_buses)


def single_outages(grid: Grid, *, islanding: bool = False) -> list[Topology]:
    """Every outage of one branch that leaves the grid in one piece; or with `islanding`, that cuts off a few buses."""
    graph = grid.graph()
    bridges = {frozenset(ends) for ends in nx.bridges(graph)}
    keys = (
        key for *ends, key in graph.edges(keys=True) if key != OUTSIDE and (frozenset(ends) in bridges) == islanding
    )
    outages = (Topology((grid.branches.names[key],)) for key in keys)
    return sorted((each for each in outages if not (islanding and cut_off(grid, each).unseen)), key=Topology.sort_key)


def single_closings(grid: Grid) -> list[Topology]:
    closings = (Topology((), (grid.branches.names[index],)) for index in np.flatnonzero(closable(grid)))
    return sorted(closings, key=Topology.sort_key)
