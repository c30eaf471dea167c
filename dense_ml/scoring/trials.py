"""Frames with something to check their estimates against, and an estimator's score on them."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dense_ml.arrays import Array, quietly, random_stream, rectangular, wrap
from dense_ml.bad_data.injection import inject_gross_errors, lose_pmus
from dense_ml.estimation.estimates import EXTREME, UNRELIABLE, Estimates
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.estimation.evaluation import BAD_SHARE, SPOILT_VALUES, lost_pmu_count
from dense_ml.models.metrics import Errors
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import Placement
from dense_ml.records.snapshots import misses

Truth = Literal["snapshots", "PMUs", "simulation"]

_MAE_OF_A_DEVIATION = np.sqrt(2 / np.pi)
# A miss under this, in per unit or radians, misleads nobody, however sure the estimate was.
_HARMLESS = 1e-3


@dataclass(frozen=True, eq=False)
class Score:
    """Arrays are by state, in per cent and radians, and NaN where nothing was measured. A baseline has errors only."""

    by_state: Array
    promised: Array | None = None  # the same as the estimator's own bands foretell it
    coverage: tuple[float, float] | None = None
    bands: Array | None = None  # half the width of its 95 % bands
    deviations: Array | None = None  # its mean miss, in its own standard deviations
    alarms: float | None = None  # the share of frames that it corrects or distrusts, other than for a missing value
    distrusted: float | None = None  # the share that it calls extreme or unreliable

    @property
    def errors(self) -> Errors:
        return mean_errors(self.by_state)


def mean_errors(by_state: Array) -> Errors:
    return Errors(*(float(quietly(np.nanmean, part)) for part in np.split(by_state, 2)))


@dataclass(frozen=True, eq=False)
class Trial:
    """Every estimator gets the same raw frames, and is compared with the same truth."""

    description: str
    against: Truth
    placement: Placement
    polar: Array
    truth: Array  # states, with NaN where there is none. A snapshot's angles are turned to agree at the PMUs' buses.
    own_error: Array | float = 0.0  # the standard deviation of the truth's error, by state
    # What the mean of earlier measurements predicts for each frame, if there are any. No model has a part in it.
    past_mean: Array | None = None

    def estimates(self, estimator: PmuEstimator) -> Estimates:
        """One of another topology answers as it would when served: stale."""
        return estimator.run_for(Frames.evenly_spaced(self.placement.channels, self.polar), self.placement.switching)

    def score(self, estimator: PmuEstimator) -> Score:
        estimates, shared = self.estimates(estimator), self.placement.states_among(estimator.placement.buses)
        states, std = (np.where(shared < 0, np.nan, each[:, shared]) for each in (estimates.states, estimates.std))
        if np.isnan(estimates.states[estimates.status != UNRELIABLE]).any():
            # The means would pass over those, and seem sound.
            states[:] = np.nan
        missed = np.abs(self.misses(states))
        std = np.where(np.isnan(missed), np.nan, std)
        doubt = np.hypot(std, self.own_error)
        within = np.where(np.isnan(missed), np.nan, missed <= 1.96 * doubt)
        magnitudes, angles = (float(quietly(np.nanmean, part)) for part in np.hsplit(within, 2))
        polar = Frames.evenly_spaced(self.placement.channels, self.polar).select(estimator.placement.channels)
        absent = np.isnan(estimator.readings(polar)).reshape(len(polar), -1, 2).any(axis=2).repeat(2, axis=1)
        distrusted = np.isin(estimates.status, (EXTREME, UNRELIABLE))
        return Score(
            by_state=self._mean(missed),
            promised=self._mean(_MAE_OF_A_DEVIATION * doubt),
            coverage=(magnitudes, angles),
            bands=self._mean(1.96 * std),
            deviations=quietly(np.nanmean, missed / np.hypot(doubt, _HARMLESS), axis=0),
            alarms=float(np.mean(distrusted | (estimates.flagged & ~absent).any(axis=1))),
            distrusted=float(distrusted.mean()),
        )

    def spoilt(self) -> dict[str, "Trial"]:
        """With bad data, and with PMUs lost. Few frames are spoilt many times over, to even out chance."""
        count = int(np.clip(SPOILT_VALUES // self.polar.shape[1], 50, 2000))
        rows = np.resize(random_stream(0, "spoilt rows").permutation(len(self.polar)), count)
        # A hidden PMU is one more.
        lost = min(lost_pmu_count(self.placement), max(len(self.placement.pmus) - 1 - (self.against == "PMUs"), 0))
        spoilt = {
            "bad_data": inject_gross_errors(self.polar[rows], BAD_SHARE, random_stream(0, "bad values")),
            "pmu_loss": lose_pmus(self.polar[rows], self.placement, lost, random_stream(0, "lost PMUs")),
        }
        return {
            name: replace(self, polar=polar, truth=self.truth[rows], past_mean=None) for name, polar in spoilt.items()
        }

    def constant(self, estimator: PmuEstimator) -> Score:
        """Score the past measurements' mean. Without them, score the estimator's usual state, turned to each frame."""
        if self.past_mean is not None:
            return self.score_of(self.past_mean)
        return self._turned(estimator.usual_states, estimator.screen(self.polar).reference_rad)

    def linear(self, estimator: PmuEstimator) -> Score:
        """The estimator without its network."""
        screened = estimator.screen(self.polar)
        return self._turned(estimator.test.ordinary.predict(rectangular(screened.phasors)), screened.reference_rad)

    def score_of(self, states: Array) -> Score:
        return Score(self._mean(np.abs(self.misses(states))))

    def misses(self, states: Array) -> Array:
        if self.against == "snapshots":
            return misses(self.truth, states, self.placement.reference_weights)
        return wrap(self.truth - states)

    def _turned(self, states: Array, reference_rad: Array) -> Score:
        return self.score_of(states + np.outer(reference_rad, np.repeat([0, 1], len(self.placement.buses))))

    def _mean(self, values: Array) -> Array:
        magnitudes, angles = np.hsplit(values, 2)
        return quietly(np.nanmean, np.hstack([100 * magnitudes / np.hsplit(self.truth, 2)[0], angles]), axis=0)
