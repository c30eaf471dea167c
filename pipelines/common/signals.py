"""Running until told to stop."""

import signal
import threading


def wait_for_signal(announcement: str, stopped: threading.Event | None = None) -> None:
    """Print the announcement, and return on Ctrl-C or SIGTERM, or when `stopped` is set."""
    stopped = stopped or threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopped.set())
    print(f"{announcement}\nCtrl-C stops it.", flush=True)
    while not stopped.wait(0.5):
        pass
