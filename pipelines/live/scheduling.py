"""Keeping other work out of a frame's way. A frame competes for a core, and for the interpreter's lock."""

import ctypes
import gc
import importlib
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import Enum

import psutil

from dense_ml.executor import one_blas_thread

# A thread that wants the interpreter's lock waits this long before it demands it. By default that is 5 ms, and a frame
# needs the lock again after each of its many NumPy calls.
_SWITCH_INTERVAL_S = 0.00005
_PR_SET_TIMERSLACK = 29  # from Linux's prctl.h


class Urgency(Enum):
    """How a thread is scheduled: its niceness beside the process's own, and how late its timers may fire.

    The switch interval is one for all threads, so others would demand the lock from a frame as quickly as it does from
    them. With late timers they wait about as long as by default.
    """

    FRAMES = -10, 1
    ORDINARY = 0, 4_000_000
    HEAVY = 3, 4_000_000

    def __init__(self, niceness: int, timer_slack_ns: int) -> None:
        self.niceness = niceness
        self.timer_slack_ns = timer_slack_ns

    def adopt(self) -> None:
        """Schedule the calling thread so. Only Linux offers this, and a negative niceness only with permission."""
        if sys.platform != "linux":
            return
        ctypes.CDLL(None).prctl(_PR_SET_TIMERSLACK, *map(ctypes.c_ulong, (self.timer_slack_ns, 0, 0, 0)))
        with suppress(OSError):
            own_niceness = os.getpriority(os.PRIO_PROCESS, os.getpid())
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), own_niceness + self.niceness)


@contextmanager
def favouring_frames() -> Iterator[None]:
    """Set the whole process up for a server, while the block runs."""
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


def yield_the_processor() -> None:
    """Lower a helper process's priority. The lowest would starve it on a busy machine."""
    with suppress(psutil.AccessDenied):
        psutil.Process().nice(getattr(psutil, "BELOW_NORMAL_PRIORITY_CLASS", 10))
