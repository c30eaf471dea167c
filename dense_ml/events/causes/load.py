"""A load is lost, or comes on."""

import numpy as np

from dense_ml.anchoring.operating_point import OperatingPoint
from dense_ml.arrays import Array
from dense_ml.events import kinds
from dense_ml.events.causes.cause import Cause, Situation, Sizes
from dense_ml.events.response import Response

_RATE = 1.0
_MVAR_PER_MW = 0.3
_WHOLE_SHARE = 0.75
_SNAPSHOT_ERROR = 0.1


class LoadStep(Cause):
    """The sizes are the load that is added, in per unit, and its Mvar beyond those of an ordinary power factor."""

    kind = kinds.LOAD

    def __init__(self, situation: Situation) -> None:
        super().__init__(situation)
        self.places = np.flatnonzero((situation.load_pu > 0) & situation.is_a_bus)
        self.rates = _RATE * situation.known.drift.events.rates("load_steps", self.places)
        load_pu = situation.load_pu[self.places]
        std = 0.7 * np.hypot(load_pu, situation.typical_load_pu)
        # A snapshot gives a load only roughly, so somewhat more than all of it may be lost.
        self.sizes = Sizes.of(
            len(self.places), (0, std), (0, std / 5), least=-1.3 * load_pu - situation.typical_load_pu / 5
        )

    def columns(self, response: Response) -> Array:
        reactive = response.reactive[self.places]
        return -np.stack([response.active[self.places] + _MVAR_PER_MW * reactive, reactive], axis=1)

    def applied(self, point: OperatingPoint, number: int, sizes: Array) -> OperatingPoint:
        return point.with_injection(self.places[number], -sizes[0] - 1j * (_MVAR_PER_MW * sizes[0] + sizes[1]))


class LoadLoss(LoadStep):
    """All of a load is lost. That is far likelier than any other one size."""

    def __init__(self, situation: Situation) -> None:
        super().__init__(situation)
        injections = situation.point.injections
        active, reactive = (
            each[0, self.places] / situation.point.grid.base_mva
            for each in (injections.load_p_mw, injections.load_q_mvar)
        )
        self.rates = self.rates * _WHOLE_SHARE
        std = _SNAPSHOT_ERROR * np.abs(active)
        self.sizes = Sizes.of(len(self.places), (-active, std), (_MVAR_PER_MW * active - reactive, std))
