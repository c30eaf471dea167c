"""A DC link's transfer steps."""

import numpy as np

from dense_ml.anchoring.operating_point import OperatingPoint
from dense_ml.arrays import Array
from dense_ml.events import kinds
from dense_ml.events.causes.cause import Cause, Situation, Sizes
from dense_ml.events.response import Response

_RATE = 3.0
_MOST_LOSSES = 0.15


class DcLinkStep(Cause):
    """The sizes are the share by which its transfer rises, and the Mvar at each converter, in per unit.

    A case keeps only what each converter injects. So a link is the two that match, and is named by the bus that sends.
    A converter that has no match is the end of a link to another grid.
    """

    kind = kinds.DC_LINK

    def __init__(self, situation: Situation) -> None:
        super().__init__(situation)
        injected_pu = situation.point.grid.fixed_p_mw * situation.is_a_bus / situation.point.grid.base_mva
        receiving = np.flatnonzero(injected_pu > 0).tolist()
        links = []
        for sending in np.flatnonzero(injected_pu < 0).tolist():
            losses = np.abs(1 + injected_pu[receiving] / injected_pu[sending])
            has_match = losses.min(initial=np.inf) < _MOST_LOSSES
            links.append((sending, receiving.pop(losses.argmin()) if has_match else sending))
        self._ends = np.array(links + [(node, node) for node in receiving], dtype=int).reshape(-1, 2).T
        self.places = self._ends[0]
        self._injected_pu = injected_pu[self._ends] * [np.ones(len(self.places)), self._ends[0] != self._ends[1]]
        self.rates = np.full(len(self.places), _RATE)
        reactive_std = np.abs(self._injected_pu[0]) / 5
        self.sizes = Sizes.of(len(self.places), (0, 0.7), (0, reactive_std), (0, reactive_std))

    def columns(self, response: Response) -> Array:
        transfer = np.einsum("el,elp->lp", self._injected_pu, response.active[self._ends])
        return np.stack([transfer, *response.reactive[self._ends]], axis=1)

    def applied(self, point: OperatingPoint, number: int, sizes: Array) -> OperatingPoint:
        for node, active, reactive in zip(self._ends[:, number], self._injected_pu[:, number], sizes[1:], strict=True):
            point = point.with_injection(node, sizes[0] * active + 1j * reactive)
        return point
