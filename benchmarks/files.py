"""`dense estimate`, start to end, on six minutes and on an hour of frames."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks.common import release_base, report, scratch_project
from dense_ml.arrays import to_polar
from dense_ml.files.writing import table_writer
from dense_ml.pmu.frames import Frames

SIX_MINUTES = 6 * 60 * 30


def _estimate(home: Path, frames: Path, output: Path) -> tuple[float, float]:
    """Seconds, and peak memory in MB."""
    environment = {name: value for name, value in os.environ.items() if name != "MLFLOW_TRACKING_URI"}
    command = [sys.executable, "-m", "pipelines", "estimate", str(frames), "-o", str(output)]
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(command, env=environment | {"DENSE_HOME": str(home)}, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.perf_counter() - start, peak / 1e6


def run() -> bool:
    with scratch_project() as project:
        dataset, home = release_base(project).scored.held_out.problem.dataset, project.workspace.home
        for count in (SIX_MINUTES, 10 * SIX_MINUTES):
            polar = to_polar(dataset.test.measured[np.arange(count) % len(dataset.test)])
            with table_writer(home / f"{count}.csv") as append:
                append(Frames.evenly_spaced(dataset.placement.channels, polar).table())
        results = []
        for ending in ("csv", "parquet"):
            (short_s, short_mb), (long_s, long_mb) = (
                _estimate(home, home / f"{count}.csv", home / f"out.{ending}")
                for count in (SIX_MINUTES, 10 * SIX_MINUTES)
            )
            text = (
                f"6 minutes in {short_s:.1f} s and {short_mb:.0f} MB, an hour in {long_s:.1f} s and {long_mb:.0f} MB: "
                f"{long_s / short_s:.1f} times (limit 11); "
                f"{9 * SIX_MINUTES / (long_s - short_s):,.0f} frames a second after start-up"
            )
            results.append(
                report(f"files, CSV to {ending}", text, met=long_s <= 11 * short_s and long_mb <= 1.15 * short_mb)
            )
    return all(results)
