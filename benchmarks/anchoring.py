"""An anchored frame with its flows, beside power-grid-model's least squares; and the work off the frame path."""

import tempfile
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import ALL_CORES, report, timed
from dense_ml import Estimator
from dense_ml.anchoring.anchor import as_voltages
from dense_ml.arrays import from_polar
from dense_ml.bad_data.injection import inject_gross_errors
from dense_ml.baselines.least_squares import LeastSquares
from dense_ml.dataset.world import WorldSizes
from dense_ml.engine.changes.change import Change, Context
from dense_ml.engine.engine import Engine
from dense_ml.engine.models import OneModel
from dense_ml.engine.serving import Derivations, Served
from dense_ml.engine.timeline import work_out
from dense_ml.engine.warm_up import warm_up
from dense_ml.estimation.storage import save_estimator
from dense_ml.events.kinds import BRANCH
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.flows.estimator import FlowEstimator
from dense_ml.flows.measuring import measure_flow_errors
from dense_ml.grid.flows import MW
from dense_ml.grid.topology import BASE, Topology, single_outages
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import phasor_positions
from dense_ml.settings import SnapshotSettings
from pipelines.demo.world import world_of
from pipelines.generate import ensemble_of
from pipelines.live.sources import QUEUED_FRAMES
from pipelines.reproduce.lab import DEFAULT, Data, Subject

RATE = 30
SECONDS = 10
TARGET = 6
MOST_S = 2.0
# A model's speed does not depend on how well it is trained.
_SIZES = "{train: 2000, validation: 300, test: 100, events: 400}"


class TimedJobs(ThreadPoolExecutor):
    """It times the slow jobs that work out a change of this kind."""

    def __init__(self, kind: type[Change] = Change) -> None:
        super().__init__(2)
        self.times_s: list[float] = []
        self._kind = kind

    def submit(self, job: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future[Any]:
        def run() -> Any:
            seconds, result = timed(partial(job, *arguments, **options))
            if job is work_out and any(isinstance(change, self._kind) for change in arguments[1]):
                self.times_s.append(seconds)
            return result

        return super().submit(run)


class _Underived(OneModel):
    """As a server is just after a trip: the model in force answers, since deriving is timed elsewhere."""

    def _derive(self, topology: Topology) -> Served:
        return Served.by(self._model, topology)


def quickly_trained(preset: str) -> tuple[Data, Estimator]:
    """Return a preset's model as it would be loaded."""
    data = Data(preset, (f"scenarios={_SIZES}", f"finetune={_SIZES}"))
    model = replace(Subject(data, DEFAULT, ("training.epochs=1",)).estimator(), ensemble=ensemble_of(data.project))
    with tempfile.TemporaryDirectory() as folder:
        save_estimator(model, Path(folder, "model"))
        return data, Estimator.load(Path(folder, "model"))


def compare(preset: str) -> bool:
    """A stream at its own pace: a snapshot after two seconds, and halfway a well-loaded branch trips."""
    data, model = quickly_trained(preset)
    world = replace(world_of(data.project), sizes=WorldSizes.exact())
    grid, channels = world.grid, model.placement.channels
    assert model.ensemble
    flows = FlowEstimator(model, grid, measure_flow_errors(model, model.ensemble, ALL_CORES))
    hours = 4000 + np.arange(RATE * SECONDS) / RATE / 3600
    before = world.observe(hours[: len(hours) // 2])
    unmeasured = [each for each in single_outages(grid) if each.opened[0] not in model.placement.channel_branches]
    outage = max(unmeasured, key=lambda each: abs(before.flows[0, MW, grid.branches.index_of[each.opened[0]]]))
    after = world.observe(hours[len(hours) // 2 :], outage)
    frames = Frames.joined(
        [Frames(channels, each.frames.times_ns, each.frames.select(channels)) for each in (before, after)]
    )
    voltages = np.zeros(grid.node_count, dtype=complex)
    voltages[grid.bus_nodes] = as_voltages(before.snapshots.states[0])
    peer = LeastSquares(grid, np.array(phasor_positions(grid, world.pmus, BASE)[2]), voltages)
    warm_up(model)
    # The flows' bands for flagged frames are prepared once, and a server does that apart from the frames.
    flows.run(model.run(inject_gross_errors(frames.polar, 0.01, np.random.default_rng(0))), BASE)
    context = Context(_Underived(model, Derivations()), SnapshotSettings())
    jobs = TimedJobs()
    engine = Engine(context, BASE, jobs=jobs)
    late_s = []

    def answer(frame: Frames) -> None:
        engine.add_frames(frame)[0].flows(flows)

    with threadpool_limits(1):
        start = time.perf_counter()
        for row in range(len(frames)):
            due = start + (frames.times_ns[row] - frames.times_ns[0]) / NS_PER_SECOND
            time.sleep(max(due - time.perf_counter(), 0))
            if row == 2 * RATE:
                engine.add_snapshot(before.snapshots[row : row + 1])
            answer(frames[row : row + 1])
            late_s.append(time.perf_counter() - due)
        engine.settle()
        named = [name for event in engine.events.events for name in event.candidates(BRANCH)]

        quiet = frames[: len(hours) // 2]
        engine = Engine(context, BASE)
        engine.add_snapshot(before.snapshots[:1])
        for row in range(RATE):
            answer(quiet[row : row + 1])
        ours_ms = 1000 * np.median([timed(partial(answer, quiet[row : row + 1]))[0] for row in range(RATE, len(quiet))])
        theirs_ms = 1000 * np.median(
            [timed(partial(peer.estimate, each))[0] for each in from_polar(quiet.polar)[RATE:]]
        )
    backlog = int(max(late_s) * RATE)
    return report(
        f"anchoring, {preset}, one core",
        f"a frame with its flows {ours_ms:.3f} ms, against {theirs_ms:.3f} ms: {theirs_ms / ours_ms:.1f} times (target "
        f"{TARGET}); the slowest job {max(jobs.times_s):.2f} s (at most {MOST_S:g}); it named "
        f"{' '.join(named) or 'nothing'} for {outage.opened[0]}; meanwhile a frame waited at most "
        f"{1000 * max(late_s):.0f} ms, so {backlog} were queued (the server holds {QUEUED_FRAMES})",
        met=theirs_ms >= TARGET * ours_ms
        and max(jobs.times_s) < MOST_S
        and outage.opened[0] in named
        and backlog < QUEUED_FRAMES,
    )


def run() -> bool:
    return all([compare("ieee118"), compare("texas2000")])
