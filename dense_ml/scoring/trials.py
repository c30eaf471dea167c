"""Frames with something to check their estimates against, and an estimator's score on them."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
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
from dense_ml.scoring.chance import ByFrame

Truth = Literal["snapshots", "PMUs", "simulation"]
KINDS = ("vm", "va")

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
    by_frame: ByFrame = field(default_factory=dict)  # by the name of the figure, such as `vm_error`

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
        alarms = distrusted | (estimates.flagged & ~absent).any(axis=1)
        errors = self._in_units(missed)
        bands = self._in_units(1.96 * std)
        deviations = missed / np.hypot(doubt, _HARMLESS)
        by_frame = _frame_means(error=errors, covered=within, band=bands)
        by_frame |= _at_worst_bus(worst=errors, deviations=deviations)
        return Score(
            by_state=_state_means(errors),
            promised=_state_means(self._in_units(_MAE_OF_A_DEVIATION * doubt)),
            coverage=(magnitudes, angles),
            bands=_state_means(bands),
            deviations=_state_means(deviations),
            alarms=float(alarms.mean()),
            distrusted=float(distrusted.mean()),
            by_frame=by_frame | {"alarms": 1.0 * alarms},
        )

    def on_buses_of(self, estimators: Iterable[PmuEstimator]) -> "Trial":
        """Return the trial with a truth only at the buses that all of these have."""
        is_shared = np.all([self.placement.states_among(each.placement.buses) >= 0 for each in estimators], axis=0)
        return replace(self, truth=np.where(is_shared, self.truth, np.nan))

    def spoilt(self) -> tuple[Array, dict[str, "Trial"]]:
        """Return some of its rows, and their trials with bad data, with those values left out, and with PMUs lost.

        Few frames are spoilt many times over, to even out chance.
        """
        count = int(np.clip(SPOILT_VALUES // self.polar.shape[1], 50, 2000))
        rows = np.resize(random_stream(0, "spoilt rows").permutation(len(self.polar)), count)
        sound = self.polar[rows]
        bad = inject_gross_errors(sound, BAD_SHARE, random_stream(0, "bad values"))
        # A hidden PMU is one more.
        lost = min(lost_pmu_count(self.placement), max(len(self.placement.pmus) - 1 - (self.against == "PMUs"), 0))
        spoilt = {
            "bad_data": bad,
            "left_out": np.where(bad == sound, sound, np.nan),
            "pmu_loss": lose_pmus(sound, self.placement, lost, random_stream(0, "lost PMUs")),
        }
        truth = self.truth[rows]
        return rows, {name: replace(self, polar=polar, truth=truth, past_mean=None) for name, polar in spoilt.items()}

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
        errors = self._in_units(np.abs(self.misses(states)))
        return Score(_state_means(errors), by_frame=_frame_means(error=errors))

    def misses(self, states: Array) -> Array:
        if self.against == "snapshots":
            return misses(self.truth, states, self.placement.reference_weights)
        return wrap(self.truth - states)

    def _turned(self, states: Array, reference_rad: Array) -> Score:
        return self.score_of(states + np.outer(reference_rad, np.repeat([0, 1], len(self.placement.buses))))

    def _in_units(self, values: Array) -> Array:
        """Return values (frames, states) with the magnitudes' in per cent of the truth."""
        magnitudes, angles = np.hsplit(values, 2)
        return np.hstack([100 * magnitudes / np.hsplit(self.truth, 2)[0], angles])


def _state_means(values: Array) -> Array:
    return quietly(np.nanmean, values, axis=0)


def _frame_means(**tables: Array) -> ByFrame:
    """Return each frame's mean over its magnitudes and over its angles, for each table (frames, states)."""
    return {
        f"{kind}_{name}": quietly(np.nanmean, part, axis=1)
        for name, table in tables.items()
        for kind, part in zip(KINDS, np.hsplit(table, 2), strict=True)
    }


def _at_worst_bus(**tables: Array) -> ByFrame:
    """Return each table's column of magnitudes, and of angles, that has the largest mean."""
    return {
        f"{kind}_{name}": part[:, np.nan_to_num(_state_means(part)).argmax()].copy()
        for name, table in tables.items()
        for kind, part in zip(KINDS, np.hsplit(table, 2), strict=True)
    }
