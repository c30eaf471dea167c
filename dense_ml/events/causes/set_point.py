"""A plant's voltage set-point steps."""

import numpy as np

from dense_ml.anchoring.operating_point import OperatingPoint
from dense_ml.arrays import Array
from dense_ml.events import kinds
from dense_ml.events.causes.cause import Cause, Situation, Sizes
from dense_ml.events.response import Response

_RATE = 2.0
_STEP_STD = 0.012


class SetPointStep(Cause):
    """The size is the rise in per unit. A plant that seems to be on a reactive limit may not be, so it counts too."""

    kind = kinds.SET_POINT

    def __init__(self, situation: Situation) -> None:
        super().__init__(situation)
        point = situation.point
        self.places = np.flatnonzero((point.holds_voltage | (point.gen_mw > 0)) & situation.is_a_bus)
        self.rates = np.where(point.holds_voltage[self.places], _RATE, _RATE / 4)
        self.sizes = Sizes.of(len(self.places), (0, _STEP_STD))

    def columns(self, response: Response) -> Array:
        return response.voltage[self.places, None]

    def applied(self, point: OperatingPoint, number: int, sizes: Array) -> OperatingPoint:
        return point.with_voltage_step(self.places[number], sizes[0])
