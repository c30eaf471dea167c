"""From frames to readings, through the corrections that a model has learned for its instruments."""

import cmath
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from dense_ml.anchoring.channels import LEAST_VOLTAGE_PU
from dense_ml.anchoring.known_grid import KnownGrid
from dense_ml.arrays import Array
from dense_ml.bad_data.kernel import LARGEST_PU
from dense_ml.compiling import compiled
from dense_ml.estimation.estimates import Estimates
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.noise import noise_moments

_LEAST_NOISE = 1e-4


@dataclass(frozen=True, eq=False)
class Instruments:
    """The arrays follow `known.channels`."""

    known: KnownGrid
    gains: Array  # complex, by phasor: a reading times its gain is the best guess at the truth
    assumed_noise: Array  # by part, as a share: what the model takes the random noise to be

    @classmethod
    def of(cls, model: PmuEstimator) -> "Instruments":
        assert model.ensemble
        known = KnownGrid.of(model.ensemble, model.drift)
        among = positions_among(model.placement.phasors, known.channels.names)
        gains = np.ones(len(known.channels.names), dtype=complex)
        gains[among] = model.gains
        noise = np.tile(np.sqrt(noise_moments(model.ensemble.simulation.noise)[1]), (len(gains), 1))
        if model.calibration:
            noise[among] = model.calibration.noise
        return cls(known, gains, np.maximum(noise.ravel(), _LEAST_NOISE))

    def read(self, frames: Frames) -> Array:
        """Return every reading (frames, parts), with NaN where there is none. A current of zero is a reading."""
        channels = self.known.channels
        return _readings(frames.select(channels.columns), self._polar_gains, channels.own_voltage)

    def believed(self, frames: Frames, estimates: Estimates) -> Array:
        """Return only the readings that the bad-data test looked at, and did not flag."""
        channels = self.known.channels
        among = positions_among(estimates.placement.phasors, channels.names)
        return _believed(
            frames.select(channels.columns), self._polar_gains, channels.own_voltage, estimates.flagged, among
        )

    @cached_property
    def _polar_gains(self) -> Array:
        return np.c_[np.abs(self.gains), np.angle(self.gains)]


@lru_cache(64)
def positions_among(phasors: tuple[str, ...], every_phasor: tuple[str, ...]) -> Array:
    position = {name: index for index, name in enumerate(every_phasor)}
    return np.array([position[name] for name in phasors])


@compiled
def _readings(polar: Array, gains: Array, own_voltage: Array) -> Array:
    readings = np.full(polar.shape, math.nan)
    for row in range(len(polar)):
        for k in range(len(gains)):
            size = polar[row, 2 * k]
            angle = polar[row, 2 * k + 1] if size else 0.0
            if not (0 <= size < LARGEST_PU and abs(angle) < LARGEST_PU):
                continue
            size *= gains[k, 0]
            angle += gains[k, 1]
            if own_voltage[k] != k:
                # Voltages come first, so the angle of its bus is there already. Without that it is NaN.
                current = cmath.rect(size, angle - readings[row, 2 * own_voltage[k] + 1])
                readings[row, 2 * k] = current.real
                readings[row, 2 * k + 1] = current.imag
            elif size >= LEAST_VOLTAGE_PU:
                readings[row, 2 * k] = size
                readings[row, 2 * k + 1] = angle
    return readings


@compiled
def _believed(polar: Array, gains: Array, own_voltage: Array, flagged: Array, among: Array) -> Array:
    readings = _readings(polar, gains, own_voltage)
    believed = np.full(readings.shape, math.nan)
    for row in range(len(readings)):
        for tested, k in enumerate(among):
            # A current is measured from its bus's angle, so it is no better than that voltage.
            lacks_voltage = own_voltage[k] != k and math.isnan(believed[row, 2 * own_voltage[k]])
            if not (flagged[row, 2 * tested] or flagged[row, 2 * tested + 1] or lacks_voltage):
                believed[row, 2 * k] = readings[row, 2 * k]
                believed[row, 2 * k + 1] = readings[row, 2 * k + 1]
    return believed
