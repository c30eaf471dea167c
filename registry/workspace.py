"""Where state lives: a folder, and an MLflow store that is in it or on a server."""

import logging
import os
import re
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from filelock import FileLock, Timeout

from dense_ml.errors import InputError
from registry.local_store import follow_move
from registry.retry import PATIENCE_S, RetryingClient

log = logging.getLogger(__name__)

# An experiment's tag, without which the UI asks what kind of experiment it is.
EXPERIMENT_KIND = ("mlflow.experimentKind", "custom_model_development")
_LOG_IN = "Set MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD to your login on that server."
_CHECK_STORE = "Check MLFLOW_TRACKING_URI and the server, or DENSE_HOME."


def without_password(text: str) -> str:
    return re.sub(r"(://[^/:@\s]*):[^@\s]*@", r"\1:***@", text)


@dataclass(frozen=True)
class Workspace:
    folder: Path | None  # None on a cluster, where each worker makes a scratch folder of its own
    tracking_uri: str
    patience_s: float = PATIENCE_S  # with a server that is away

    @classmethod
    def at(cls, folder: Path, tracking_uri: str | None = None) -> "Workspace":
        folder = folder.expanduser().resolve()
        return cls(folder, tracking_uri or f"sqlite:///{quote((folder / 'mlflow.db').as_posix(), safe='/:')}")

    @classmethod
    def from_environment(cls) -> "Workspace":
        return cls.at(Path(os.environ.get("DENSE_HOME") or "workspace"), os.environ.get("MLFLOW_TRACKING_URI"))

    @property
    def home(self) -> Path:
        return self.folder or Path(_scratch_folder().name)

    @property
    def is_server(self) -> bool:
        return self.tracking_uri.startswith(("http://", "https://"))

    @property
    def client(self) -> Any:
        return _connect(self)

    @property
    def database(self) -> Path | None:
        """MLflow's database, if it is in this folder and has been made."""
        path = self.home / "mlflow.db"
        return path if path.is_file() and self._sqlite_file == path else None

    @property
    def is_unmade(self) -> bool:
        """Whether the store is a file that does not exist yet. Opening `client` would make it, so readers do not."""
        return self._sqlite_file is not None and not self._sqlite_file.exists()

    @property
    def _sqlite_file(self) -> Path | None:
        if not self.tracking_uri.startswith("sqlite:///"):
            return None
        return Path(unquote(self.tracking_uri.removeprefix("sqlite:///").partition("?")[0])).resolve()

    def follow_move(self) -> None:
        if database := self.database:
            _follow_move_once(database)

    def experiment_id(self, name: str) -> str:
        from mlflow.exceptions import MlflowException

        experiment = self.client.get_experiment_by_name(name)
        if experiment is None:
            artifacts = None if self.is_server else (self.home / "artifacts" / name).as_uri()
            try:
                return str(self.client.create_experiment(name, artifacts, dict([EXPERIMENT_KIND])))
            except MlflowException:
                # Another command may have made it a moment ago.
                if (experiment := self.client.get_experiment_by_name(name)) is None:
                    raise
        if experiment.lifecycle_stage == "deleted":
            log.warning("The MLflow experiment '%s' had been deleted, and is restored.", name)
            self.client.restore_experiment(experiment.experiment_id)
        return str(experiment.experiment_id)

    @contextmanager
    def lock(self, name: str, waiting_for: str) -> Iterator[None]:
        """Exclusive among the processes that share this folder. The system frees it if its holder is killed."""
        try:
            (self.home / "locks").mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{self.home} cannot be the workspace ({error.strerror}). Set DENSE_HOME.") from error
        lock = FileLock(self.home / "locks" / name)
        try:
            lock.acquire(timeout=2)
        except Timeout:
            log.info("Waiting for %s.", waiting_for)
            lock.acquire()
        try:
            yield
        finally:
            lock.release()


@cache
def _scratch_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="dense-worker-")


@cache
def _follow_move_once(database: Path) -> None:
    # A database that is still being made has nothing to mend, and MLflow says what is wrong with a damaged one.
    with suppress(sqlite3.Error):
        follow_move(database)


@cache
def _connect(workspace: Workspace) -> Any:
    from mlflow import MlflowClient

    # Both stores make their tables on first use, and two processes doing that at once would collide.
    opening = workspace.lock("mlflow", "another command that is opening MLflow")
    with nullcontext() if workspace.is_server else opening:
        try:
            client = MlflowClient(workspace.tracking_uri, workspace.tracking_uri)
            client = RetryingClient(client, workspace.patience_s) if workspace.is_server else client
            client.search_registered_models(max_results=1)
        except Exception as error:  # each kind of store fails in its own way
            cause = " ".join(str(error).split())[:300]
            raise InputError(
                without_password(f"MLflow cannot be opened at {workspace.tracking_uri} ({cause}). ")
                + (_LOG_IN if getattr(error, "error_code", None) == "UNAUTHENTICATED" else _CHECK_STORE)
            ) from error
    workspace.follow_move()
    return client
