"""Experiments on bad data and extreme scenarios."""

from dataclasses import replace

import numpy as np

from dense_ml.arrays import Array, from_polar, random_stream
from dense_ml.dataset.data import Split
from dense_ml.dataset.generation import draw_scenarios, measure
from dense_ml.dataset.solving import solve_scenarios
from dense_ml.estimation.evaluation import HeldOut
from dense_ml.models.metrics import Errors
from dense_ml.models.problem import Problem
from dense_ml.pmu.placement import bus_of
from dense_ml.settings import BadDataMethod
from pipelines.reproduce.lab import DEFAULT, PAPER, Data, Lab
from pipelines.reproduce.results import PRINTED, Results

_FRAMES = 1000
_PAPERS_VARIANTS: dict[str, BadDataMethod] = {
    PAPER: "nearest",
    "with its filter": "paper",
    "replaced by mean": "mean",
    "not replaced": "off",
}
_STRESSED_BUSES, _STRESS_MW = (8, 10), (150, 300)
_LYING_PMUS, _LYING_SHARE = (68, 81), 0.3
_TABLE_VII = {
    "no correction": Errors(0.3337, 0.0267),
    "correction, events not told apart": Errors(0.1853, 0.0059),
    "correction, events told apart": Errors(0.1812, 0.0053),
}


def _baselines(held_out: HeldOut, split: Split, polar: Array) -> dict[str, Errors]:
    spoilt = replace(held_out.problem.dataset, test=replace(split, measured=from_polar(polar)))
    baselines = HeldOut(Problem(spoilt)).baselines
    return {name: baselines[name] for name in ("linear", "constant")}


def _bad_data(lab: Lab, row_label: str, rows: dict[str, tuple[float, float]]) -> Results:
    results = Results(row_label)
    lab.train(lab.datasets())
    for data in lab.datasets():
        held_out, models = lab.estimators(data)
        test = held_out.test[:_FRAMES]
        for row, (share, severity) in rows.items():
            polar = held_out.with_bad_values(test, share, severity)
            errors = {
                name: held_out.errors(models[PAPER], polar, test, method) for name, method in _PAPERS_VARIANTS.items()
            }
            errors[DEFAULT] = held_out.errors(models[DEFAULT], polar, test)
            results.add_errors(row, errors | _baselines(held_out, test, polar))
    return results


def bad_share(lab: Lab) -> Results:
    return _bad_data(lab, "Share of bad values", {f"{share} %": (share / 100, 3.0) for share in range(0, 51, 10)})


def bad_severity(lab: Lab) -> Results:
    return _bad_data(lab, "Severity, in standard deviations", {str(k): (0.3, float(k)) for k in range(3, 8)})


def _stressed_frames(data: Data) -> Split:
    spec = data.project.dataset_spec()
    scenarios, random = draw_scenarios(spec, "test")[:_FRAMES], random_stream(spec.seed, "stress")
    for bus in _STRESSED_BUSES:
        scenarios.load_p_mw[:, spec.grid.node_of[bus]] += random.uniform(*_STRESS_MW, len(scenarios))
    return measure(spec, "stress", solve_scenarios(spec, "stress", scenarios))


def extreme(lab: Lab) -> Results:
    results = Results("Bad-data handling")
    lab.train(lab.datasets())
    for data in lab.datasets():
        held_out, models = lab.estimators(data)
        ours, stressed = models[DEFAULT], _stressed_frames(data)
        lying = np.isin([bus_of(channel) for channel in ours.placement.channels], _LYING_PMUS)
        polar = held_out.with_bad_values(stressed, _LYING_SHARE * lying)
        one_prior = replace(ours, test=replace(ours.test, wide=ours.test.ordinary))
        variants: list[tuple[BadDataMethod, Errors]] = [
            ("off", held_out.errors(ours, polar, stressed, "off")),
            ("nearest", held_out.errors(one_prior, polar, stressed)),
            ("paper", held_out.errors(ours, polar, stressed)),
        ]
        for (row, printed), (method, default) in zip(_TABLE_VII.items(), variants, strict=True):
            errors = {
                PRINTED: printed,
                PAPER: held_out.errors(models[PAPER], polar, stressed, method),
                DEFAULT: default,
            }
            results.add_errors(row, errors | _baselines(held_out, stressed, polar))
    return results
