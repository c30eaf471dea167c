"""From a history, and an archive if there is one, to a version's drift model."""

from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter

import numpy as np

from dense_ml.anchoring.instruments import Instruments
from dense_ml.arrays import Array, quietly
from dense_ml.drift_learning.error_sizes import learn_snapshot_errors, variance_factors
from dense_ml.drift_learning.from_save_cases import equipment_drift
from dense_ml.drift_learning.from_states import from_pairs, from_past_states
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.field.archive import Archive
from dense_ml.field.time_split import TEST, TRAIN
from dense_ml.models.drift.from_history import FEWEST_CHANGES, shrunk_drift, with_network
from dense_ml.models.drift.model import DriftModel, StateDrift
from dense_ml.models.drift.settings import DriftSettings
from dense_ml.records.history import History
from dense_ml.scoring.anchored.following import Followed, follow
from dense_ml.scoring.anchored.scores import AnchoredScore
from dense_ml.scoring.anchored.simulation import Simulator
from dense_ml.scoring.anchored.windows import FEWEST_WINDOWS, Windows, measured_windows, window_count

_STATES_SHARES = (0.0, 0.05, 0.4, 0.85)
_UNCHOSEN_STATES_SHARE = 0.1
# If an archive has no validation time, its training time is cut into blocks, and every fourth is chosen by.
_BLOCKS = 12
# Under this, no whole week is held out, so the PMU-only bands are sized in the weeks that were trained on.
_SHORT_HISTORY_HOURS = 8 * 168


@dataclass(frozen=True, eq=False)
class _Data:
    """What may be learned from."""

    rows: Array  # of the history
    pairs: Windows | None


@dataclass(frozen=True, eq=False)
class _Tried:
    drift: DriftModel
    followed: Followed
    log_error: float  # the mean, over magnitudes, angles, MW and Mvar


_log_error = attrgetter("log_error")


@dataclass(frozen=True, eq=False)
class DriftLearner:
    """It never sees the history's test rows, or anything of the archive's test time.

    Attributes:
        model: The PMU-only model, with its ensemble and its flows' errors.
        archive: The one that it was calibrated on.
        thoroughness: It multiplies the number of simulated windows that are chosen by.
    """

    model: PmuEstimator
    history: History
    settings: DriftSettings
    archive: Archive | None = None
    seed: int = 0
    thoroughness: int = 1

    def learn(self) -> DriftModel:
        """Return the drift model to be served. What was chosen on the validation time is fitted to that time too."""
        drift = self.choose()
        if not drift.is_learned:
            return drift
        everything = _Data(np.union1d(self._rows("train"), self._rows("validation")), self._pairs)
        if drift.injections and not drift.injections.network:
            drift = replace(drift, injections=shrunk_drift(self.history, everything.rows, self.settings))
        return replace(drift, states=self._state_drift(everything)) if drift.states else drift

    def choose(self) -> DriftModel:
        """Return the form of drift model that is best on the `validation` windows, with its bands sized there."""
        if not self.settings.learn:
            return DriftModel(self.settings)
        training = self._training
        injections = shrunk_drift(self.history, training.rows, self.settings)
        is_short = bool(np.ptp(self.history.hours) < _SHORT_HISTORY_HOURS)
        equipment = equipment_drift(self.history, training.rows)
        drift = DriftModel(self.settings, injections, has_short_history=is_short, equipment=equipment)
        of_snapshots = learn_snapshot_errors(self.model, self._pairs) if self._pairs else None
        if of_snapshots:
            drift = replace(drift, snapshot_errors=of_snapshots.settings)
        candidates = self._with_states(drift, self._state_drift(training))
        if not candidates[-1].is_learned or (windows := self.validation) is None:
            return candidates[-1]

        tried = [self._try(each, windows) for each in candidates]
        best = min(tried, key=_log_error)
        if drift.injections:
            rows = training.rows, self._rows("validation")
            if learned := with_network(drift.injections, self.history, *rows, self.settings, self.seed):
                best = min(best, self._try(replace(best.drift, injections=learned), windows), key=_log_error)
        return replace(best.drift, variance_factors=variance_factors(best.followed, windows, of_snapshots))

    @cached_property
    def validation(self) -> Windows | None:
        """The held-out windows to choose by: measured ones if there are enough, or else simulated ones."""
        if pairs := self._pairs:
            return pairs[self._is_for_choosing].thinned()
        simulator = Simulator.of(self.model, self.history, self.settings.ages_minutes)
        count = self.thoroughness * window_count(simulator.ensemble.grid)
        return simulator.windows("validation", count, self._rows("validation"))

    def _with_states(self, drift: DriftModel, states: StateDrift | None) -> list[DriftModel]:
        """Return the drift with each weight of the past states that is worth a try. Only measurements can judge it."""
        if states is None:
            return [drift]
        shares = _STATES_SHARES if self._pairs else (_UNCHOSEN_STATES_SHARE,)
        chosen = shares if self.settings.states_share is None else (self.settings.states_share,)
        return [replace(drift, states=states, states_share=share) if share else drift for share in chosen]

    def _try(self, drift: DriftModel, windows: Windows) -> _Tried:
        """Judge by the error of the change alone, since the snapshot's own would only hide the differences."""
        followed = follow(replace(self.model, drift=drift), windows)
        score = AnchoredScore.of_baseline(followed.from_true_start(windows), windows)
        errors = quietly(np.nanmean, score.errors, axis=0)
        return _Tried(drift, followed, float(quietly(np.nanmean, np.log(errors + 1e-12))))

    def _state_drift(self, data: _Data) -> StateDrift | None:
        if data.pairs:
            return from_pairs(self.model, data.pairs, self.settings.clipped_share)
        return from_past_states(Instruments.of(self.model).known, self.history, data.rows, self.settings.clipped_share)

    @cached_property
    def _pairs(self) -> Windows | None:
        """The archive's windows outside its test time, if they are enough to learn from and to choose by."""
        if self.archive is None:
            return None
        split = self.archive.split
        pairs = measured_windows(self.archive.when(lambda times_ns: split.of(times_ns) != TEST), self.model)
        return pairs if len(pairs) >= 3 * max(FEWEST_CHANGES, FEWEST_WINDOWS) else None

    @cached_property
    def _is_for_choosing(self) -> Array:
        pairs = self._pairs
        assert self.archive and pairs
        is_validation = self.archive.split.of(pairs.start_ns) != TRAIN
        if min(is_validation.sum(), (~is_validation).sum()) >= 2 * FEWEST_CHANGES:
            return is_validation
        return np.arange(len(pairs)) * _BLOCKS // len(pairs) % 4 == 1

    @cached_property
    def _training(self) -> _Data:
        rows = self._rows("train")
        if not (pairs := self._pairs):
            return _Data(rows, None)
        choosing = pairs[self._is_for_choosing]
        if (times_ns := self._comparable_times) is not None:
            window = np.searchsorted(choosing.start_ns, times_ns[rows], "right") - 1
            rows = rows[(window < 0) | (times_ns[rows] > (choosing.start_ns + choosing.age_ns)[window])]
        return _Data(rows, pairs[~self._is_for_choosing])

    def _rows(self, split: str) -> Array:
        """Return the history's rows in a split, but for those in the archive's test time."""
        rows = self.history.rows_of(split)
        if self.archive is None or (times_ns := self._comparable_times) is None:
            return rows
        first_ns, last_ns = self.archive.frames.times_ns[[0, -1]]
        is_in_archive = (first_ns <= times_ns[rows]) & (times_ns[rows] <= last_ns)
        return rows[~is_in_archive | (self.archive.split.of(times_ns[rows]) != TEST)]

    @property
    def _comparable_times(self) -> Array | None:
        """The history's times, if they count from the same zero as the archive's."""
        assert self.archive
        return self.history.times_ns if self.history.from_zero == self.archive.frames.from_zero else None
