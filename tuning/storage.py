"""Where studies are kept: a journal file in the workspace, or a database that a team shares."""

import logging
import os
import time
from functools import cache
from pathlib import Path

import optuna
from filelock import FileLock, Timeout
from optuna.storages import BaseStorage, JournalStorage, RDBStorage
from optuna.storages.journal import JournalFileBackend

from dense_ml.errors import InputError
from registry.workspace import Workspace, without_password

log = logging.getLogger(__name__)
optuna.logging.set_verbosity(optuna.logging.ERROR)


class _JournalLock:
    """Optuna's own lock file outlives a killed holder. This one is freed by the system, and mends a torn last line."""

    def __init__(self, journal: Path) -> None:
        self._journal, self._lock = journal, FileLock(f"{journal}.flock")

    def acquire(self) -> bool:
        try:
            self._lock.acquire(timeout=5)
        except Timeout:
            log.info("Waiting for another command that is writing %s.", self._journal)
            self._lock.acquire()
        with self._journal.open("a+b") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
            if file.read(1) not in (b"", b"\n"):
                file.seek(0)
                file.truncate(file.read().rfind(b"\n") + 1)
        return True

    def release(self) -> None:
        self._lock.release()


def open_storage(url: str | None, workspace: Workspace, study_name: str) -> BaseStorage:
    if url:
        return _database(url)
    # Not SQLite, which parallel trials would lock.
    journal = workspace.home / "studies" / f"{study_name}.journal"
    journal.parent.mkdir(parents=True, exist_ok=True)
    lock = _JournalLock(journal)
    lock.acquire()
    lock.release()
    return JournalStorage(JournalFileBackend(str(journal), lock))  # type: ignore[arg-type]


@cache
def _database(url: str) -> BaseStorage:
    # SQLAlchemy's default driver for PostgreSQL differs between its releases.
    with_driver = url.replace("postgresql://", "postgresql+psycopg2://", 1)
    for attempts_left in (2, 1, 0):
        try:
            return RDBStorage(with_driver, engine_kwargs={"pool_pre_ping": True})
        except Exception as error:
            # Two first commands race to make the tables, and the loser need only try again.
            if not attempts_left:
                cause = " ".join(str(error.__cause__ or error).split())[:200]
                raise InputError(
                    without_password(f"The study database {url} cannot be opened ({cause}). ")
                    + "Check the URL and the server. PostgreSQL needs `pip install psycopg2-binary`."
                ) from error
            time.sleep(1)
    raise AssertionError
