"""A Texas frame with lasting and with scattered faults, on one core, beside the frame period and the paper's method."""

from dataclasses import replace

import numpy as np

from benchmarks.common import report
from benchmarks.frame_path import milliseconds, papers_path
from benchmarks.sizes import TEXAS, sized
from benchmarks.workspaces import texas_model, texas_workspace
from dense_ml import Estimator
from dense_ml.arrays import Array, from_polar, random_stream, to_polar
from dense_ml.estimation.evaluation import HeldOut
from dense_ml.pmu.placement import bus_of
from pipelines.common.project import Project
from pipelines.generate import prepare
from registry.workspace import Workspace

FRAMES = sized(400, tiny=20)
SHARE = 0.1
PERIOD_MS = 1000 / 60
FASTER = 3
SCATTERED = "10 % of values bad at random"


def _frames(held_out: HeldOut) -> dict[str, Array]:
    """Each frame is of another hour, so only the faults persist."""
    random = random_stream(0, "faults")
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
    home = texas_workspace()
    model = Estimator.load(texas_model(home))
    project = replace(Project.open(TEXAS), workspace=Workspace.at(home))
    held_out = HeldOut(prepare(project, project.dataset_spec()).problem)
    met = True
    for name, frames in _frames(held_out).items():
        median, slow = milliseconds(lambda frame: model.run(frame[None]), frames)
        text = f"median {median:.1f} ms, 99th percentile {slow:.1f} ms"
        if name == SCATTERED:
            theirs = milliseconds(papers_path(held_out.problem), frames)[0]
            text += f", against the paper's {theirs:.0f} ms: {theirs / median:.1f} times (target {FASTER})"
            met &= report(f"a Texas frame, {name}", text, met=theirs >= FASTER * median)
        else:
            met &= report(f"a Texas frame, {name}", f"{text} (at most {PERIOD_MS:.1f})", met=slow < PERIOD_MS)
    return met
