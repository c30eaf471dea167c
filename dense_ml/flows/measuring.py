"""Measuring a model's `FlowErrors`."""

import numpy as np

from dense_ml.arrays import Array, random_stream, to_polar
from dense_ml.dataset.generation import instrument_errors, solve_everywhere
from dense_ml.dataset.origin import SolvedCache
from dense_ml.dataset.spec import DatasetSpec
from dense_ml.estimation.estimates import EXTREME, Estimates
from dense_ml.estimation.estimator import Estimator
from dense_ml.estimation.fitting import calibrated_std
from dense_ml.executor import Executor
from dense_ml.flows.blending import Blending
from dense_ml.flows.errors import FlowErrors
from dense_ml.grid.flows import MVA, flows_of
from dense_ml.pmu.noise import add_noise
from dense_ml.settings import BadDataMethod

_FEWEST_EVENTS = 50


def measure_flow_errors(
    model: Estimator, spec: DatasetSpec, executor: Executor | None, cache: SolvedCache
) -> FlowErrors:
    """`spec` is of the model's topology. The PMUs are the model's, whatever the spec's are."""
    placement, blending, model = model.placement, Blending(spec.grid, model.placement), model.as_simulated()
    spread, live = (
        instrument_errors(spec, len(placement.pmus), len(placement.phasors)),
        blending.grid.branches.in_service,
    )
    solved = solve_everywhere(spec, ("validation", "events"), executor, cache)

    def estimated(split: str, method: BadDataMethod) -> tuple[Estimates, Array]:
        """With the true flows."""
        phasors, random = solved[split].phasors, random_stream(spec.seed, f"{split} flows' noise")
        polar = to_polar(add_noise(phasors[:, blending.positions], spec.noise, random, spread))
        return model.run(polar, method), flows_of(blending.grid, phasors)

    def std(errors: Array) -> Array:
        result = np.zeros(errors.shape[1:])
        result[:, live] = calibrated_std(errors[:, :, live].reshape(len(errors), -1), kinds=3).reshape(3, -1)
        return result

    (ordinary, true), (events, true_in_events) = estimated("validation", "off"), estimated("events", "conditional")
    plain = blending.of(ordinary, 0)
    pulls, misses = (blending.of(ordinary, 1) - plain)[:, :MVA], (true - plain)[:, :MVA]
    weights = np.clip(np.sum(pulls * misses, axis=(0, 1)) / (np.sum(pulls**2, axis=(0, 1)) + 1e-12), 0, 1)
    in_events, noticed = blending.of(events, weights) - true_in_events, events.status == EXTREME
    in_events = in_events[noticed] if noticed.sum() >= _FEWEST_EVENTS else in_events
    return FlowErrors(std(blending.of(ordinary, weights) - true), std(in_events), true_in_events.std(axis=0), weights)
