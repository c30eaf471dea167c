"""What every kind of cause has in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from dense_ml.anchoring.known_grid import KnownGrid
from dense_ml.anchoring.operating_point import OperatingPoint
from dense_ml.arrays import Array
from dense_ml.events.kinds import OF_A_BRANCH
from dense_ml.events.response import Response

# A branch that has just switched, or whose measured current says so, is this many times as likely as another.
_EXPECTED_RATE = 100.0


@dataclass(frozen=True, eq=False)
class Situation:
    """The grid just before a step. Branches are given by their index."""

    point: OperatingPoint
    known: KnownGrid
    unswitched: tuple[int, ...] = ()  # the branches whose measured current shows that they are as they were
    expected: tuple[int, ...] = ()  # those whose current has fallen or returned, or which have just switched

    @cached_property
    def is_a_bus(self) -> Array:
        """By node: whether it is energised, and has a bus to be named by."""
        grid = self.point.grid
        return np.isin(np.arange(grid.node_count), grid.live_bus_nodes)

    @cached_property
    def load_pu(self) -> Array:
        """By node, the size of its load."""
        return np.abs(self.point.injections.load_p_mw[0]) * (self.point.usual_load != 0) / self.point.grid.base_mva

    @cached_property
    def typical_load_pu(self) -> float:
        return float(self.load_pu.sum() / max(np.count_nonzero(self.load_pu), 1)) + 1e-9

    def may_switch(self, is_possible: Array) -> Array:
        """Return the branches for which it is possible, less those that are measured to be as they were."""
        return np.setdiff1d(np.flatnonzero(is_possible), self.unswitched)

    def switching_rates(self, branches: Array) -> Array:
        rates = self.known.drift.events.rates("switching", branches)
        return np.where(np.isin(branches, self.expected), _EXPECTED_RATE, rates)


@dataclass(frozen=True, eq=False)
class Sizes:
    """The prior of each candidate's sizes. They are normal, and the first is kept between two bounds."""

    mean: Array  # (candidates, sizes)
    std: Array
    least: Array  # (candidates,)
    most: Array

    @classmethod
    def of(
        cls,
        count: int,
        *normals: tuple[Array | float, Array | float],
        least: Array | float = -np.inf,
        most: Array | float = np.inf,
    ) -> "Sizes":
        """Each of the `normals` is one size's mean and standard deviation."""
        mean, std = (
            np.stack([np.broadcast_to(each, count) for each in part], axis=1) for part in zip(*normals, strict=True)
        )
        return cls(mean, std + 1e-12, np.broadcast_to(least, count), np.broadcast_to(most, count))


class Cause(ABC):
    """One kind of cause, with all its candidates in one situation. Arrays have a row for each candidate.

    Attributes:
        is_switch: Whether a power flow gives its size, as for a trip. Otherwise the step has to show it.
        places: Each candidate's node, or its branch if the kind is of a branch.
        rates: How often each happens, beside the trip of an ordinary branch.
    """

    kind: ClassVar[str]
    is_switch: ClassVar[bool] = False
    places: Array
    rates: Array
    sizes: Sizes

    def __init__(self, situation: Situation) -> None:
        self.situation = situation

    @abstractmethod
    def columns(self, response: Response) -> Array:
        """Return (candidates, sizes, parts): how the readings respond to each size, to first order."""

    @abstractmethod
    def applied(self, point: OperatingPoint, number: int, sizes: Array) -> OperatingPoint:
        """Return the point as one candidate changes it, before any power flow. A switch has no use for the sizes."""


@dataclass(frozen=True, eq=False)
class Candidate:
    cause: Cause
    number: int
    sizes: Array

    @property
    def kind(self) -> str:
        return self.cause.kind

    @property
    def place(self) -> int:
        return int(self.cause.places[self.number])

    @cached_property
    def element(self) -> str:
        grid = self.cause.situation.point.grid
        return grid.branches.names[self.place] if self.kind in OF_A_BRANCH else str(grid.bus_at[self.place])

    def applied(self, point: OperatingPoint) -> OperatingPoint:
        return self.cause.applied(point, self.number, self.sizes)
