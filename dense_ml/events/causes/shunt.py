"""A capacitor or a reactor switches."""

from dataclasses import replace

import numpy as np

from dense_ml.anchoring.operating_point import OperatingPoint
from dense_ml.arrays import Array
from dense_ml.events import kinds
from dense_ml.events.causes.cause import Cause, Situation, Sizes
from dense_ml.events.response import Response

_RATE = 3.0
# A case often leaves out the banks that were off, or nets them against the load.
_RATE_IF_NOT_IN_THE_CASE = 0.7


class ShuntSwitching(Cause):
    """The size is the reactive power that is added, in per unit. A plant that holds the voltage hides it."""

    kind = kinds.SHUNT

    def __init__(self, situation: Situation) -> None:
        super().__init__(situation)
        grid = situation.point.grid
        self.places = np.flatnonzero(~situation.point.holds_voltage & situation.is_a_bus)
        in_case_pu = np.maximum(np.abs(grid.shunt_pu.imag), grid.capacitor_pu)[self.places]
        self.rates = np.where(in_case_pu > 0, _RATE, _RATE_IF_NOT_IN_THE_CASE)
        self.sizes = Sizes.of(len(self.places), (0, np.hypot(in_case_pu, 0.7 * situation.typical_load_pu)))

    def columns(self, response: Response) -> Array:
        return response.to_shunts(self.places)[:, None]

    def applied(self, point: OperatingPoint, number: int, sizes: Array) -> OperatingPoint:
        grid = point.grid
        node = self.places[number]
        # Q = B |V|²
        added = 1j * sizes[0] / np.abs(point.voltages[node]) ** 2 * (np.arange(grid.node_count) == node)
        return replace(point, grid=replace(grid, shunt_pu=grid.shunt_pu + added))
