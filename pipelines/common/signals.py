"""Stopping on a signal."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


class _Terminated(BaseException):
    """Raised in the main thread by a signal, as KeyboardInterrupt is by Ctrl-C."""


@contextmanager
def unwinding_on_termination() -> Iterator[None]:
    """Let SIGTERM and SIGHUP unwind the block before they end the process.

    By default they end it at once, and leave temporary files, locks and open runs behind. A second signal still does.
    """
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    # A signal that is ignored, as under nohup, stays so. Only the main thread can handle any.
    is_main = threading.current_thread() is threading.main_thread()
    handled = [number for number in numbers if is_main and signal.getsignal(number) == signal.SIG_DFL]

    def restore() -> None:
        for number in handled:
            signal.signal(number, signal.SIG_DFL)

    def unwind(number: int, _: FrameType | None) -> None:
        restore()
        raise _Terminated(number)

    for number in handled:
        signal.signal(number, unwind)
    try:
        yield
    except _Terminated as terminated:
        signal.raise_signal(terminated.args[0])
    finally:
        restore()


def wait_for_signal(announcement: str, stopped: threading.Event | None = None) -> None:
    """Print the announcement, and return on Ctrl-C or SIGTERM, or when `stopped` is set."""
    stopped = stopped or threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopped.set())
    print(f"{announcement}\nCtrl-C stops it.", flush=True)
    while not stopped.wait(0.5):
        pass
