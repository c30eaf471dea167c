"""Measuring a model's `FlowErrors`."""

from dataclasses import replace

import numpy as np

from dense_ml.arrays import Array
from dense_ml.dataset.ensemble import Ensemble
from dense_ml.errors import CheckError
from dense_ml.estimation.estimates import EXTREME, Estimates
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.estimation.fitting import calibrated_std
from dense_ml.estimation.flow_errors import FlowErrors
from dense_ml.executor import Executor
from dense_ml.flows.blending import Blending
from dense_ml.flows.simulated import simulate
from dense_ml.grid.flows import MVA
from dense_ml.settings import BadDataMethod

_FEWEST_EVENTS = 50


def flow_errors_of(model: PmuEstimator) -> FlowErrors:
    """Return the errors that a model stores. A derived or an older one has none, so its own scenarios show them."""
    assert model.ensemble
    return model.flow_errors or measure_flow_errors(model, model.ensemble)


def measure_flow_errors(model: PmuEstimator, ensemble: Ensemble, executor: Executor | None = None) -> FlowErrors:
    """On the ensemble's scenarios in the model's topology. The PMUs are the model's, whatever the ensemble's are."""
    placement, blending, calibration = model.placement, Blending(ensemble.grid, model.placement), model.calibration
    if calibration and model.corrections:
        # An older model's flows are those of its states before they are corrected.
        calibration = replace(calibration, moves=None)
    live = blending.grid.branches.in_service

    def estimated(split: str, method: BadDataMethod) -> tuple[Estimates, Array]:
        """With the true flows."""
        if not len((simulated := simulate(ensemble, placement, calibration, split, executor)).polar):
            raise CheckError(f"No scenario has a power flow in {placement.topology_name}, so its flows have no bands.")
        return model.run(simulated.polar, method), simulated.flows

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
