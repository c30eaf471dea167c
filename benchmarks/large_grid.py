"""MATPOWER's 10,000-bus case with every default: from nothing to a registered model, and then anchored frames."""

import resource

from benchmarks.anchoring import time_anchoring
from benchmarks.common import measured, report, scratch_project
from benchmarks.sizes import WEST
from dense_ml import Estimator
from dense_ml.grid.topology import BASE
from pipelines.common.project import Project

MOST_MINUTES = 45
MOST_GB = 12
MOST_FRAME_MS = 16


def anchoring(project: Project) -> bool:
    """The model has been trained by another process, so this one's memory is that of anchoring."""
    model = Estimator.load(project.registry.folder(project.registry.version(BASE)))
    timings = time_anchoring(project, model)
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return report(
        "10,000 buses, anchored, one core",
        f"{timings}; memory peaked at {peak_gb:.1f} GB, with the modelled world and the peer. The target is "
        f"{MOST_FRAME_MS} ms a frame",
        met=float(timings.frame_ms.mean()) < MOST_FRAME_MS and timings.tripped in timings.named and peak_gb < MOST_GB,
    )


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
        return anchoring(project) and is_trained_in_time
