"""Texas's live latency, anchored, with flows asked for and every bus published."""

import tempfile
import time
from pathlib import Path

from benchmarks.baseline import HERE, texas_workspace
from benchmarks.common import report
from benchmarks.streaming import Scene, Session
from dense_ml.grid.topology import BASE
from pipelines.common.project import Project

RATES, DURATION_S, MUST_KEEP_UP_AT = (30, 60, 120), 60, 30


def run() -> bool:
    home, met = texas_workspace(HERE), True
    with tempfile.TemporaryDirectory() as folder:
        scene = Scene.of(Project.open("texas2000"), BASE, Path(folder, "frames.parquet"), 300)
        for rate in RATES:
            session = Session(HERE, home, "texas2000", rate)
            with session.running(scene):
                time.sleep(DURATION_S)
            periods, text = session.latencies()
            text += f"; {session.published_bytes / 1e6:.0f} MB published"
            met &= report(f"Texas at {rate} a second", text, met=periods < 1 or rate > MUST_KEEP_UP_AT)
    return met
