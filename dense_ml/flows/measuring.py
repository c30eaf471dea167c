"""Measuring a model's `FlowErrors`."""

import numpy as np

from dense_ml.arrays import Array, random_stream, to_polar
from dense_ml.dataset.generation import instrument_errors, solve_everywhere
from dense_ml.dataset.origin import SolvedCache
from dense_ml.dataset.spec import DatasetSpec
from dense_ml.estimation.estimates import EXTREME
from dense_ml.estimation.estimator import Estimator
from dense_ml.estimation.fitting import calibrated_std
from dense_ml.executor import Executor
from dense_ml.flows.errors import FlowErrors
from dense_ml.grid.flows import BranchFlows, flows_of
from dense_ml.grid.topology import apply_topology
from dense_ml.pmu.noise import add_noise
from dense_ml.pmu.placement import phasor_positions

_FEWEST_EVENTS = 50


def measure_flow_errors(
    model: Estimator, spec: DatasetSpec, executor: Executor | None, cache: SolvedCache
) -> FlowErrors:
    """`spec` is of the model's topology. The PMUs are the model's, whatever the spec's are."""
    placement, flows, model = (
        model.placement,
        BranchFlows(apply_topology(spec.grid, spec.topology)),
        model.as_simulated(),
    )
    names, _, positions = phasor_positions(spec.grid, list(placement.kv_of_pmu), spec.topology)
    position_of = dict(zip(names, positions, strict=True))
    spread = instrument_errors(spec, len(placement.pmus), len(placement.phasors))
    solved = solve_everywhere(spec, ("validation", "events"), executor, cache)

    def std(split: str) -> Array:
        true = solved[split].phasors[:, [position_of[name] for name in placement.phasors]]
        polar = to_polar(add_noise(true, spec.noise, random_stream(spec.seed, f"{split} flows' noise"), spread))
        estimates = model.run(polar, "conditional" if split == "events" else "off")
        errors = flows.of_states(estimates.states) - flows_of(flows.grid, solved[split].phasors)
        noticed = estimates.status == EXTREME
        errors, live = errors[noticed] if noticed.sum() >= _FEWEST_EVENTS else errors, flows.grid.branches.in_service
        result = np.zeros(errors.shape[1:])
        result[:, live] = calibrated_std(errors[:, :, live].reshape(len(errors), -1), kinds=3).reshape(3, -1)
        return result

    return FlowErrors(std("validation"), std("events"), flows_of(flows.grid, solved["events"].phasors).std(axis=0))
