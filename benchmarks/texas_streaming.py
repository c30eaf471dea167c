"""Texas's live latency, anchored, with flows asked for and every bus published."""

import tempfile
import time
from pathlib import Path

from benchmarks.common import report
from benchmarks.streaming import Scene, Session
from benchmarks.workspaces import texas_workspace
from dense_ml.grid.topology import BASE
from pipelines.common.project import Project

RATES = 30, 60, 120
DURATION_S = 60
MUST_KEEP_UP_AT = 60


def run() -> bool:
    home = texas_workspace()
    met = True
    with tempfile.TemporaryDirectory() as folder:
        scene = Scene.of(Project.open("texas2000"), BASE, Path(folder, "frames.parquet"), 300)
        for rate in RATES:
            session = Session(home, "texas2000", rate)
            with session.running(scene):
                time.sleep(DURATION_S)
            periods, text = session.latencies()
            text += f"; {session.published_bytes / 1e6:.0f} MB published"
            keeps_up = report(f"Texas at {rate} a second", text, met=periods < 1)
            met &= keeps_up or rate > MUST_KEEP_UP_AT
    return met
