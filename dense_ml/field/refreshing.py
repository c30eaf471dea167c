"""Adding new measurements to the sample that a model has learned from.

A calibration has one gain for each channel, so a sample must show each instrument in one state. The earlier frames are
therefore changed to what the instruments would read of them now.
"""

import logging
from dataclasses import replace
from typing import Protocol

import numpy as np

from dense_ml.arrays import Array, quietly, rectangular
from dense_ml.bad_data.conditional import ConditionalTest
from dense_ml.field.archive import Archive
from dense_ml.field.calibration import polar_times
from dense_ml.field.checks import Checks
from dense_ml.field.instruments import MOSTLY
from dense_ml.field.merging import joint_split, merged
from dense_ml.field.readings import Readings
from dense_ml.field.snapshot_update import FEWEST_PAIRS
from dense_ml.field.wiring import find_wiring, persistent
from dense_ml.files.time_parts import NS_PER_HOUR
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import Placement
from dense_ml.records.snapshots import misses

log = logging.getLogger(__name__)


class Estimated(Protocol):
    @property
    def states(self) -> Array: ...


class CalibratedModel(Protocol):
    """As much of an estimator as refreshing needs."""

    @property
    def placement(self) -> Placement: ...

    @property
    def test(self) -> ConditionalTest: ...

    @property
    def gains(self) -> Array: ...

    def run(self, polar: Array) -> Estimated: ...


def added_to(
    earlier: Archive, new: Archive, model: CalibratedModel, *, transformers: frozenset[str], drift_margin: float
) -> Archive:
    """Return one sample of the earlier and the new time. If they do not fit together, say why and return the new one.

    Args:
        earlier: The sample that `model` was calibrated on.
        new: Its time must be split already.
        transformers: The branches whose ratio may have been changed.
        drift_margin: The share by which the model's error may grow before the grid is taken to have changed.
    """
    if earlier.frames.from_zero != new.frames.from_zero:
        return _alone(new, "only one of it and the stored sample has dates")
    if new.frames.from_zero and new.ends_ns[0] <= earlier.ends_ns[1]:
        # Each file counts from its own zero, so all that is known is which came first.
        earlier = _moved_in_time(earlier, new.ends_ns[0] - earlier.ends_ns[1] - 24 * NS_PER_HOUR)
    learning = replace(new, time_split=joint_split(earlier, new)).learning
    if len(learning.frames) < FEWEST_PAIRS:
        return _alone(new, "it lies in time that the stored sample holds out")

    changes = _changes_of_instruments(learning.frames, model, transformers)
    if _has_grid_changed(earlier, _read_with(learning, 1 / changes), model, drift_margin):
        return _alone(new, "the errors have grown for more than a faulty instrument, so the stored sample is outdated")
    log.info("%s is added to the stored sample of %s.", new.name, earlier.name)
    return merged(_read_with(earlier, changes), new)


def _alone(new: Archive, reason: str) -> Archive:
    log.warning("The new version learns from %s alone: %s.", new.name, reason)
    return new


def _changes_of_instruments(frames: Frames, model: CalibratedModel, transformers: frozenset[str]) -> Array:
    """Return by phasor the complex factor by which its readings have changed since the model was calibrated."""
    test = model.test
    checks = Checks(model.placement, test.ordinary, transformers)
    phasors = Readings.of(frames.select(model.placement.channels), test).phasors * model.gains
    gains = find_wiring(test, checks, phasors).gains

    # A calibrated model also rejects a drift that is too small for a wiring fault. The other phasors show its size.
    phasors = phasors * gains
    screened = test.screen(phasors, allow_events=False)
    has_drifted = (persistent(screened, phasors) > MOSTLY) & checks.vouched & ~checks.on_transformer
    predicted = screened.phasors * np.exp(1j * screened.reference_rad)[:, None]
    ratios = phasors[:, has_drifted] / predicted[:, has_drifted]
    changes = 1 / gains
    changes[has_drifted] *= quietly(np.nanmedian, rectangular(ratios), axis=0).view(np.complex128)
    return changes


def _has_grid_changed(earlier: Archive, new: Archive, model: CalibratedModel, margin: float) -> bool:
    """Say whether the model does worse on the new pairs, by the margin, than on any earlier stretch as long."""
    if min(len(earlier.paired), len(new.paired)) < FEWEST_PAIRS:
        return False
    errors_before = _errors(earlier, model)
    errors_now = quietly(np.nanmean, _errors(new, model), axis=0)
    count = int(np.clip(earlier.span_s / max(new.span_s, 1), 1, len(errors_before) // FEWEST_PAIRS))
    stretches = np.array([quietly(np.nanmean, part, axis=0) for part in np.array_split(errors_before, count)])
    # The two may have snapshots of different buses, so only the states that both give are compared.
    pairs = np.where(np.isnan(stretches + errors_now), np.nan, np.broadcast_arrays(errors_now, stretches))
    now, before = quietly(np.nanmean, pairs.reshape(2, count, 2, -1), axis=3)
    return bool(np.any(quietly(np.nanmin, now / before, axis=0) > 1 + margin))


def _errors(archive: Archive, model: CalibratedModel) -> Array:
    """Return the model's absolute errors (pairs, states) against the snapshots."""
    states = model.run(archive.paired.select(model.placement.channels)).states
    return np.abs(misses(archive.snapshots.states, states, model.placement.reference_weights))


def _read_with(archive: Archive, factors: Array) -> Archive:
    """Return the archive with each phasor's readings multiplied by its complex factor."""
    frames = replace(archive.frames, polar=polar_times(archive.frames.polar, factors))
    paired = replace(archive.paired, polar=polar_times(archive.paired.polar, factors))
    recorded = {topology: _read_with(part, factors) for topology, part in archive.recorded.items()}
    return replace(archive, frames=frames, paired=paired, recorded=recorded)


def _moved_in_time(archive: Archive, by_ns: int) -> Archive:
    return replace(
        archive,
        frames=replace(archive.frames, times_ns=archive.frames.times_ns + by_ns),
        paired=replace(archive.paired, times_ns=archive.paired.times_ns + by_ns),
        snapshots=replace(archive.snapshots, times_ns=archive.snapshots.times_ns + by_ns),
        time_split=replace(archive.split, edges_ns=archive.split.edges_ns + by_ns),
        carried_ns=archive.carried_ns + by_ns,
        recorded={topology: _moved_in_time(part, by_ns) for topology, part in archive.recorded.items()},
    )
