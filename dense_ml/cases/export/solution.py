"""A state of the grid, with all that a case file must say to reproduce it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from dense_ml.arrays import Array
from dense_ml.cases import matpower as mp
from dense_ml.grid.network import Grid
from dense_ml.grid.particulars import Particulars
from dense_ml.grid.rewiring import end_nodes


@dataclass(frozen=True, eq=False)
class Solution:
    """Arrays run over the nodes of `grid`. Powers are complex, in MW and Mvar.

    Attributes:
        case: The user's, as its file has it.
        grid: That case in the state's topology, with its taps and shunts.
        generators: As `dispatched` gives them.
    """

    case: Grid
    grid: Grid
    voltages: Array
    load: Array
    generators: pd.DataFrame

    @property
    def particulars(self) -> Particulars:
        assert self.case.particulars
        return self.case.particulars

    @cached_property
    def bus_kinds(self) -> Array:
        """MATPOWER's type for each node, which is PSS/E's too."""
        grid = self.grid
        holding = self.generators.node[self.generators.on & self.generators.vm.notna()]
        holds = np.isin(np.arange(grid.node_count), holding)
        return np.select([grid.is_dead, grid.is_infeed, holds], [mp.ISOLATED, mp.SLACK, mp.PV], mp.PQ)

    def numbers(self, last_taken: int) -> Array:
        """Return each node's bus number. One that is no bus, such as a second section, comes after `last_taken`."""
        numbers = np.full(self.grid.node_count, -1)
        for node, bus in self.grid.bus_at.items():
            numbers[node] = bus
        # A bus that has merged into another stays in the file, as an isolated one.
        for node, bus in self.case.bus_at.items():
            if numbers[node] < 0 or self.grid.node_of[bus] == node:
                numbers[node] = bus
        numbers[numbers < 0] = last_taken + 1 + np.arange(np.sum(numbers < 0))
        return numbers

    @cached_property
    def branch_ends(self) -> Array:
        """(2, branches), as `end_nodes` gives them. One between two merged buses is open, and keeps the case's."""
        ends = end_nodes(self.grid)
        return np.where(ends[0] == ends[1], end_nodes(self.case), ends)
