"""A Texas outage from the command to a version: fine-tuned and gated, beside trained from scratch."""

from dataclasses import replace
from functools import partial

from benchmarks.common import ALL_CORES, report, timed
from benchmarks.sizes import TEXAS, sized
from benchmarks.workspaces import dense_in, texas_workspace
from dense_ml.arrays import to_polar
from dense_ml.dataset.generation import draw_scenarios, measure
from dense_ml.dataset.solving import solve_scenarios
from dense_ml.grid.topology import Topology
from dense_ml.models.metrics import Errors
from pipelines.common.project import Project
from registry.versions import Registry
from registry.workspace import Workspace

# The case's first line at 500 kV.
OUTAGE = Topology((sized("1079-3048", tiny="26-30"),))
FASTER = 4
# This is what a derived estimator is allowed too.
MOST_ERROR = 1.15


def run() -> bool:
    spec = replace(Project.open(TEXAS).dataset_spec(OUTAGE, full_size=True), seed=1)
    test = measure(spec, "test", solve_scenarios(spec, "test", draw_scenarios(spec, "test"), ALL_CORES))
    home = texas_workspace()
    options = "-c", TEXAS, "--open", f"{OUTAGE.opened[0]}-1", "--set", "gate.topologies=0"
    tuned_s = timed(partial(dense_in, home, "finetune", *options))[0]
    trained_s = timed(partial(dense_in, home, "train", *options))[0]

    registry = Registry(Workspace.at(home), "texas2000")
    tuned, trained = (
        Errors.of(registry.load(registry.version(OUTAGE, number)).run(to_polar(test.measured)).states, test.states)
        for number in (1, 2)
    )
    ratios = tuned.vm_mape_pct / trained.vm_mape_pct, tuned.va_mae_rad / trained.va_mae_rad
    return report(
        "a Texas outage",
        f"{tuned_s:.0f} s against {trained_s:.0f} s from scratch: {trained_s / tuned_s:.1f} times (target {FASTER}); "
        f"errors {ratios[0]:.3f} (magnitude) and {ratios[1]:.3f} (angle) times (at most {MOST_ERROR})",
        met=trained_s >= FASTER * tuned_s and max(ratios) <= MOST_ERROR,
    )
