"""One snapshot beside the PMU-only estimate of its time: whether it is sound, and what it says of that estimate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dense_ml.anchoring.snapshot_outcomes import AT_ODDS, RADIANS, WRONG_UNIT
from dense_ml.arrays import Array, quietly
from dense_ml.field.update import spreading
from dense_ml.models.metrics import Errors
from dense_ml.pmu.placement import Placement
from dense_ml.records.snapshots import DIVERGED, in_radians_by_mistake, is_impossible, misses, snapshot_errors
from dense_ml.settings import SnapshotSettings

# No wrong case puts a bus this far from the model, in per unit and in radians.
_LARGEST_RESIDUAL = (0.2, 1.2)
# A sound PMU and a sound snapshot can differ by this much, whatever a model of the exact case believes.
_LEAST_STD = (0.004, 0.002)
_MOST_DEVIATIONS_AT_PMUS = 2.5
_MOST_DEVIATIONS_ELSEWHERE = 6.0
# A residual beyond this many deviations is something that the model does not know, such as an outage.
_OUTLIER_DEVIATIONS = 2.0
_MEDIAN_CHI_SQUARE = 0.455
_FEWEST_TO_POOL = 8
# Error modes are fitted to few simulated errors, so this share of each variance is not trusted to follow them.
_SHRINKAGE = 0.1


@dataclass(frozen=True, eq=False)
class Correction:
    """What a snapshot says of the PMU-only estimate at its time. Arrays are by state."""

    time_ns: int
    missed: Array  # the snapshot less that estimate; NaN where it gives none
    change: Array  # what makes that estimate the best one
    variance: Array  # of the best one
    own_variance: Array  # of the PMU-only one
    disagreement: Errors
    surprise: float  # that disagreement, as a multiple of what the errors of both explain


@dataclass(frozen=True, eq=False)
class Comparison:
    """Arrays are by state, in the order of the `placement`."""

    placement: Placement
    snapshot: Array
    states: Array  # the PMU-only estimate
    std: Array
    settings: SnapshotSettings
    apart_ns: int  # between the snapshot and the frame of that estimate

    def impossibility(self) -> str | None:
        """Return why no running grid could be in this state, if none could."""
        if not is_impossible(self.snapshot[None])[0]:
            return None
        magnitudes = np.split(self.snapshot, 2)[0]
        return WRONG_UNIT if np.sum(magnitudes > 2) > np.sum(magnitudes <= 2) else DIVERGED

    def contradiction(self) -> str | None:
        """Return why the PMUs contradict it, if they do. Away from them, the snapshot may well know better."""
        if in_radians_by_mistake(self.snapshot[None], self.states[None])[0]:
            return RADIANS
        count = len(self.placement.buses)
        residuals = np.abs(self._residuals(self.placement.reference_weights))
        if (residuals > np.repeat(_LARGEST_RESIDUAL, count)).any():
            return DIVERGED
        std = np.sqrt(self.std**2 + self._snapshot_variance + np.repeat(_LEAST_STD, count) ** 2)
        magnitudes, angles = np.split(residuals / std, 2)
        at_pmus = np.array(self.placement.hops) == 0
        worst = np.fmax(*(np.sqrt(quietly(np.nanmean, part[at_pmus] ** 2)) for part in (magnitudes, angles)))
        is_off = worst > _MOST_DEVIATIONS_AT_PMUS or quietly(np.nanmedian, angles) > _MOST_DEVIATIONS_ELSEWHERE
        return AT_ODDS if is_off else None

    def correction(self, time_ns: int, error_modes: Array) -> Correction:
        """Weigh the snapshot against the estimate.

        Each state is weighed alone, since a snapshot's errors are shared by neighbours and do not average out.

        Args:
            error_modes: The main patterns (any, states) of the model's errors. They carry the correction on to the
                states that are not given: from magnitudes to magnitudes and from angles to angles, since across the
                two that did as much harm as good.
        """
        of_snapshot = self._snapshot_variance
        of_model = self.std**2
        is_angle = np.arange(len(of_model)) >= len(of_model) // 2
        # The angles' common turn and the model's variances depend on each other, so both are worked out twice.
        for _ in range(2):
            residuals = self._residuals(1 / (of_model + of_snapshot)[is_angle])
            of_model = _widened(self.std**2, of_snapshot, residuals)
        is_given = ~np.isnan(residuals)
        # K = P / (P + R),  Δx = K r,  P⁺ = K R
        gain = of_model / (of_model + of_snapshot)
        change = np.where(is_given, gain * residuals, 0)
        # A snapshot has no reference, so its angles are no surer than the surest of the model's that it gives.
        of_reference = is_angle * np.min(self.std[is_given & is_angle] ** 2, initial=1)
        variance = np.where(is_given, gain * of_snapshot + of_reference, self.std**2)
        for kind in (~is_angle, is_angle):
            known = is_given & kind
            unknown = ~is_given & kind
            if len(error_modes) and known.any() and unknown.any():
                # One more mode is the snapshot's unknown reference.
                modes = np.vstack([error_modes * self.std, 0.1 * (is_angle & is_given)])
                change[unknown], variance[unknown] = self._conditional(modes, residuals, of_model, known, unknown)

        magnitudes, angles = (quietly(np.nanmean, part) for part in np.split(np.abs(residuals), 2))
        surprise = float(np.sqrt(np.nanmean(residuals**2 / (self.std**2 + of_snapshot)))) if is_given.any() else 0.0
        disagreement = Errors(100 * float(magnitudes), float(angles))
        return Correction(time_ns, residuals, change, variance, self.std**2, disagreement, surprise)

    @cached_property
    def _snapshot_variance(self) -> Array:
        return snapshot_errors(self.settings, self.states) ** 2

    def _residuals(self, weights: Array) -> Array:
        return misses(self.snapshot[None], self.states[None], weights)[0]

    def _conditional(
        self, modes: Array, residuals: Array, of_model: Array, known: Array, unknown: Array
    ) -> tuple[Array, Array]:
        """Return the mean and the variance of the unknown states' errors, given the residuals of the known ones."""
        before = self.std[unknown] ** 2
        beyond_modes = np.maximum(of_model - np.sum(modes[:-1] ** 2, axis=0), 0)
        independent = beyond_modes + _SHRINKAGE * of_model + self._snapshot_variance
        gain = spreading(modes[:, unknown], modes[:, known], independent[known])
        explained = np.sum(modes[:, unknown] * (modes[:, known] @ gain), axis=0) / before
        variance = (1 - explained) * before + explained * self._snapshot_variance[unknown]
        return residuals[known] @ gain, np.minimum(variance, before)


def _widened(of_model: Array, of_snapshot: Array, residuals: Array) -> Array:
    """Return the model's variances, raised where the residuals show them too small: all together, then one by one."""
    parts = []
    by_kind = (np.split(each, 2) for each in (of_model, of_snapshot, residuals**2))
    for variance, noise, squares in zip(*by_kind, strict=True):
        if np.count_nonzero(~np.isnan(squares)) >= _FEWEST_TO_POOL:
            variance = variance * max(float(np.nanmedian((squares / _MEDIAN_CHI_SQUARE - noise) / variance)), 1)
        parts.append(variance + np.fmax(squares - _OUTLIER_DEVIATIONS**2 * (variance + noise), 0))
    return np.concatenate(parts)
