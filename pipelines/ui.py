"""`dense ui`: the MLflow UI on this workspace."""

import os
import sys

from dense_ml.stream.sockets import LOOPBACK, listen
from registry.workspace import Workspace, without_password


def run_ui(workspace: Workspace, port: int) -> None:
    """Become the MLflow server, so that signals reach it directly."""
    if workspace.is_server:
        print(f"Runs and models are on the MLflow server: open {without_password(workspace.tracking_uri)}")
        return
    listen(LOOPBACK, port).close()
    workspace.client.search_experiments(max_results=1)
    print(f"MLflow UI: http://{LOOPBACK}:{port} (Ctrl-C stops it)", flush=True)
    artifacts = (workspace.home / "artifacts").as_uri()
    options = [
        "--backend-store-uri",
        workspace.tracking_uri,
        "--default-artifact-root",
        artifacts,
        "--no-serve-artifacts",
    ]
    options += ["--host", LOOPBACK, "--port", str(port), "--workers", "1", "--uvicorn-opts", "--log-level warning"]
    os.execv(sys.executable, [sys.executable, "-m", "mlflow", "server", *options])
