"""A transformer's tap moves."""

from dataclasses import replace

import numpy as np

from dense_ml.anchoring.operating_point import OperatingPoint
from dense_ml.arrays import Array
from dense_ml.events import kinds
from dense_ml.events.causes.cause import Cause, Situation, Sizes
from dense_ml.events.response import Response
from dense_ml.scenarios.uncertainty import has_taps

_RATE = 3.0
_STEP_STD = 0.0125  # a usual tap


class TapStep(Cause):
    """The size is the share by which its ratio rises."""

    kind = kinds.TAP

    def __init__(self, situation: Situation) -> None:
        super().__init__(situation)
        self.places = np.flatnonzero(has_taps(situation.point.grid))
        self.rates = np.full(len(self.places), _RATE)
        self.sizes = Sizes.of(len(self.places), (0, _STEP_STD))

    def columns(self, response: Response) -> Array:
        # The ratio is at the from end, so the branch behind it sees a lower voltage there.
        return response.to_offsets(response.at_ends(self.places, -1.0))[:, :1]

    def applied(self, point: OperatingPoint, number: int, sizes: Array) -> OperatingPoint:
        lines = point.grid.branches
        ratio = lines.ratio * (1 + sizes[0] * (np.arange(len(lines.ratio)) == self.places[number]))
        return replace(point, grid=replace(point.grid, branches=replace(lines, ratio=ratio)))
