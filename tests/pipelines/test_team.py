"""Real servers on loopback: MLflow, PostgreSQL and Dask."""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pytest

from dense_ml.grid.topology import BASE, single_outages
from pipelines.common.fitting import adapt
from pipelines.common.project import Project
from pipelines.generate import prepare
from tests.fixtures.releases import assert_two_promotions_leave_one_state
from tests.fixtures.studies import runs, study_of
from tests.fixtures.support import DENSE, background, dense, free_port, is_listening, wait_for

C = ("-c", "config.yaml")
QUIET = {"stdout": subprocess.DEVNULL}


@contextmanager
def mlflow_server(store, monkeypatch):
    port, artifacts = free_port(), Path(tempfile.mkdtemp(dir="."))
    options = ["--backend-store-uri", store, "--artifacts-destination", artifacts.resolve(), "--workers", 1]
    with background(
        [sys.executable, "-m", "mlflow", "server", "--host", "127.0.0.1", "--port", port, *options], **QUIET
    ):
        wait_for(lambda: is_listening(port))
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{port}")
        yield Project.open("config.yaml")


@contextmanager
def cluster():
    """A scheduler and two worker processes, each in an empty folder of its own. Yields the address and the workers."""
    port, dask = free_port(), [sys.executable, "-m", "dask"]
    address, local = (
        f"tcp://127.0.0.1:{port}",
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("DENSE", "MLFLOW_TRACKING"))
    }
    with ExitStack() as stack:
        stack.enter_context(background([*dask, "scheduler", "--port", port, *local], **QUIET))
        wait_for(lambda: is_listening(port))
        command = [*dask, "worker", address, "--nthreads", 1, "--no-nanny", *local]
        folders = [Path(tempfile.mkdtemp(dir=".")).resolve() for _ in range(2)]
        yield (
            address,
            [
                stack.enter_context(background(command, cwd=folder, env=environment | {"TMPDIR": str(folder)}, **QUIET))
                for folder in folders
            ],
        )


@pytest.fixture
def postgres():
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"), default=None) or Path(shutil.which("initdb")).parent
    # PostgreSQL refuses to run as root.
    user, port = {"user": "postgres"} if os.geteuid() == 0 else {}, free_port()
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, **user)
        login = ["-h", "127.0.0.1", "-p", str(port), "-U", "dense"]
        subprocess.run(
            [programs / "initdb", "-D", folder, "-U", "dense", "-A", "trust", "-N"],
            check=True,
            cwd=folder,
            **user,
            **QUIET,
        )
        with background(
            [programs / "postgres", "-D", folder, *login[:4], "-k", folder, "-F"], cwd=folder, **user, **QUIET
        ) as server:
            wait_for(lambda: subprocess.run([programs / "pg_isready", *login], **QUIET).returncode == 0)
            for name in ("mlflow", "optuna"):
                subprocess.run([programs / "createdb", *login, name], check=True)
            yield f"dense@127.0.0.1:{port}"
            server.send_signal(3)
            server.wait(30)


@pytest.mark.postgres
def test_the_daily_loop_on_a_teams_servers_and_cluster(empty, postgres, monkeypatch):
    monkeypatch.setenv("DENSE_STUDY_STORAGE", f"postgresql://{postgres}/optuna")
    with mlflow_server(f"postgresql+psycopg2://{postgres}/mlflow", monkeypatch) as project, cluster() as (address, _):
        dense("tune", *C, "--trials", 4, "--scheduler", address)
        assert len(study_of(project).trials) == 4
        here = f" {os.getpid()}"
        assert [run.data.tags["dense.process"].endswith(here) for run in runs(project, "trial")] == [False] * 4
        dense("promote", *C, "--to", "production")
        assert_two_promotions_leave_one_state(project)
        monkeypatch.setenv("DENSE_HOME", "a-colleagues-workspace")
        dense("rollback", *C)
        assert "tiny-open-4-5 v1 is now in staging" in dense("finetune", *C, "--open", "4-5").out
    assert not Path("workspace/mlflow.db").exists()
    assert not list(Path("workspace").rglob("*.journal"))


@pytest.mark.slow
def test_a_sweep_survives_a_killed_worker_and_gives_what_one_process_gives(empty, monkeypatch):
    assert "MLFLOW_TRACKING_URI" in dense("finetune", *C, "--all", "--scheduler", "tcp://127.0.0.1:1", expect=2).err
    with mlflow_server("sqlite:///server.db", monkeypatch) as project, cluster() as (address, workers):
        dense("train", *C, "--scheduler", address)
        dense("promote", *C, "--to", "production", "--version", 1)

        def is_busy(worker):
            mine = [
                run.info.status
                for run in runs(project, "finetune")
                if run.data.tags["dense.process"].endswith(f" {worker.pid}")
            ]
            return "RUNNING" in mine and len(project.registry.versions()) > 1

        with background([*DENSE, "finetune", *C, "--all", "--scheduler", address]) as driver:
            wait_for(lambda: next(filter(is_busy, workers), None)).kill()
            output = driver.communicate(timeout=300)[0]
        assert driver.returncode == 0, output
        outages = single_outages(project.grid)
        assert [len(project.registry.versions(topology)) for topology in outages] == [1] * 6
        assert "RUNNING" not in {run.info.status for run in runs(project, "finetune")}

        sharded = prepare(project, project.dataset_spec()).dataset
        alone = Project(project.config, type(project.workspace).at(Path("alone")))
        np.testing.assert_array_equal(sharded.train.states, prepare(alone, alone.dataset_spec()).dataset.train.states)
        parent, remote = (project.registry.load(project.registry.version(topology)) for topology in (BASE, outages[-1]))
        local = adapt(prepare(alone, alone.dataset_spec(outages[-1])).problem, parent, alone.config)
        for name, weights in local.network.weights.items():
            np.testing.assert_array_equal(weights, remote.network.weights[name])
