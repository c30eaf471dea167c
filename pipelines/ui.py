"""`dense ui`: the MLflow UI on this workspace."""

import os
import sys

from dense_ml.stream.sockets import LOOPBACK, listen
from registry.workspace import Workspace, without_password


def run_ui(workspace: Workspace, experiment: str, port: int) -> None:
    """Become the MLflow server, so that signals reach it directly."""
    found = workspace.client.get_experiment_by_name(experiment)
    # MLflow's front page is about language models, so the address goes straight to the runs.
    page = f"/#/experiments{f'/{found.experiment_id}/runs' if found else ''}?workflowType=machine_learning"
    if workspace.is_server:
        print(f"Runs and models are on the MLflow server: open {without_password(workspace.tracking_uri)}{page}")
        return
    listen(LOOPBACK, port).close()
    log_path = workspace.home / "ui.log"
    print(f"MLflow UI: http://{LOOPBACK}:{port}{page}\nCtrl-C stops it. Its log is {log_path}", flush=True)
    with log_path.open("w") as log:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(log.fileno(), stream.fileno())
    artifacts = (workspace.home / "artifacts").as_uri()
    options = [
        "--backend-store-uri",
        workspace.tracking_uri,
        "--default-artifact-root",
        artifacts,
        "--no-serve-artifacts",
    ]
    options += ["--host", LOOPBACK, "--port", str(port), "--workers", "1"]
    os.execv(sys.executable, [sys.executable, "-m", "mlflow", "server", *options])
