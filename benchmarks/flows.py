"""The flows' errors and coverage on 118 buses, in held-out hours of modelled worlds that differ from the case."""

from dataclasses import replace

import numpy as np

from benchmarks.common import ALL_CORES, release_base, report, scratch_project
from benchmarks.sizes import FIELD, sized
from dense_ml.flows.estimator import FlowEstimator
from dense_ml.grid.flows import MVAR, MW
from dense_ml.grid.topology import BASE
from pipelines.common.flow_errors import flow_errors
from pipelines.demo.world import world_of

WORLDS = sized(5, tiny=1)
COVERAGE = 0.9, 0.99


def run() -> bool:
    with scratch_project(FIELD) as project:
        version, world = release_base(project).version, world_of(project)
        model = project.registry.load(version)
        flows = FlowEstimator(model, project.grid, flow_errors(project, version, ALL_CORES))
    figures = []
    for seed in range(WORLDS):
        seen = replace(world, seed=seed).observe(world.history.hours[world.history.rows_of("test")][::4])
        estimated = flows.run(model.run(seen.frames.polar), BASE)
        misses, constant = np.abs(estimated.flows - seen.flows), np.abs(seen.flows - seen.flows.mean(axis=0))
        figures.append([each.mean(axis=(0, 2)) for each in (misses, constant, misses <= 1.96 * estimated.std)])
    (error, constant, _), covered = np.mean(figures, axis=0), np.array(figures)[:, 2]
    text = "; ".join(
        f"{unit}: mean error {error[kind]:.1f}, against {constant[kind]:.1f} for each world's own mean, and bands that "
        f"cover {covered[:, kind].min():.1%} to {covered[:, kind].max():.1%}"
        for unit, kind in (("MW", MW), ("Mvar", MVAR))
    )
    met = COVERAGE[0] <= covered[:, MW].min() and covered[:, MW].max() <= COVERAGE[1]
    return report(f"flows in {WORLDS} worlds", f"{text} (MW must be {COVERAGE[0]:.0%} to {COVERAGE[1]:.0%})", met=met)
