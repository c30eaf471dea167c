"""Gross errors where PMUs are far apart, and where a few unusual validation hours have raised the threshold."""

import json
from dataclasses import replace

import numpy as np
import pytest

from dense_ml.arrays import to_polar, wrap
from dense_ml.bad_data.injection import inject_gross_errors
from dense_ml.dataset.generation import generate_dataset
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.estimation.fitting import assemble_estimator
from dense_ml.estimation.storage import load_parts, save_estimator
from dense_ml.models.problem import Problem
from dense_ml.models.training import train_network
from dense_ml.settings import BadDataSettings, ModelSettings, TrainingSettings
from tests.fixtures.support import template

SCATTERED = """
extends: ieee118
pmus: [5, 12, 17, 23, 32, 37, 49, 56, 62, 70, 77, 85, 92, 100, 110]
scenarios: {train: 1500, validation: 300, test: 200, events: 1000}
"""
UNUSUAL_HOURS = 10
UNSEEN_EVENTS = 150


@pytest.fixture(scope="module")
def scattered(tmp_path_factory):
    return Problem(generate_dataset(template(tmp_path_factory, "scattered", SCATTERED).dataset_spec()))


@pytest.fixture(scope="module")
def model(scattered):
    """Its validation frames include a few large steps, and its wide prior has not seen the first events."""
    dataset = scattered.dataset
    measured = dataset.validation.measured.copy()
    measured[:UNUSUAL_HOURS] = dataset.events.measured[-UNUSUAL_HOURS:]
    states = dataset.validation.states.copy()
    states[:UNUSUAL_HOURS] = dataset.events.states[-UNUSUAL_HOURS:]
    problem = scattered.with_splits(
        validation=replace(dataset.validation, measured=measured, states=states), events=dataset.events[UNSEEN_EVENTS:]
    )
    trained = train_network(scattered, ModelSettings(width=8, depth=1), TrainingSettings(epochs=1), seed=0)
    return assemble_estimator(problem, trained.network, BadDataSettings())


@pytest.fixture(scope="module")
def one_look(model):
    return replace(model, test=replace(model.test, second_look=None))


@pytest.fixture(scope="module")
def spoilt(scattered):
    return inject_gross_errors(to_polar(scattered.dataset.test.measured), 0.1, np.random.default_rng(0))


def angle_error(estimates, split):
    return np.hsplit(np.abs(wrap(estimates.states - split.states)), 2)[1].mean()


def test_gross_errors_cost_little_more_than_leaving_those_values_empty(model, one_look, scattered, spoilt):
    split = scattered.dataset.test
    emptied = np.where(spoilt == to_polar(split.measured), spoilt, np.nan)
    allowed = 1.5 * angle_error(model.run(emptied), split)
    assert angle_error(model.run(spoilt), split) < allowed < angle_error(one_look.run(spoilt), split)


def test_clean_frames_get_no_more_alarms(model, one_look, scattered):
    polar = to_polar(scattered.dataset.test.measured)
    np.testing.assert_array_equal(model.run(polar).status == "ok", one_look.run(polar).status == "ok")


def test_real_events_stay_extreme_and_are_estimated_as_well(model, one_look, scattered):
    events = scattered.dataset.events[:UNSEEN_EVENTS]
    once = one_look.run(to_polar(events.measured))
    twice = model.run(to_polar(events.measured))
    assert np.sum(twice.status == "extreme") > 0.95 * np.sum(once.status == "extreme")
    assert angle_error(twice, events) < 1.05 * angle_error(once, events)


def test_the_binomial_test_keeps_events_that_come_with_a_bad_value(model, one_look, scattered):
    polar = to_polar(scattered.dataset.events.measured[:UNSEEN_EVENTS])
    polar[:, 1] += 1
    unguarded = replace(model.test, second_look=replace(model.test.second_look, significance=0.0))
    is_event = one_look.screen(polar).event
    lost = np.sum(is_event & ~model.screen(polar).event)
    lost_unguarded = np.sum(is_event & ~replace(model, test=unguarded).screen(polar).event)
    assert lost < lost_unguarded / 2


def test_a_frame_is_screened_the_same_alone_as_among_others(model, scattered, spoilt):
    events = to_polar(scattered.dataset.events.measured[:20])
    polar = np.vstack([spoilt[:20], events, inject_gross_errors(events, 0.02, np.random.default_rng(0))])
    together = model.screen(polar)
    for row, frame in enumerate(polar):
        for name, values in vars(model.screen(frame[None])).items():
            np.testing.assert_array_equal(values[0], getattr(together, name)[row])


def test_it_is_stored_and_a_model_stored_without_it_looks_once(model, one_look, spoilt, tmp_path):
    save_estimator(model, tmp_path / "model")
    assert load_parts(tmp_path / "model").test.second_look == model.test.second_look

    path = tmp_path / "model" / "estimator.json"
    about = json.loads(path.read_text())
    del about["second_look"]
    path.write_text(json.dumps(about))
    older = PmuEstimator(**vars(load_parts(tmp_path / "model")))
    np.testing.assert_array_equal(older.run(spoilt).flagged, one_look.run(spoilt).flagged)
