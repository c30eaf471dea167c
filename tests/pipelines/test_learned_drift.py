"""The learned drift, from a week of hourly history with past states to the gate, the score and the search."""

import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from dense_ml.drift_learning.error_sizes import learn_snapshot_errors
from dense_ml.estimation.evaluation import HeldOut
from dense_ml.grid.topology import BASE, Topology
from dense_ml.models.drift.model import ASSUMED_DRIFT
from dense_ml.scoring.anchored.scores import AnchoredScore
from dense_ml.scoring.anchored.simulation import Simulator
from dense_ml.scoring.anchored.trial import AnchoredTrial
from dense_ml.scoring.anchored.windows import Windows
from pipelines import api
from pipelines.common.project import Project
from pipelines.common.served import drift_learner
from pipelines.finetune import finetune
from pipelines.generate import prepare
from pipelines.promote import bench_of
from registry.gate import run_gate
from tests.fixtures.moving_taps import FIRST_HOUR, WEEK, errors, fortnight, from_the_hour_before, ridge_on_changes
from tests.fixtures.studies import runs
from tests.fixtures.support import dense

pytestmark = pytest.mark.slow
C = ("-c", "config.yaml")


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    """Version 1 is trained on the first week's history, and version 2 is calibrated on that week's archive."""
    folder = tmp_path_factory.mktemp("fortnight")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setenv("DENSE_HOME", str(folder / "workspace"))
        world, first, second = fortnight()
        trained = dense("train", *C)
        dense("promote", *C, "--to", "production", "--version", 1)
        dense("calibrate", "archive.csv", "--snapshots", "states.csv", *C)
        models = {number: api.load("config.yaml", number) for number in (1, 2)}
    return SimpleNamespace(folder=folder, world=world, first=first, second=second, models=models, trained=trained)


@pytest.fixture
def project(learned, tmp_path):
    shutil.copytree(learned.folder, tmp_path, dirs_exist_ok=True)
    return Project.open("config.yaml")


def windows_in(learned, seen):
    return Windows.between(seen.frames, seen.snapshots, learned.world.grid, learned.models[1].placement)


@pytest.mark.parametrize("number", [1, 2])
def test_a_week_of_hourly_states_is_enough_to_beat_a_regression_and_the_assumed_drift(learned, number):
    model = learned.models[number]
    later = learned.second
    ours = errors(*from_the_hour_before(model, later), later)
    assert np.all(ours <= errors(*ridge_on_changes(learned.world, model.placement, learned.first, later), later))
    assert np.all(ours < errors(*from_the_hour_before(replace(model, drift=ASSUMED_DRIFT), later), later))


def test_the_bands_hold_in_the_next_week(learned):
    figures = AnchoredScore.of(learned.models[2], windows_in(learned, learned.second)).figures
    least = Project.open("ieee118").config.gate.min_coverage
    assert all(figures[f"{kind}_covered"] >= least for kind in ("vm", "va", "mw"))


def test_it_carries_to_another_topology(learned):
    topology = Topology.of(["26-30", "49-66-1"])
    seen = learned.world.observe(FIRST_HOUR + WEEK + np.arange(72.0), topology)

    def errors_of(model):
        frames = seen.frames.table()
        snapshots = seen.snapshots.table(model.placement.buses)
        rows = [
            model.estimate(frames[row : row + 2], anchor=snapshots[row : row + 1], topology=topology.spelled)[1:]
            for row in range(len(frames) - 1)
        ]
        states = np.hstack(
            [pd.concat(rows).filter(regex=r"^vm_\d"), np.deg2rad(pd.concat(rows).filter(regex=r"^va_\d"))]
        )
        return errors(states, seen.flows[1:, 0], seen)[:2]

    model = learned.models[2]
    assert np.all(errors_of(model) < errors_of(replace(model, drift=ASSUMED_DRIFT)))


def test_nothing_of_the_test_time_is_learned(learned, project):
    model = learned.models[2]
    archive = project.registry.archive(project.registry.version(BASE, 2))
    history = project.history
    is_held_out = np.isin(archive.snapshots.times_ns, archive.held_out.snapshots.times_ns)
    spoilt = replace(
        archive, snapshots=replace(archive.snapshots, states=archive.snapshots.states + 0.01 * is_held_out[:, None])
    )
    is_test = np.isin(np.arange(len(history.hours)), history.rows_of("test"))
    loads = history.injections.load_p_mw * (1 + is_test[:, None])
    other = project.with_history(replace(history, injections=replace(history.injections, load_p_mw=loads)))
    ours = drift_learner(model, project, archive).learn()
    theirs = drift_learner(model, other, spoilt).learn()
    assert is_held_out.any() and ours.states and ours.snapshot_errors == theirs.snapshot_errors
    np.testing.assert_array_equal(ours.injections.covariance.factors, theirs.injections.covariance.factors)
    np.testing.assert_array_equal(ours.states.magnitudes, theirs.states.magnitudes)
    np.testing.assert_array_equal(ours.variance_factors, theirs.variance_factors)
    # What was stored and loaded again is what was learned.
    np.testing.assert_allclose(model.drift.variance_factors, ours.variance_factors, rtol=0.01)


def test_the_pmus_show_snapshots_that_are_worse_than_the_default(learned):
    model = learned.models[2]
    first = learned.first
    random_pct = 0.4
    noise = np.random.default_rng(0).normal(0, random_pct / 100, first.snapshots.states.shape) * np.repeat([1, 0], 118)
    noisy = replace(first, snapshots=replace(first.snapshots, states=first.snapshots.states + noise))
    found = learn_snapshot_errors(model, windows_in(learned, noisy)).settings["magnitude_pct"]
    # Their lasting error is taken to be as large again.
    assert found == pytest.approx(np.sqrt(2) * random_pct, rel=0.15)
    assert model.drift.snapshot_errors["magnitude_pct"] < model.snapshots.magnitude_pct


def test_training_the_gate_and_the_score_set_the_engine_beside_both_baselines(learned, project):
    assert "The drift is learned from the history's changes and past states" in learned.trained.err
    report = dense("promote", *C).out
    learned.second.frames.table().to_csv("later.csv", index=False)
    learned.second.snapshots.table(learned.world.grid.buses).to_csv("later-states.csv", index=False)
    scored = api.score("config.yaml", "later.csv", snapshots="later-states.csv")
    for printed in (learned.trained.out, report):
        assert "held snapshot" in printed and "ridge on changes" in printed
    assert "compared with the next" in report and "simulated snapshots" in report

    table = scored.anchored
    assert list(table.index) == ["held snapshot", "ridge on changes", "production", "staging"]
    assert table.at["staging", "va_mae_rad"] < table.at["held snapshot", "va_mae_rad"]
    metrics = project.workspace.client.get_run(scored.run_id).data.metrics
    assert metrics["anchored/mae_mw"] == table.at["production", "mae_mw"]


def with_wrong_readings(drift):
    """It has learned that the readings move against the states."""
    states = replace(drift.states, active=-drift.states.active, readings=10 * drift.states.readings)
    return replace(
        drift, states=states, states_share=0.999, settings=drift.settings.model_copy(update={"case_error_pct": 0.01})
    )


def test_the_gate_refuses_a_drift_that_loses_to_the_held_snapshot(learned, project):
    model = learned.models[2]
    bench = bench_of(project, HeldOut(prepare(project, project.dataset_spec()).problem))
    archive = project.registry.archive(project.registry.version(BASE, 2))
    assert run_gate(model, {}, bench, project.config.gate, archive).objections == []
    objections = run_gate(
        replace(model, drift=with_wrong_readings(model.drift)), {}, bench, project.config.gate, archive
    ).objections
    assert objections and all("anchored" in each for each in objections)
    assert any("for held snapshot, beyond chance" in each for each in objections)


def test_a_fine_tuned_version_keeps_its_parents_drift(learned, project):
    dense("finetune", *C, "--open", "26-30")
    child = api.load("config.yaml", 1, topology="open-26-30").drift
    np.testing.assert_array_equal(child.states.active, learned.models[1].drift.states.active)


def test_a_version_that_is_fine_tuned_for_other_pmus_learns_a_drift_of_its_own(learned, project):
    fewer = list(learned.world.pmus[:-2])
    parent = project.registry.version(BASE, 1)
    child = finetune(Project.open("config.yaml", [f"pmus={fewer}"]), Topology.of(["26-30"]), parent=parent)
    assert len(child.scored.estimator.drift.states.readings) < len(learned.models[1].drift.states.readings)
    assert np.isfinite(child.anchored.scores["version"].errors).all()


def test_an_age_that_is_too_long_for_the_history_leaves_the_others_in_use(learned, project):
    windows = Simulator.of(learned.models[1], project.history, [15, 1440]).windows("validation", 16)
    assert set(windows.age_ns.tolist()) == {15 * 60 * 10**9}


def test_a_model_of_a_case_with_other_branches_is_left_out_of_a_trial(learned):
    model = learned.models[1]
    grid = model.ensemble.grid
    other = replace(grid, branches=replace(grid.branches, to_bus=grid.branches.to_bus[::-1]))
    stranger = replace(
        model, ensemble=replace(model.ensemble, simulation=replace(model.ensemble.simulation, grid=other))
    )
    scores = AnchoredTrial(windows_in(learned, learned.second)[:4], None).scores({"own": model, "stranger": stranger})
    assert list(scores) == ["held snapshot", "own"]


def test_a_search_scores_what_is_served_and_trains_no_network_for_a_change_of_the_drift(project):
    result = dense("tune", *C, "--trials", 3, "--set", "gate.incumbent_margin=1", "--set", "gate.spoilt_margin=1")
    assert "95 % interval" in result.out or "gained nothing" in result.out
    first, second, third = sorted(runs(project, "trial"), key=lambda run: run.info.run_name)
    assert [run.info.run_name for run in (first, second)] == [
        "trial 0: your config",
        "trial 1: drift.set_point_pct 0.5",
    ]
    assert "train/loss" in first.data.metrics and "train/loss" not in second.data.metrics
    scores = [run.data.metrics["score"] for run in (first, second, third)]
    assert len(set(scores)) == 3
    assert [run.data.tags.get("outcome") == "best" for run in (first, second, third)] == [
        each == min(scores) for each in scores
    ]
    metrics = first.data.metrics
    assert scores[0] == pytest.approx(metrics["best/ratio_to_linear"] ** 0.2 * metrics["anchored/ratio_to_held"] ** 0.8)

    best = Project.open(str(next((project.workspace.home / "studies").glob("*-best.yaml")))).config
    number = int(runs(project, "tune")[0].data.tags["version"].rpartition("/")[2])
    assert api.load("config.yaml", number).drift.settings == best.drift
