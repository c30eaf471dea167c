"""Experiments on clean frames. The paper's network runs without its bad-data method here, as in the paper."""

from dataclasses import replace

import numpy as np

from dense_ml.arrays import Array, random_stream, to_polar, wrap
from dense_ml.baselines.full_pmu import linear_state_estimates, observing_placement
from dense_ml.baselines.scada import PandapowerGrid
from dense_ml.cases.loading import matpower_data
from dense_ml.cases.matpower import read_matpower
from dense_ml.dataset.generation import draw_scenarios
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.estimation.evaluation import HeldOut
from dense_ml.estimation.plots import errors_by_hops
from dense_ml.grid.topology import Topology
from dense_ml.models.metrics import Errors, bus_errors
from dense_ml.models.problem import Problem
from dense_ml.settings import NoiseSettings
from pipelines.reproduce.lab import PAPER, Data, Lab
from pipelines.reproduce.results import PRINTED, Results

_NOISE_KINDS = {"Gaussian": "gaussian", "GMM": "gmm", "Laplacian": "laplacian"}
_TABLE_IV = {"Gaussian": Errors(0.1676, 0.0042), "GMM": Errors(0.1667, 0.0047), "Laplacian": Errors(0.1678, 0.0049)}
_TABLE_VIII = {"Gaussian": Errors(0.28, 0.0024), "GMM": Errors(0.2714, 0.0024), "Laplacian": Errors(0.289, 0.0027)}
_TABLE_VI = {0: 6.29e-3, 0.001: 6.6e-3, 0.01: 6.7e-3, 0.03: 6.94e-3, 0.05: 7.22e-3}
_MAGNITUDE_NOISE_AT_SCALE_ONE = 0.0033
_OUTAGES = {"T2": "75-77", "T3": "37-38", "T4": "26-30"}
OTHER = "measured here"


def _states(held_out: HeldOut, estimators: dict[str, PmuEstimator]) -> dict[str, Array]:
    polar = to_polar(held_out.test.measured)
    models = {name: model.run(polar, "off" if name == PAPER else None).states for name, model in estimators.items()}
    return models | {name: held_out.baseline_states[name] for name in ("linear", "constant")}


def _errors(held_out: HeldOut, estimators: dict[str, PmuEstimator]) -> dict[str, Errors]:
    return {name: Errors.of(states, held_out.test.states) for name, states in _states(held_out, estimators).items()}


def _compare(lab: Lab, row_label: str, rows: list[tuple[object, Data]]) -> Results:
    lab.train([data for _, data in rows])
    results = Results(row_label)
    for row, data in rows:
        results.add_errors(row, _errors(*lab.estimators(data)))
    return results


def _by_hops(lab: Lab, preset: str) -> Results:
    results = Results("Hops to the nearest PMU")
    lab.train(lab.datasets(preset))
    for data in lab.datasets(preset):
        held_out, estimators = lab.estimators(data)
        for name, states in _states(held_out, estimators).items():
            means = errors_by_hops(held_out.problem.dataset.placement, bus_errors(states, held_out.test.states))
            for hops, (magnitude, angle) in means.iterrows():
                results.add_errors(hops, {name: Errors(magnitude, angle)})
    return results


def hops(lab: Lab) -> Results:
    return _by_hops(lab, "ieee118")


def texas_hops(lab: Lab) -> Results:
    return _by_hops(lab, "texas2000")


def _by_noise_model(lab: Lab, preset: str, printed: dict[str, Errors]) -> Results:
    rows: list[tuple[object, Data]] = [
        (name, data if kind == "gaussian" else replace(data, noise=NoiseSettings.model_validate({"kind": kind})))
        for data in lab.datasets(preset)
        for name, kind in _NOISE_KINDS.items()
    ]
    results = _compare(lab, "Noise", rows)
    for name, errors in printed.items():
        results.add_errors(name, {PRINTED: errors})
    return results


def noise_models(lab: Lab) -> Results:
    return _by_noise_model(lab, "ieee118", _TABLE_IV)


def texas(lab: Lab) -> Results:
    results = _by_noise_model(lab, "texas2000", _TABLE_VIII)
    _add_full_pmu_estimator(results, lab.datasets("texas2000"), Errors(0.2809, 0.0026))
    return results


def noise_amplitude(lab: Lab) -> Results:
    rows = [
        (amplitude, replace(data, noise=NoiseSettings(scale=amplitude / _MAGNITUDE_NOISE_AT_SCALE_ONE)))
        for data in lab.datasets()
        for amplitude in _TABLE_VI
    ]
    lab.train([data for _, data in rows])
    results, metric = Results("Standard deviation of the noise"), "RMSE (pu and rad together)"
    for amplitude, data in rows:
        held_out, estimators = lab.estimators(data)
        results.add(amplitude, PRINTED, metric, _TABLE_VI[amplitude])
        for name, states in _states(held_out, estimators).items():
            results.add(amplitude, name, metric, np.sqrt(np.mean(wrap(states - held_out.test.states) ** 2)))
    return results


def database_size(lab: Lab) -> Results:
    sizes = (200, 400) if lab.quick else (500, 1000, 2500, 7500, 15_000)
    largest = lab.datasets("ieee118", f"scenarios.train={sizes[-1]}")
    rows: list[tuple[object, Data]] = [(size, replace(data, training_rows=size)) for data in largest for size in sizes]
    return _compare(lab, "Power flows to train on", rows)


def sampling(lab: Lab) -> Results:
    label = "trained and tested on independent samples"
    independent = lab.datasets("ieee118-paper")
    results = _compare(lab, "Data", [(label, data) for data in independent])
    results.add_errors(label, {PRINTED: _TABLE_IV["Gaussian"]})
    for data, real in zip(independent, lab.datasets(), strict=True):
        held_out, estimators = lab.estimators(data)
        on_real_hours = HeldOut(Problem(replace(held_out.problem.dataset, test=real.problem().dataset.test)))
        results.add_errors("the same models on held-out hours", _errors(on_real_hours, estimators))
    return results


def transfer(lab: Lab) -> Results:
    bases = lab.datasets()
    results = _compare(lab, "Topology", [("T1", data) for data in bases])
    lab.train([replace(data, topology=Topology((branch,))) for data in bases for branch in _OUTAGES.values()])
    for base in bases:
        stale = lab.estimators(base)[1]
        for name, branch in _OUTAGES.items():
            held_out, tuned = lab.estimators(replace(base, topology=Topology((branch,))))
            errors = {m: held_out.stale_errors(model, "off" if m == PAPER else None) for m, model in stale.items()}
            results.add_errors(f"{name}: {branch} open, stale", errors)
            results.add_errors(f"{name}: {branch} open, fine-tuned", _errors(held_out, tuned))
    return results


def other_estimators(lab: Lab) -> Results:
    datasets, dense = lab.datasets(), "DeNSE, 11 PMUs"
    results = _compare(lab, "Estimator", [(dense, data) for data in datasets])
    results.add_errors(dense, {PRINTED: _TABLE_IV["Gaussian"]})
    _add_full_pmu_estimator(results, datasets, Errors(0.2709, 0.0026))
    project = datasets[0].project
    scada = PandapowerGrid(read_matpower(matpower_data() / f"{project.config.grid}.m"), project.grid)
    for row, voltage_noise in (("SCADA, 10 % noise", 0.1), ("SCADA, but 1 % on voltages", 0.01)):
        for data in datasets:
            scenarios = draw_scenarios(data.project.dataset_spec(), "test")[: 2 if lab.quick else 40]
            random = random_stream(data.project.config.seed, "SCADA noise")
            pairs = [
                (scada.solve(scenarios[i]), scada.estimate(0.1, voltage_noise, random)) for i in range(len(scenarios))
            ]
            if failed := sum(estimated is None for _, estimated in pairs):
                results.add(row, OTHER, "Frames on which it did not converge", failed)
            if solved := [(estimated, true) for true, estimated in pairs if estimated is not None]:
                results.add_errors(row, {OTHER: Errors.of(*np.array(solved).transpose(1, 0, 2))})
    results.add_errors("SCADA, 10 % noise", {PRINTED: Errors(0.9816, 0.0079)})
    return results


def _add_full_pmu_estimator(results: Results, datasets: list[Data], printed: Errors) -> None:
    grid = datasets[0].project.grid
    pmus = observing_placement(grid)
    row = f"PMU-only least squares, {len(pmus)} PMUs"
    results.add_errors(row, {PRINTED: printed})
    for data in datasets:
        dataset, random = data.problem().dataset, random_stream(data.project.config.seed, "observing PMUs' noise")
        estimated = linear_state_estimates(grid, pmus, dataset.test.states, dataset.noise, random)
        results.add_errors(row, {OTHER: Errors.of(estimated, dataset.test.states)})
