"""Topologies: which branches are open, and what that is called."""

import logging
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import networkx as nx

from dense_ml.errors import InputError, listing
from dense_ml.files.names import name_key
from dense_ml.grid.network import OUTSIDE, Grid

log = logging.getLogger(__name__)

_BY_NUMBERS = r"\d+(\s*[-–−_]\s*\d+){1,2}"


@dataclass(frozen=True)
class Topology:
    """The branches that are open beyond those that the case has out of service, in numerical order."""

    opened: tuple[str, ...] = ()

    @classmethod
    def of(cls, branches: Iterable[str]) -> "Topology":
        return cls(tuple(sorted({branch_name(text) for text in branches}, key=_numbers)))

    @classmethod
    def named(cls, name: str) -> "Topology":
        """The inverse of `name`."""
        return cls.of([] if name == "base" else name.removeprefix("open-").split("_"))

    @property
    def name(self) -> str:
        """`base`, `open-26-30`, or `open-26-30_42-49-2` for two outages."""
        return "open-" + "_".join(self.opened) if self.opened else "base"

    @property
    def flags(self) -> str:
        """The command-line options that select this topology, each after a space."""
        return "".join(f" --open {branch}" for branch in self.opened)

    def distance(self, other: "Topology") -> int:
        return len(set(self.opened) ^ set(other.opened))

    def sort_key(self) -> tuple[int, list[list[int]]]:
        return len(self.opened), [_numbers(branch) for branch in self.opened]


BASE = Topology()


def _numbers(branch: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", branch)]


def branch_name(text: str) -> str:
    """The one spelling of a branch: the lower bus first, and a circuit number only from the second."""
    if not re.fullmatch(_BY_NUMBERS, text.strip()):
        raise InputError(
            f"'{text}' is not a branch. Write its two buses, as in 26-30, or 42-49-2 for a second circuit."
        )
    first, second, *circuit = _numbers(text)
    return f"{min(first, second)}-{max(first, second)}" + (f"-{circuit[0]}" if circuit not in ([], [1]) else "")


def find_branch(grid: Grid, text: str) -> str:
    """The name of the branch that the user means, with a warning where it could be taken for another circuit."""
    text = _by_label(grid, text) or text
    name, names = branch_name(text), grid.branches.names
    ends = _numbers(name)[:2]
    circuits = [other for other in names if _numbers(other)[:2] == ends]
    if len(circuits) == 1 and len(_numbers(text)) == 2:
        return circuits[0]
    if name not in names:
        nearby = circuits or [other for other in names if set(_numbers(other)[:2]) & set(ends)]
        hint = f"The branches there are {listing(nearby, 16)}." if nearby else "It has none at either bus."
        raise InputError(f"The grid has no branch {text}. {hint}")
    if len(circuits) > 1 and len(_numbers(text)) == 2:
        log.warning(
            "%s is ambiguous: %d circuits join these buses, and this name means the first only. "
            "Write %s-1 to confirm that, or name %s.",
            *(name, len(circuits), name, listing(circuits[1:])),
        )
    return name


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
    """The grid with the topology's branches open. It must stay in one piece."""
    in_service = grid.branches.in_service.copy()
    for name in topology.opened:
        if name not in grid.branches.names:
            find_branch(grid, name)
        index = grid.branches.names.index(name)
        if not in_service[index]:
            raise InputError(f"Branch {name} is out of service in the case file already. Leave it out.")
        in_service[index] = False
    opened = replace(grid, branches=replace(grid.branches, in_service=in_service))
    if stranded := opened.stranded_buses():
        raise InputError(
            f"Opening {listing(topology.opened)} islands bus {listing(stranded)}. DeNSE models a grid in one piece: "
            "to study this outage, mark those buses isolated in a copy of the case and train on that."
        )
    return opened


def single_outages(grid: Grid) -> list[Topology]:
    """Every outage of one branch that leaves the grid in one piece."""
    graph = grid.graph()
    bridges = {frozenset(ends) for ends in nx.bridges(graph)}
    keys = [key for *ends, key in graph.edges(keys=True) if key != OUTSIDE and frozenset(ends) not in bridges]
    return sorted((Topology((grid.branches.names[key],)) for key in keys), key=Topology.sort_key)
