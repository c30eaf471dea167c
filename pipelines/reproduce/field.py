"""Experiments on worlds that differ from their case. The paper has none."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from dense_ml.arrays import Array, from_polar
from dense_ml.dataset.data import Split
from dense_ml.dataset.world import Observed, World
from dense_ml.estimation.estimates import OK, Estimates
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.estimation.evaluation import HeldOut, coverage
from dense_ml.models.metrics import Errors
from dense_ml.models.problem import Problem
from dense_ml.records.snapshots import Snapshots
from pipelines.common.archives import FieldFiles
from pipelines.common.fitting import fit_to_archive
from pipelines.reproduce.lab import DEFAULT, Data, Lab, Subject
from pipelines.reproduce.results import Results

_WORLDS_A_SEED = 4
_MEASURED = "measured here"


def worlds(lab: Lab, data: Data) -> list[World]:
    spec, count = data.project.dataset_spec(), 1 if lab.quick else _WORLDS_A_SEED
    return [World(spec.grid, spec.history, spec.pmus, spec.power_flow, spec.seed * count + i) for i in range(count)]


def hours_in(world: World, split: str) -> Array:
    return world.history.hours[world.history.rows_of(split)]


def field(lab: Lab) -> Results:
    results = Results("Estimator", in_paper=False)
    for exact, rough in zip(lab.datasets(), lab.datasets("ieee118-field"), strict=True):
        subject = lab.subjects(rough)[DEFAULT]
        trusting, model = lab.subjects(exact)[DEFAULT].estimator(), subject.estimator()
        for world in worlds(lab, rough):
            seen = world.observe(hours_in(world, "test")[:: 40 if lab.quick else 2])
            past = world.observe(hours_in(world, "train")[:: 20 if lab.quick else 4])
            for name, errors in _baselines(rough.problem(), seen).items():
                results.add_errors(name, {_MEASURED: errors})
            for row, estimator in {
                "default, case taken as exact": trusting,
                "default, with uncertainty": model,
                "calibrated on frames": _calibrated(subject, model, past, None),
                "calibrated on frames and snapshots": _calibrated(subject, model, past, past.snapshots),
            }.items():
                _add(results, row, estimator.run(seen.frames.polar), seen)
    return results


def _calibrated(subject: Subject, model: PmuEstimator, past: Observed, snapshots: Snapshots | None) -> PmuEstimator:
    project = replace(subject.data.project, config=subject.config)
    with tempfile.TemporaryDirectory() as folder:
        past.frames.table().to_parquet(path := Path(folder, "archive.parquet"))
        archive = FieldFiles(path).open(project, model, snapshots)[0]
    return fit_to_archive(project, subject.data.problem(), archive, model).estimator


def _baselines(problem: Problem, seen: Observed) -> dict[str, Errors]:
    measured = from_polar(seen.frames.polar)
    return HeldOut(Problem(replace(problem.dataset, test=Split(measured, measured, seen.states)))).baselines


def _add(results: Results, row: str, estimates: Estimates, seen: Observed) -> None:
    results.add_errors(row, {_MEASURED: Errors.of(estimates.states, seen.states)})
    for column, share in zip(("magnitudes", "angles"), coverage(estimates, seen.states), strict=True):
        results.add(row, f"{column} in their 95 % bands", "Share (%)", 100 * share)
    results.add(row, "frames `ok`", "Share (%)", 100 * np.mean(estimates.status == OK))
