"""What learning the drift gains: over the assumed drift, a regression on changes, and the held snapshot."""

from dataclasses import replace

import numpy as np

from dense_ml.arrays import Array
from dense_ml.dataset.world import World
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.models.drift.model import ASSUMED_DRIFT
from dense_ml.pmu.placement import Placement
from dense_ml.scoring.anchored.trial import AnchoredTrial
from dense_ml.scoring.anchored.windows import Instant, Windows
from pipelines.common.served import completed, with_drift
from pipelines.reproduce.field import hours_in, worlds
from pipelines.reproduce.lab import DEFAULT, Data, Lab
from pipelines.reproduce.results import ANGLE, MAGNITUDE, Results

ASSUMED = "anchored, assumed drift"
LEARNED = "anchored"

_AGES_MINUTES = (5, 15, 60)
_METRICS = {
    "vm_error": MAGNITUDE,
    "va_error": ANGLE,
    "mw_error": "Mean error of a branch's MW",
    "mvar_error": "Mean error of a branch's Mvar",
    "mw_band": "Half the width of a 95 % band for MW",
}
# Primes, so that the hours go round the clock: of the test time, and of the regression's training time.
_EVERY_HOURS = (23, 7)
_QUICKLY_EVERY_HOURS = (211, 211)
_FRAMES_APART_HOURS = np.arange(3) / 30 / 3600


def with_learned_drift(lab: Lab, data: Data) -> PmuEstimator:
    """Return the default model as `dense train` would register it."""
    return with_drift(completed(lab.subjects(data)[DEFAULT].estimator(), data.project), data.project, None)


def learned_drift(lab: Lab) -> Results:
    results = Results("Snapshot's age (minutes)", in_paper=False)
    test_every, train_every = _QUICKLY_EVERY_HOURS if lab.quick else _EVERY_HOURS
    for data in lab.datasets("ieee118-operated"):
        model = with_learned_drift(lab, data)
        models = {ASSUMED: replace(model, drift=ASSUMED_DRIFT), LEARNED: model}
        for world in worlds(lab, data):
            for age in _AGES_MINUTES:
                test = _windows(world, model.placement, hours_in(world, "test")[::test_every], age)
                past = _past(world, model.placement, hours_in(world, "train")[::train_every], age)
                for name, score in AnchoredTrial(test, past).scores(models).items():
                    for figure, value in score.figures.items():
                        if figure in _METRICS:
                            results.add(age, name, _METRICS[figure], value)
    return results


def _windows(world: World, placement: Placement, hours: Array, age_minutes: float) -> Windows:
    """Return a window from each of these hours, but for any whose power flows fail."""
    offsets = np.r_[_FRAMES_APART_HOURS, age_minutes / 60 + _FRAMES_APART_HOURS]
    seen = [each for hour in hours if len((each := world.observe(hour + offsets)).frames) == len(offsets)]
    first, last = np.split(np.arange(len(offsets)), 2)

    def instant(rows: Array) -> Instant:
        polar = np.array([each.frames.polar[rows] for each in seen])
        states = np.array([each.states[rows[-1]] for each in seen])
        return Instant(polar, states, np.array([each.flows[rows[-1]] for each in seen]))

    return Windows(
        grid=world.grid,
        placement=placement,
        is_measured=False,
        start_ns=np.array([each.frames.times_ns[0] for each in seen]),
        age_ns=np.full(len(seen), round(age_minutes * 60e9)),
        snapshots=np.array([each.snapshots.states[0] for each in seen]),
        start=instant(first),
        end=instant(last),
    )


def _past(world: World, placement: Placement, hours: Array, age_minutes: float) -> Windows:
    """Return windows between pairs of snapshots, since a user has those to fit a regression to, and not the truth."""
    seen = world.observe(np.add.outer(hours, [0, age_minutes / 60]).ravel())
    windows = Windows.between(seen.frames, seen.snapshots, world.grid, placement)
    return windows[np.abs(windows.age_ns / 60e9 - age_minutes) < 1e-3]
