"""An anchored frame with its flows, beside power-grid-model's least squares; and the work off the frame path."""

import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import report, timed
from benchmarks.sizes import IEEE118, TEXAS, sized
from dense_ml import Estimator
from dense_ml.anchoring.anchor import node_voltages
from dense_ml.arrays import Array, from_polar
from dense_ml.bad_data.injection import inject_gross_errors
from dense_ml.baselines.least_squares import LeastSquares
from dense_ml.dataset.world import Observed, WorldSizes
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
from dense_ml.flows.measuring import flow_errors_of
from dense_ml.grid.flows import MW
from dense_ml.grid.network import Grid
from dense_ml.grid.topology import BASE, Topology, single_outages
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import phasor_positions
from dense_ml.settings import SnapshotSettings
from pipelines.common.project import Project
from pipelines.demo.world import world_of
from pipelines.generate import ensemble_of
from pipelines.live.sources import QUEUED_FRAMES
from pipelines.reproduce.lab import DEFAULT, Data, Subject

RATE = 30
SECONDS = sized(10, tiny=6)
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


class Underived(OneModel):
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


@dataclass(frozen=True)
class Timings:
    """Of a stream at its own pace, with a snapshot after two seconds, in which a well-loaded branch trips halfway."""

    frame_ms: Array  # of each quiet frame, with its flows
    peer_ms: Array
    slowest_job_s: float
    longest_wait_s: float
    tripped: str
    named: list[str]

    @property
    def backlog(self) -> int:
        return int(self.longest_wait_s * RATE)

    @property
    def times_as_fast(self) -> float:
        """By the mean, since one frame in each second is a key frame, and takes longer."""
        return float(self.peer_ms.mean() / self.frame_ms.mean())

    def __str__(self) -> str:
        return (
            f"a frame with its flows takes {self.frame_ms.mean():.3f} ms on average (median "
            f"{np.median(self.frame_ms):.3f}, 99th percentile {np.percentile(self.frame_ms, 99):.3f}), against "
            f"{self.peer_ms.mean():.3f} ms: {self.times_as_fast:.1f} times; "
            f"the slowest job {self.slowest_job_s:.2f} s; it named {' '.join(self.named) or 'nothing'} for "
            f"{self.tripped}; meanwhile a frame waited at most "
            f"{1000 * self.longest_wait_s:.0f} ms, so {self.backlog} were queued (the server holds {QUEUED_FRAMES})"
        )


def time_anchoring(project: Project, model: Estimator) -> Timings:
    """On one core."""
    world = replace(world_of(project), sizes=WorldSizes.exact())
    grid = world.grid
    channels = model.placement.channels
    flows = FlowEstimator(model, grid, flow_errors_of(model))
    hours = 4000 + np.arange(RATE * SECONDS) / RATE / 3600
    before = world.observe(hours[: len(hours) // 2])
    outage = most_loaded_unmeasured(grid, model, before)[0]
    after = world.observe(hours[len(hours) // 2 :], outage)
    quiet, tripped = (Frames(channels, each.frames.times_ns, each.frames.select(channels)) for each in (before, after))
    voltages = node_voltages(grid, before.snapshots.states[:1])[0]
    peer = LeastSquares(grid, np.array(phasor_positions(grid, world.pmus, BASE)[2]), voltages)
    warm_up(model)
    # The flows' bands for flagged frames are prepared once, and a server does that apart from the frames.
    flows.run(model.run(inject_gross_errors(quiet.polar, 0.01, np.random.default_rng(0))), BASE)
    context = Context(Underived(model, Derivations()), SnapshotSettings())

    def answer(engine: Engine, frame: Frames) -> None:
        engine.add_frames(frame)[0].flows(flows)

    with threadpool_limits(1):
        jobs = TimedJobs()
        engine = Engine(context, BASE, jobs=jobs)
        waits_s = []
        for row, frame, due_s in at_their_pace(Frames.joined([quiet, tripped])):
            if row == 2 * RATE:
                engine.add_snapshot(before.snapshots[row : row + 1])
            answer(engine, frame)
            waits_s.append(time.perf_counter() - due_s)
        engine.settle()
        named = [name for event in engine.events.events for name in event.candidates(BRANCH)]

        engine = Engine(context, BASE)
        engine.add_snapshot(before.snapshots[:1])
        ours_s = [timed(partial(answer, engine, quiet[row : row + 1]))[0] for row in range(len(quiet))]
        theirs_s = [timed(partial(peer.estimate, each))[0] for each in from_polar(quiet.polar)]
    # In the first second the snapshot is taken in, and the noise is learned.
    frame_ms, peer_ms = 1000 * np.array([ours_s, theirs_s])[:, RATE:]
    return Timings(frame_ms, peer_ms, max(jobs.times_s), max(waits_s), outage.opened[0], named)


def most_loaded_unmeasured(grid: Grid, model: Estimator, seen: Observed) -> list[Topology]:
    """Return the single outages of branches whose current no PMU reads, the most loaded first."""
    measured = set(model.placement.channel_branches)
    outages = [each for each in single_outages(grid) if each.opened[0] not in measured]
    return sorted(outages, key=lambda each: -abs(seen.flows[0, MW, grid.branches.index_of[each.opened[0]]]))


def at_their_pace(frames: Frames) -> Iterator[tuple[int, Frames, float]]:
    """Yield each frame when it is due, with its row and that time."""
    start_s = time.perf_counter()
    for row in range(len(frames)):
        due_s = start_s + (frames.times_ns[row] - frames.times_ns[0]) / NS_PER_SECOND
        time.sleep(max(due_s - time.perf_counter(), 0))
        yield row, frames[row : row + 1], due_s


def compare(preset: str) -> bool:
    data, model = quickly_trained(preset)
    timings = time_anchoring(data.project, model)
    return report(
        f"anchoring, {data.project.config.name}, one core",
        f"{timings}. The targets are {TARGET} times, and {MOST_S:g} s for a job",
        met=timings.times_as_fast >= TARGET
        and timings.slowest_job_s < MOST_S
        and timings.tripped in timings.named
        and timings.backlog < QUEUED_FRAMES,
    )


def run() -> bool:
    return all([compare(IEEE118), compare(TEXAS)])
