"""Error against a snapshot's age, on worlds that differ from their case."""

from dataclasses import replace

import numpy as np

from dense_ml.arrays import Array
from dense_ml.dataset.world import World, hours_of
from dense_ml.engine.playback import playback_of
from dense_ml.estimation.estimates import Estimates
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.estimation.evaluation import coverage
from dense_ml.models.metrics import Errors
from pipelines.generate import ensemble_of
from pipelines.reproduce.field import hours_in, worlds
from pipelines.reproduce.lab import DEFAULT, Lab
from pipelines.reproduce.results import Results

AGES_MINUTES = np.array([0, 1, 5, 15, 30, 60, 90, 120])
# Longer than the oldest age, and not a divisor of a day.
_HOURS_APART = 11


def by_age(lab: Lab, *, trip: bool) -> Results:
    """With a `trip`, half of the largest plant is lost just after each snapshot."""
    results = Results("Snapshot's age (minutes)", in_paper=False)
    for data in lab.datasets("ieee118-field"):
        model = replace(lab.subjects(data)[DEFAULT].estimator(), ensemble=ensemble_of(data.project))
        for world in worlds(lab, data):
            _add_world(results, model, world, hours_in(world, "test")[:: _HOURS_APART * (10 if lab.quick else 1)], trip)
    return results


def _add_world(results: Results, model: PmuEstimator, world: World, starts: Array, trip: bool) -> None:
    hours = np.add.outer(starts, AGES_MINUTES / 60).ravel()
    seen = world.observe(hours, tripped=~np.isin(hours, starts) & trip)
    times_ns = seen.frames.times_ns
    snapshots = seen.snapshots[np.isin(hours_of(times_ns).round(6), starts.round(6))]
    latest = np.searchsorted(snapshots.times_ns, times_ns, "right") - 1
    ages = np.round((times_ns - snapshots.times_ns[latest]) / 60e9)

    alone = model.run(seen.frames.polar)
    anchored = Estimates.joined([answer.estimates for answer, _ in playback_of(model, snapshots).play(seen.frames)])
    held = turned_to_pmus(snapshots.states[latest], seen.frames.polar, model)
    for age in AGES_MINUTES[1:]:
        rows, true = ages == age, seen.states[ages == age]
        columns = {"held snapshot": held, "PMU-only": alone.states, "anchored": anchored.states}
        results.add_errors(age, {name: Errors.of(states[rows], true) for name, states in columns.items()})
        for column, share in zip(("magnitudes", "angles"), coverage(anchored[rows], true), strict=True):
            results.add(age, column, "Anchored, in their 95 % bands (%)", 100 * share)


def turned_to_pmus(states: Array, polar: Array, model: PmuEstimator) -> Array:
    """A held snapshot is given each frame's reference, as every other estimator is."""
    buses, pmus = model.placement.buses, model.placement.pmus
    differences = polar[:, 1 : 2 * len(pmus) : 2] - states[:, [len(buses) + buses.index(bus) for bus in pmus]]
    return states + np.outer(np.angle(np.exp(1j * differences).sum(axis=1)), np.repeat([0, 1], len(buses)))
