"""Models that were calibrated before format 5 correct each estimate afterwards, and go on doing so."""

from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array, random_stream, rectangular
from dense_ml.bad_data.conditional import ConditionalTest
from dense_ml.dataset.data import SPLITS
from dense_ml.field.calibration import Moves
from dense_ml.field.update import either_way
from dense_ml.models.linear import LinearModel
from dense_ml.pmu.placement import Placement, bus_of

_DRAWS = 256


@dataclass(frozen=True, eq=False)
class Corrections:
    doubts: Array  # complex: the share by which a phasor would change if its instrument were at fault
    shift: Array  # complex: how far the archive's mean is from the simulation's
    excess: Array  # complex (directions, phasors): how the archive varies beyond the simulation
    state_offset: Array
    # The states' correction for a frame's distance from the archive's mean, as a product of low rank.
    slope_in: Array  # (features, rank)
    slope_out: Array  # (rank, states)

    def of(self, phasors: Array, is_event: Array, test: ConditionalTest) -> Array:
        """What is added to the states. The slope has seen ordinary operation only."""
        deviations = rectangular(phasors - test.usual_phasors) * ~is_event[:, None]
        return self.state_offset + deviations @ self.slope_in @ self.slope_out

    def as_moves(self, placement: Placement, linear: LinearModel) -> Moves:
        """All but the slope, for whatever is made from the model."""
        random, usual = random_stream(0, "older corrections"), linear.feature_mean.view(np.complex128)

        phasors = either_way(np.vstack([self.excess, self.shift]), _DRAWS, random)
        doubted = either_way(np.diag(self.doubts * usual)[self.doubts != 0], _DRAWS, random)
        states = self.state_offset + rectangular(phasors + doubted) @ linear.gain
        own_voltages = usual[[placement.pmus.index(bus_of(name)) for name in placement.phasors]]
        table = np.hstack([states, rectangular(phasors * np.exp(-1j * np.angle(own_voltages)))]).astype(np.float16)
        return Moves(placement.buses, placement.phasors, dict.fromkeys(SPLITS, table))
