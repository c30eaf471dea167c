"""A line or a transformer trips."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from dense_ml.anchoring.operating_point import OperatingPoint
from dense_ml.arrays import Array
from dense_ml.events import kinds
from dense_ml.events.causes.cause import Cause, Situation
from dense_ml.events.causes.leaving import sizes_of_leaving
from dense_ml.events.response import Response
from dense_ml.grid.rewiring import rewired


class BranchTrip(Cause):
    """To first order its from end leaves its node. The last size is for its charging, which goes too."""

    kind = kinds.BRANCH
    is_switch = True

    def __init__(self, situation: Situation) -> None:
        super().__init__(situation)
        self.places = situation.may_switch(situation.point.grid.branches.in_service)
        self.rates = situation.switching_rates(self.places)
        grid = situation.point.grid
        self._from_ends = sparse.eye_array(2 * len(grid.branches.ratio), format="csr")[self.places]
        self.sizes = sizes_of_leaving(grid, self._from_ends, (0, 1))

    def columns(self, response: Response) -> Array:
        lines = response.point.grid.branches
        charging = (lines.from_shunt_pu + lines.to_shunt_pu).imag[self.places, None]
        without_charging = -charging * response.reactive[lines.to_node[self.places]]
        leaving = response.to_leaving(self._from_ends)
        return np.concatenate([leaving, without_charging[:, None]], axis=1, dtype=leaving.dtype)

    def applied(self, point: OperatingPoint, number: int, sizes: Array) -> OperatingPoint:
        return replace(point, grid=rewired(point.grid, [self.places[number]], []))
