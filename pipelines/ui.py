"""`dense ui`: the MLflow UI on this workspace."""

import http.client
import logging
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress

import psutil

from dense_ml.errors import CheckError
from dense_ml.stream.sockets import LOOPBACK, listen
from registry.view import publish_view
from registry.workspace import Workspace, without_password

log = logging.getLogger(__name__)

_LONGEST_START_S = 300
_LOG_LINES_SHOWN = 8


def run_ui(workspace: Workspace, experiment: str, port: int) -> None:
    """Serve until Ctrl-C or SIGTERM. The address is printed once it answers."""
    page = publish_view(workspace.client, workspace.experiment_id(experiment))
    if workspace.is_server:
        print(f"Runs and models are on the MLflow server: open {without_password(workspace.tracking_uri)}{page}")
        return
    listen(LOOPBACK, port).close()
    log_path, artifacts = workspace.home / "ui.log", (workspace.home / "artifacts").as_uri()
    options = ["--backend-store-uri", workspace.tracking_uri, "--default-artifact-root", artifacts]
    options += ["--no-serve-artifacts", "--host", LOOPBACK, "--port", str(port), "--workers", "1"]
    log.info("Starting the MLflow UI. Its log is %s", log_path)
    with log_path.open("w") as file:
        server = psutil.Popen(
            [sys.executable, "-m", "mlflow", "server", *options], stdout=file, stderr=subprocess.STDOUT
        )
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if started := _comes_up(server, port):
            print(f"MLflow UI: http://{LOOPBACK}:{port}{page}\nCtrl-C stops it.", flush=True)
            server.wait()
        last = "\n".join(log_path.read_text(errors="replace").splitlines()[-_LOG_LINES_SHOWN:])
        outcome = "has stopped" if started else "did not start"
        raise CheckError(f"The MLflow UI {outcome}. {log_path} ends:\n{without_password(last)}")
    except KeyboardInterrupt:
        return
    finally:
        signal.signal(signal.SIGTERM, before)
        _stop(server)


def _comes_up(server: psutil.Popen, port: int) -> bool:
    deadline = time.monotonic() + _LONGEST_START_S
    while server.poll() is None and time.monotonic() < deadline:
        with (
            suppress(OSError, http.client.HTTPException),
            closing(http.client.HTTPConnection(LOOPBACK, port, 5)) as link,
        ):
            link.request("GET", "/health")
            if link.getresponse().status == 200:
                return True
        time.sleep(0.2)
    return False


def _stop(server: psutil.Popen) -> None:
    family: list[psutil.Process] = []
    with suppress(psutil.Error):
        family = [*server.children(recursive=True), server]
    for stop in ("terminate", "kill"):
        for process in family:
            with suppress(psutil.Error):
                getattr(process, stop)()
        family = psutil.wait_procs(family, timeout=5)[1]
