"""What keeps a large grid quick and small, tried on grids that a test can afford."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dense_ml import Estimator, arrays
from dense_ml.arrays import from_polar, to_polar
from dense_ml.bad_data import conditional, elimination, kernel, widening
from dense_ml.cases.loading import load_grid
from dense_ml.dataset.generation import generate_dataset
from dense_ml.dataset.storage import load_dataset, save_dataset
from dense_ml.estimation import compression
from dense_ml.estimation.evaluation import HeldOut
from dense_ml.estimation.storage import save_estimator
from dense_ml.grid import powerflow
from dense_ml.models.problem import Problem
from dense_ml.pmu.placement import bus_of
from dense_ml.scenarios.benchmark import Demand, benchmark_history
from dense_ml.scenarios.uncertainty import draw_equipment
from dense_ml.settings import PowerFlowSettings, ScenarioSettings, UncertaintySettings


def random_precision(phasors, random):
    rows = random.standard_normal((3 * phasors, 2 * phasors))
    return rows.T @ rows


@pytest.fixture
def faulty(estimator, held_out):
    """One PMU lost, one that is always bad, and some bad values anywhere."""
    owners = np.array(list(map(bus_of, estimator.placement.channels)))
    return np.where(owners == 30, np.nan, held_out.with_bad_values(held_out.test[:60], 0.03 + (owners == 65)))


@given(st.lists(st.integers(0, 8), max_size=30))
def test_leaving_out_and_taking_back_in_any_order_give_the_schur_complement(toggles):
    precision = random_precision(9, np.random.default_rng(0))
    state, out = elimination.new_elimination(precision), []
    for _ in range(2):
        elimination.restart(state, precision)
        out.clear()
        for phasor in toggles:
            if phasor in out:
                elimination.take_back(state, 2 * out.index(phasor))
                out.remove(phasor)
            else:
                elimination.leave_out(state, precision, phasor)
                out.append(phasor)
        parts = [2 * phasor + part for phasor in out for part in (0, 1)]
        root = np.linalg.inv(np.linalg.cholesky(precision[np.ix_(parts, parts)]))
        np.testing.assert_allclose(np.tril(state.roots[: len(parts), : len(parts)]), root, atol=1e-9)
        left = precision - (root @ precision[parts]).T @ (root @ precision[parts])
        np.testing.assert_allclose(
            state.blocks, [np.diag(left)[::2], np.diag(left, 1)[::2], np.diag(left)[1::2]], atol=1e-9
        )


@pytest.mark.parametrize("small_gain", [np.inf, 0], ids=["compiled", "remembered"])
def test_estimates_do_not_depend_on_the_frames_before_or_on_other_threads(estimator, faulty, monkeypatch, small_gain):
    monkeypatch.setattr(widening, "_SMALL_GAIN", small_gain)

    def afresh(frame):
        return replace(estimator, test=replace(estimator.test)).run(frame[None])

    with ThreadPoolExecutor(3) as pool:
        threaded = list(pool.map(lambda frame: estimator.run(frame[None]), faulty[::-1]))[::-1]
    for frame, other in zip(faulty, threaded, strict=True):
        for result in (estimator.run(frame[None]), other):
            for name in ("states", "std", "flagged", "misfit"):
                np.testing.assert_array_equal(getattr(result, name), getattr(afresh(frame), name))


def test_giving_up_on_the_wide_prior_loses_no_event(estimator, held_out, monkeypatch):
    owners = np.array(list(map(bus_of, estimator.placement.channels)))
    splits = held_out.test[:100], held_out.problem.dataset.events[:100]
    frames = from_polar(np.vstack([held_out.with_bad_values(split, 1.0 * (owners == 65)) for split in splits]))
    thorough = estimator.test.screen(frames)
    monkeypatch.setattr(conditional, "_FEWEST_PHASORS_TO_GIVE_UP", 0)
    quick = replace(estimator.test)
    assert 20 < thorough.event.sum() < 100
    for name, values in vars(quick.screen(frames)).items():
        np.testing.assert_array_equal(values, getattr(thorough, name))

    none, wide = np.zeros(frames.shape[1], bool), quick._take_accounts()[1]
    ordinary = zip(frames[:100], thorough.reference_rad, thorough.cost, strict=False)
    costs = [kernel._explain(frame, none, none, turn, wide, quick._rules, cost).cost for frame, turn, cost in ordinary]
    assert np.isinf(costs).mean() > 0.5


def test_an_estimator_that_has_been_used_can_still_be_sent_to_another_process(estimator, faulty):
    before = estimator.run(faulty)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(estimator)).run(faulty).std, before.std)


@pytest.mark.parametrize("outputs", [7, 400], ids=["compiled", "remembered"])
@pytest.mark.parametrize("lost", [3, 40], ids=["few", "core"])
@given(st.sets(st.integers(0, 79), max_size=8))
def test_widening_is_the_gaussian_conditional(outputs, lost, differing):
    random = np.random.default_rng(0)
    precision, gain = random_precision(80, random), random.standard_normal((160, outputs))
    out = (np.arange(80) < lost) ^ np.isin(np.arange(80), list(differing))
    parts = out.repeat(2)
    expected = np.diag(gain[parts].T @ np.linalg.solve(precision[np.ix_(parts, parts)], gain[parts]))
    added = widening.Widening(precision, gain, np.arange(80) // 8).added_variance(out[None])
    np.testing.assert_allclose(added[0], expected)


@pytest.mark.parametrize("method", ["conditional", "paper"])
def test_a_packed_model_is_half_the_size_and_well_within_its_bands(estimator, faulty, monkeypatch, tmp_path, method):
    monkeypatch.setattr(compression, "LARGE_MATRIX", 0)
    save_estimator(estimator, tmp_path / "model")
    before, after = estimator.run(faulty, method), Estimator.load(tmp_path / "model").run(faulty, method)
    assert 0 < np.max(np.abs(after.states - before.states) / before.std) < 0.2
    np.testing.assert_allclose(after.std, before.std, rtol=1e-3)
    priors = (
        matrix for prior in (estimator.test.ordinary, estimator.test.wide) for matrix in (prior.gain, prior.precision)
    )
    unpacked = estimator.training_frames.deviations.nbytes + sum(matrix.nbytes for matrix in priors)
    assert (tmp_path / "model/arrays.safetensors").stat().st_size < 0.6 * unpacked


def test_smoothing_finds_the_solutions_that_switching_in_rounds_finds(monkeypatch):
    grid, settings = load_grid("case_ACTIVSg2000"), PowerFlowSettings(switch_shunts=True)
    scenarios = benchmark_history(grid, Demand((0.8, 0.9), 0.5), np.arange(12) * 700).injections
    equipment = draw_equipment(grid, scenarios, settings, UncertaintySettings(), np.random.default_rng(0))
    in_rounds = powerflow.solve_power_flows(grid, scenarios, settings, equipment)
    monkeypatch.setattr(powerflow, "LARGE_GRID", 0)
    smoothed = powerflow.solve_power_flows(grid, scenarios, settings, equipment)
    assert np.isfinite(in_rounds).all() and not np.array_equal(smoothed, in_rounds)
    np.testing.assert_allclose(smoothed, in_rounds, atol=1e-6)


@pytest.mark.slow
def test_the_largest_grids_flows_solve_under_the_default_uncertainty():
    grid, settings = load_grid("case_ACTIVSg10k"), PowerFlowSettings(switch_shunts=False)
    scenarios = benchmark_history(grid, Demand((0.95, 0.95), 0.1), np.arange(40) * 199).injections
    equipment = draw_equipment(grid, scenarios, settings, UncertaintySettings(), np.random.default_rng(0))
    assert np.isfinite(powerflow.solve_power_flows(grid, scenarios, settings, equipment)).all()


def test_single_precision_tables_give_the_same_errors(quick_template, held_out, monkeypatch, tmp_path):
    monkeypatch.setattr(arrays, "LARGE_GRID", 0)
    monkeypatch.setattr(arrays, "_VALUES_IN_A_BLOCK", 1)
    save_dataset(generate_dataset(quick_template.dataset_spec()), tmp_path / "d.parquet")
    lean = HeldOut(Problem(load_dataset(tmp_path / "d.parquet")))
    assert lean.test.states.dtype == np.float32
    np.testing.assert_allclose(to_polar(lean.test.true)[:, ::2], to_polar(held_out.test.true)[:, ::2], atol=1e-4)
    assert lean.baselines["linear"].score(held_out.baselines["linear"]) == pytest.approx(1, abs=1e-3)


def test_only_default_counts_shrink_on_a_very_large_grid():
    assert ScenarioSettings().for_grid(3000) == ScenarioSettings()
    assert ScenarioSettings().for_grid(10_000).train == 5500
    assert ScenarioSettings(test=3000).for_grid(10_000).train == 15_000
