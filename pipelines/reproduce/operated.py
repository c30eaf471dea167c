"""An experiment on a grid as it is operated: plants start and stop, and some lines are always out."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from dense_ml.arrays import Array, wrap
from dense_ml.dataset.world import Observed
from dense_ml.engine.serving import Derivations, Served
from dense_ml.estimation.estimates import OK
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.executor import ThreadExecutor, usable_cores
from dense_ml.flows.estimator import FlowEstimator
from dense_ml.flows.measuring import measure_flow_errors
from dense_ml.grid.flows import MVAR, MW, CasePhasors, flows_of
from dense_ml.grid.network import Grid
from dense_ml.grid.topology import Topology, apply_topology
from dense_ml.models.metrics import Errors
from dense_ml.progress import progress
from pipelines.generate import ensemble_of
from pipelines.reproduce.field import worlds
from pipelines.reproduce.lab import DEFAULT, Data, Lab
from pipelines.reproduce.results import ANGLE, MAGNITUDE, Results

_MEASURED, _SHARE, _FLOW = "measured here", "Share (%)", "Mean error of a branch's flow"
# A prime, so that the hours go round the clock.
_EVERY_HOURS, _QUICKLY_EVERY_HOURS = 53, 701

Figures = dict[tuple[str, str], float]  # by metric and column


def operated(lab: Lab) -> Results:
    results, executor = Results("Estimator", in_paper=False), ThreadExecutor(usable_cores())
    standing_still = lab.datasets("ieee118-operated", "power_flow.commitment=false")
    for data, still_data in zip(lab.datasets("ieee118-operated"), standing_still, strict=True):
        (model, still), project = (_model(lab, each) for each in (data, still_data)), data.project
        grid, history, derivations = project.operation.grid, project.history, Derivations()
        still_flows = FlowEstimator(still, grid, measure_flow_errors(still, ensemble_of(still_data.project), executor))
        rows = history.rows_of("test")[:: _QUICKLY_EVERY_HOURS if lab.quick else _EVERY_HOURS]
        assert history.times_ns is not None
        every_world, switching, ensemble = worlds(lab, data), project.switching(), ensemble_of(project)
        found: dict[tuple[str, int], list[Figures]] = defaultdict(list)
        with progress("Estimating", len(rows)) as report:
            for done, row in enumerate(rows, 1):
                topology = switching.at(history.times_ns[row])
                served = derivations.serve(model, topology, executor)
                errors = measure_flow_errors(served.estimator, ensemble, executor)
                rivals = {
                    "as if the grid stood still": (Served.by(still, topology), still_flows),
                    "default, derived for each topology": (served, FlowEstimator(served.estimator, grid, errors)),
                }
                for number, world in enumerate(every_world):
                    if len((seen := world.observe(history.hours[[row]], topology)).frames):
                        found["constant", number].append(_of_constant(model, grid, topology, seen))
                        for name, rival in rivals.items():
                            found[name, number].append(_of_model(*rival, seen))
                report(done)
        for (name, _), hours in found.items():
            for metric, column in hours[0]:
                results.add(name, column, metric, float(np.mean([hour[metric, column] for hour in hours])))
    return results


def _model(lab: Lab, data: Data) -> PmuEstimator:
    return replace(lab.subjects(data)[DEFAULT].estimator(), ensemble=ensemble_of(data.project))


def _of_constant(model: PmuEstimator, grid: Grid, topology: Topology, seen: Observed) -> Figures:
    """The usual state, turned to the frame's angles, and its flows. An open branch carries nothing."""
    usual, turn = model.usual_states[None], model.screen(seen.frames.select(model.placement.channels)).reference_rad
    flows = flows_of(apply_topology(grid, topology), CasePhasors(grid).of(usual))
    return _errors(usual + np.outer(turn, np.repeat([0, 1], len(grid.buses))), flows, seen)


def _of_model(served: Served, flow_estimator: FlowEstimator, seen: Observed) -> Figures:
    estimates = served.run(seen.frames)
    estimated = flow_estimator.run(estimates, served.topology)
    misses = np.abs(wrap(estimates.states - seen.states))
    magnitudes, angles = np.hsplit(misses <= 1.96 * estimates.std, 2)
    carrying = seen.flows[:, MW] != 0
    within = (np.abs(estimated.flows - seen.flows) <= 1.96 * estimated.std)[:, MW][carrying]
    shares = {"magnitudes": magnitudes, "angles": angles, "MW": within}
    shares = {f"{name} in their 95 % bands": part for name, part in shares.items()}
    shares["frames `ok`"] = estimates.status == OK
    return _errors(estimates.states, estimated.flows, seen) | {(_SHARE, k): 100 * v.mean() for k, v in shares.items()}


def _errors(states: Array, flows: Array, seen: Observed) -> Figures:
    errors, misses = Errors.of(states, seen.states), np.abs(flows - seen.flows)
    figures = {(MAGNITUDE, _MEASURED): errors.vm_mape_pct, (ANGLE, _MEASURED): errors.va_mae_rad}
    return figures | {(_FLOW, "MW"): misses[:, MW].mean(), (_FLOW, "Mvar"): misses[:, MVAR].mean()}
