"""Scans of 10,000 points on Texas, taken in beside a stream at its own pace."""

import time
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.anchoring import RATE, TimedJobs, at_their_pace, quickly_trained
from benchmarks.common import report
from benchmarks.sizes import TEXAS, sized
from dense_ml.dataset.modelled_scada import SCAN_S, ModelledScada
from dense_ml.dataset.world import WorldSizes, hours_of
from dense_ml.engine.changes.change import Context
from dense_ml.engine.changes.scan import Scanned
from dense_ml.engine.engine import Engine
from dense_ml.engine.models import OneModel
from dense_ml.engine.serving import Derivations
from dense_ml.engine.warm_up import warm_up
from dense_ml.grid.topology import BASE
from dense_ml.settings import SnapshotSettings
from pipelines.demo.world import world_of
from pipelines.live.sources import QUEUED_FRAMES

POINTS = 10_000
SCANS = sized(8, tiny=1)
MOST_S = 1.0


def run() -> bool:
    data, model = quickly_trained(TEXAS)
    world = replace(world_of(data.project), sizes=WorldSizes.exact())
    every_point = len(ModelledScada(world.grid, share=1).positions)
    scada = ModelledScada(world.grid, share=min(1.01 * POINTS / every_point, 1))
    seen = world.observe(4000 + np.arange(RATE * SCAN_S * (SCANS + 1)) / RATE / 3600)
    frames = seen.frames
    scanned_ns = frames.times_ns[RATE * SCAN_S :: RATE * SCAN_S]
    telemetry = scada.scans(scanned_ns, lambda times_ns: world.quantities(hours_of(times_ns)))

    warm_up(model)
    jobs = TimedJobs(Scanned)
    engine = Engine(Context(OneModel(model, Derivations()), SnapshotSettings()), BASE, jobs=jobs)
    engine.add_snapshot(seen.snapshots[:1])
    engine.add_telemetry(telemetry)
    late_s = []
    with threadpool_limits(1):
        for _, frame, due_s in at_their_pace(frames):
            engine.add_frames(frame)
            late_s.append(time.perf_counter() - due_s)
        engine.settle()
    backlog = int(max(late_s) * RATE)
    faulty = {scada.points.name(position) for position in scada.positions[scada.is_faulty].tolist()}
    left_out = set(engine.belief.bad_points)
    usual_s, most_s = np.median(jobs.times_s), max(jobs.times_s)
    return report(
        "telemetry, Texas",
        f"a scan of {len(scada.positions):,} points takes {usual_s:.2f} s, and {most_s:.2f} s at most (target "
        f"{MOST_S:g}); {len(left_out & faulty)} of the {len(left_out)} points left out are faulty; a frame waited at "
        f"most {1000 * max(late_s):.0f} ms, so {backlog} were queued (the server holds {QUEUED_FRAMES})",
        met=engine.telemetry.counts.outcomes["used"] == SCANS
        and max(jobs.times_s) < MOST_S
        and backlog < QUEUED_FRAMES,
    )
