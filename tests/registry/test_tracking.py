import json
import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx
import mlflow
import pandas as pd
import pyarrow.parquet as pq
import pytest

from dense_ml.grid.topology import BASE
from registry.settings import WandbSettings
from registry.wandb_recorder import artifact_name, is_offline
from tests.fixtures.support import DENSE, background, dense, free_port, is_listening, wait_for

C = ("-c", "config.yaml")


def test_a_training_run_holds_its_whole_story(quick):
    version, client = quick.registry.version(BASE), quick.workspace.client
    run = client.get_run(version.run_id)
    assert (run.info.run_name, run.info.status) == ("train base: residual", "FINISHED")
    assert run.data.params["model.width"] == "32"
    assert run.data.tags["mlflow.source.git.commit"]
    assert run.inputs.dataset_inputs[0].dataset.digest == version.tags["dataset"] == quick.dataset_spec().digest
    schema = mlflow.types.Schema.from_json(
        json.dumps(json.loads(run.inputs.dataset_inputs[0].dataset.schema)["mlflow_colspec"])
    )
    assert (
        schema.input_names()
        == pq.read_schema(quick.workspace.home / "datasets" / f"{version.tags['dataset']}.parquet").names
    )
    errors = {
        name: run.data.metrics[f"{name}/va_mae_rad"] for name in ("test", "linear", "constant", "bad_data", "pmu_loss")
    }
    assert errors["test"] < errors["constant"] / 5
    assert len(client.get_metric_history(run.info.run_id, "validation/va_mae_rad")) == 5
    plots = {Path(file.path).name for file in client.list_artifacts(run.info.run_id, "plots")}
    assert plots == {"error_by_bus.png", "error_by_hops.png", "event_reliability.png"}
    model = mlflow.models.Model.load(client.download_artifacts(version.run_id, "model"))
    assert "vm_8" in model.signature.outputs.input_names()
    assert "V_8_mag" in model.load_input_example(client.download_artifacts(version.run_id, "model"))

    (logged,) = client.search_logged_models([run.info.experiment_id])
    assert (logged.name, logged.status, logged.params["model.width"]) == ("ieee118-base", "READY", "32")
    assert json.loads(logged.tags["mlflow.modelVersions"]) == [{"name": "ieee118-base", "version": 1}]
    assert [output.model_id for output in run.outputs.model_outputs] == [logged.model_id]
    (metric,) = (metric for metric in logged.metrics if metric.key == "test/va_mae_rad")
    assert (metric.value, metric.dataset_digest) == (errors["test"], version.tags["dataset"])


@pytest.mark.slow
def test_mlflows_own_server_answers_csv_and_json_and_the_pyfunc_takes_integers(quick, frames):
    frames, source, port = frames[:2].assign(V_8_ang=[7, 8]), quick.registry.version(BASE).source, free_port()
    expected = quick.registry.load(quick.registry.version(BASE)).estimate(frames)["va_20"].tolist()
    assert mlflow.pyfunc.load_model(source).predict(frames)["va_20"].tolist() == expected

    words = ["models", "serve", "-m", "models:/ieee118-base@production", "--port", port, "--env-manager", "local"]
    environment = os.environ | {"MLFLOW_TRACKING_URI": quick.workspace.tracking_uri}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    frames = frames.astype({"timestamp": str})
    with background([sys.executable, "-m", "mlflow", *words], env=environment, stdout=subprocess.DEVNULL):
        wait_for(lambda: is_listening(port))
        for body in (
            {"content": frames.to_csv(index=False), "headers": {"content-type": "text/csv"}},
            {"json": {"dataframe_split": frames.to_dict("split")}},
            {"json": {"dataframe_records": frames.to_dict("records"), "params": {"bddc": "conditional"}}},
            {"json": {"inputs": frames.to_dict("list")}},
        ):
            response = httpx.post(f"http://127.0.0.1:{port}/invocations", trust_env=False, timeout=120, **body)
            assert response.status_code == 200, response.text
            assert [row["va_20"] for row in response.json()["predictions"]] == pytest.approx(expected)


@pytest.mark.slow
def test_the_pyfunc_in_a_new_process_gives_the_command_lines_numbers(quick, frames):
    frames.loc[3, "I_8_9_mag"], frames.loc[4, "V_30_ang"] = 20, None
    frames.drop(columns="I_8_5_ang").to_csv("frames.csv", index=False)
    script = (
        "import mlflow, pandas; model = mlflow.pyfunc.load_model('models:/ieee118-base@production');"
        "frames = pandas.read_csv('frames.csv', float_precision='round_trip');"
        "model.predict(frames).to_csv('default.csv', index=False);"
        "model.predict(frames, params={'bddc': 'paper'}).to_csv('paper.csv', index=False)"
    )
    subprocess.run(
        [sys.executable, "-c", f"import mlflow; mlflow.set_tracking_uri({quick.workspace.tracking_uri!r});{script}"],
        check=True,
    )
    for name, options in (("default", []), ("paper", ["--bddc", "paper"])):
        dense("estimate", "frames.csv", "-o", "cli.csv", *C, *options)
        ours, theirs = (pd.read_csv(f"{file}.csv").drop(columns="timestamp") for file in ("cli", name))
        pd.testing.assert_frame_equal(ours, theirs, atol=2e-9, rtol=0)
        assert "I_8_9_mag" in ours["flagged"][3] or name == "paper"


def offline_records(folder):
    """The records of a .wandb file, which is a LevelDB log of protocol buffers."""
    from wandb.proto.wandb_internal_pb2 import Record

    (path,) = folder.glob("*.wandb")
    data, position, pending = path.read_bytes(), 7, b""
    while position + 7 <= len(data):
        if 32768 - position % 32768 < 7:
            position += 32768 - position % 32768
            continue
        length, kind = int.from_bytes(data[position + 4 : position + 6], "little"), data[position + 6]
        pending += data[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4):
            yield Record.FromString(pending)
            pending = b""


@pytest.mark.slow
def test_wandb_mirrors_a_run_offline(tiny):
    assert "wandb sync" in dense("train", *C, "--set", "wandb.enabled=true").err
    (folder,) = (tiny.workspace.home / "wandb").glob("offline-run-*")
    records = list(offline_records(folder))

    def values(items):
        return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}

    run = tiny.workspace.client.get_run(tiny.registry.version(BASE).run_id)
    assert values(item for r in records for item in r.config.update)["model.width"] == 8
    summary = values(item for r in records for item in r.summary.update)
    assert summary["test/va_mae_rad"] == pytest.approx(run.data.metrics["test/va_mae_rad"])
    assert sum("validation/va_mae_rad" in values(r.history.item) for r in records) == 5
    assert {r.artifact.type for r in records if r.HasField("artifact")} == {"dataset", "model"}
    assert len(list(folder.rglob("*.png"))) == 2


def test_wandb_finds_the_key_of_a_private_host(tmp_path, monkeypatch):
    for name, value in {"NETRC": tmp_path / "netrc", "WANDB_CONFIG_DIR": tmp_path}.items():
        monkeypatch.setenv(name, str(value))
    Path("netrc").write_text(f"machine wandb.example:8443\n  login user\n  password {'k' * 40}\n")
    assert is_offline(WandbSettings())
    Path("settings").write_text("[default]\nbase_url = https://wandb.example:8443\n")
    assert not is_offline(WandbSettings())
    Path("netrc").write_text(Path("netrc").read_text().replace(":8443", ""))
    assert not is_offline(WandbSettings())


def test_wandb_finds_a_key_that_was_stored_under_its_earlier_host(tmp_path, monkeypatch):
    for name, value in {"NETRC": tmp_path / "netrc", "WANDB_CONFIG_DIR": tmp_path}.items():
        monkeypatch.setenv(name, str(value))
    assert is_offline(WandbSettings())
    Path("netrc").write_text(f"machine api.wandb.ai\n  login user\n  password {'k' * 40}\n")
    assert not is_offline(WandbSettings())


def test_wandb_takes_the_longest_names_of_models_and_tells_them_apart():
    import wandb

    names = [artifact_name(name) for name in ("grid-base", "g" * 254 + "1", "g" * 254 + "2")]
    assert [wandb.Artifact(name, "model").name for name in names] == names
    assert names[0] == "grid-base" and names[1] != names[2]


def test_wandb_is_off_by_default(tiny):
    dense("train", *C)
    assert not (tiny.workspace.home / "wandb").exists()


@pytest.mark.parametrize("broken", ["wandb.init", "wandb.Artifact"])
def test_a_failing_mirror_never_costs_a_run(tiny, monkeypatch, broken):
    monkeypatch.setattr(broken, lambda *args, **options: 1 / 0)
    assert dense("train", *C, "--set", "wandb.enabled=true").err.count("W&B failed") == 1
    assert tiny.workspace.client.get_run(tiny.registry.version(BASE, 2).run_id).info.status == "FINISHED"


@pytest.mark.slow
@pytest.mark.parametrize(("lets_it_start", "said"), [(False, "W&B does not answer"), (True, "did not take all of")])
def test_training_finishes_when_wandb_falls_silent_and_says_what_was_not_sent(tiny, lets_it_start, said):
    done, started = threading.Event(), threading.Event()

    class Silent(BaseHTTPRequestHandler):
        def do_POST(self):
            asked = self.rfile.read(int(self.headers["content-length"]))
            if started.is_set() or not lets_it_start:
                done.wait()
                return
            if b"upsertBucket" in asked:
                started.set()
            project = {"id": "1", "name": "tiny", "entity": {"id": "1", "name": "us"}}
            bucket = {
                "id": "1",
                "name": json.loads(asked).get("variables", {}).get("name"),
                "displayName": "train",
                "project": project,
            }
            viewer = {"id": "1", "entity": "us", "username": "us", "flags": "{}", "teams": {"edges": []}}
            answer = json.dumps({"data": {"viewer": viewer, "upsertBucket": {"bucket": bucket, "inserted": True}}})
            self.send_response(200)
            self.send_header("content-length", str(len(answer)))
            self.end_headers()
            self.wfile.write(answer.encode())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Silent) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        settings = {"WANDB_BASE_URL": f"http://127.0.0.1:{server.server_port}", "WANDB_API_KEY": "k" * 40}
        command = [*DENSE, "train", *C, "--set", "wandb={enabled: true, wait_s: 9}"]
        with background(command, env=os.environ | settings) as process:
            try:
                output = process.communicate(timeout=150)[0]
            finally:
                done.set()
                server.shutdown()
    assert process.returncode == 0 and said in output and "wandb sync" in output, output
    assert tiny.workspace.client.get_run(tiny.registry.version(BASE, 2).run_id).info.status == "FINISHED"


def test_a_server_that_is_down_is_named_without_its_password(empty, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://me:secret@127.0.0.1:{free_port()}")
    message = dense("models", *C, expect=2).err
    assert "MLFLOW_TRACKING_URI" in message and "secret" not in message
