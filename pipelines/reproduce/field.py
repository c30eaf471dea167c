"""Experiments on worlds that differ from their case. The paper has none."""

from dataclasses import replace

import numpy as np

from dense_ml.arrays import from_polar
from dense_ml.dataset.data import Split
from dense_ml.dataset.world import Observed, World
from dense_ml.estimation.estimates import OK, Estimates
from dense_ml.estimation.evaluation import HeldOut, coverage
from dense_ml.models.metrics import Errors
from dense_ml.models.problem import Problem
from pipelines.reproduce.lab import DEFAULT, Data, Lab
from pipelines.reproduce.results import Results

_WORLDS_A_SEED = 4
_MEASURED = "measured here"


def worlds(lab: Lab, data: Data) -> list[World]:
    spec, count = data.project.dataset_spec(), 1 if lab.quick else _WORLDS_A_SEED
    return [World(spec.grid, spec.history, spec.pmus, spec.power_flow, spec.seed * count + i) for i in range(count)]


def field(lab: Lab) -> Results:
    results = Results("Estimator", in_paper=False)
    for exact, rough in zip(lab.datasets(), lab.datasets("ieee118-field"), strict=True):
        trusting, model = (lab.subjects(data)[DEFAULT].estimator() for data in (exact, rough))
        for world in worlds(lab, rough):
            seen = world.observe(world.history.hours[world.history.rows_of("test")][:: 40 if lab.quick else 2])
            for name, errors in _baselines(rough.problem(), seen).items():
                results.add_errors(name, {_MEASURED: errors})
            _add(results, "default, case taken as exact", trusting.run(seen.frames.polar), seen)
            _add(results, "default, with uncertainty", model.run(seen.frames.polar), seen)
    return results


def _baselines(problem: Problem, seen: Observed) -> dict[str, Errors]:
    measured = from_polar(seen.frames.polar)
    return HeldOut(Problem(replace(problem.dataset, test=Split(measured, measured, seen.states)))).baselines


def _add(results: Results, row: str, estimates: Estimates, seen: Observed) -> None:
    results.add_errors(row, {_MEASURED: Errors.of(estimates.states, seen.states)})
    for column, share in zip(("magnitudes", "angles"), coverage(estimates, seen.states), strict=True):
        results.add(row, f"{column} in their 95 % bands", "Share (%)", 100 * share)
    results.add(row, "frames `ok`", "Share (%)", 100 * np.mean(estimates.status == OK))
