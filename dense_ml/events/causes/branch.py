"""A line or a transformer trips."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from dense_ml.anchoring.operating_point import OperatingPoint
from dense_ml.arrays import Array
from dense_ml.events import kinds
from dense_ml.events.causes.cause import Cause, Situation, Sizes
from dense_ml.events.response import Response
from dense_ml.grid.rewiring import rewired


class BranchTrip(Cause):
    """To first order its from end leaves its node. The first size is 1 / (1 − PTDF), which the power flow finds."""

    kind = kinds.BRANCH
    is_switch = True

    def __init__(self, situation: Situation) -> None:
        super().__init__(situation)
        self.places = situation.may_switch(situation.point.grid.branches.in_service)
        self.rates = situation.switching_rates(self.places)
        self.sizes = Sizes.of(len(self.places), (3, 5), (0, 1), (0, 1), least=0.7)

    def columns(self, response: Response) -> Array:
        lines = response.point.grid.branches
        from_ends = sparse.eye_array(2 * len(lines.ratio), format="csr")[self.places]
        # Its charging goes too.
        charging = (lines.from_shunt_pu + lines.to_shunt_pu).imag[self.places, None]
        without_charging = -charging * response.reactive[lines.to_node[self.places]]
        return np.concatenate([response.to_leaving(from_ends), without_charging[:, None]], axis=1)

    def applied(self, point: OperatingPoint, number: int, sizes: Array) -> OperatingPoint:
        return replace(point, grid=rewired(point.grid, [self.places[number]], []))
