import numpy as np
import pandas as pd
import pytest

from dense_ml import InputError
from dense_ml.arrays import from_polar
from dense_ml.bad_data.fitting import fit_test
from dense_ml.dataset.generation import generate_dataset
from dense_ml.field.past_states import mending
from dense_ml.models.problem import Problem
from dense_ml.settings import BadDataSettings
from pipelines.common.project import Project
from pipelines.demo.world import world_of

SIZES = "scenarios={train: 1500, validation: 100, test: 50, events: 200}"


@pytest.fixture(scope="module")
def world():
    return world_of(Project.open("ieee118-field"))


@pytest.fixture(scope="module")
def history(world):
    seen, buses = world.observe(np.arange(0.0, 8700, 29)), world.grid.buses
    table = seen.snapshots.table(buses)
    table[[f"va_{bus}" for bus in buses]] += np.random.default_rng(0).uniform(-180, 180, (len(table), 1))
    return table.join(pd.DataFrame(seen.injections.load_p_mw, columns=[f"load_p_mw_{bus}" for bus in buses]))


def dataset_from(table):
    table.to_csv("history.csv", index=False)
    spec = Project.open("ieee118-field", ["history=history.csv", SIZES]).dataset_spec()
    return generate_dataset(spec, mend=mending(spec, None))


def magnitude_errors(dataset, seen):
    """The linear estimator's, by bus."""
    problem = Problem(dataset)
    states = problem.linear.predict(problem.reference.features(from_polar(seen.frames.polar))[0])
    return np.abs(states - seen.states)[:, :118].mean(axis=0)


@pytest.mark.slow
def test_states_at_all_buses_or_a_few_and_in_any_reference_mend_what_the_case_gets_wrong(world, history):
    later, few = world.observe(np.arange(7.0, 8700, 101)), [20, 44, 53, 86, 107]
    loads, at = history.filter(regex="^(timestamp|load)"), np.array(few) - 1
    blind, some, every = (
        magnitude_errors(dataset_from(table), later)
        for table in (loads, loads.join(history[[f"vm_{bus}" for bus in few]]), history)
    )
    assert every.mean() < 0.6 * blind.mean()
    assert some[at].mean() < 0.7 * blind[at].mean() and some.mean() < blind.mean()


@pytest.mark.slow
def test_diverged_and_frozen_snapshots_are_dropped_and_named(history, caplog):
    spoilt, states = history.copy(), history.filter(regex="^v[ma]_").columns
    spoilt.loc[10, "vm_40"] = 0.2
    spoilt.loc[20, states[:118]] *= np.random.default_rng(0).uniform(0.7, 1.3, 118)
    spoilt.loc[31:33, states] = spoilt.loc[30, states].to_numpy()
    without = history.copy()
    without.loc[[10, 20, 31, 32, 33], states] = np.nan
    got, expected = (dataset_from(table).train.states for table in (spoilt, without))
    assert "dropped 2 snapshots that are diverged: 2025-01-13T02:00:00, 2025-01-25T04:00:00" in caplog.text
    assert "dropped 3 snapshots that are frozen: 2025-02-07T11:00:00" in caplog.text
    np.testing.assert_array_equal(got, expected)


@pytest.mark.slow
def test_the_states_and_their_settings_are_part_of_a_datasets_name(history):
    def digest(table, *settings):
        table.to_csv("history.csv", index=False)
        return Project.open("ieee118-field", ["history=history.csv", *settings]).dataset_spec().digest

    same = digest(history), digest(history, "snapshots.fade_minutes=5")
    others = digest(history.assign(vm_3=history.vm_3 + 0.001)), digest(history, "snapshots.magnitude_pct=0.2")
    assert len({*same}) == 1 and len({*same, *others}) == 3


def test_states_in_other_units_are_refused(history):
    with pytest.raises(InputError, match="vm_1 is usually 13"):
        dataset_from(history.assign(vm_1=history.vm_1 * 138))
    angles = history.filter(regex="^va_")
    with pytest.raises(InputError, match="look like radians"):
        dataset_from(history.assign(**np.deg2rad(angles)))


def test_a_history_of_loads_alone_does_not_take_another_dispatch_for_bad_data(world, history):
    test = fit_test(Problem(dataset_from(history.filter(regex="^(timestamp|load)"))), BadDataSettings())
    screened = test.screen(from_polar(world.observe(np.arange(7.0, 8700, 53)).frames.polar))
    assert np.mean(screened.replaced.any(axis=1) | screened.event) < 0.05
