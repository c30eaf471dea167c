"""The drift model's parts, on histories whose changes are known."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dense_ml.grid.powerflow import Injections
from dense_ml.models.drift.changes import changes_in, successive
from dense_ml.models.drift.covariance import ShrunkCovariance, clipping_factors
from dense_ml.models.drift.from_history import shrunk_drift, with_network
from dense_ml.models.drift.model import DriftModel
from dense_ml.models.drift.settings import DriftSettings
from dense_ml.records.history import History
from dense_ml.settings import SnapshotSettings

NODES = 4
SETTINGS = DriftSettings(clipped_share=0, shrinkage=0.01)


def history_of(hours, load_mw, gen_mw=None, lacks_generation=False):
    gen_mw = 0 * load_mw if gen_mw is None else gen_mw
    assumed = np.array([[False] * load_mw.shape[1], [lacks_generation] * load_mw.shape[1]])
    return History(
        hours, Injections(load_mw, 0 * load_mw, gen_mw), times_ns=(hours * 3600e9).astype(int), assumed=assumed
    )


def random_walk(hours, hourly_covariance, seed=0):
    steps = np.random.default_rng(seed).multivariate_normal(np.zeros(NODES), hourly_covariance, len(hours))
    return 500 + np.cumsum(steps * np.sqrt(np.diff(hours, prepend=0))[:, None], axis=0)


def active_covariance(drift):
    factors = drift.covariance.factors[NODES:]
    return factors @ factors.T + np.diag(drift.covariance.own_std[NODES:] ** 2)


@pytest.mark.parametrize("step_hours", [1 / 60, 0.25, 1, 4])
def test_an_hours_covariance_is_found_whatever_the_step_and_across_gaps(step_hours):
    true = np.array([[4, 3, 0, 0], [3, 4, 0, 0], [0, 0, 1, 0], [0, 0, 0, 9]])
    hours = step_hours * np.arange(1, 60_001)
    load_mw = random_walk(hours, true)
    # Every tenth hundred of rows is missing, and the load is far off when they go on.
    stretch = np.arange(len(hours)) // 100
    kept = stretch % 10 != 9
    history = history_of(hours[kept], (load_mw + 1000 * (stretch // 10)[:, None])[kept])
    found = active_covariance(shrunk_drift(history, np.arange(kept.sum()), SETTINGS))
    independent_changes = kept.sum() * min(step_hours / 0.25, 1)
    np.testing.assert_allclose(found, true, atol=4 * 9 * np.sqrt(2 / independent_changes) + 0.01 * 3)


def test_only_records_are_learned_from():
    hours = np.arange(1.0, 200)
    history = history_of(hours, random_walk(hours, np.eye(NODES)))
    rows = np.arange(len(hours))
    assert shrunk_drift(replace(history, times_ns=None), rows, SETTINGS) is None  # the benchmark's demand
    assert shrunk_drift(replace(history, assumed=None), rows, SETTINGS) is None  # a history by zone
    assert shrunk_drift(history, rows[:8], SETTINGS) is None
    assert shrunk_drift(replace(history, hours=24 * hours), rows, SETTINGS) is None
    partly = shrunk_drift(replace(history, lacking_loads=np.arange(NODES) == 2), rows, SETTINGS)
    assert (np.diag(active_covariance(partly)) > 0).tolist() == [True, True, False, True]


def test_plants_that_the_history_lacks_make_up_the_balance_and_bring_no_modelled_noise():
    hours = np.arange(1.0, 200)
    load_mw = random_walk(hours, np.eye(NODES)) * [1, 1, 0, 0]
    gen_mw = np.random.default_rng(1).uniform(100, 900, load_mw.shape) * [0, 0, 1, 1]
    changes = changes_in(history_of(hours, load_mw, gen_mw, lacks_generation=True), np.arange(len(hours)), 1)
    active = changes.hourly[:, NODES:]
    np.testing.assert_allclose(active.sum(axis=1), 0, atol=1e-5)
    assert np.all(np.abs(active[:, 2:]) <= np.abs(active[:, :2].sum(axis=1, keepdims=True)) + 1e-5)


@given(st.lists(st.sampled_from([0, 1, 1, 1, 1, 50]), max_size=30), st.integers(1, 4))
def test_no_change_spans_a_gap_or_no_time(steps, rows_apart):
    hours = np.cumsum(steps, dtype=float)
    for row in successive(hours, rows_apart):
        assert hours[row + rows_apart] - hours[row] == rows_apart


@given(st.integers(2, 30), st.integers(1, 12), st.floats(0.01, 1), st.floats(0, 0.9))
def test_shrinking_keeps_each_variance_and_clipping_their_sum(count, factors, shrinkage, clipped_share):
    samples = np.random.default_rng(count).standard_t(2, (count, 9)).astype(np.float32)
    covariance = ShrunkCovariance.fit(samples, factors, shrinkage)
    variance = np.sum(covariance.factors**2, axis=1) + covariance.own_std**2
    np.testing.assert_allclose(variance, np.mean(samples**2, axis=0), rtol=1e-3)
    clipped = samples * clipping_factors(samples, clipped_share)[:, None]
    assert np.sum(clipped**2) == pytest.approx(np.sum(samples**2), rel=1e-3)
    assert np.linalg.norm(clipped, axis=1).max() <= np.linalg.norm(samples, axis=1).max() * 1.001


def test_the_network_learns_which_plant_is_marginal_and_where_the_load_is_heading():
    random = np.random.default_rng(0)
    hours = np.arange(4000) / 4
    load_mw = 100 + 60 * np.sin(hours / 3) + random.normal(0, 1, len(hours))
    loads = np.outer(load_mw, np.r_[1, np.zeros(11)]) + random.normal(20, 0.3, (len(hours), 12))
    # Two plants in order of cost, and one that falls back towards 50 MW.
    gen_mw = np.zeros_like(loads)
    gen_mw[:, 1] = np.minimum(load_mw, 100)
    gen_mw[:, 2] = load_mw - gen_mw[:, 1]
    gen_mw[:, 3] = random.normal(50, 5, len(hours))
    history = history_of(hours, loads, gen_mw)
    rows = history.rows_of("train")
    network = with_network(
        shrunk_drift(history, rows, SETTINGS), history, rows, history.rows_of("validation"), SETTINGS, seed=0
    ).network

    later = changes_in(history, history.rows_of("test"), 1)
    means, scales = network.predict(later.before_mw, later.hours)
    first_is_marginal = later.before_mw[:, 0] > -110
    second_is_marginal = later.before_mw[:, 0] < -130
    ratio = scales[:, 12 + 1] / scales[:, 12 + 2]
    assert np.median(ratio[first_is_marginal]) > 2 * np.median(ratio[second_is_marginal])
    falling_back = later.hourly[:, 12 + 3]
    assert np.mean((falling_back - means[:, 12 + 3]) ** 2) < np.mean(falling_back**2)


def test_a_short_history_gets_no_network():
    hours = np.arange(1.0, 169)
    history = history_of(hours, random_walk(hours, np.eye(NODES)))
    rows = history.rows_of("train")
    assert (
        with_network(
            shrunk_drift(history, rows, SETTINGS), history, rows, history.rows_of("validation"), SETTINGS, seed=0
        )
        is None
    )


def test_a_snapshot_error_that_the_user_sets_goes_before_the_learned_one():
    drift = DriftModel(snapshot_errors={"magnitude_pct": 0.03, "angle_pct": 0.4})
    assert drift.snapshots(SnapshotSettings(angle_pct=3)) == SnapshotSettings(magnitude_pct=0.03, angle_pct=3)
