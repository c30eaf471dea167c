"""Texas's power flows against an earlier commit's, on the same held-out hours and every core."""

from benchmarks.baseline import commit_or, in_both
from benchmarks.common import report

BASELINE = commit_or("86571ff")
FLOWS, TARGET = 1200, 3
# As many flows as the preset's smallest split, since flows that are closer in load solve sooner.
SCRIPT = f"""
import json, os, time
import numpy as np
from dense_ml.dataset import generation
from dense_ml.executor import ThreadExecutor
if os.path.isdir("pipelines/common"):
    from dense_ml.executor import usable_cores
    from pipelines.common.project import Project
else:
    from pipelines.executors import usable_cores
    from pipelines.project import Project

spec, executor = Project.open("texas2000").dataset_spec(), ThreadExecutor(usable_cores())
hours = spec.history.injections[spec.history.rows_of("test")[:{FLOWS}]]

def solve(scenarios):
    if hasattr(generation, "solve_in_shards"):
        return generation.solve_in_shards(spec.grid, scenarios, spec.power_flow, executor, "test")
    return generation.solve_scenarios(spec, "test", scenarios, executor).voltages

solve(hours[:2])
start = time.perf_counter()
failed = int(np.isnan(solve(hours)[:, 0]).sum())
print(json.dumps([time.perf_counter() - start, failed]))
"""


def run() -> bool:
    (their_s, their_failed), (our_s, our_failed) = in_both(BASELINE, SCRIPT)
    return report(
        "Texas's flows",
        f"{FLOWS / our_s:.0f} a second, {our_failed} failed, against {FLOWS / their_s:.0f} and {their_failed} at "
        f"{BASELINE}: {their_s / our_s:.1f} times (target {TARGET})",
        met=their_s >= TARGET * our_s,
    )
