"""Trials on measurements: against snapshots, or by predicting each PMU from the others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dense_ml.arrays import Array, quietly, robust_spread
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.field.archive import Archive
from dense_ml.field.readings import Readings
from dense_ml.pmu.placement import Placement, bus_of
from dense_ml.records.snapshots import misses, snapshot_errors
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

    def best_trial(self, archive: Archive, models: Sequence[PmuEstimator], past: Archive | None = None) -> Trial | None:
        """Return a trial against snapshots if there are enough, or else against PMUs. None if neither can be had.

        Args:
            past: The training time, whose mean is the constant that the models are set beside.
        """
        return self.against_snapshots(archive, models[0], past=past) or self.against_pmus(archive, models, past)

    def against_snapshots(
        self, archive: Archive, model: PmuEstimator, fewest: int = FEWEST_SCORED_PAIRS, past: Archive | None = None
    ) -> Trial | None:
        """Compare estimates with the snapshots, whose own errors then count too. `model` gives the topology."""
        if len(archive.paired) < fewest:
            return None
        placement = model.placement
        truth = _snapshot_states(archive, placement)
        buses = np.logical_or(*np.split(~np.isnan(truth).all(axis=0), 2)).sum()
        past_mean = None
        if past and len(past.paired):
            past_mean = np.broadcast_to(_mean_state(_snapshot_states(past, placement)), truth.shape)
        return Trial(
            description=f"{len(truth):,} frames against snapshots of {buses:,} buses",
            against="snapshots",
            placement=placement,
            polar=archive.paired.select(placement.channels),
            truth=truth,
            own_error=snapshot_errors(self.snapshots, model.test.ordinary.state_mean),
            past_mean=past_mean,
        )

    def against_pmus(
        self, archive: Archive, models: Sequence[PmuEstimator], past: Archive | None = None
    ) -> Trial | None:
        """Hide one PMU in each frame, and compare the estimate at its bus with its voltage as it was read.

        A voltage in which any of the models found a fault is no truth to compare with.
        """
        judge = models[0]
        placement = judge.placement
        pmus = len(placement.pmus)
        polar = archive.frames.select(placement.channels)
        voltages = _pmu_states(polar, judge)
        faults = [fault for model in models if model.calibration for fault in model.calibration.faults]
        positions = np.array([placement.buses.index(bus) for bus in placement.pmus])
        is_read = ~np.isnan(voltages[:, positions])
        sound = ~np.isin(placement.phasors[:pmus], [name for fault in faults for name in fault.phasors])
        sound &= is_read.any(axis=0)
        if not sound.any() or not np.any(is_read.sum(axis=1) > 1):
            return None

        count = min(len(polar) * sound.sum(), _MOST_ROWS, max(_HIDDEN_VALUES // polar.shape[1], 5 * pmus))
        rows = np.arange(count) * len(polar) // count
        hidden_pmu = np.resize(np.flatnonzero(sound), count)
        owners = np.array([placement.pmus.index(bus_of(name)) for name in placement.channels])
        is_hidden = np.tile(np.arange(len(placement.buses)), 2) == positions[hidden_pmu, None]
        past_mean = None
        if past and len(past.frames):
            usual = _mean_state(_pmu_states(past.frames.select(placement.channels), judge))
            past_mean = _turned_to(usual, np.where(is_hidden, np.nan, voltages[rows]))
        trial = Trial(
            description=f"{count:,} frames, each with one PMU predicted from the others",
            against="PMUs",
            placement=placement,
            polar=np.where(owners == hidden_pmu[:, None], np.nan, polar[rows]),
            truth=np.where(is_hidden, voltages[rows], np.nan),
            own_error=self.instruments_pct / 100,
            past_mean=past_mean,
        )
        # A lasting miss counts. A reading that is bad only now and then does not.
        missed = trial.misses(judge.run(trial.polar).states)
        stray = np.abs(missed - quietly(np.nanmedian, missed, axis=0)) > _BAD_READING_DEVIATIONS * robust_spread(missed)
        return replace(trial, truth=np.where(stray.any(axis=1, keepdims=True), np.nan, trial.truth))


def _snapshot_states(archive: Archive, placement: Placement) -> Array:
    states = placement.states_among(archive.buses)
    return np.where(states < 0, np.nan, archive.snapshots.states[:, states])


def _pmu_states(polar: Array, model: PmuEstimator) -> Array:
    """Return states (frames, 2 * buses) that hold the PMUs' voltages as they were read, and NaN elsewhere."""
    placement = model.placement
    voltages = np.full((len(polar), len(placement.buses)), np.nan, dtype=complex)
    positions = [placement.buses.index(bus) for bus in placement.pmus]
    voltages[:, positions] = Readings.of(polar, model.test).phasors[:, : len(positions)]
    return np.hstack([np.abs(voltages), np.angle(voltages)])


def _mean_state(states: Array) -> Array:
    """Return the mean of states that each have an angle reference of their own."""
    fullest = states[np.isfinite(states).sum(axis=1).argmax()]
    return fullest + quietly(np.nanmean, misses(states, fullest), axis=0)


def _turned_to(state: Array, seen: Array) -> Array:
    """Return one state for each row of `seen`, turned so that its angles agree with those on average."""
    apart = np.hsplit(seen - state, 2)[1]
    turn_rad = np.angle(np.nansum(np.exp(1j * apart), axis=1))
    return state + np.outer(turn_rad, np.repeat([0, 1], apart.shape[1]))


def unchecked(archive: Archive, model: PmuEstimator) -> Trial:
    """For what a model makes of the frames, where nothing can check its estimates."""
    placement, polar = model.placement, archive.frames.select(model.placement.channels)
    truth = np.full((len(polar), 2 * len(placement.buses)), np.nan)
    return Trial(f"{len(polar):,} frames, with nothing to check them against", "PMUs", placement, polar, truth)
