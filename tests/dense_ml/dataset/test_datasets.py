from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dense_ml import CheckError, InputError
from dense_ml.dataset.generation import draw_scenarios, generate_dataset
from dense_ml.dataset.storage import load_dataset, save_dataset
from dense_ml.executor import ThreadExecutor
from dense_ml.grid.powerflow import Injections
from dense_ml.grid.topology import BASE, Topology
from dense_ml.pmu.noise import add_noise, noise_moments
from dense_ml.pmu.placement import place_pmus
from dense_ml.records.history import History
from dense_ml.settings import NoiseSettings, PowerFlowSettings, ScenarioSettings, UncertaintySettings
from dense_ml.validation.datasets import validate_dataset
from pipelines.common.project import Project


@pytest.fixture(scope="module")
def spec():
    return Project.open("ieee118", ["scenarios={train: 900, validation: 50, test: 50, events: 200}"]).dataset_spec()


def test_the_benchmarks_demand_peaks_at_the_cases_load(spec):
    loads = spec.history.injections.load_p_mw
    assert loads.shape == (8784, 118)
    assert np.percentile(loads[:, :14].sum(axis=1), 95) == pytest.approx(spec.grid.load_p_mw[:14].sum(), rel=0.01)


@pytest.mark.parametrize(("sampler", "correlated"), [("correlated", True), ("independent", False)])
def test_samplers_keep_each_loads_spread_and_dispatch_follows_load(spec, sampler, correlated):
    drawn = draw_scenarios(replace(spec, scenarios=ScenarioSettings(sampler=sampler, train=4000)), "train")
    past = spec.history.injections[spec.history.rows_of("train")]
    np.testing.assert_allclose(drawn.load_p_mw.std(axis=0), past.load_p_mw.std(axis=0), rtol=0.08, atol=1e-9)
    expected = np.corrcoef(past.load_p_mw[:, [0, 58]].T)[0, 1]
    assert expected > 0.5
    assert np.corrcoef(drawn.load_p_mw[:, [0, 58]].T)[0, 1] == pytest.approx(expected * correlated, abs=0.05)
    ratio = spec.grid.gen_p_mw.sum() / spec.grid.load_p_mw.sum()
    np.testing.assert_allclose(drawn.gen_p_mw.sum(axis=1), ratio * drawn.load_p_mw.sum(axis=1), rtol=1e-3)


def test_the_test_split_is_every_fourth_week(spec):
    assert set(spec.history.hours[spec.history.rows_of("test")] // 168) == set(range(3, 53, 4))
    held_out = {row.tobytes() for row in spec.history.injections.load_p_mw[spec.history.rows_of("test")]}
    assert all(row.tobytes() in held_out for row in draw_scenarios(spec, "test").load_p_mw)


@given(st.integers(24, 3000), st.sampled_from([1 / 60, 0.25, 1, 3, 24, 120, 168, 720]))
def test_any_history_splits_into_three_parts_that_share_no_row(rows, step_hours):
    history = History(np.arange(rows) * step_hours, None)
    parts = [history.rows_of(split) for split in ("train", "validation", "test")]
    assert min(map(len, parts)) >= 2
    assert sorted(np.concatenate(parts)) == list(range(rows))


@pytest.mark.parametrize("kind", ["gaussian", "gmm", "laplacian"])
def test_noise_has_its_stated_moments_and_stays_near_one_per_cent(kind):
    settings = NoiseSettings(kind=kind)
    ratio = add_noise(np.full(200_000, 2j), settings, np.random.default_rng(0)) / 2j
    errors = np.stack([np.abs(ratio) - 1, np.angle(ratio)])
    mean, variance = noise_moments(settings)
    np.testing.assert_allclose(errors.mean(axis=1), mean, atol=3e-5)
    np.testing.assert_allclose(errors.var(axis=1), variance, rtol=0.03)
    assert 0.008 < np.quantile(np.abs(ratio - 1), 0.99) < 0.012


def test_a_dataset_is_the_same_on_any_number_of_threads_and_after_storage(spec):
    spec = replace(spec, uncertainty=UncertaintySettings())
    first = generate_dataset(spec)
    save_dataset(generate_dataset(spec, ThreadExecutor(3)), Path("d.parquet"))
    second = load_dataset(Path("d.parquet"))
    assert (first.placement, first.failed_flows) == (second.placement, second.failed_flows)
    np.testing.assert_array_equal(first.error_spread, second.error_spread)
    for ours, theirs in zip(first.splits.values(), second.splits.values(), strict=True):
        for name, values in vars(ours).items():
            np.testing.assert_array_equal(values, getattr(theirs, name))


def test_everything_that_determines_a_dataset_changes_its_name(spec):
    changes = {
        "grid": replace(spec.grid, shunt_pu=spec.grid.shunt_pu * 1.01),
        "history": History(spec.history.hours[1:], spec.history.injections[1:]),
        "pmus": (8, 9),
        "topology": Topology.of(["26-30"]),
        "scenarios": ScenarioSettings(),
        "power_flow": PowerFlowSettings(reactive_limits=False),
        "noise": NoiseSettings(kind="gmm"),
        "seed": 1,
        "uncertainty": UncertaintySettings(),
        "base_scenarios": ScenarioSettings(),
    }
    # The settings of snapshots count only with past states.
    # No dataset is seen everywhere.
    assert {*changes, "snapshots", "everywhere"} == set(spec.__dataclass_fields__)
    assert len({spec.digest, replace(spec).digest, *(replace(spec, **{k: v}).digest for k, v in changes.items())}) == 11


def test_too_many_failed_flows_is_an_error_that_counts_them(spec):
    heavy = Injections(*(3 * values for values in vars(spec.history.injections).values()))
    with pytest.raises(CheckError, match=r"\d+ of 900 power flows failed.*max_failed_share"):
        generate_dataset(replace(spec, history=History(spec.history.hours, heavy)))


def test_an_unfit_dataset_is_refused(problem):
    dataset = problem.dataset
    assert validate_dataset(dataset).success
    with pytest.raises(CheckError, match="same state in training and in held-out time"):
        validate_dataset(replace(dataset, test=dataset.train))
    with pytest.raises(CheckError, match=r"above 1\.3 pu"):
        validate_dataset(replace(dataset, test=replace(dataset.test, states=dataset.test.states * 1.4)))


def test_a_damaged_dataset_says_what_to_do():
    Path("d.parquet").write_text("PAR1")
    with pytest.raises(InputError, match="Delete it"):
        load_dataset(Path("d.parquet"))


def test_half_a_year_of_plants_outputs_is_validated_on_weeks_that_training_never_sees():
    def shared_weeks(weeks, lacks_generation):
        history = History(np.arange(168.0 * weeks), None, assumed=np.full((2, 3), lacks_generation))
        train, validation = (set(history.hours[history.rows_of(split)] // 168) for split in ("train", "validation"))
        assert len(validation) >= 4
        return train & validation

    assert not shared_weeks(26, lacks_generation=False)
    assert shared_weeks(25, lacks_generation=False) and shared_weeks(26, lacks_generation=True)


def test_placements_compare_by_their_fields_once_their_arrays_are_cached(spec):
    first, same, other = (place_pmus(spec.grid, pmus, BASE)[0] for pmus in (spec.pmus, spec.pmus, spec.pmus[1:]))
    assert np.array_equal(first.live_states, same.live_states)
    assert first == same and first != other
