"""The readings' random noise, as quiet frames show it."""

import math

import numpy as np

from dense_ml.anchoring.instruments import Instruments
from dense_ml.arrays import Array
from dense_ml.events.step_statistics import sizes, update_variances

_LEAST_NOISE = 2e-5
# The noise is a running mean over this many frames. What is assumed at the start counts for the smaller number.
_MEAN_FRAMES = 300
_FRAMES_ASSUMED = 10
_MEDIAN_CHI_SQUARE = 0.455
# The noise is announced again once it has changed by this factor.
_NOISE_CHANGE = 1.5
# Noise goes this many standard deviations beyond its mean in one frame of 50 million: once in 20 days at 30 a second.
_THRESHOLD_DEVIATIONS = 5.5


def noise_std(shares: Array, readings: Array, voltage_count: int) -> Array:
    """Return the standard deviation of each part of readings like these, from the noise as `shares` of their size."""
    return shares * sizes(np.nan_to_num(readings), voltage_count)


class ReadingNoise:
    """The variance of each part, as a share of its size. It is learned from the changes between successive frames."""

    def __init__(self, instruments: Instruments) -> None:
        self.variances = instruments.assumed_noise**2
        self._voltage_count = instruments.known.channels.voltage_count
        self._announced = instruments.assumed_noise
        self._frames = 0
        self._checked_at = 0

    @property
    def std(self) -> Array:
        return np.sqrt(self.variances)

    @property
    def has_started(self) -> bool:
        return self._frames > 0

    def start_from(self, change: Array) -> None:
        """Take the first change, which shows the noise that the voltages share, and that the currents do."""
        for kind in np.split(np.arange(len(change)), [2 * self._voltage_count]):
            if np.count_nonzero(~np.isnan(change[kind])) >= 8:
                self.variances[kind] = max(np.nanmedian(change[kind] ** 2) / _MEDIAN_CHI_SQUARE / 2, _LEAST_NOISE**2)
        self._frames = 1

    def learn(self, change: Array) -> None:
        self._frames += 1
        update_variances(self.variances, change, min(self._frames + _FRAMES_ASSUMED, _MEAN_FRAMES), _LEAST_NOISE**2)

    def has_changed(self) -> bool:
        """Say whether the noise has changed much since this last said so. It looks often at first, and then rarely."""
        stage = self._frames.bit_length() + self._frames // _MEAN_FRAMES
        if stage == self._checked_at:
            return False
        self._checked_at = stage
        if np.sqrt(np.mean(np.log(self.std / self._announced) ** 2)) <= np.log(_NOISE_CHANGE):
            return False
        self._announced = self.std
        return True


class Threshold:
    """How large the χ² / n of a shift must be to stand out from those of quiet frames.

    Real noise is neither white nor independent, since the whole grid breathes with its load. But the cube root of a
    mean square is nearly normal however few its degrees of freedom are (Wilson and Hilferty). So its mean and its
    variance are learned. They start as white noise would have them.
    """

    def __init__(self, parts: int) -> None:
        self._mean = 1.0
        self._variance = 2 / (9 * parts)
        self._frames = _FRAMES_ASSUMED
        self.value = self._worked_out()

    @property
    def usual(self) -> float:
        """The χ² / n of a quiet shift. It is over 1 where the noise lasts for several frames."""
        return max(self._mean**3 + 3 * self._mean * self._variance, 1.0)

    def _worked_out(self) -> float:
        # Until the frames have shown them, the mean and the variance are uncertain themselves.
        deviations = _THRESHOLD_DEVIATIONS * math.sqrt(1 + _FRAMES_ASSUMED / self._frames)
        return (self._mean + deviations * math.sqrt(self._variance)) ** 3

    def learn(self, mean_square: float) -> None:
        """Take one more shift that was no step. One beyond the threshold counts as being on it."""
        self._frames = min(self._frames + 1, 10 * _MEAN_FRAMES)
        residual = math.cbrt(min(mean_square, self.value)) - self._mean
        self._mean += residual / self._frames
        self._variance += (residual**2 - self._variance) / self._frames
        self.value = self._worked_out()
