"""Scoring estimators on measurements: against snapshots, or else by predicting each PMU from the others."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array, from_polar, quietly, random_stream, robust_spread, wrap
from dense_ml.bad_data.injection import inject_gross_errors, lose_pmus
from dense_ml.estimation.estimates import Estimates
from dense_ml.estimation.estimator import Estimator
from dense_ml.estimation.evaluation import BAD_SHARE, lost_pmu_count
from dense_ml.field.archive import Archive
from dense_ml.models.metrics import Errors
from dense_ml.pmu.placement import bus_of
from dense_ml.records.snapshots import misses, snapshot_errors
from dense_ml.settings import SnapshotSettings

FEWEST_SCORED_PAIRS = 4
# Spoilt frames cost more with the square of their width, so wide grids use fewer of them.
_SPOILT_VALUES = 100_000
_HIDDEN_VALUES = 1_000_000
_MOST_ROWS = 6000
_MAE_OF_A_DEVIATION = np.sqrt(2 / np.pi)
_BAD_READING_DEVIATIONS = 8


@dataclass(frozen=True, eq=False)
class Score:
    """Arrays are by state, in per cent and radians, and NaN where nothing was measured."""

    by_state: Array
    promised: Array | None = None  # the same as the estimator's own bands foretell it
    coverage: tuple[float, float] | None = None

    @property
    def errors(self) -> Errors:
        return mean_errors(self.by_state)


def mean_errors(by_state: Array) -> Errors:
    return Errors(*(float(quietly(np.nanmean, part)) for part in np.split(by_state, 2)))


class FieldTest(ABC):
    """Frames, and what was measured at their times. `judge` settles what is usable, so that all are judged alike."""

    description: str
    polar: Array

    def __init__(self, judge: Estimator) -> None:
        self.placement = judge.placement

    @staticmethod
    def of(
        archive: Archive, judge: Estimator, settings: SnapshotSettings, like: "FieldTest | None" = None
    ) -> "FieldTest | None":
        """The best that the archive allows, or one of the kind of `like`. None if nothing can check an estimate."""
        if len(archive.paired) >= FEWEST_SCORED_PAIRS and not isinstance(like, AgainstPmus):
            return AgainstSnapshots(archive, judge, settings)
        if isinstance(like, AgainstSnapshots):
            return None
        voltages = from_polar(archive.frames.select(judge.placement.channels))[:, : len(judge.placement.pmus)]
        return AgainstPmus(archive, judge) if np.any((np.abs(voltages) > 0).sum(axis=1) > 1) else None

    @abstractmethod
    def misses(self, states: Array, rows: Array, estimator: Estimator) -> Array:
        """What was measured less these states, with magnitudes as shares."""

    @abstractmethod
    def own_error(self, estimator: Estimator) -> Array:
        """The standard deviation of the error in what was measured, by state."""

    def score(self, estimator: Estimator) -> Score:
        return self._score(estimator, estimator.run(self.polar), np.arange(len(self.polar)))

    def spoilt_errors(self, estimator: Estimator) -> dict[str, Errors]:
        """Few frames are spoilt many times over, so that chance plays little part."""
        count = int(np.clip(_SPOILT_VALUES // self.polar.shape[1], 50, 2000))
        rows = np.resize(random_stream(0, "spoilt rows").permutation(len(self.polar)), count)
        lost = min(lost_pmu_count(self.placement), max(len(self.placement.pmus) - 2, 0))
        spoilt = {
            "bad_data": inject_gross_errors(self.polar[rows], BAD_SHARE, random_stream(0, "bad values")),
            "pmu_loss": lose_pmus(self.polar[rows], self.placement, lost, random_stream(0, "lost PMUs")),
        }
        return {name: self._score(estimator, estimator.run(polar), rows).errors for name, polar in spoilt.items()}

    def constant(self, estimator: Estimator) -> Score:
        """The estimator's usual states, turned by each frame's common angle."""
        turns = np.outer(estimator.screen(self.polar).reference_rad, np.repeat([0, 1], len(self.placement.buses)))
        return self.score_of(estimator.usual_states + turns, estimator)

    def score_of(self, states: Array, estimator: Estimator) -> Score:
        return Score(self._mean(np.abs(self.misses(states, np.arange(len(states)), estimator))))

    def _score(self, estimator: Estimator, estimates: Estimates, rows: Array) -> Score:
        missed = np.abs(self.misses(estimates.states, rows, estimator))
        bands = np.where(np.isnan(missed), np.nan, np.hypot(estimates.std, self.own_error(estimator)))
        within = np.where(np.isnan(missed), np.nan, missed <= 1.96 * bands)
        magnitudes, angles = (float(quietly(np.nanmean, part)) for part in np.hsplit(within, 2))
        return Score(self._mean(missed), self._mean(_MAE_OF_A_DEVIATION * bands), (magnitudes, angles))

    def _mean(self, missed: Array) -> Array:
        return quietly(np.nanmean, missed, axis=0) * np.repeat([100, 1], len(self.placement.buses))


class AgainstSnapshots(FieldTest):
    """Errors include the snapshots' own. Angles are compared after turning them to agree at the PMUs' buses."""

    def __init__(self, archive: Archive, judge: Estimator, settings: SnapshotSettings) -> None:
        super().__init__(judge)
        self.polar, self.snapshots = archive.paired.select(judge.placement.channels), archive.snapshots
        self._own_error = snapshot_errors(settings, judge.test.ordinary.state_mean)
        magnitudes, angles = np.split(~np.isnan(self.snapshots.states).all(axis=0), 2)
        self.sees_most_states = np.mean(magnitudes & angles) > 0.5
        self.description = f"{len(self.polar):,} frames against snapshots of {np.sum(magnitudes | angles):,} buses"

    def misses(self, states: Array, rows: Array, estimator: Estimator) -> Array:
        given, count = self.snapshots.states[rows], len(self.placement.buses)
        missed = misses(given, states, self.placement.reference_weights)
        missed[:, :count] /= given[:, :count]
        return missed

    def own_error(self, estimator: Estimator) -> Array:
        return self._own_error


class AgainstPmus(FieldTest):
    """In each frame one PMU is hidden, and the estimate at its bus is compared with its voltage reading."""

    def __init__(self, archive: Archive, judge: Estimator) -> None:
        super().__init__(judge)
        placement, polar = self.placement, archive.frames.select(judge.placement.channels)
        pmus = len(placement.pmus)
        count = min(len(polar) * pmus, _MOST_ROWS, max(_HIDDEN_VALUES // polar.shape[1], 5 * pmus))
        polar, self._hidden = polar[np.arange(count) * len(polar) // count], np.arange(count) % pmus
        self._readings = from_polar(np.where(judge.test.find_missing(polar), np.nan, polar))[
            np.arange(count), self._hidden
        ]
        owners = np.array([placement.pmus.index(bus_of(name)) for name in placement.channels])
        self.polar = np.where(owners == self._hidden[:, None], np.nan, polar)
        self._positions = np.array([placement.buses.index(bus) for bus in placement.pmus])
        # A lasting miss counts. A reading that is bad only now and then is no truth to compare with.
        missed = self.misses(judge.run(self.polar).states, np.arange(count), judge)
        stray = np.abs(missed - quietly(np.nanmedian, missed, axis=0)) > _BAD_READING_DEVIATIONS * robust_spread(missed)
        self._readings[stray.any(axis=1)] = np.nan
        self.description = f"{count:,} frames, each with one PMU predicted from the others"

    def misses(self, states: Array, rows: Array, estimator: Estimator) -> Array:
        hidden, count = self._hidden[rows], len(self.placement.buses)
        readings, at = self._readings[rows] * estimator.gains[hidden], (np.arange(len(rows)), self._positions[hidden])
        missed = np.full(states.shape, np.nan)
        missed[at] = 1 - states[at] / np.abs(readings)
        missed[:, count:][at] = wrap(np.angle(readings) - states[:, count:][at])
        return missed

    def own_error(self, estimator: Estimator) -> Array:
        errors = np.zeros((2, len(self.placement.buses)))
        variances = estimator.test.noise_per_square * np.ones(len(self.placement.phasors))
        errors[:, self._positions] = np.sqrt(variances[: len(self._positions)])
        return errors.ravel()
