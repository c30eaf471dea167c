"""Frames unlike any that a model was trained on."""

from dataclasses import replace

import numpy as np
import pytest

from dense_ml.arrays import wrap
from dense_ml.estimation.evaluation import coverage
from dense_ml.grid.powerflow import Injections
from dense_ml.grid.topology import BASE
from pipelines.demo.world import world_of

HOURS = np.arange(3.0, 8700, 97)


@pytest.fixture(scope="module")
def model(rough_template):
    return rough_template.registry.load(rough_template.registry.version(BASE, 1))


@pytest.fixture(scope="module")
def heavy(rough_template):
    """At nearly twice the history's load."""
    world = world_of(rough_template)
    injections = Injections(*(1.9 * values for values in vars(world.history.injections).values()))
    return replace(world, history=replace(world.history, injections=injections)).observe(HOURS)


def without(seen, *starts):
    return np.where([name.startswith(starts) for name in seen.frames.channels], np.nan, seen.frames.polar)


def pmus(*buses):
    return [f"{kind}_{bus}_" for bus in buses for kind in "VI"]


def test_frames_outside_it_are_extreme_and_their_bands_hold(model, heavy, rough_template):
    estimates = model.run(heavy.frames.polar)
    assert np.mean(estimates.status == "extreme") > 0.9 and min(coverage(estimates, heavy.states)) > 0.85
    assert np.mean(model.run(world_of(rough_template).observe(HOURS).frames.polar).status == "ok") > 0.95


@pytest.mark.parametrize("lost", [["I"], pmus(30, 38), pmus(8, 30, 38, 65), pmus(8, 26, 30, 38, 65, 68)])
def test_taking_channels_away_makes_it_neither_surer_nor_far_off(model, heavy, lost):
    full, fewer = model.run(heavy.frames.polar), model.run(without(heavy, *lost))
    assert np.mean((fewer.std / full.std).mean(axis=1) > 0.95) > 0.9
    assert (
        min(coverage(fewer, heavy.states)) > 0.85
        and np.nanmax(np.abs(wrap(fewer.states - heavy.states)) / fewer.std) < 10
    )


def test_at_a_pmus_bus_the_estimate_stays_by_a_reading_that_is_not_flagged(model, heavy):
    def furthest(model):
        estimates, rows = model.run(heavy.frames.polar), [bus - 1 for bus in model.placement.pmus]
        apart = np.abs(estimates.states[:, rows] - heavy.frames.polar[:, 0:22:2])
        return apart[~estimates.flagged[:, 0:22:2]].max()

    # Three standard deviations of the instruments that it was trained for.
    assert furthest(model) < 0.02 < furthest(replace(model, test=replace(model.test, envelope=None)))


def test_a_channel_that_reads_only_noise_is_missing(model, rough_template):
    seen = world_of(rough_template).observe(HOURS)
    empty = without(seen, *pmus(81))
    noise = np.random.default_rng(0).uniform(0, np.resize([2e-4, 6], empty.shape[1]), empty.shape)
    np.testing.assert_array_equal(model.run(np.where(np.isnan(empty), noise, empty)).states, model.run(empty).states)
