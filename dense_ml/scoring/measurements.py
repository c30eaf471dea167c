"""Trials on measurements: against snapshots, or by predicting each PMU from the others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dense_ml.arrays import quietly, robust_spread
from dense_ml.estimation.estimator import Estimator
from dense_ml.field.archive import Archive
from dense_ml.field.readings import Readings
from dense_ml.pmu.placement import bus_of
from dense_ml.records.snapshots import snapshot_errors
from dense_ml.scoring.trials import Trial
from dense_ml.settings import SnapshotSettings, UncertaintySettings

FEWEST_SCORED_PAIRS = 4
_HIDDEN_VALUES = 1_000_000
_MOST_ROWS = 6000
_BAD_READING_DEVIATIONS = 8


@dataclass(frozen=True)
class Measurements:
    """How far measurements may be trusted. It is the config's word, and no model's."""

    snapshots: SnapshotSettings = SnapshotSettings()  # noqa: RUF009 - it is immutable
    instruments_pct: float = UncertaintySettings().instruments_pct

    def best_trial(self, archive: Archive, models: Sequence[Estimator]) -> Trial | None:
        """None if nothing can check an estimate."""
        return self.against_snapshots(archive, models[0]) or self.against_pmus(archive, models)

    def against_snapshots(self, archive: Archive, model: Estimator, fewest: int = FEWEST_SCORED_PAIRS) -> Trial | None:
        """Errors include the snapshots' own. `model` gives the topology."""
        if len(archive.paired) < fewest:
            return None
        placement, states = model.placement, model.placement.states_among(archive.buses)
        truth = np.where(states < 0, np.nan, archive.snapshots.states[:, states])
        buses = np.logical_or(*np.split(~np.isnan(truth).all(axis=0), 2)).sum()
        description = f"{len(truth):,} frames against snapshots of {buses:,} buses"
        own_error = snapshot_errors(self.snapshots, model.test.ordinary.state_mean)
        return Trial(description, "snapshots", placement, archive.paired.select(placement.channels), truth, own_error)

    def against_pmus(self, archive: Archive, models: Sequence[Estimator]) -> Trial | None:
        """In each frame one PMU is hidden, and the estimate at its bus is compared with its voltage as it was read.

        A voltage in which any of the models found a fault is no truth to compare with.
        """
        judge, polar = models[0], archive.frames.select(models[0].placement.channels)
        placement, pmus = judge.placement, len(judge.placement.pmus)
        voltages = Readings.of(polar, judge.test).phasors[:, :pmus]
        faults = [fault for model in models if model.calibration for fault in model.calibration.faults]
        sound = ~np.isin(placement.phasors[:pmus], [name for fault in faults for name in fault.phasors])
        sound &= ~np.isnan(voltages).all(axis=0)
        if not sound.any() or not np.any((np.abs(voltages) > 0).sum(axis=1) > 1):
            return None
        count = min(len(polar) * sound.sum(), _MOST_ROWS, max(_HIDDEN_VALUES // polar.shape[1], 5 * pmus))
        rows, hidden = np.arange(count) * len(polar) // count, np.resize(np.flatnonzero(sound), count)
        owners = np.array([placement.pmus.index(bus_of(name)) for name in placement.channels])
        truth, readings = np.full((count, 2, len(placement.buses)), np.nan), voltages[rows, hidden]
        positions = np.array([placement.buses.index(bus) for bus in placement.pmus])
        truth[np.arange(count), :, positions[hidden]] = np.c_[np.abs(readings), np.angle(readings)]
        description = f"{count:,} frames, each with one PMU predicted from the others"
        polar = np.where(owners == hidden[:, None], np.nan, polar[rows])
        trial = Trial(description, "PMUs", placement, polar, truth.reshape(count, -1), self.instruments_pct / 100)
        # A lasting miss counts. A reading that is bad only now and then does not.
        missed = trial.misses(judge.run(polar).states)
        stray = np.abs(missed - quietly(np.nanmedian, missed, axis=0)) > _BAD_READING_DEVIATIONS * robust_spread(missed)
        return replace(trial, truth=np.where(stray.any(axis=1, keepdims=True), np.nan, trial.truth))


def unchecked(archive: Archive, model: Estimator) -> Trial:
    """For what a model makes of the frames, where nothing can check its estimates."""
    placement, polar = model.placement, archive.frames.select(model.placement.channels)
    truth = np.full((len(polar), 2 * len(placement.buses)), np.nan)
    return Trial(f"{len(polar):,} frames, with nothing to check them against", "PMUs", placement, polar, truth)
