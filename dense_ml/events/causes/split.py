"""A busbar splits: the branches to two of its neighbours move to a second section."""

import itertools
from collections import defaultdict

import numpy as np
from scipy import sparse

from dense_ml.anchoring.operating_point import OperatingPoint
from dense_ml.arrays import Array
from dense_ml.events import kinds
from dense_ml.events.causes.cause import Cause, Situation
from dense_ml.events.causes.leaving import sizes_of_leaving
from dense_ml.events.response import Response

_RATE = 0.5  # of a bus, shared by all the ways in which it can split
# With fewer, a split is the same as opening a branch.
_FEWEST_NEIGHBOURS = 4


class BusbarSplit(Cause):
    """The sizes are as for the trip of a branch. A bus has a candidate for each pair of its neighbours."""

    kind = kinds.SPLIT
    is_switch = True

    def __init__(self, situation: Situation) -> None:
        super().__init__(situation)
        lines = situation.point.grid.branches
        count = len(lines.ratio)
        # By node and by neighbour: its branches' ends at that node, with the to ends after the from ends.
        ends: defaultdict[int, defaultdict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
        for branch in np.flatnonzero(lines.in_service).tolist():
            ends[lines.from_node[branch]][lines.to_node[branch]].append(branch)
            ends[lines.to_node[branch]][lines.from_node[branch]].append(count + branch)
        splits = [
            (node, first + second)
            for node, by_neighbour in ends.items()
            if len(by_neighbour) >= _FEWEST_NEIGHBOURS and situation.is_a_bus[node]
            for first, second in itertools.combinations(by_neighbour.values(), 2)
        ]
        self.places = np.array([node for node, _ in splits], dtype=int)
        self.rates = _RATE / np.bincount(self.places)[self.places]
        self._moved = [moved for _, moved in splits]
        moved_ends = np.array(list(itertools.chain(*self._moved)), dtype=int)
        starts = np.cumsum([0, *map(len, self._moved)])
        self._groups = sparse.csr_array((np.ones(len(moved_ends)), moved_ends, starts), (len(splits), 2 * count))
        self.sizes = sizes_of_leaving(situation.point.grid, self._groups)

    def columns(self, response: Response) -> Array:
        return response.to_leaving(self._groups)

    def applied(self, point: OperatingPoint, number: int, sizes: Array) -> OperatingPoint:
        count = len(point.grid.branches.ratio)
        return point.with_busbar_split(self.places[number], [end % count for end in self._moved[number]])
