"""From a history to solved power flows and the phasors that PMUs would report."""

from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from dense_ml.arrays import Array, from_polar, random_stream, to_polar
from dense_ml.dataset.data import SPLITS, Dataset, Split
from dense_ml.dataset.failures import explain_failures
from dense_ml.dataset.past_states import PastStates
from dense_ml.dataset.solving import Flows, solve_scenarios
from dense_ml.dataset.spec import DatasetSpec
from dense_ml.errors import CheckError
from dense_ml.executor import Executor
from dense_ml.grid.powerflow import Injections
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


def draw_scenarios(spec: DatasetSpec, split: str, sampler: Sampler | None = None, event_size: float = 1) -> Injections:
    """`sampler` saves fitting the split's own again."""
    random = random_stream(spec.seed, f"{split} scenarios")
    with threadpool_limits(1, user_api="blas"):
        count, held_out = getattr(spec.scenarios, split), split in ("validation", "test")
        scenarios = (sampler or _sampler(spec, split)).draw(count, random, held_out=held_out)
        if spec.uncertainty.enabled and spec.history.assumed is not None:
            scenarios = vary_assumed(scenarios, spec.history.assumed, spec.uncertainty.dispatch_pct, random)
        return add_events(spec.grid, scenarios, random, event_size) if split == "events" else scenarios


def _sampler(spec: DatasetSpec, split: str) -> Sampler:
    rows = spec.history.rows_of("train" if split == "events" else split)
    return Sampler(spec.history.injections[rows], spec.scenarios, spec.history.variation)


def _draw_events(spec: DatasetSpec, sampler: Sampler) -> Injections:
    for size in _EVENT_SIZES:
        scenarios = draw_scenarios(spec, "events", sampler, size)
        if np.mean(~solve_scenarios(spec, "trial events", scenarios[:_EVENTS_TRIED]).solved) <= _MOST_FAILED_EVENTS:
            break
    return scenarios


def generate_dataset(spec: DatasetSpec, executor: Executor | None = None) -> Dataset:
    placement, sampler = place_pmus(spec.grid, spec.pmus, spec.topology)[0], _sampler(spec, "train")
    past_states = PastStates(spec, executor) if spec.uses_past_states else None
    splits, counts, failed = {}, {}, []
    for name in SPLITS:
        if name == "events":
            scenarios = _draw_events(spec, sampler)
        else:
            scenarios = draw_scenarios(spec, name, sampler if name == "train" else None)
        flows = solve_scenarios(spec, name, scenarios, executor)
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
        splits[name] = measure(spec, name, past_states.mend(name, scenarios, flows) if past_states else flows)
    lost, warning = Injections.joined(failed), ""
    if len(lost) and spec.history.source:
        warning = f"{len(lost):,} power flows failed, so the model has not seen them. {explain_failures(spec, lost)}"
    spread = _error_spread(spec, len(placement.phasors))
    return Dataset(spec.digest, placement, spec.noise, counts, **splits, error_spread=spread, warning=warning)


def measure(spec: DatasetSpec, split: str, flows: Flows) -> Split:
    """The flows that solved, as the spec's instruments report them."""
    true, at_buses = flows.phasors[flows.solved], flows.voltages[flows.solved][:, spec.grid.bus_nodes]
    spread = _error_spread(spec, true.shape[1])
    measured = add_noise(true, spec.noise, random_stream(spec.seed, f"{split} noise"), spread)
    # Rounded as the file rounds them, so that a fresh dataset and a cached one are the same to the bit.
    measured, true = (from_polar(_rounded(to_polar(phasors))) for phasors in (measured, true))
    return Split(measured, true, _rounded(np.hstack([np.abs(at_buses), np.angle(at_buses)])))


def with_noise(dataset: Dataset, noise: NoiseSettings, seed: int) -> Dataset:
    """The same power flows, measured with other noise."""
    noisy = replace(dataset, noise=noise)
    splits: dict[str, Any] = {
        name: replace(split, measured=noisy.read(split.true, random_stream(seed, f"{name} noise")))
        for name, split in dataset.splits.items()
    }
    return replace(noisy, **splits)


def _error_spread(spec: DatasetSpec, phasors: int) -> Array | None:
    size_pct = spec.uncertainty.instruments_pct * spec.uncertainty.enabled
    return fixed_error_spread(len(spec.pmus), phasors, size_pct) if size_pct else None


def _rounded(values: Array) -> Array:
    return values.astype(np.float32).astype(np.float64)
