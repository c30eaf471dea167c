"""A plant loses output: all of it, or that of some of its units."""

import numpy as np

from dense_ml.anchoring.operating_point import OperatingPoint
from dense_ml.arrays import Array
from dense_ml.events import kinds
from dense_ml.events.causes.cause import Cause, Situation, Sizes
from dense_ml.events.response import Response

_WHOLE_RATE = 2.0
_UNIT_RATE = 1.0


class _LostOutput(Cause):
    """The sizes are the share of its output that is lost, and the change in its voltage."""

    kind = kinds.PLANT

    def __init__(self, situation: Situation, rate: float) -> None:
        super().__init__(situation)
        point = situation.point
        self.places = np.flatnonzero((point.gen_mw > 0) & situation.is_a_bus)
        self.rates = rate * situation.known.drift.events.rates("stops", self.places)
        self._output_pu = point.gen_mw[self.places] / point.grid.base_mva

    def columns(self, response: Response) -> Array:
        return np.stack(
            [-self._output_pu[:, None] * response.active[self.places], response.voltage[self.places]], axis=1
        )


class PlantTrip(_LostOutput):
    is_switch = True

    def __init__(self, situation: Situation) -> None:
        super().__init__(situation, _WHOLE_RATE)
        self.sizes = Sizes.of(len(self.places), (1, 0.2), (0, 0.03))

    def applied(self, point: OperatingPoint, number: int, sizes: Array) -> OperatingPoint:
        return point.with_plant_stopped(self.places[number])


class UnitTrip(_LostOutput):
    def __init__(self, situation: Situation) -> None:
        super().__init__(situation, _UNIT_RATE)
        # The units that are left go on holding the voltage, if they can.
        voltage_std = np.where(situation.point.holds_voltage[self.places], 0.0005, 0.005)
        self.sizes = Sizes.of(len(self.places), (0.5, 0.4), (0, voltage_std), least=0.1, most=1.2)

    def applied(self, point: OperatingPoint, number: int, sizes: Array) -> OperatingPoint:
        node = self.places[number]
        return point.with_injection(node, -sizes[0] * self._output_pu[number]).with_voltage_step(node, sizes[1])
