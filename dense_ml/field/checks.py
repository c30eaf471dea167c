"""Which phasors the others can vouch for. Only there can a wrong instrument be told from a wrong case."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dense_ml.arrays import Array
from dense_ml.models.linear import LinearModel, diagonal_blocks
from dense_ml.pmu.placement import Placement, branch_of, bus_of

_TIGHT_SHARE = 0.05  # of a current's size
_NARROWING = 3


@dataclass(frozen=True, eq=False)
class Checks:
    """Arrays run over phasors."""

    placement: Placement
    model: LinearModel
    transformers: frozenset[str]

    @cached_property
    def is_voltage(self) -> Array:
        return np.arange(len(self.placement.phasors)) < len(self.placement.pmus)

    @cached_property
    def own_bus(self) -> Array:
        return np.array([bus_of(name) for name in self.placement.phasors])

    @cached_property
    def far_bus(self) -> Array:
        """A voltage's is its own."""
        return np.array([int(name.split("_")[:3][-1]) for name in self.placement.phasors])

    @cached_property
    def on_transformer(self) -> Array:
        return np.array([branch_of(name) in self.transformers for name in self.placement.phasors])

    @cached_property
    def prediction_share(self) -> Array:
        """How closely the others predict each, as a share of its size."""
        xx, xy, yy = diagonal_blocks(self.model.precision).T
        return np.sqrt((xx + yy) / (xx * yy - xy**2) / 2) / self.model.typical_size()

    @cached_property
    def vouched(self) -> Array:
        """A voltage is, by a line to another PMU. A current is, by its far end or by the others at its bus."""
        tied = ~self.is_voltage & ~self.on_transformer & np.isin(self.far_bus, self.placement.pmus)
        usual_share = np.sqrt(self.model.phasor_variance) / self.model.typical_size()
        tight = (self.prediction_share < _TIGHT_SHARE) & (_NARROWING * self.prediction_share < usual_share)
        return np.where(self.is_voltage, np.isin(self.own_bus, self.own_bus[tied]), tight)
