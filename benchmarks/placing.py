"""`dense place`: its advice on 118 buses against training with it, and its time on Texas."""

from dataclasses import replace

from benchmarks.common import ALL_CORES, measured, report, scratch_project
from benchmarks.sizes import TEXAS, sized
from benchmarks.workspaces import texas_workspace
from dense_ml.grid.topology import BASE
from pipelines.common.project import Project
from pipelines.place import place
from pipelines.train import train
from registry.workspace import Workspace

MOST_RATIO = 0.5
MOST_MISS = 0.15
TEXAS_PMUS = sized(10, tiny=1)
MOST_S = 120


def run() -> bool:
    with scratch_project() as project:
        advice = place(project, BASE, 2, ALL_CORES).report
        before, after = (
            train(each, BASE, ALL_CORES).scored.evaluation.clean
            for each in (project, project.with_config(name="more", pmus=advice["pmus"]))
        )
    ratio, predicted = after.ratios(before)[1], advice["steps"][-1]
    miss = after.va_mae_rad / predicted["va_mae_rad"] - 1
    met = report(
        "two PMUs on 118 buses",
        f"at {advice['added']}: trained {after}, against {before} without them: {ratio:.2f} on angles (at most "
        f"{MOST_RATIO}); predicted {predicted['vm_mape_pct']:.4f} %, {predicted['va_mae_rad']:.5f} rad: {miss:+.0%} on "
        f"angles (within {MOST_MISS:.0%})",
        met=ratio <= MOST_RATIO and abs(miss) <= MOST_MISS,
    )
    texas = replace(Project.open(TEXAS), workspace=Workspace.at(texas_workspace()))
    seconds, peak_mb = measured(texas, "place", "-c", TEXAS, "--add", TEXAS_PMUS)
    text = f"{seconds:.0f} s (at most {MOST_S}) and {peak_mb / 1000:.1f} GB, given the dataset"
    return report(f"{TEXAS_PMUS} PMUs on Texas", text, met=seconds < MOST_S) and met
