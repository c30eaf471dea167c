import contextlib
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from pipelines.live.owner import SlowJobs
from pipelines.live.scheduling import put_frames_first
from tests.fixtures.live import live
from tests.fixtures.support import wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux keeps a niceness for each thread")

WITHOUT_PERMISSION = """
import os, resource
from concurrent.futures import ThreadPoolExecutor
from pipelines.live.scheduling import put_frames_first

resource.setrlimit(resource.RLIMIT_NICE, (0, 0))
if os.getuid() == 0:
    os.setuid(65534)
with ThreadPoolExecutor(1, initializer=put_frames_first) as thread:
    print(thread.submit(os.nice, 0).result() - os.nice(0))
"""


def may_raise_priority():
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(os.nice, -10).exception() is None


@pytest.mark.slow
def test_only_the_threads_that_carry_frames_go_first(tiny):
    if not may_raise_priority():
        pytest.skip("this user may not raise a priority")
    earlier = set(threading.enumerate())

    def going_first():
        with contextlib.suppress(ProcessLookupError, TypeError):  # a thread has just ended, or not yet begun
            threads = set(threading.enumerate()) - earlier
            first = [each for each in threads if os.getpriority(os.PRIO_PROCESS, each.native_id) < os.nice(0)]
            return sorted(each.name.split()[0] for each in first)

    with live():
        assert wait_for(lambda: going_first() == ["estimates", "reads"], 20)


def test_a_slow_job_does_not_inherit_the_priority_of_the_frames_that_start_it():
    with ThreadPoolExecutor(1, initializer=put_frames_first) as frames, SlowJobs(lambda: None) as jobs:
        assert frames.submit(lambda: jobs.submit(os.nice, 0).result()).result() >= min(os.nice(0) + 1, 19)


def test_without_permission_the_frames_run_at_the_usual_priority():
    ran = subprocess.run([sys.executable, "-c", WITHOUT_PERMISSION], capture_output=True, text=True, check=False)
    assert (ran.stdout, ran.stderr) == ("0\n", "")
