"""`dense ui`: the MLflow UI on this workspace."""

import http.client
import logging
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

import psutil

from dense_ml.errors import CheckError
from dense_ml.stream.sockets import LOOPBACK, listen
from registry.versions import Registry
from registry.view import opening_page
from registry.workspace import Workspace, without_password

log = logging.getLogger(__name__)

_LONGEST_START_S = 300
_LOG_LINES_SHOWN = 8
_POLL_S = 0.2


def run_ui(registry: Registry, port: int) -> None:
    """Serve until Ctrl-C or SIGTERM. It makes no workspace and no experiment."""
    workspace = registry.workspace
    if not registry.models():
        log.warning("%s has no model yet. %s", registry.name, registry.how_to_make())
    if workspace.is_server:
        page = opening_page(workspace, registry.name)
        print(f"Runs and models are on the MLflow server: open {without_password(workspace.tracking_uri)}{page}")
        return
    listen(LOOPBACK, port).close()
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if workspace.is_unmade:
            log.info("The UI is empty until a command makes %s. It then starts again on that.", workspace.home)
            with tempfile.TemporaryDirectory() as scratch:
                _serve(Workspace.at(Path(scratch)), registry.name, port, until=lambda: not workspace.is_unmade)
        _serve(workspace, registry.name, port, until=lambda: False)
    except KeyboardInterrupt:
        return
    finally:
        signal.signal(signal.SIGTERM, before)


def _serve(workspace: Workspace, experiment: str, port: int, until: Callable[[], bool]) -> None:
    """Run MLflow's server, and print its address once it answers. Raises CheckError if it stops by itself."""
    page = opening_page(workspace, experiment)
    log_path = workspace.home / "ui.log"
    options = ["--backend-store-uri", workspace.tracking_uri]
    options += ["--default-artifact-root", (workspace.home / "artifacts").as_uri(), "--no-serve-artifacts"]
    options += ["--host", LOOPBACK, "--port", str(port), "--workers", "1"]
    log.info("Starting the MLflow UI. Its log is %s", log_path)
    with log_path.open("w") as file:
        server = psutil.Popen(
            [sys.executable, "-m", "mlflow", "server", *options], stdout=file, stderr=subprocess.STDOUT
        )
    try:
        if started := _comes_up(server, port):
            print(f"MLflow UI: http://{LOOPBACK}:{port}{page}\nCtrl-C stops it.", flush=True)
        while started and server.poll() is None:
            if until():
                return
            time.sleep(_POLL_S)
        last = "\n".join(log_path.read_text(errors="replace").splitlines()[-_LOG_LINES_SHOWN:])
        outcome = "has stopped" if started else "did not start"
        raise CheckError(f"The MLflow UI {outcome}. {log_path} ends:\n{without_password(last)}")
    finally:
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
        time.sleep(_POLL_S)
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
