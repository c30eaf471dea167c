"""One snapshot beside the model: what it says of the model's present error, weighed by the errors of both."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dense_ml.arrays import Array, quietly
from dense_ml.field.update import spreading
from dense_ml.models.metrics import Errors
from dense_ml.pmu.placement import Placement
from dense_ml.records.snapshots import DIVERGED, in_radians_by_mistake, misses, snapshot_errors
from dense_ml.settings import SnapshotSettings

RADIANS, FAR_OFF, CONTRADICTORY = "in radians", DIVERGED, "at odds with the PMUs"

# No wrong case puts a bus this far from the model, in per unit and in radians.
_LARGEST_MISS = (0.2, 1.2)
# A sound PMU and a sound snapshot can differ by this much, whatever a model of the exact case believes.
_LEAST_DOUBT = (0.004, 0.002)
_MOST_AT_PMUS, _MOST_ELSEWHERE = 2.5, 6.0  # standard deviations
# A miss beyond this many deviations is something that the model does not know, such as an outage, and counts in full.
_SURPRISE = 2.0
_MEDIAN_CHI_SQUARE = 0.455
_FEWEST_TO_POOL = 8
# Modes are fitted to few simulated errors, so this share of each variance is not trusted to follow them.
_SHRINKAGE = 0.1


@dataclass(frozen=True, eq=False)
class Correction:
    """Arrays are by state."""

    time_ns: int
    missed: Array  # the snapshot less the model's states; NaN where it gives none
    change: Array
    variance: Array  # of an estimate that is corrected in full
    own_variance: Array  # of the model's estimate at the snapshot's time
    disagreement: Errors
    surprise: float  # that disagreement, as a multiple of what the two's errors explain

    def apply(self, states: Array, std: Array, share: float) -> None:
        """To one frame, in place. The model's error at the snapshot's time is taken to be its error now."""
        # What this frame's doubt has that the snapshot's frame's had not, or the reverse, is not cancelled.
        corrected = self.variance + np.abs(std**2 - self.own_variance)
        states += share * self.change
        std[:] = np.sqrt(share**2 * corrected + (1 - share**2) * std**2)


@dataclass(frozen=True, eq=False)
class Comparison:
    """A snapshot beside the model's estimate at its time. Arrays are by state."""

    placement: Placement
    snapshot: Array
    states: Array
    std: Array
    settings: SnapshotSettings

    def contradiction(self) -> str | None:
        """Where PMUs measure, the two must agree. Elsewhere the snapshot may well know better."""
        if in_radians_by_mistake(self.snapshot[None], self.states[None])[0]:
            return RADIANS
        missed, count = np.abs(self._misses(self.placement.reference_weights)), len(self.placement.buses)
        if (missed > np.repeat(_LARGEST_MISS, count)).any():
            return FAR_OFF
        doubt = np.sqrt(self.std**2 + self._own_error**2 + np.repeat(_LEAST_DOUBT, count) ** 2)
        (magnitudes, angles), at_pmus = np.split(missed / doubt, 2), np.array(self.placement.hops) == 0
        worst = np.fmax(*(np.sqrt(quietly(np.nanmean, part[at_pmus] ** 2)) for part in (magnitudes, angles)))
        return CONTRADICTORY if worst > _MOST_AT_PMUS or quietly(np.nanmedian, angles) > _MOST_ELSEWHERE else None

    def correction(self, time_ns: int, error_modes: Array) -> Correction:
        """Each given state is weighed alone, since a snapshot's errors are shared by neighbours and do not average out.

        `error_modes` (any, states) carry the correction on to the states that are not given: from magnitudes to
        magnitudes and from angles to angles, since across the two it did as much harm as good.
        """
        own, model = self._own_error**2, self.std**2
        is_angle = np.arange(len(own)) >= len(own) // 2
        for _ in range(2):
            missed = self._misses(1 / (model + own)[is_angle])
            model = _widened(self.std**2, own, missed)
        given, weights = ~np.isnan(missed), model / (model + own)
        # A snapshot has no reference, so its angles are no surer than the surest of the model's that it gives.
        variance = weights * own + is_angle * np.min(self.std[given & is_angle] ** 2, initial=1)
        correction, variance = np.where(given, weights * missed, 0), np.where(given, variance, self.std**2)
        for kind in (~is_angle, is_angle):
            known, unknown = given & kind, ~given & kind
            if len(error_modes) and known.any() and unknown.any():
                # One more mode is the snapshot's unknown reference.
                shared = np.vstack([error_modes * self.std, 0.1 * (is_angle & given)])
                correction[unknown], variance[unknown] = self._spread_out(shared, missed, model, known, unknown)
        magnitudes, angles = (quietly(np.nanmean, part) for part in np.split(np.abs(missed), 2))
        surprise = float(np.sqrt(np.nanmean(missed**2 / (self.std**2 + own)))) if given.any() else 0.0
        disagreement = Errors(100 * float(magnitudes), float(angles))
        return Correction(time_ns, missed, correction, variance, self.std**2, disagreement, surprise)

    @cached_property
    def _own_error(self) -> Array:
        return snapshot_errors(self.settings, self.states)

    def _misses(self, weights: Array) -> Array:
        return misses(self.snapshot[None], self.states[None], weights)[0]

    def _spread_out(
        self, shared: Array, missed: Array, model: Array, known: Array, unknown: Array
    ) -> tuple[Array, Array]:
        """The conditional mean and variance of the unknown states' errors."""
        own, before = self._own_error**2, self.std[unknown] ** 2
        alone = np.maximum(model - np.sum(shared[:-1] ** 2, axis=0), 0) + _SHRINKAGE * model + own
        others = shared[:, unknown]
        gain = spreading(others, shared[:, known], alone[known])
        explained = np.sum(others * (shared[:, known] @ gain), axis=0) / before
        variance = (1 - explained) * before + explained * own[unknown]
        return missed[known] @ gain, np.minimum(variance, before)


def _widened(model: Array, own: Array, missed: Array) -> Array:
    """The model's variances, raised where the snapshot shows them too small: all together, and then one by one."""
    parts = []
    for variance, noise, squares in zip(*(np.split(each, 2) for each in (model, own, missed**2)), strict=True):
        pooled = 1.0
        if np.count_nonzero(~np.isnan(squares)) >= _FEWEST_TO_POOL:
            pooled = max(float(np.nanmedian((squares / _MEDIAN_CHI_SQUARE - noise) / variance)), 1)
        parts.append(pooled * variance + np.fmax(squares - _SURPRISE**2 * (pooled * variance + noise), 0))
    return np.concatenate(parts)
