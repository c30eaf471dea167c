import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import psutil

from benchmarks.sizes import IEEE118
from benchmarks.workspaces import command_of, environment_of
from dense_ml.executor import ThreadExecutor, usable_cores
from dense_ml.grid.topology import BASE
from pipelines.common.project import Project
from pipelines.promote import promote_up_to
from pipelines.train import Registered, train
from registry.workspace import Workspace

Result = TypeVar("Result")

ALL_CORES = ThreadExecutor(usable_cores())


def timed(work: Callable[[], Result]) -> tuple[float, Result]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def measured(project: Project, *words: object) -> tuple[float, float]:
    """A `dense` command's seconds and its peak memory in MB."""
    command = command_of(*words)
    start = time.perf_counter()
    peak = 0
    process = psutil.Popen(command, env=environment_of(project.workspace.home), stdout=subprocess.DEVNULL)
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.perf_counter() - start, peak / 1e6


def report(name: str, text: str, *, met: bool = True) -> bool:
    print(f"{'ok    ' if met else 'MISSED'} {name}: {text}", flush=True)
    return met


@contextmanager
def scratch_project(config: str = IEEE118, *overrides: str) -> Iterator[Project]:
    """A config in a workspace of its own, so that a benchmark never touches the user's registry."""
    with tempfile.TemporaryDirectory() as folder:
        yield replace(Project.open(config, overrides), workspace=Workspace.at(Path(folder)))


def release_base(project: Project) -> Registered:
    registered = train(project, BASE, ALL_CORES)
    promote_up_to(project, registered.version, "production", registered.scored.held_out)
    return registered
