"""A Texas outage from the command to a staged version, against an earlier commit."""

from dataclasses import replace
from functools import partial

from benchmarks.baseline import HERE, commit_or, python_in, texas_model, texas_workspace, tree_of
from benchmarks.common import ALL_CORES, report, timed
from dense_ml.arrays import to_polar
from dense_ml.dataset.generation import draw_scenarios, measure
from dense_ml.dataset.solving import solve_scenarios
from dense_ml.grid.topology import Topology
from dense_ml.models.metrics import Errors
from pipelines.common.project import Project
from registry.versions import STAGING, Registry
from registry.workspace import Workspace

# The case's first line at 500 kV.
OUTAGE = Topology(("1079-3048",))
BASELINE = commit_or("86571ff")
FASTER, MOST_ERROR, MOST_SIZE = 4, 1.05, 0.5
_COMPILE = """
import sys
from dense_ml import Estimator

model = Estimator.load(sys.argv[1])
model.run(model.training_frames.mean[None])
"""


def run() -> bool:
    spec = replace(Project.open("texas2000").dataset_spec(OUTAGE, full_size=True), seed=1)
    test = measure(spec, "test", solve_scenarios(spec, "test", draw_scenarios(spec, "test"), ALL_CORES))
    seconds, errors, sizes_mb = [], [], []
    with tree_of(BASELINE) as earlier:
        for tree in (earlier, HERE):
            python = partial(python_in, tree, home := texas_workspace(tree))
            python("-c", _COMPILE, texas_model(home))
            words = "-m", "pipelines", "finetune", "-c", "texas2000", "--open", f"{OUTAGE.opened[0]}-1"
            seconds.append(timed(partial(python, *words))[0])
            registry = Registry(Workspace.at(home), "texas2000")
            staged = registry.holder(OUTAGE, STAGING)
            errors.append(Errors.of(registry.load(staged).run(to_polar(test.measured)).states, test.states))
            sizes_mb.append(sum(path.stat().st_size for path in registry.folder(staged).rglob("*")) / 1e6)
    ratios = errors[1].vm_mape_pct / errors[0].vm_mape_pct, errors[1].va_mae_rad / errors[0].va_mae_rad
    return report(
        "a Texas outage",
        f"{seconds[1]:.0f} s against {seconds[0]:.0f} s at {BASELINE}: {seconds[0] / seconds[1]:.1f} times (target "
        f"{FASTER}); errors {ratios[0]:.3f} (magnitude) and {ratios[1]:.3f} (angle) times (limit {MOST_ERROR}); "
        f"{sizes_mb[1]:.0f} MB against {sizes_mb[0]:.0f} MB: {sizes_mb[1] / sizes_mb[0]:.2f} (at most {MOST_SIZE})",
        met=seconds[0] >= FASTER * seconds[1] and max(ratios) <= MOST_ERROR and sizes_mb[1] <= MOST_SIZE * sizes_mb[0],
    )
