"""A whole dataset against a pandapower loop, both with reactive limits on."""

from functools import partial
from pathlib import Path

from benchmarks.common import ALL_CORES, report, timed
from benchmarks.sizes import FIELD, IEEE118, sized
from dense_ml.baselines.scada import PandapowerGrid
from dense_ml.cases.loading import matpower_data
from dense_ml.cases.matpower import read_matpower
from dense_ml.dataset.generation import draw_scenarios, generate_dataset
from dense_ml.grid.powerflow import Injections, solve_power_flows
from pipelines.common.project import Project

LOOPED = sized(200, tiny=2)
TARGET = 100


def run() -> bool:
    spec = Project.open(IEEE118).dataset_spec()
    loop, scenarios = (
        PandapowerGrid(read_matpower(matpower_data() / "case118.m"), spec.grid),
        draw_scenarios(spec, "test"),
    )
    # Both load their libraries, and pandapower compiles, before the clock starts.
    loop.solve(scenarios[0])
    solve_power_flows(spec.grid, Injections.of_case(spec.grid), spec.power_flow)
    baseline = LOOPED / timed(lambda: [loop.solve(scenarios[row]) for row in range(LOOPED)])[0]

    def compare(preset: str) -> bool:
        rates, preset_spec = [], Project.open(preset).dataset_spec()
        for executor in (ALL_CORES, None):
            seconds, dataset = timed(partial(generate_dataset, preset_spec, executor))
            rates.append(sum(map(len, dataset.splits.values())) / seconds)
        return report(
            f"generation, {Path(preset).stem}",
            f"{rates[0]:,.0f} scenarios a second against pandapower's {baseline:.0f}: {rates[0] / baseline:.0f} times "
            f"(target {TARGET}); on one core, {rates[1] / baseline:.0f} times",
            met=rates[0] >= TARGET * baseline,
        )

    results = [compare(preset) for preset in (IEEE118, FIELD)]
    return all(results)
