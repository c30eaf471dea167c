"""From a history to solved power flows and the phasors that PMUs would report."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dense_ml.arrays import LARGE_GRID, Array, by_blocks, from_polar, random_stream, table_precision, to_polar
from dense_ml.dataset.data import SPLITS, Dataset, Split
from dense_ml.dataset.failures import explain_failures
from dense_ml.dataset.solving import Flows, solve_scenarios
from dense_ml.dataset.spec import DatasetSpec, Simulation
from dense_ml.dataset.warm_start import Solved, SolvedCache, solve_again
from dense_ml.errors import CheckError
from dense_ml.executor import Executor, one_blas_thread
from dense_ml.grid.powerflow import Injections
from dense_ml.grid.topology import BASE, apply_topology
from dense_ml.pmu.noise import add_noise, fixed_error_spread
from dense_ml.pmu.placement import place_pmus
from dense_ml.scenarios.events import add_events
from dense_ml.scenarios.sampling import Sampler
from dense_ml.scenarios.uncertainty import vary_assumed
from dense_ml.settings import NoiseSettings

# Events are meant to reach the edge of what the grid can carry, so many may fail. If most do, they are made smaller.
_MOST_FAILED_EVENTS = 0.6
_EVENT_SIZES = (1.0, 0.4, 0.15, 0.05)
_EVENTS_TRIED = 40
_DRAWN_AT_ONCE = 1500

# Moves a split's flows by what measurements show. It is given the training split first.
Mend = Callable[[str, Injections, Flows], Flows]


def draw_scenarios(spec: DatasetSpec, split: str, sampler: Sampler | None = None, event_size: float = 1) -> Injections:
    """`sampler` saves fitting the split's own again."""
    random, sampler = random_stream(spec.seed, f"{split} scenarios"), sampler or _sampler(spec, split)
    total, held_out = getattr(spec.scenarios, split), split in ("validation", "test")

    def draw(count: int) -> Injections:
        scenarios = sampler.draw(count, random, held_out=held_out)
        if spec.uncertainty.enabled and spec.history.assumed is not None:
            scenarios = vary_assumed(scenarios, spec.history.assumed, spec.uncertainty.dispatch_pct, random)
        return (add_events(spec.grid, scenarios, random, event_size) if split == "events" else scenarios).lean()

    with one_blas_thread():
        if split != "train" or spec.grid.node_count <= LARGE_GRID:
            return draw(total)
        return Injections.joined([draw(min(total - done, _DRAWN_AT_ONCE)) for done in range(0, total, _DRAWN_AT_ONCE)])


def _sampler(spec: DatasetSpec, split: str) -> Sampler:
    rows = spec.history.rows_of("train" if split == "events" else split)
    idle_mw = spec.grid.units.idle_mw(spec.grid.node_count) if spec.power_flow.commitment is True else None
    return Sampler(spec.history.injections[rows], spec.scenarios, spec.history.variation, idle_mw)


class Splits:
    """A spec's scenarios and their flows, one split at a time."""

    def __init__(self, spec: DatasetSpec, executor: Executor | None, cache: SolvedCache) -> None:
        self._spec, self._executor, self._cache = spec, executor, cache
        self._origin = spec.origin and Splits(spec.origin, executor, cache)

    def solve(self, split: str) -> tuple[Injections, Flows]:
        spec = self._spec
        if self._origin:
            return solve_again(spec, split, self._origin._first(split, getattr(spec.scenarios, split)), self._executor)
        if split == "events":
            scenarios = self._draw_events()
        else:
            scenarios = draw_scenarios(spec, split, self._sampler if split == "train" else None)
        flows = solve_scenarios(spec, split, scenarios, self._executor)
        if spec.topology == BASE:
            self._cache.keep(spec, split, scenarios, flows)
        return scenarios, flows

    def solvable(self, split: str) -> Injections:
        """Those of its scenarios that have a power flow in the case's own topology."""
        solved = (self._origin or self)._first(split, getattr(self._spec.scenarios, split))
        return solved.injections[np.isfinite(solved.voltages[:, 0])]

    def _first(self, split: str, count: int) -> Solved:
        return self._cache.find(self._spec, split, count) or Solved.of(*self.solve(split), count)

    @cached_property
    def _sampler(self) -> Sampler:
        return _sampler(self._spec, "train")

    def _draw_events(self) -> Injections:
        for size in _EVENT_SIZES:
            scenarios = draw_scenarios(self._spec, "events", self._sampler, size)
            tried = solve_scenarios(self._spec, "trial events", scenarios[:_EVENTS_TRIED])
            if np.mean(~tried.solved) <= _MOST_FAILED_EVENTS:
                break
        return scenarios


def generate_dataset(
    spec: DatasetSpec, executor: Executor | None = None, cache: SolvedCache | None = None, mend: Mend | None = None
) -> Dataset:
    placement, source = (
        place_pmus(spec.grid, spec.pmus, spec.topology)[0],
        Splits(spec, executor, cache or SolvedCache()),
    )
    splits, counts, failed = {}, {}, []
    for name in SPLITS:
        scenarios, flows = source.solve(name)
        counts[name] = int((~flows.solved).sum())
        limit = 0.9 if name == "events" else spec.power_flow.max_failed_share
        if counts[name] > limit * len(scenarios):
            raise CheckError(
                f"{counts[name]:,} of {len(scenarios):,} power flows failed in the {name} split of "
                f"{spec.topology.name}, more than the {limit:.0%} allowed. "
                f"{explain_failures(spec, scenarios[~flows.solved])} "
                "To train on the flows that did solve, raise power_flow.max_failed_share."
            )
        failed += [scenarios[~flows.solved]] * (name != "events")
        splits[name] = measure(spec, name, mend(name, scenarios, flows) if mend else flows)
        del scenarios, flows
    lost, warning = Injections.joined(failed), ""
    if len(lost) and spec.history.source:
        warning = f"{len(lost):,} power flows failed, so the model has not seen them. {explain_failures(spec, lost)}"
    spread = instrument_errors(spec, len(placement.pmus), len(placement.phasors))
    return Dataset(spec.digest, placement, spec.noise, counts, **splits, error_spread=spread, warning=warning)


def solve_everywhere(
    spec: DatasetSpec, splits: Sequence[str], executor: Executor | None, cache: SolvedCache, mend: Mend | None
) -> dict[str, Flows]:
    """These splits' flows that solve, with every phasor that could be measured, in the order of `Equipment.phasors`."""
    spec = spec.seen_everywhere
    source, solved = Splits(spec, executor, cache), {}
    for name in dict.fromkeys(["train"] * bool(mend) + list(splits)):
        scenarios, flows = source.solve(name)
        flows = mend(name, scenarios, flows) if mend else flows
        if name != "events" and np.mean(~flows.solved) > spec.power_flow.max_failed_share:
            raise CheckError(f"Too many power flows fail. {explain_failures(spec, scenarios[~flows.solved])}")
        solved[name] = Flows(flows.voltages[flows.solved], flows.phasors[flows.solved])
    return solved


def measure(spec: Simulation, split: str, flows: Flows) -> Split:
    """The flows that solved, as the spec's instruments report them."""
    grid, true = apply_topology(spec.grid, spec.topology), flows.phasors[flows.solved]
    spread = instrument_errors(spec, sum(not grid.is_dead[grid.node_of[bus]] for bus in spec.pmus), true.shape[1])
    measured = add_noise(true, spec.noise, random_stream(spec.seed, f"{split} noise"), spread)
    # Rounded as the file rounds them, so that a fresh dataset and a cached one are the same to the bit.
    measured, true = (from_polar(_rounded(to_polar(phasors))) for phasors in (measured, true))
    solved, nodes = np.flatnonzero(flows.solved), grid.live_bus_nodes

    def states(rows: slice) -> Array:
        at_buses = flows.voltages[solved[rows]][:, nodes]
        return _rounded(np.hstack([np.abs(at_buses), np.angle(at_buses)]))

    return Split(measured, true, by_blocks(states, flows.voltages[: len(solved)], table_precision(len(nodes))))


def with_noise(dataset: Dataset, noise: NoiseSettings, seed: int) -> Dataset:
    """The same power flows, measured with other noise."""
    noisy = replace(dataset, noise=noise)
    splits: dict[str, Any] = {
        name: replace(split, measured=noisy.read(split.true, random_stream(seed, f"{name} noise")))
        for name, split in dataset.splits.items()
    }
    return replace(noisy, **splits)


def instrument_errors(spec: Simulation, voltages: int, phasors: int) -> Array | None:
    """A dataset's `error_spread`."""
    size_pct = spec.uncertainty.instruments_pct * spec.uncertainty.enabled
    return fixed_error_spread(voltages, phasors, size_pct) if size_pct else None


def _rounded(values: Array) -> Array:
    return values.astype(np.float32).astype(np.float64)
