"""A split's power flows, in shards that any executor can solve."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array, random_stream, table_precision
from dense_ml.dataset.spec import Simulation
from dense_ml.errors import InputError
from dense_ml.executor import Executor, ThreadExecutor
from dense_ml.grid.equipment import Equipment
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections, solve_power_flows
from dense_ml.grid.sections import origins
from dense_ml.grid.topology import Topology, apply_topology
from dense_ml.progress import progress
from dense_ml.scenarios.sampling import redispatched
from dense_ml.scenarios.uncertainty import draw_equipment
from dense_ml.settings import PowerFlowSettings, UncertaintySettings

_NODE_VOLTAGES_IN_A_SHARD = 250_000
# A shard's first flow starts cold, after the pattern has been analysed, which takes as long as several others.
_FLOWS_IN_A_SHARD = 100, 500


@dataclass(frozen=True)
class Flows:
    """Complex, with a row for each scenario, which is NaN if its flow failed."""

    voltages: Array  # at nodes
    phasors: Array  # as exact instruments would measure them

    @property
    def solved(self) -> Array:
        return np.isfinite(self.voltages[:, 0])


@dataclass(frozen=True)
class Setting:
    """What the shards of a split share."""

    grid: Grid  # in its topology
    power_flow: PowerFlowSettings
    uncertainty: UncertaintySettings
    positions: Sequence[int]
    seed: int
    split: str
    settle_every: int = 1

    @classmethod
    def of(cls, spec: Simulation, split: str) -> "Setting":
        grid = apply_topology(spec.grid, spec.topology)
        return cls(grid, spec.power_flow, spec.uncertainty, spec.positions, spec.seed, split)

    def draw_equipment(self, grid: Grid, injections: Injections, shard: int) -> Equipment:
        random = random_stream(self.seed, f"{self.split} equipment {shard}")
        return draw_equipment(grid, injections, self.power_flow, self.uncertainty, random)


@dataclass(frozen=True)
class Shard:
    setting: Setting
    number: int
    injections: Injections
    near: Array | None = None  # voltages to start from
    solved: Array | None = None  # the voltages, if they are known already and only the phasors are wanted

    def equipment(self) -> Equipment:
        return self.setting.draw_equipment(self.setting.grid, self.injections, self.number)


def _solve_shard(shard: Shard) -> Flows:
    setting = shard.setting
    equipment = shard.equipment()
    if shard.solved is not None:
        return Flows(shard.solved, equipment.phasors(shard.solved, setting.positions))
    injections = redispatched(setting.grid, shard.injections.placed_in(setting.grid))
    near = None if shard.near is None else shard.near[:, origins(setting.grid)]
    voltages = solve_power_flows(setting.grid, injections, setting.power_flow, equipment, near, setting.settle_every)
    return Flows(voltages, equipment.phasors(voltages, setting.positions))


def solve_in(case: Grid, topology: Topology, injections: Injections, settings: PowerFlowSettings) -> Array:
    """Return the voltages (scenarios, the topology's nodes) with the case's own equipment.

    In a topology that leaves no source, all are NaN, and they are by the case's nodes.
    """
    try:
        grid = apply_topology(case, topology)
    except InputError:
        return np.full((len(injections), case.node_count), complex(np.nan, np.nan))
    return solve_power_flows(grid, redispatched(grid, injections.placed_in(grid)), settings)


def order_of_load(scenarios: Injections) -> Array:
    return np.argsort(scenarios.load_p_mw.sum(axis=1), kind="stable")


def in_shards(order: Array, grid: Grid) -> list[Array]:
    return np.array_split(
        order, 1 + len(order) // np.clip(_NODE_VOLTAGES_IN_A_SHARD // grid.node_count, *_FLOWS_IN_A_SHARD)
    )


def solve_scenarios(spec: Simulation, split: str, scenarios: Injections, executor: Executor | None = None) -> Flows:
    """In shards of like load. The shards, and what each draws, do not depend on who solves them."""
    setting, parts = Setting.of(spec, split), in_shards(order_of_load(scenarios), spec.grid)
    return solve_shards([Shard(setting, i, scenarios[rows]) for i, rows in enumerate(parts)], parts, executor)


def solve_shards(shards: Sequence[Shard], parts: Sequence[Array], executor: Executor | None) -> Flows:
    """`parts` are each shard's rows of the result."""
    setting, count = shards[0].setting, sum(map(len, parts))
    nodes = setting.grid.node_count
    voltages = np.empty((count, nodes), np.result_type(table_precision(nodes), np.complex64))
    flows = Flows(voltages, np.empty((count, len(setting.positions)), dtype=complex))
    with progress(f"Power flows ({setting.split})", len(parts)) as report:
        for done, (index, solved) in enumerate((executor or ThreadExecutor()).map(_solve_shard, shards), 1):
            if isinstance(solved, Exception):
                raise solved
            flows.voltages[parts[index]], flows.phasors[parts[index]] = solved.voltages, solved.phasors
            report(done)
    return flows


def bus_voltages_in(case: Grid, topology: Topology, injections: Injections, settings: PowerFlowSettings) -> Array:
    """Return what `solve_in` does, by bus."""
    voltages = solve_in(case, topology, injections, settings)
    return voltages[:, (case if np.isnan(voltages).all() else apply_topology(case, topology)).bus_nodes]
