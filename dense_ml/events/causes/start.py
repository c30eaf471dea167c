"""A plant's output steps up: a unit starts, or a pump stops."""

import numpy as np

from dense_ml.anchoring.operating_point import OperatingPoint
from dense_ml.arrays import Array
from dense_ml.events import kinds
from dense_ml.events.causes.cause import Cause, Situation, Sizes
from dense_ml.events.response import Response

_RATE = 2.0


class Start(Cause):
    """The sizes are the output that is added, in per unit, and the change in its voltage."""

    kind = kinds.START

    def __init__(self, situation: Situation) -> None:
        super().__init__(situation)
        point = situation.point
        grid = point.grid
        rated_mw = grid.units.by_node(np.nan_to_num(grid.units.p_max_mw), grid.node_count)
        capacity_mw = np.maximum(rated_mw, np.maximum(point.gen_mw, situation.known.usual.gen_p_mw[0]))
        self.places = np.flatnonzero((capacity_mw > 0) & situation.is_a_bus)
        self.rates = _RATE * situation.known.drift.events.rates("starts", self.places)
        # A case's ratings are often rough, so a plant is never taken to be quite full.
        room_pu = np.maximum(capacity_mw - point.gen_mw, capacity_mw / 4)[self.places] / grid.base_mva
        # A plant that starts goes to its own set-point.
        voltage_std = np.where(point.holds_voltage[self.places], 0.003, 0.015)
        self.sizes = Sizes.of(
            len(self.places), (0, 0.7 * room_pu + situation.typical_load_pu), (0, voltage_std), least=0
        )

    def columns(self, response: Response) -> Array:
        return np.stack([response.active[self.places], response.voltage[self.places]], axis=1)

    def applied(self, point: OperatingPoint, number: int, sizes: Array) -> OperatingPoint:
        node = self.places[number]
        return point.with_injection(node, sizes[0]).with_voltage_step(node, sizes[1])
