"""A Texas frame with lasting and with scattered faults, on one core, against an earlier commit on the same frames."""

import json
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.baseline import HERE, commit_or, python_in, texas_model, texas_workspace, tree_of
from benchmarks.common import report
from dense_ml.arrays import Array, from_polar, random_stream, to_polar
from dense_ml.estimation.evaluation import HeldOut
from dense_ml.pmu.placement import bus_of
from pipelines.common.project import Project
from pipelines.generate import prepare
from registry.workspace import Workspace

BASELINE = commit_or("86571ff")
FRAMES, SHARE, PERIOD_MS, FASTER = 400, 0.1, 1000 / 60, 3
SCATTERED = "10 % of values bad at random"
SCRIPT = """
import json, sys, time
import numpy as np
from threadpoolctl import threadpool_limits
from dense_ml import Estimator

model, results = Estimator.load(sys.argv[2]), {}
with threadpool_limits(1):
    for name, frames in np.load(sys.argv[1]).items():
        model.run(frames[-1:])
        seconds = []
        for frame in frames:
            start = time.perf_counter()
            model.run(frame[None])
            seconds.append(time.perf_counter() - start)
        results[name] = list(1000 * np.percentile(seconds, [50, 99]))
print(json.dumps(results))
"""


def _frames(home: Path) -> dict[str, Array]:
    """Each frame is of another hour, so only the faults persist."""
    project, random = replace(Project.open("texas2000"), workspace=Workspace.at(home)), random_stream(0, "faults")
    held_out = HeldOut(prepare(project, project.dataset_spec()).problem)
    placement, test = held_out.problem.dataset.placement, held_out.test[:FRAMES]
    pmus = random.choice(placement.pmus, round(SHARE * len(placement.pmus)), replace=False)
    faulty, clean = np.isin(list(map(bus_of, placement.channels)), pmus), to_polar(test.measured)
    errors = random.uniform(0.1, 0.5, faulty.shape) * random.choice([-1, 1], faulty.shape) * faulty
    return {
        "clean": clean,
        "a tenth of the PMUs lost": np.where(faulty, np.nan, clean),
        "a tenth with wrong ratios and angles": to_polar(from_polar(clean) * np.exp(errors.view(complex))),
        "a tenth giving the paper's bad values": held_out.with_bad_values(test, 1.0 * faulty),
        SCATTERED: held_out.with_bad_values(test[: FRAMES // 2], SHARE),
    }


def run() -> bool:
    with tree_of(BASELINE) as earlier, tempfile.TemporaryDirectory() as folder:
        homes = {tree: texas_workspace(tree) for tree in (earlier, HERE)}
        np.savez(path := Path(folder, "frames.npz"), **_frames(homes[HERE]))
        theirs, ours = (
            json.loads(python_in(tree, home, "-c", SCRIPT, path, texas_model(home))) for tree, home in homes.items()
        )
    met = True
    for name, (median, slow) in ours.items():
        ratio, target = theirs[name][0] / median, f"{FASTER} times" if name == SCATTERED else f"{PERIOD_MS:.1f} ms"
        met &= report(
            f"a Texas frame, {name}",
            f"median {median:.1f} ms, 99th percentile {slow:.1f} ms, against {theirs[name][0]:.1f} and "
            f"{theirs[name][1]:.1f} ms at {BASELINE}: {ratio:.1f} times (target {target})",
            met=ratio >= FASTER if name == SCATTERED else slow < PERIOD_MS,
        )
    return met
