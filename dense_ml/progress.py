"""Progress of long work on standard error: a bar on a terminal, an occasional line in a log."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

log = logging.getLogger(__name__)
console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)

_SECONDS_BETWEEN_LINES = 10


@contextmanager
def progress(label: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes how much of `total` is done. Silent unless INFO messages are on."""
    # Bars must end in the reverse of the order in which they began, which those of two threads need not.
    is_main_thread = threading.current_thread() is threading.main_thread()
    if log.isEnabledFor(logging.INFO) and console.is_terminal and is_main_thread:
        columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(label, total=total)
            yield lambda done: bar.update(task, completed=done)
        return
    last_line = time.monotonic()

    def report(done: float) -> None:
        nonlocal last_line
        if time.monotonic() - last_line >= _SECONDS_BETWEEN_LINES:
            last_line = time.monotonic()
            log.info("%s: %.0f %%", label, 100 * done / max(total, 1))

    yield report
