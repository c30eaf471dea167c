"""A real MLflow server behind a proxy that can be made to fail."""

import logging
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from subprocess import DEVNULL

import httpx
import pytest

from dense_ml.grid.topology import BASE
from pipelines.common.project import Project
from registry.rollback import rollback
from tests.fixtures.support import background, dense, free_port, is_listening, wait_for

C = ("-c", "config.yaml")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("server"), free_port()
    options = ["--backend-store-uri", f"sqlite:///{folder}/m.db", "--artifacts-destination", folder, "--workers", 1]
    with background([sys.executable, "-m", "mlflow", "server", *options, "--port", port], stdout=DEVNULL, cwd=folder):
        wait_for(lambda: is_listening(port))
        yield f"http://127.0.0.1:{port}"


@pytest.fixture
def refusals(server, monkeypatch):
    """How many more requests get 503, by a word in their path."""
    left = {}

    class Proxy(BaseHTTPRequestHandler):
        def forward(self):
            body = self.rfile.read(int(self.headers.get("content-length", 0)))
            if word := next((word for word, count in left.items() if count and word in self.path), None):
                left[word] -= 1
                return self.send_error(503)
            headers = {"content-type": self.headers.get("content-type", "application/json")}
            answer = httpx.request(
                self.command, server + self.path, content=body, headers=headers, trust_env=False, timeout=60
            )
            self.send_response(answer.status_code)
            self.send_header("content-length", str(len(answer.content)))
            self.end_headers()
            return self.wfile.write(answer.content)

        do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = forward

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{proxy.server_port}")
        monkeypatch.setattr("registry.retry._LONGEST_PAUSE_S", 0.01)
        yield left
        proxy.shutdown()


@pytest.mark.slow
def test_training_rides_out_an_outage_and_gives_up_when_patience_ends(empty, refusals):
    refusals |= {"log-batch": 15, "mlflow-artifacts": 15, "model-versions/create": 15}
    assert "does not answer. Trying for 75 s" in dense("train", *C).err
    assert not any(refusals.values())
    dense("promote", *C)
    project = Project.open("config.yaml")
    assert project.registry.model(BASE).aliases == {"staging": 1}

    refusals["search"] = 10**9
    with pytest.raises(Exception, match="503"):
        replace(project.registry, workspace=replace(project.workspace, patience_s=0.2)).models()


def test_a_silent_server_is_given_up_on(empty, monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "1")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{silent.getsockname()[1]}")
        message = dense("models", *C, expect=2).err
    assert "MLflow cannot be opened" in message and "Trying" not in message


@pytest.mark.slow
def test_a_rollback_knows_what_a_teammate_has_released_from_another_machine(empty, server, monkeypatch, caplog):
    def as_user(name):
        monkeypatch.setenv("MLFLOW_TRACKING_USERNAME", name)
        monkeypatch.setenv("DENSE_HOME", name)
        return Project.open("config.yaml", ["name=team"]).registry

    monkeypatch.setenv("MLFLOW_TRACKING_URI", server)
    team = (*C, "--set", "name=team")
    for number, user in enumerate(("first", "second", "second"), 1):
        theirs = as_user(user)
        dense("train", *team)
        dense("promote", *team, "--to", "production", "--version", number)
    ours = as_user("first")
    refusal = dense("rollback", *team, "--from", 2, expect=1).err
    assert "v2 is not in production: team-base v3 is" in refusal and "second: promoted to production" in refusal
    said = dense("rollback", *team).out
    assert "v2 is back in production, in place of v3" in said and "second: promoted to production" in said

    caplog.set_level(logging.INFO)
    with ThreadPoolExecutor() as pool:
        with theirs.exclusive(BASE):
            waiting = pool.submit(rollback, ours, BASE)
            wait_for(lambda: "which holds team-base.lock" in caplog.text)
            theirs.client.set_registered_model_alias("team-base", "production", "3")
        assert "v2 is not in production" in str(waiting.exception())
    assert ours.model(BASE).aliases == {"production": 3}
