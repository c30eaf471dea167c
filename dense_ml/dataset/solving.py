"""A split's power flows, in shards that any executor can solve."""

from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array, random_stream
from dense_ml.dataset.spec import DatasetSpec
from dense_ml.executor import Executor, ThreadExecutor
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections, solve_power_flows
from dense_ml.grid.topology import apply_topology
from dense_ml.pmu.placement import phasor_positions
from dense_ml.progress import progress
from dense_ml.scenarios.uncertainty import draw_equipment
from dense_ml.settings import PowerFlowSettings, UncertaintySettings

_NODE_VOLTAGES_IN_A_SHARD = 250_000
_FLOWS_IN_A_SHARD = 500


@dataclass(frozen=True)
class Flows:
    """Complex, with a row for each scenario, which is NaN if its flow failed."""

    voltages: Array  # at nodes
    phasors: Array  # as exact instruments would measure them

    @property
    def solved(self) -> Array:
        return np.isfinite(self.voltages[:, 0])


@dataclass(frozen=True)
class _Shard:
    grid: Grid
    injections: Injections
    power_flow: PowerFlowSettings
    uncertainty: UncertaintySettings
    positions: list[int]
    seed: int
    name: str


def _solve_shard(shard: _Shard) -> Flows:
    random = random_stream(shard.seed, shard.name)
    equipment = draw_equipment(shard.grid, shard.injections, shard.power_flow, shard.uncertainty, random)
    voltages = solve_power_flows(shard.grid, shard.injections, shard.power_flow, equipment)
    return Flows(voltages, equipment.phasors(voltages)[:, shard.positions])


def solve_scenarios(spec: DatasetSpec, split: str, scenarios: Injections, executor: Executor | None = None) -> Flows:
    """In shards of like load. The shards, and what each draws, do not depend on who solves them."""
    grid, positions = apply_topology(spec.grid, spec.topology), phasor_positions(spec.grid, spec.pmus, spec.topology)[2]
    count, by_load = len(scenarios), np.argsort(scenarios.load_p_mw.sum(axis=1), kind="stable")
    parts = np.array_split(by_load, 1 + count // min(_NODE_VOLTAGES_IN_A_SHARD // grid.node_count, _FLOWS_IN_A_SHARD))
    shards = [
        _Shard(grid, scenarios[rows], spec.power_flow, spec.uncertainty, positions, spec.seed, f"{split} equipment {i}")
        for i, rows in enumerate(parts)
    ]
    flows = Flows(np.empty((count, grid.node_count), dtype=complex), np.empty((count, len(positions)), dtype=complex))
    with progress(f"Power flows ({split})", len(parts)) as report:
        for done, (index, solved) in enumerate((executor or ThreadExecutor()).map(_solve_shard, shards), 1):
            if isinstance(solved, Exception):
                raise solved
            flows.voltages[parts[index]], flows.phasors[parts[index]] = solved.voltages, solved.phasors
            report(done)
    return flows
