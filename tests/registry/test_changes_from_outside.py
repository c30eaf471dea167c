"""Whatever a user can do in MLflow's UI or client, or to the workspace's folder, is ordinary."""

import json
import shutil
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest

from dense_ml.grid.topology import BASE, Topology
from dense_ml.scoring.evidence import Hearing
from pipelines.common.project import Project
from pipelines.demo.tour import sample_frames
from pipelines.generate import prepare
from registry import local_store
from registry.paging import every_page
from tests.fixtures.releases import aliases, history, release
from tests.fixtures.support import ROOT, dense

C = ("-c", "config.yaml")
OUTAGE = Topology(("5-6",))


@pytest.fixture
def client(tiny, monkeypatch):
    # MLflow's registry looks a `models:/` source up in the process's own store.
    monkeypatch.setenv("MLFLOW_TRACKING_URI", tiny.workspace.tracking_uri)
    return tiny.registry.client


def listed():
    return {entry["topology"]: entry for entry in json.loads(dense("models", *C, "--json").out)}


def estimates(project):
    sample_frames(prepare(project, project.dataset_spec()).dataset, 5).table().to_csv("frames.csv", index=False)
    dense("estimate", "frames.csv", "-o", "out.csv", *C)
    return Path("out.csv").read_text()


@pytest.mark.parametrize("source", ["runs:/{run}/model", "models:/tiny-open-5-6/1", "{folder}"])
@pytest.mark.slow
def test_a_version_registered_by_hand_belongs_to_its_registered_model(tiny, client, source):
    release(1)
    dense("rollback", *C)
    dense("finetune", *C, "--open", "5-6")
    made = tiny.registry.version(OUTAGE)
    client.create_model_version(made.model, source.format(run=made.run_id, folder=tiny.registry.folder(made)))
    assert (
        "tiny-open-5-6 v2 is now in" in dense("promote", *C, "--open", "5-6", "--version", 2, "--to", "production").out
    )
    assert (aliases(tiny), tiny.registry.model(OUTAGE).aliases) == ({"production": 1}, {"production": 2})
    assert [version["vm_mape_pct"] is None for version in listed()["open-5-6"]["versions"]] == [False, True]


def test_a_copy_from_another_topology_is_refused_even_by_force(tiny, client):
    client.copy_model_version("models:/tiny-base/1", "tiny-open-5-6")
    for force in ((), ("--force", "--reason", "to see")):
        assert "a model of another topology, base" in dense("promote", *C, "--open", "5-6", *force, expect=2).err
    assert (aliases(tiny), tiny.registry.model(OUTAGE).aliases) == ({"production": 1}, {})


@pytest.mark.slow
def test_tags_may_be_deleted_or_changed(tiny, client):
    release(1)
    for key in tiny.registry.model(BASE).tags:
        client.delete_registered_model_tag("tiny-base", key)
    for key in tiny.registry.version(BASE, 1).tags:
        client.delete_model_version_tag("tiny-base", "1", key)
    client.set_registered_model_tag("tiny-base", "releases", "ask me")
    for key in ("vm_mape_pct", "topology", "parent_model"):
        client.set_model_version_tag("tiny-base", "2", key, "odd")
    client.delete_model_version_tag("tiny-base", "2", "history.001")
    assert listed()["base"]["production"] == 2
    release(1)
    assert "v2 is back in production" in dense("rollback", *C).out
    assert [line.split(": ")[1] for line in history(tiny, 2)][:2] == ["promoted to production", "found in production"]


@pytest.mark.slow
def test_models_and_versions_may_be_renamed_made_empty_or_deleted(tiny, client):
    release(2)
    client.delete_model_version("tiny-base", "2")
    assert "v1 is back in production" in dense("rollback", *C).out
    client.delete_model_version("tiny-base", "1")
    assert "has no version in production" in dense("rollback", *C, expect=2).err

    client.rename_registered_model("tiny-base", "tiny-old")
    client.create_registered_model("tiny-base")
    client.create_registered_model("tiny-open-6-5")
    assert listed() == {}
    release(1)
    assert listed()["base"]["production"] == 1 and tiny.registry.model(BASE).tags["topology"] == "base"


@pytest.mark.slow
def test_an_outage_model_knows_that_another_version_1_has_replaced_its_parent(tiny, client):
    dense("finetune", *C, "--open", "5-6")
    assert not listed()["open-5-6"]["versions"][0]["parent"]["replaced"]
    client.rename_registered_model("tiny-base", "tiny-old")
    release(1)
    assert listed()["open-5-6"]["versions"][0]["parent"] == {"name": "tiny-base", "version": 1, "replaced": True}


def test_a_request_that_is_sent_twice_registers_one_version(empty, monkeypatch):
    client = empty.registry.client
    for name in ("create_registered_model", "create_model_version"):
        once = getattr(client, name)
        monkeypatch.setattr(client, name, lambda *args, once=once, **more: once(*args, **more) and once(*args, **more))
    dense("train", *C)
    assert len(empty.registry.versions(BASE)) == 1


def test_a_production_model_outlives_its_logged_model_and_can_be_replaced_once_all_its_files_are_gone(tiny):
    version, expected = tiny.registry.version(BASE), estimates(tiny)
    shutil.rmtree(tiny.registry.folder(version))
    assert estimates(tiny) == expected
    for folder in ("cache", f"artifacts/tiny/{version.run_id}"):
        shutil.rmtree(tiny.workspace.home / folder)
    assert "tiny-base v1 cannot be loaded" in dense("estimate", "f.csv", "-o", "out.csv", *C, expect=2).err
    dense("train", *C)
    refusal = dense("promote", *C, "--to", "production", "--version", 2, expect=1).err
    assert "cannot be compared with production v1" in refusal
    dense("promote", *C, "--to", "production", "--version", 2, "--force", "--reason", "v1 is lost")


@pytest.mark.slow
@pytest.mark.parametrize("how", [shutil.move, shutil.copytree])
def test_a_workspace_that_was_moved_or_copied_uses_its_own_files(tiny, how, monkeypatch, tmp_path):
    expected = estimates(tiny)
    client = tiny.registry.client
    client.delete_experiment_tag(tiny.workspace.experiment_id("tiny"), "mlflow.experimentKind")
    how("workspace", "else where ü")
    shutil.rmtree("workspace/artifacts", ignore_errors=True)
    monkeypatch.setenv("DENSE_HOME", str(tmp_path / "else where ü"))
    moved = Project.open("config.yaml")
    assert estimates(moved) == expected
    release(1)
    dense("rollback", *C)
    assert moved.registry.client.list_artifacts(moved.registry.version(BASE, 1).run_id, "plots")
    assert not Path("workspace/artifacts").exists()
    monkeypatch.setenv("MLFLOW_TRACKING_URI", moved.workspace.tracking_uri)
    assert mlflow.pyfunc.load_model("models:/tiny-base@production").metadata.signature


@pytest.mark.slow
def test_reading_the_database_directly_gives_what_mlflow_gives(tiny, client):
    release(2)
    client.delete_model_version("tiny-base", "2")
    (ours,), theirs = (
        local_store.models_like(tiny.workspace.database, "tiny-%"),
        client.get_registered_model("tiny-base"),
    )
    assert (ours.aliases, ours.tags) == (theirs.aliases, theirs.tags)
    rows = local_store.versions_like(tiny.workspace.database, "tiny-%")
    found = sorted(every_page(client.search_model_versions), key=lambda entry: entry.version)
    assert [vars(row) for row in rows] == [{name: getattr(entry, name) for name in vars(rows[0])} for entry in found]


@pytest.mark.slow
def test_the_gate_scores_a_model_once_on_the_same_frames(tiny, monkeypatch):
    dense("train", *C, "--set", "training.epochs=5")
    staged, scored, evidence = dense("promote", *C).out, [], Hearing.evidence
    monkeypatch.setattr(Hearing, "evidence", lambda *args: scored.append(args) or evidence(*args))
    assert dense("promote", *C, "--to", "production").out == staged.replace("staging", "production") and not scored
    dense("promote", *C, "--to", "production", "--version", 1, "--set", "seed=1")
    assert len(scored) == 1


def test_a_moved_workspace_of_format_1_opens(empty, monkeypatch):
    """Its versions are folders of their runs, and there are no logged models."""
    client, stored = empty.registry.client, ROOT / "tests/stored/v1"
    run = client.create_run(empty.workspace.experiment_id("tiny")).info
    client.log_artifacts(run.run_id, str(stored / "estimator"), "model")
    client.create_registered_model("tiny-base", {"grid": "tiny", "topology": "base", "format_version": "1"})
    client.create_model_version("tiny-base", f"{run.artifact_uri}/model", run.run_id)
    client.set_registered_model_alias("tiny-base", "production", "1")
    monkeypatch.setenv("DENSE_HOME", str(shutil.move("workspace", "restored")))
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///restored/mlflow.db")
    dense("estimate", stored / "frames.csv", "-o", "out.csv", *C)
    np.testing.assert_allclose(pd.read_csv("out.csv")["vm_5"], pd.read_csv(stored / "estimates.csv")["vm_5"], atol=1e-7)
