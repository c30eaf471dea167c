"""Keeping other work out of a frame's way."""

import gc
import importlib
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from dense_ml.executor import one_blas_thread

# Python hands its lock on every 5 ms by default, and a frame waits for it several times.
_SWITCH_INTERVAL_S = 0.00005


@contextmanager
def favouring_frames() -> Iterator[None]:
    # Importing it at the first switching would hold the interpreter for a second.
    importlib.import_module("dense_ml.estimation.derivation")
    interval_s = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    # A full collection would otherwise walk every object of every library, which takes many frame periods.
    gc.freeze()
    try:
        with one_blas_thread():
            yield
    finally:
        gc.unfreeze()
        sys.setswitchinterval(interval_s)


def put_frames_first() -> None:
    """Raise this thread's priority, so that other threads and processes seldom interrupt a frame.

    That needs root's permission, or a limit such as systemd's `LimitNICE`. Without it, nothing changes.
    """
    _set_niceness(-10)


def make_way_for_frames() -> None:
    """Lower this thread's priority a little, so that a frame finds a core at once. This needs no permission."""
    _set_niceness(3)


def yield_the_processor() -> None:
    """For a helper process. The lowest priority would starve it on a busy machine."""
    with suppress(psutil.AccessDenied):
        psutil.Process().nice(getattr(psutil, "BELOW_NORMAL_PRIORITY_CLASS", 10))


def _set_niceness(increment: int) -> None:
    """Set this thread's niceness to the main thread's plus `increment`. Only Linux keeps one for each thread.

    The thread's own niceness is no base, since a slow job inherits that of the frames' thread, which starts it.
    """
    if sys.platform == "linux":
        with suppress(OSError):
            niceness = os.getpriority(os.PRIO_PROCESS, os.getpid()) + increment
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), niceness)
