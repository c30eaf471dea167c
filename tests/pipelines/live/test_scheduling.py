import ctypes
import os
import subprocess
import sys

import pytest

from pipelines.live.scheduling import Urgency
from pipelines.live.supervisor import Supervisor

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux schedules each thread by itself")

PR_GET_TIMERSLACK = 30
WITHOUT_PERMISSION = """
import os, resource
from concurrent.futures import ThreadPoolExecutor
from pipelines.live.scheduling import Urgency

resource.setrlimit(resource.RLIMIT_NICE, (0, 0))
if os.getuid() == 0:
    os.setuid(65534)
with ThreadPoolExecutor(1, initializer=Urgency.FRAMES.adopt) as thread:
    print(thread.submit(os.nice, 0).result() - os.nice(0))
"""


def as_scheduled():
    """The calling thread's niceness, and its timers' slack."""
    return os.nice(0), ctypes.CDLL(None).prctl(PR_GET_TIMERSLACK, 0, 0, 0, 0)


def test_a_heavy_thread_that_the_frames_start_makes_way_for_them_and_the_main_thread_is_left_alone():
    supervisor, seen = Supervisor(), {}

    def frames():
        seen["frames"] = as_scheduled()
        supervisor.start("is heavy", lambda: seen.update(heavy=as_scheduled()), urgency=Urgency.HEAVY).join()

    niceness, slack_ns = as_scheduled()
    supervisor.start("answers", frames, urgency=Urgency.FRAMES).join()
    assert as_scheduled() == (niceness, slack_ns) and not supervisor.problems()
    assert seen["frames"][0] <= niceness and seen["heavy"][0] >= min(niceness + 1, 19)
    assert seen["frames"][1] < slack_ns < seen["heavy"][1]


def test_without_permission_the_frames_run_at_the_usual_priority():
    ran = subprocess.run([sys.executable, "-c", WITHOUT_PERMISSION], capture_output=True, text=True, check=False)
    assert (ran.stdout, ran.stderr) == ("0\n", "")
