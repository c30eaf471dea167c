"""Texas's live latency, with snapshots, telemetry and recording, flows asked for, and every bus published."""

import tempfile
import time
from pathlib import Path

from benchmarks.common import report
from benchmarks.sizes import TEXAS, sized
from benchmarks.streaming import Scene, Session
from benchmarks.workspaces import texas_workspace
from dense_ml.grid.topology import BASE
from pipelines.common.project import Project

RATES = sized([30, 60, 120], tiny=[60])
DURATION_S = sized(60, tiny=6)
MUST_KEEP_UP_AT = 60


def run() -> bool:
    home = texas_workspace()
    met = True
    with tempfile.TemporaryDirectory() as folder:
        scene = Scene.of(Project.open(TEXAS), BASE, Path(folder, "frames.parquet"), 300)
        for rate in RATES:
            session = Session(home, TEXAS, rate)
            with session.running(scene):
                time.sleep(DURATION_S)
            periods, text = session.latencies()
            keeps_up = report(f"Texas at {rate} a second", text, met=periods < 1 and session.had_everything_on)
            met &= keeps_up or rate > MUST_KEEP_UP_AT
    return met
