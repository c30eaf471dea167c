"""MATPOWER's 10,000-bus case with every default, from nothing to a registered model and its frames."""

from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import measured, report, scratch_project, timed
from dense_ml.arrays import to_polar
from dense_ml.grid.topology import BASE
from pipelines.common.project import Project
from pipelines.generate import prepare

MOST_MINUTES, MOST_GB, RATE, FRAMES = 45, 12, 30, 600


def run() -> bool:
    with scratch_project() as scratch:
        (config := scratch.workspace.home / "west.yaml").write_text("name: west\ngrid: case_ACTIVSg10k\n")
        project = replace(Project.open(str(config)), workspace=scratch.workspace)
        seconds, peak_mb = measured(project, "train", "-c", config)
        version = project.registry.version(BASE)
        model, test = project.registry.load(version), prepare(project, project.dataset_spec()).dataset.test
    frames = to_polar(test.measured[: FRAMES + 1])
    with threadpool_limits(1):
        frame_ms = [1000 * timed(partial(model.run, frame[None]))[0] for frame in frames][1:]
    median, slow = np.percentile(frame_ms, [50, 99])
    return report(
        "10,000 buses",
        f"a registered model in {seconds / 60:.1f} minutes (at most {MOST_MINUTES}) and {peak_mb / 1000:.1f} GB (at "
        f"most {MOST_GB}), with errors of {version.tags['vm_mape_pct']} % and {version.tags['va_mae_rad']} rad; a "
        f"clean frame takes a median {median:.1f} ms, 99th percentile {slow:.1f} ms, of a {1000 / RATE:.1f} ms period",
        met=seconds < 60 * MOST_MINUTES and peak_mb < 1000 * MOST_GB and float(np.mean(frame_ms)) < 1000 / RATE,
    )
