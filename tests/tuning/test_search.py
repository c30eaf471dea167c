import subprocess
import sys
from pathlib import Path

import pytest
from optuna.trial import TrialState

from dense_ml.grid.topology import BASE
from pipelines.common.project import Project
from tests.fixtures.studies import runs, study_of
from tests.fixtures.support import DENSE, background, dense, finish_together, wait_for
from tuning.gain import Gain

C = ("-c", "config.yaml")


@pytest.mark.slow
def test_a_search_starts_from_the_config_and_stages_a_best_model_that_its_yaml_reproduces(tiny):
    out = dense("tune", *C, "--trials", 10).out
    assert "Next: dense promote --to production -c config.yaml" in out
    study, client = study_of(tiny), tiny.workspace.client
    assert (study.trials[0].params["width"], study.trials[0].state) == (8, TrialState.COMPLETE)
    assert {trial.params["family"] for trial in study.trials} == {"residual", "paper"}
    assert study.get_trials(states=[TrialState.PRUNED])

    (parent,) = runs(tiny, "tune")
    assert [run.data.tags["mlflow.parentRunId"] for run in runs(tiny, "trial")] == [parent.info.run_id] * 10
    plots = {Path(file.path).stem for file in client.list_artifacts(parent.info.run_id, "plots")}
    assert plots == {"history", "importance", "settings"}
    assert all("score" in run.data.metrics for run in runs(tiny, "trial"))
    (winner,) = [run for run in runs(tiny, "trial") if run.data.tags.get("outcome") == "best"]
    assert winner.data.metrics["score"] == study.best_value
    assert tiny.registry.model(BASE).aliases["staging"] == 2
    assert "(#/models/tiny-base/versions/2)" in parent.data.tags["mlflow.note.content"]

    dense("train", "-c", next((tiny.workspace.home / "studies").glob("*-best.yaml")))
    first, tuned, again = (client.get_run(v.run_id).data.metrics for v in tiny.registry.versions(BASE))
    assert tuned["best/ratio_to_linear"] == study.best_value <= first["best/ratio_to_linear"]
    assert again["test/va_mae_rad"] == pytest.approx(tuned["test/va_mae_rad"], rel=1e-9)


@pytest.mark.slow
def test_a_trial_that_diverges_fails_alone(tiny):
    wild = ["--set", "training.learning_rate=1e30", "--set", "gate.incumbent_margin=9"]
    project = Project.open("config.yaml", wild[1::2])
    study = study_of(project)
    study.enqueue_trial({"learning_rate": 0.001, "family": "residual"})
    assert "Trial 1, your config: diverged" in dense("tune", *C, "--trials", 2, *wild).err
    assert [trial.state for trial in study.trials] == [TrialState.COMPLETE, TrialState.FAIL]
    assert sorted(run.info.status for run in runs(tiny, "trial")) == ["FAILED", "FINISHED"]
    plots = tiny.workspace.client.list_artifacts(runs(tiny, "tune")[0].info.run_id, "plots")
    assert {Path(file.path).stem for file in plots} == {"history"}


@pytest.mark.slow
def test_a_killed_parallel_search_resumes_with_nothing_lost_or_left_running(tiny):
    slow = ["--set", "training.epochs=40", "--set", "training.patience=40"]
    study = study_of(Project.open("config.yaml", slow[1::2]))

    def finished():
        return {t.number: t.value for t in study.trials if t.state in (TrialState.COMPLETE, TrialState.PRUNED)}

    with background([*DENSE, "tune", *C, *slow, "--trials", 8, "--jobs", 2]) as process:
        wait_for(lambda: len(finished()) >= 2 and any(run.info.status == "RUNNING" for run in runs(tiny, "trial")))
        process.kill()
        process.communicate(timeout=30)  # the pipe closes only when the workers have gone too
    before = finished()
    assert len(before) < 8
    with next((tiny.workspace.home / "studies").glob("*.journal")).open("a") as journal:
        journal.write('{"op_code": 5, "torn')

    assert "Resuming the search" in dense("tune", *C, *slow).err
    assert len(finished()) == 8 and before.items() <= finished().items()
    assert not study.get_trials(states=[TrialState.RUNNING, TrialState.WAITING])
    assert [run.info.status for run in runs(tiny, "tune")] == ["FINISHED"]
    assert "RUNNING" not in {run.info.status for run in runs(tiny, "trial")}


@pytest.mark.slow
def test_two_first_commands_at_once_both_succeed(empty):
    results = finish_together(["train", *C], ["tune", *C, "--trials", 2, "--set", "training.epochs=5"])
    assert [code for _, code in results] == [0, 0], results
    assert [version.number for version in empty.registry.versions(BASE)] == [1, 2]
    assert len(runs(empty, "generate")) == 1


@pytest.mark.slow
def test_no_trial_is_repeated_and_a_best_that_is_a_version_is_not_registered_again(tiny):
    fixed = "family: [residual], depth: [1, 1], width: [8, 8], dropout: [0, 0], batch_norm: [false], epochs: [4, 4]"
    rest = "learning_rate: [0.004, 0.004], batch_size: [128, 128], weight_decay: [0.01, 0.01]"
    options = ("--set", f"tuning.space={{{fixed}, {rest}}}")
    tiny.registry.client.delete_model_version_tag("tiny-base", "1", "trained")
    out = dense("tune", *C, *options, "--trials", 1).out
    assert "The best is tiny-base v1 already" in out and "gained nothing over your config" in out and "3 seeds" in out
    assert len(tiny.registry.versions(BASE)) == 1

    assert "has been tried" in dense("tune", *C, *options, "--trials", 4).err
    trials = study_of(Project.open("config.yaml", options[1:])).trials
    assert sorted(trial.params["activation"] for trial in trials) == ["relu", "silu", "tanh"]
    count = len(tiny.registry.versions(BASE))
    assert "nothing is registered" in dense("tune", *C, *options).out and len(tiny.registry.versions(BASE)) == count


@pytest.mark.slow
def test_a_second_search_draws_afresh_and_outlives_mlflow_gc(tiny):
    dense("tune", *C, "--trials", 3)
    best = study_of(tiny).best_value
    for run in (*runs(tiny, "trial"), *runs(tiny, "tune"), *runs(tiny, "train")):
        tiny.workspace.client.delete_run(run.info.run_id)
    uri = tiny.workspace.tracking_uri
    subprocess.run(
        [sys.executable, "-m", "mlflow", "gc", "--backend-store-uri", uri, "--tracking-uri", uri], check=True
    )
    result = dense("tune", *C, "--trials", 2, "--set", "gate.incumbent_margin=9")
    study = study_of(tiny)
    assert ("trained again" in result.err) == (study.best_value == best)
    assert len({str(trial.params) for trial in study.trials}) == 5
    assert all(4 <= trial.params["epochs"] <= 12 for trial in study.trials)
    dense("promote", *C, "--to", "production")


@pytest.mark.parametrize(
    ("best", "said"), [(0.90, "10.00% over your config: more than"), (0.985, "not clearly more"), (1.0, "nothing")]
)
def test_a_gain_is_held_against_the_seeds(best, said):
    assert said in str(Gain(best, 1.0, [0.99, 1.005]))
