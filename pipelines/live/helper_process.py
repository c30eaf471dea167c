"""Other processes, for work that would hold up frames in this one."""

import multiprocessing
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from pipelines.common.executors import end_with_parent
from pipelines.live.scheduling import yield_the_processor
from registry.workspace import without_password

Result = TypeVar("Result")


def in_short(error: object) -> str:
    """Fit for /health."""
    return without_password(" ".join(str(error).split())[:400])


def _start() -> None:
    end_with_parent()
    yield_the_processor()


class Helper:
    """One process, which starts at the first call, and again after it has died. It ends with this object."""

    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None
        self._lock = threading.Lock()

    def call(self, task: Callable[..., Result], *arguments: Any) -> Result:
        with self._lock:
            self._pool = self._pool or ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start)
            try:
                return self._pool.submit(task, *arguments).result()
            except BrokenProcessPool:
                self._pool = None
                raise
