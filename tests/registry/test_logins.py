"""A real MLflow server with basic authentication, on loopback. By default its users may only read."""

import os
import sys
from pathlib import Path
from subprocess import DEVNULL

import pytest
from mlflow.server.auth.client import AuthServiceClient

from dense_ml.grid.topology import BASE
from pipelines.common.project import Project
from tests.fixtures.support import TINY, background, dense, free_port, is_listening, wait_for

pytestmark = pytest.mark.slow

C = ("-c", "config.yaml")
PASSWORD = "only-for-this-test"
SETTINGS = """[mlflow]
default_permission = READ
database_uri = sqlite:///users.db
admin_username = admin
auth_cache_ttl_seconds = 600
"""


def log_in(patch, url, user):
    patch.setenv("MLFLOW_TRACKING_URI", url)
    patch.setenv("MLFLOW_TRACKING_USERNAME", user)
    patch.setenv("MLFLOW_TRACKING_PASSWORD", PASSWORD)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Its address. The owner has released version 1 and staged version 2."""
    folder, port = tmp_path_factory.mktemp("logins"), free_port()
    url = f"http://127.0.0.1:{port}"
    (folder / "auth.ini").write_text(SETTINGS)
    (folder / "config.yaml").write_text(TINY)
    secrets = {"MLFLOW_AUTH_ADMIN_PASSWORD": PASSWORD, "MLFLOW_FLASK_SERVER_SECRET_KEY": PASSWORD}
    command = [sys.executable, "-m", "mlflow", "server", "--app-name", "basic-auth", "--workers", 1, "--port", port]
    command += ["--backend-store-uri", "sqlite:///m.db", "--artifacts-destination", folder / "artifacts"]
    environment = os.environ | secrets | {"MLFLOW_AUTH_CONFIG_PATH": str(folder / "auth.ini")}
    with background(command, env=environment, cwd=folder, stdout=DEVNULL):
        wait_for(lambda: is_listening(port))
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(folder)
            patch.setenv("DENSE_HOME", str(folder / "workspace"))
            log_in(patch, url, "admin")
            admin = AuthServiceClient(url)
            for user in ("owner", "reader", "editor", "releaser"):
                admin.create_user(user, PASSWORD)
            for user, on_models in (("editor", "EDIT"), ("releaser", "MANAGE")):
                role = admin.create_role("default", user)
                admin.add_role_permission(role.id, "experiment", "*", "EDIT")
                admin.add_role_permission(role.id, "registered_model", "*", on_models)
                admin.assign_role(user, role.id)
            log_in(patch, url, "owner")
            for words in ("train", "promote --to production --version 1", "train", "promote"):
                dense(*words.split(), *C)
        yield url


@pytest.fixture
def as_user(server, empty, monkeypatch):
    monkeypatch.setattr("registry.leases.SILENT_S", 1.0)

    def switch(user):
        log_in(monkeypatch, server, user)
        return Project.open("config.yaml")

    return switch


def test_a_reader_browses_and_is_stopped_before_any_work(as_user):
    as_user("reader")
    assert "production" in dense("models", *C).out
    assert "/runs?workflowType=machine_learning\n" in dense("ui", *C).out
    as_user("owner")
    dense("ui", *C)
    as_user("reader")
    assert "viewStateShareKey=dense" in dense("ui", *C).out

    for words in ("train", "tune", "generate", "finetune --open 5-6", "calibrate a.csv", "score a.csv", "place"):
        said = dense(*words.split(), *C, expect=2).err
        assert "does not let reader log runs" in said and "EDIT on the experiment 'tiny'" in said, words
    for words in ("promote --to production", "rollback"):
        assert "EDIT on the registered model 'tiny-base'" in dense(*words.split(), *C, expect=2).err
    assert not Path("workspace/datasets").exists()


def test_an_editor_leaves_no_release_half_done(as_user):
    project = as_user("editor")
    before = project.registry.model(BASE).aliases
    assert "MANAGE on the registered model" in dense("promote", *C, "--to", "production", expect=2).err
    assert project.registry.model(BASE).aliases == before == {"production": 1, "staging": 2}


def test_anothers_abandoned_lock_is_named_or_else_broken(as_user):
    left = {"process": "elsewhere 1", "token": "gone", "user": "owner"}
    as_user("owner").registry.client.create_registered_model("tiny-open-5-6.lock", left)
    as_user("editor")
    said = dense("finetune", *C, "--open", "5-6", expect=2).err
    assert "owner" in said and "left the lock tiny-open-5-6.lock behind" in said and "MANAGE" in said

    project = as_user("releaser")
    assert "is now in production" in dense("finetune", *C, "--open", "5-6", "--to", "production").out
    dense("rollback", *C, "--open", "5-6")
    names = [model.name for model in project.registry.client.search_registered_models()]
    assert names == ["tiny-base", "tiny-open-5-6"]


def test_a_wrong_password_names_the_variables(as_user, monkeypatch):
    as_user("reader")
    monkeypatch.setenv("MLFLOW_TRACKING_PASSWORD", "not-the-password")
    assert "MLFLOW_TRACKING_PASSWORD" in dense("models", *C, expect=2).err
