"""Where a live server keeps what must outlast it."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from filelock import FileLock, Timeout

from dense_ml.errors import DenseError

log = logging.getLogger(__name__)

Value = TypeVar("Value")
TOPOLOGY, ANCHOR = "topology.json", "anchor.npz"


class RestartState:
    """With no `folder`, nothing is kept. Frames go on being answered whatever is wrong with it."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        self.problems: dict[str, str] = {}

    def recall(self, name: str, read: Callable[[Path], Value]) -> Value | None:
        if not (self.folder and (path := self.folder / name).exists()):
            return None
        try:
            return read(path)
        except Exception as error:
            aside = path.replace(path.with_name(f"{name}.unread"))
            log.warning("%s cannot be read (%s), so the server starts without it. It is now %s.", path, error, aside)
            return None

    def keep(self, name: str, write: Callable[[Path], object]) -> bool:
        try:
            if self.folder:
                write(self.folder / name)
        except (OSError, DenseError) as error:
            self.problems[name] = f"{name} cannot be saved, so a restart would lose it: {error}"
            return False
        self.problems.pop(name, None)
        return True


@contextmanager
def restart_state_in(folder: Path, *, forget: bool) -> Iterator[RestartState]:
    """Only one server at a time has it."""
    lock = FileLock(folder / "lock", thread_local=False)
    try:
        lock.acquire(blocking=False)
    except OSError as error:
        cause = "Another server has" if isinstance(error, Timeout) else "Nothing can be written in"
        log.warning("%s %s, so this one will keep no topology or anchor over a restart.", cause, folder)
    try:
        for name in (TOPOLOGY, ANCHOR) * (forget and lock.is_locked):
            (folder / name).unlink(missing_ok=True)
        yield RestartState(folder if lock.is_locked else None)
    finally:
        lock.release()
