"""From a history to solved power flows and the phasors that PMUs would report."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from dense_ml.arrays import Array, from_polar, random_stream, to_polar
from dense_ml.dataset.data import SPLITS, Dataset, Split
from dense_ml.dataset.spec import DatasetSpec
from dense_ml.errors import CheckError
from dense_ml.executor import Executor, ThreadExecutor
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections, solve_power_flows
from dense_ml.grid.topology import apply_topology
from dense_ml.pmu.noise import add_noise
from dense_ml.pmu.placement import place_pmus
from dense_ml.progress import progress
from dense_ml.scenarios.sampling import add_events, sample_scenarios
from dense_ml.settings import NoiseSettings, PowerFlowSettings

log = logging.getLogger(__name__)

_NODE_VOLTAGES_IN_A_SHARD = 100_000
# Events are meant to reach the edge of what the grid can carry, so many may fail.
_MAX_FAILED_EVENTS_SHARE = 0.8


@dataclass(frozen=True)
class _Shard:
    grid: Grid
    injections: Injections
    settings: PowerFlowSettings
    retry: bool


def _solve_shard(shard: _Shard) -> Array:
    voltages = solve_power_flows(shard.grid, shard.injections, shard.settings)
    failed = np.flatnonzero(np.isnan(voltages[:, 0]))
    # A scenario unlike the rest of its shard may solve alone. Where many fail, the grid is at its limit.
    for row in failed if shard.retry and len(failed) <= len(voltages) / 4 else []:
        voltages[row] = solve_power_flows(shard.grid, shard.injections[[row]], shard.settings)[0]
    return voltages


def draw_scenarios(spec: DatasetSpec, split: str) -> Injections:
    random = random_stream(spec.seed, f"{split} scenarios")
    rows = spec.history.injections[spec.history.rows_of("train" if split == "events" else split)]
    with threadpool_limits(1, user_api="blas"):
        count, held_out = getattr(spec.scenarios, split), split in ("validation", "test")
        scenarios = sample_scenarios(rows, count, spec.scenarios, random, held_out=held_out)
        return add_events(spec.grid, scenarios, random) if split == "events" else scenarios


def solve_in_shards(
    grid: Grid, scenarios: Injections, settings: PowerFlowSettings, executor: Executor, split: str
) -> Array:
    """As `solve_power_flows`, in shards of like load. The shards do not depend on who solves them."""
    by_load = np.argsort(scenarios.load_p_mw.sum(axis=1), kind="stable")
    parts = np.array_split(by_load, 1 + len(scenarios) * grid.node_count // _NODE_VOLTAGES_IN_A_SHARD)
    voltages = np.empty((len(scenarios), grid.node_count), dtype=complex)
    with progress(f"Power flows ({split})", len(parts)) as report:
        shards = [_Shard(grid, scenarios[rows], settings, retry=split != "events") for rows in parts]
        for done, (index, solved) in enumerate(executor.map(_solve_shard, shards), 1):
            if isinstance(solved, Exception):
                raise solved
            voltages[parts[index]] = solved
            report(done)
    return voltages


def generate_dataset(spec: DatasetSpec, executor: Executor | None = None) -> Dataset:
    placement, measurement = place_pmus(spec.grid, spec.pmus, spec.topology)
    grid = apply_topology(spec.grid, spec.topology)
    splits, failed = {}, {}
    for name in SPLITS:
        scenarios = draw_scenarios(spec, name)
        voltages = solve_in_shards(grid, scenarios, spec.power_flow, executor or ThreadExecutor(), name)
        solved = np.isfinite(voltages[:, 0])
        failed[name] = int((~solved).sum())
        _check_failures(spec, name, scenarios, solved)
        splits[name] = measure(spec, name, voltages[solved], measurement)
    return Dataset(spec.digest, placement, spec.noise, failed, **splits)


def _check_failures(spec: DatasetSpec, split: str, scenarios: Injections, solved: Array) -> None:
    limit = _MAX_FAILED_EVENTS_SHARE if split == "events" else spec.power_flow.max_failed_share
    if np.mean(~solved) > limit:
        low, high = np.percentile(scenarios.load_p_mw[~solved].sum(axis=1) / spec.grid.load_p_mw.sum(), [5, 95])
        raise CheckError(
            f"{(~solved).sum():,} of {len(solved):,} power flows failed in the {split} split of {spec.topology.name}, "
            f"more than the {limit:.0%} allowed. Most had a load of {low:.0%} to {high:.0%} of the case's. Check the "
            "history's units and that the case solves. At light load, try power_flow.switch_shunts=true. To train on "
            "the flows that did solve, raise power_flow.max_failed_share."
        )


def measure(spec: DatasetSpec, split: str, voltages: Array, measurement: sparse.csr_array) -> Split:
    true = (measurement @ voltages.T).T
    measured = add_noise(true, spec.noise, random_stream(spec.seed, f"{split} noise"))
    at_buses = voltages[:, spec.grid.bus_nodes]
    # Rounded as the file rounds them, so that a fresh dataset and a cached one are the same to the bit.
    measured, true = (from_polar(_rounded(to_polar(phasors))) for phasors in (measured, true))
    return Split(measured, true, _rounded(np.hstack([np.abs(at_buses), np.angle(at_buses)])))


def with_noise(dataset: Dataset, noise: NoiseSettings, seed: int) -> Dataset:
    """The same power flows, measured with other noise."""
    splits: dict[str, Any] = {
        name: replace(split, measured=add_noise(split.true, noise, random_stream(seed, f"{name} noise")))
        for name, split in dataset.splits.items()
    }
    return replace(dataset, noise=noise, **splits)


def _rounded(values: Array) -> Array:
    return values.astype(np.float32).astype(np.float64)
