"""MATPOWER's 10,000-bus case with every default: from nothing to a registered model, and then anchored frames."""

import resource
from dataclasses import replace

import numpy as np

from benchmarks.anchoring import RATE, Underived, most_loaded_unmeasured, time_anchoring
from benchmarks.common import measured, report, scratch_project
from benchmarks.sizes import WEST, sized
from dense_ml import Estimator
from dense_ml.dataset.world import WorldSizes
from dense_ml.engine.changes.change import Context
from dense_ml.engine.engine import Engine
from dense_ml.engine.serving import Derivations
from dense_ml.events.kinds import BRANCH
from dense_ml.grid.topology import BASE
from dense_ml.settings import SnapshotSettings
from pipelines.common.project import Project
from pipelines.demo.world import world_of

MOST_MINUTES = 45
MOST_GB = 12
MOST_FRAME_MS = 16
TRIPS = sized(24, tiny=1)


def anchoring(project: Project, model: Estimator) -> bool:
    """The model has been trained by another process, so this one's memory is that of anchoring."""
    timings = time_anchoring(project, model)
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return report(
        "10,000 buses, anchored, one core",
        f"{timings}; memory peaked at {peak_gb:.1f} GB, with the modelled world and the peer. The target is "
        f"{MOST_FRAME_MS} ms a frame",
        met=float(timings.frame_ms.mean()) < MOST_FRAME_MS and peak_gb < MOST_GB,
    )


def naming(project: Project, model: Estimator) -> bool:
    """Trip each of the most loaded branches that no PMU measures, and list the events that are named."""
    world = replace(world_of(project), sizes=WorldSizes.exact())
    hours = 4000 + np.arange(50) / RATE / 3600
    before = world.observe(hours[:40])
    right = 0
    found = []
    for outage in most_loaded_unmeasured(world.grid, model, before)[:TRIPS]:
        engine = Engine(Context(Underived(model, Derivations()), SnapshotSettings()), BASE, gives_notices=False)
        engine.add_snapshot(before.snapshots[:1])
        engine.add_frames(before.frames)
        engine.add_frames(world.observe(hours[40:], outage).frames)
        events = engine.events.events
        right += any(outage.opened[0] in event.candidates(BRANCH) for event in events)
        named = ", ".join(f"{event.kind} {event.element} ({event.probability:.2f})" for event in events)
        found.append(f"{outage.opened[0]}: {named or 'nothing'}")
    return report("10,000 buses, trips", f"{right} of {TRIPS} are named. {'; '.join(found)}", met=right == TRIPS)


def run() -> bool:
    with scratch_project(WEST) as project:
        seconds, peak_mb = measured(project, "train", "-c", WEST)
        tags = project.registry.version(BASE).tags
        is_trained_in_time = report(
            "10,000 buses",
            f"a registered model in {seconds / 60:.1f} minutes (at most {MOST_MINUTES}) and {peak_mb / 1000:.1f} GB "
            f"(at most {MOST_GB}), with errors of {tags['vm_mape_pct']} % and {tags['va_mae_rad']} rad",
            met=seconds < 60 * MOST_MINUTES and peak_mb < 1000 * MOST_GB,
        )
        model = Estimator.load(project.registry.folder(project.registry.version(BASE)))
        return all([is_trained_in_time, anchoring(project, model), naming(project, model)])
