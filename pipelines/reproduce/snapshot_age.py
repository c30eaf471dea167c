"""On a grid as it is operated: following the last snapshot, beside holding it and beside weighted least squares."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from dense_ml.anchoring.anchor import as_voltages
from dense_ml.arrays import Array, from_polar, wrap
from dense_ml.dataset.world import Observed, World
from dense_ml.engine.changes.change import Context
from dense_ml.engine.engine import Engine
from dense_ml.engine.models import OneModel
from dense_ml.engine.serving import Derivations, Served
from dense_ml.executor import ThreadExecutor, usable_cores
from dense_ml.flows.estimator import FlowEstimator
from dense_ml.flows.measuring import measure_flow_errors
from dense_ml.grid.flows import MVAR, MW, flows_at, from_buses_to_nodes
from dense_ml.grid.topology import apply_topology
from dense_ml.models.metrics import Errors
from dense_ml.pmu.placement import phasor_positions
from dense_ml.progress import progress
from pipelines.generate import ensemble_of
from pipelines.reproduce.anchoring import AGES_MINUTES, turned_to_pmus
from pipelines.reproduce.drift import with_learned_drift
from pipelines.reproduce.field import worlds
from pipelines.reproduce.lab import Lab
from pipelines.reproduce.results import ANGLE, MAGNITUDE, Results

_EVERY_HOURS, _QUICKLY_EVERY_HOURS = 107, 1401
# Of the snapshot's voltages and injections, in least squares. Each figure is the best that any gives, which favours it.
_DOUBTS = list(itertools.product((0.1, 1, 5, 25, 125), (0.1, 1, 10)))
_LEAST_SQUARES, _COVERED = "least squares", "Anchored, in their 95 % bands (%)"
METRICS = MAGNITUDE, ANGLE, "Mean error of a branch's MW", "Mean error of a branch's Mvar"
# Two frames, so that their noise shows.
_FRAMES_APART_HOURS = np.array([0, 0.1]) / 3600


def snapshot_age(lab: Lab) -> Results:
    results, executor = Results("Snapshot's age (minutes)", in_paper=False), ThreadExecutor(usable_cores())
    for data in lab.datasets("ieee118-operated"):
        history = data.project.history
        switching = data.project.switching()
        ensemble = ensemble_of(data.project)
        model = with_learned_drift(lab, data)
        derivations = Derivations()
        rows = history.rows_of("test")[:: _QUICKLY_EVERY_HOURS if lab.quick else _EVERY_HOURS]
        assert history.times_ns is not None
        found, every_world = defaultdict[tuple[Any, ...], list[float]](list), worlds(lab, data)
        with progress("Estimating", len(rows)) as report:
            for done, row in enumerate(rows, 1):
                topologies = [switching.at(history.times_ns[row] + age * 60 * 10**9) for age in AGES_MINUTES]
                served = {each: derivations.serve(model, each, executor) for each in topologies}
                flows = {
                    each: FlowEstimator(
                        at.estimator, ensemble.grid, measure_flow_errors(at.estimator, ensemble, executor)
                    )
                    for each, at in served.items()
                }
                for number, world in enumerate(every_world):
                    engine = Engine(Context(OneModel(model, derivations), model.snapshots), topologies[0])
                    models = [(served[each], flows[each]) for each in topologies]
                    for *cell, value in _since(engine, world, history.hours[row], models):
                        found[number, *cell].append(value)
                report(done)
        best: dict[tuple[int, int, str, str], float] = {}
        for (number, age, column, metric, _), values in found.items():
            best[number, age, column, metric] = min(
                best.get((number, age, column, metric), np.inf), float(np.mean(values))
            )
        for (_, age, column, metric), value in best.items():
            results.add(age, column, metric, value)
    return results


def _since(
    engine: Engine, world: World, hour: float, models: list[tuple[Served, FlowEstimator]]
) -> Iterator[tuple[int, str, str, object, float]]:
    """Yield each estimator's errors at each age of the snapshot that is taken at `hour`.

    An item is the age in minutes, the estimator, the metric, the weights of least squares, and the value. Branches go
    on switching as the log says, and every estimator is told of it. Nothing is yielded if a power flow fails.
    """
    from dense_ml.baselines.least_squares import LeastSquares, PowerGridError

    seen = [
        world.observe(hour + age / 60 + _FRAMES_APART_HOURS, each.topology)
        for age, (each, _) in zip(AGES_MINUTES, models, strict=True)
    ]
    if any(
        len(each.frames) < 2 or each.states.min() == 0 or not np.isfinite(each.snapshots.states).all() for each in seen
    ):
        return
    snapshot = seen[0].snapshots.states[0]
    engine.add_snapshot(seen[0].snapshots[:1])
    grid = apply_topology(world.grid, models[0][0].topology)
    voltages = from_buses_to_nodes(grid) @ as_voltages(snapshot)
    held_flows = flows_at(grid, voltages[None])[0]
    for age, now, (served, flow_estimator) in zip(AGES_MINUTES, seen, models, strict=True):
        engine.report(served.topology)
        answer = engine.add_frames(now.frames)[-1]
        if not age:
            continue
        model = served.estimator
        alone = served.run(now.frames)
        anchored = answer.estimates
        flows = answer.flows(flow_estimator)
        grid = apply_topology(world.grid, served.topology)
        polar = now.frames.select(model.placement.channels)
        rivals: dict[tuple[str, object], tuple[Array, Array]] = {
            ("held snapshot", 0.0): (
                turned_to_pmus(snapshot[None], polar, model)[-1],
                held_flows * grid.branches.in_service,
            ),
            ("PMU-only", 0.0): (alone.states[-1], flow_estimator.run(alone, served.topology).flows[-1]),
            ("anchored", 0.0): (anchored.states[-1], flows.flows[-1]),
        }
        positions = np.array(phasor_positions(world.grid, world.pmus, served.topology)[2])
        for doubt in _DOUBTS:
            try:
                rivals[_LEAST_SQUARES, doubt] = LeastSquares(grid, positions, voltages, doubt).estimate(
                    from_polar(polar)[-1]
                )
            except PowerGridError:  # it did not converge, and is judged by the others
                continue
        for (column, weights), estimate in rivals.items():
            for metric, value in zip(METRICS, errors_of(*estimate, now), strict=True):
                yield age, column, metric, weights, value
        within = np.split(np.abs(wrap(anchored.states[-1] - now.states[-1])) <= 1.96 * anchored.std[-1], 2)
        within.append((np.abs(flows.flows[-1] - now.flows[-1]) <= 1.96 * flows.std[-1])[MW, grid.branches.in_service])
        for column, part in zip(("magnitudes", "angles", "MW"), within, strict=True):
            yield age, column, _COVERED, 0.0, 100 * part.mean()


def errors_of(states: Array, flows: Array, seen: Observed) -> list[float]:
    errors = Errors.of(states[None], seen.states[-1:])
    return [errors.vm_mape_pct, errors.va_mae_rad, *(np.abs(flows[k] - seen.flows[-1, k]).mean() for k in (MW, MVAR))]
