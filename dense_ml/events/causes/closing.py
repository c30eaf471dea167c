"""A branch that is open closes: it recloses, or it returns from maintenance."""

from dataclasses import replace

import numpy as np

from dense_ml.anchoring.operating_point import OperatingPoint
from dense_ml.arrays import Array
from dense_ml.events import kinds
from dense_ml.events.causes.cause import Cause, Situation, Sizes
from dense_ml.events.response import Response
from dense_ml.grid.network import pi_section
from dense_ml.grid.rewiring import closable, end_nodes, rewired

# Few branches are open, and each of them will close.
_RATE = 5.0


class Closing(Cause):
    """The first size is the share that flows of the current which the voltages at its open ends would drive."""

    kind = kinds.CLOSING
    is_switch = True

    def __init__(self, situation: Situation) -> None:
        super().__init__(situation)
        grid = situation.point.grid
        # Energising a dead bus looks like load that comes on at the bus which feeds it.
        self.places = situation.may_switch(closable(grid) & ~grid.is_dead[end_nodes(grid)].any(axis=0))
        self.rates = _RATE * situation.switching_rates(self.places)
        self.sizes = Sizes.of(len(self.places), (0.4, 0.3), (0, 0.1), (1, 0.2), least=0, most=1.1)

    def columns(self, response: Response) -> Array:
        lines = response.point.grid.branches
        at_ends = response.point.voltages[end_nodes(response.point.grid)[:, self.places]]
        is_on = np.ones(len(self.places), dtype=bool)
        series = pi_section(lines.impedance_pu[self.places], 0 * is_on, 0 * is_on, lines.ratio[self.places], is_on)
        through = np.einsum("ijk,jk->ik", np.reshape(series, (2, 2, -1)), at_ends)
        charging = np.stack([lines.from_shunt_pu, lines.to_shunt_pu])[:, self.places] * at_ends
        of_through, of_charging = (
            response.to_currents(response.at_ends(self.places, *each)) for each in (through, charging)
        )
        return np.concatenate([of_through, of_charging[:, :1]], axis=1)

    def applied(self, point: OperatingPoint, number: int, sizes: Array) -> OperatingPoint:
        return replace(point, grid=rewired(point.grid, [], [self.places[number]]))
