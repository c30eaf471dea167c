import json
import os
import re
import shlex
import subprocess
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import pytest

from dense_ml import Estimator, InputError
from dense_ml.baselines.full_pmu import observing_placement
from dense_ml.cases.loading import load_grid, matpower_data
from dense_ml.dataset.storage import load_dataset
from dense_ml.field.archive import Archive
from dense_ml.models.curves import Trained
from dense_ml.pmu.frame_file import FrameFile
from pipelines.demo.world import world_of
from pipelines.reproduce.catalogue import EXPERIMENTS, SHOWN_AS_PLOTS
from tests.fixtures.errors import errors_in
from tests.fixtures.exports import jsis
from tests.fixtures.support import DENSE, ROOT, background, dense, free_port, is_listening, wait_for

STORED = ROOT / "tests/stored"
# Runs in every Python process that the command starts, and refuses as well as records.
WATCH = """
import ipaddress, os, sys

def watch(event, args):
    if event in ("socket.connect", "socket.sendto", "socket.getaddrinfo", "socket.gethostbyname"):
        target = args[0] if event.startswith("socket.get") else args[1]
        host = target[0] if isinstance(target, tuple) else target
        local = not isinstance(target, tuple) and not event.startswith("socket.get")
        with open(os.environ["ATTEMPTS"], "a") as file:
            print("unix" if local else host, file=file)
        if not local and host not in ("127.0.0.1", "::1", "localhost"):
            raise OSError("blocked by the test")

sys.addaudithook(watch)
"""


@pytest.mark.slow
def test_the_demo_and_the_ui_run_from_nothing_and_attempt_no_connection_beyond_loopback(empty, tmp_path):
    Path("sitecustomize.py").write_text(WATCH)
    # The libraries keep quiet by themselves when they see that they are in a test or in CI.
    environment = {name: os.environ[name] for name in ("PATH", "DENSE_HOME")}
    environment |= {"PYTHONPATH": str(tmp_path), "ATTEMPTS": str(tmp_path / "attempts"), "HOME": str(tmp_path)}
    subprocess.run([DENSE[0], "-c", "import socket; socket.getaddrinfo('127.0.0.1', 1)"], env=environment, check=True)
    assert Path("attempts").read_text() == "127.0.0.1\n"

    done = subprocess.run([*DENSE, "demo", "-c", "config.yaml"], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for row in ("constant", "linear", "tiny-base v1", "(stale)", "tiny-open-4-5 v1", "I_4_1: reversed", "calibrated"):
        assert row in done.stdout
    assert len(pd.read_csv("workspace/demo/estimates.csv")) == 100
    port = free_port()
    with background([*DENSE, "ui", "--port", port], env=environment):
        wait_for(lambda: is_listening(port))
        assert (
            "tiny-base"
            in httpx.get(
                f"http://127.0.0.1:{port}/api/2.0/mlflow/registered-models/search", trust_env=False, timeout=60
            ).text
        )
    assert set(Path("attempts").read_text().split()) <= {"127.0.0.1", "::1", "localhost", "unix"}


@pytest.mark.slow
def test_the_demo_names_the_largest_plant_when_all_of_it_trips_and_repeats_no_line():
    done = dense("demo")
    assert "the plant at bus 89 loses" in done.out and "DeNSE names: plant 89," in done.out
    assert [line[:3] for line in done.err.splitlines()] == ["1/3", "2/3", "3/3"]
    after = {
        name: np.array(re.findall(rf"{name}.* ([\d.]+) %, ([\d.]+) rad", done.out)[0], float)
        for name in ("held", "PMUs alone", "from the snapshot")
    }
    assert (after["from the snapshot"] < 0.5 * np.minimum(after["held"], after["PMUs alone"])).all()
    assert len(pd.read_csv("workspace/demo/estimates.csv")) == len(pd.read_csv("workspace/demo/frames.csv")) == 900

    assert "900 frames" in dense("estimate", "workspace/demo/frames.csv", "-o", "out.csv").out
    assert "Using ieee118-operated" in dense("tune", "--trials", 1).err
    assert "ieee118-operated-base" in dense("promote", "--to", "production").out
    assert len(list(Path("workspace/artifacts").iterdir())) == 1


@pytest.mark.slow
def test_the_own_grid_pages_commands_work(quick_template):
    grid, world = quick_template.grid, world_of(quick_template)
    past, later = world.observe(np.arange(0.0, 8700, 8)), world.observe(np.arange(3.0, 8700, 88))
    Path("grid.m").write_bytes((matpower_data() / "case118.m").read_bytes())
    loads = pd.DataFrame(past.injections.load_p_mw, columns=[f"load_p_mw_{bus}" for bus in grid.buses])
    past.snapshots.table(grid.buses).join(loads).to_csv("history.csv", index=False)
    jsis(past.frames.table(), Path("archive.csv"))
    jsis(later.frames.table(), Path("later.csv"))
    later.snapshots.table(grid.buses).to_csv("snapshots.csv", index=False)
    Path("log.csv").write_text("timestamp,branch,state\n")
    page = (ROOT / "docs/own-grid.md").read_text()
    for block in re.findall(r"```sh\n(.*?)```", page, re.DOTALL):
        for line in block.replace("\\\n", "").splitlines():
            program, *words = shlex.split(line, comments=True)
            assert program == "dense"
            small = [
                "--set",
                "scenarios={train: 1500, validation: 300, test: 300, events: 300}",
                "--set",
                "training.epochs=2",
            ]
            dense(*words, *small * (words[0] == "init"))
    alone, anchored = (errors_in(pd.read_csv(name), later) for name in ("estimates.csv", "anchored.csv"))
    assert alone.va_mae_rad < 0.006 and anchored.vm_mape_pct < 0.1 < alone.vm_mape_pct < 0.25


@pytest.mark.slow
def test_a_second_grid_with_gaps_in_its_bus_numbers():
    Path("grid.m").write_bytes((matpower_data() / "case300.m").read_bytes())
    sizes = "scenarios: {train: 500, validation: 100, test: 100, events: 200}\ntraining: {epochs: 1}"
    Path("config.yaml").write_text(
        f"extends: ieee118\nname: second\ngrid: grid.m\npmus: [4, 16, 133, 234, 9001]\n{sizes}"
    )
    dense("train", "-c", "config.yaml")
    model = Estimator.load(next(Path("workspace").rglob("MLmodel")).parent)
    assert "vm_9533" in model.estimate(pd.DataFrame({"V_9001_mag": [1.0]}))


@pytest.mark.slow
def test_every_experiment_runs_and_reaches_the_report():
    dense("reproduce", "--quick", "-o", "report")
    report = Path("report/results.md").read_text()
    for name in EXPERIMENTS:
        assert f"`dense reproduce {name} --quick`" in report
        assert Path(f"report/plots/{name}.png").exists()
    for name in SHOWN_AS_PLOTS:
        assert f"(plots/{name}.csv)" in report and pd.read_csv(f"report/plots/{name}.csv")["mean"].notna().all()
    assert "nan" not in report.split() and "| 0.1676 |" in report
    assert len(observing_placement(load_grid("case118"))) == 32


@pytest.mark.parametrize("version", ["v1", "v2", "v3", "v4", "v5", "v6"])
def test_what_each_format_version_stored_still_opens_and_gives_the_same_numbers(version):
    expected = pd.read_csv(STORED / version / "estimates.csv", converters={"flagged": str, "dead": str})
    got = Estimator.load(STORED / version / "estimator").estimate(pd.read_csv(STORED / version / "frames.csv"))
    pd.testing.assert_frame_equal(got.drop(columns="answered_by"), expected, atol=1e-7)


def test_a_model_stores_its_flows_errors_and_its_snapshot_settings():
    model = Estimator.load(STORED / "v6/estimator")
    got = model.follow(pd.read_csv(STORED / "v6/frames.csv")).flows
    pd.testing.assert_frame_equal(got.drop(columns="answered_by"), pd.read_csv(STORED / "v6/flows.csv"), atol=1e-5)
    assert model.flow_errors and model.snapshots.magnitude_pct == 0.2


def test_a_stored_drift_model_anchors_as_it_did():
    folder = STORED / "v6-drift"
    model = Estimator.load(folder / "estimator")
    got = model.estimate(pd.read_csv(folder / "frames.csv"), anchor=pd.read_csv(folder / "snapshots.csv"))
    expected = pd.read_csv(folder / "anchored.csv")
    pd.testing.assert_frame_equal(got[expected.columns], expected, atol=1e-5)
    assert model.drift.states and model.drift.injections.network


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_each_format_of_dataset_still_opens(version):
    assert len(load_dataset(STORED / version / "dataset.parquet").train) == 20


@pytest.mark.parametrize("version", ["v4", "v5", "v6"])
def test_a_stored_model_derives_what_it_did(version):
    """Its scenarios draw their equipment again, and what measurements changed in them fits those draws alone."""
    expected, frames = (pd.read_csv(STORED / version / name) for name in ("derived.csv", "frames.csv"))
    got = Estimator.load(STORED / version / "estimator").estimate(frames, topology="open-6-7", bddc="off")
    pd.testing.assert_frame_equal(got[expected.columns], expected, atol=1e-5)


def test_a_stored_trial_network_and_archive_still_open():
    assert Trained.load(STORED / "v1/network.safetensors").network.settings.width == 8
    first, second = (Archive.load(STORED / version / "archive.safetensors") for version in ("v1", "v5"))
    assert (len(first.paired), len(first.held_out.paired), len(first.learning.paired)) == (60, 12, 48)
    assert (len(second.held_out.paired), [each.name for each in second.recorded]) == (19, ["open-6-7"])


def test_a_later_format_is_refused():
    Path("estimator.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match="Upgrade DeNSE"):
        Estimator.load(".")


@pytest.mark.slow
def test_a_ui_that_cannot_start_says_why_and_prints_no_address(tiny, monkeypatch):
    monkeypatch.setenv("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "perhaps")
    result = dense("ui", "--port", free_port(), expect=1)
    assert "did not start" in result.err and "perhaps" in result.err and "http" not in result.out


@pytest.mark.slow
def test_everyday_commands_start_without_the_slow_libraries(quick, frames):
    frames.to_csv("frames.csv", index=False)
    for words in (["models"], ["estimate", "frames.csv", "-o", "out.csv"]):
        command = [DENSE[0], "-X", "importtime", *DENSE[1:], *words, "-c", "config.yaml"]
        imported = set(
            re.findall(
                r"\| +(\w+)$", subprocess.run(command, capture_output=True, text=True, check=True).stderr, re.MULTILINE
            )
        )
        assert "numpy" in imported and not imported & {"mlflow", "great_expectations", "torch", "sklearn", "optuna"}


def test_estimate_parses_a_file_once(quick, frames, monkeypatch):
    frames.to_csv("frames.csv", index=False)
    passes, parts = [], FrameFile.parts
    monkeypatch.setattr(FrameFile, "parts", lambda file: passes.append(file) or parts(file))
    dense("estimate", "frames.csv", "-o", "out.csv", "-c", "config.yaml")
    assert len(passes) == 1
