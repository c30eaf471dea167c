"""Each of these is sound but for one thing, which the gate must see and name."""

from dataclasses import replace

import numpy as np
import pytest

from registry.gate import run_gate
from registry.settings import GateSettings


def with_bias(model, bias):
    weights = model.network.weights
    bias = weights["output.bias"] + bias / (weights["output_scale"] + 1e-30)
    return replace(model, network=replace(model.network, weights=weights | {"output.bias": bias}))


def with_case_off(model):
    grid = model.ensemble.grid
    grid = replace(grid, branches=replace(grid.branches, impedance_pu=1.2 * grid.branches.impedance_pu))
    return replace(model, ensemble=replace(model.ensemble, simulation=replace(model.ensemble.simulation, grid=grid)))


FLAWS = {
    "not finite": lambda model: with_bias(model, np.where(np.arange(236) == 43, np.nan, 0)),
    "with bad data": lambda model: replace(model, bad_data=model.bad_data.model_copy(update={"method": "off"})),
    "in their 95 % bands": lambda model: replace(model, ordinary_std=model.ordinary_std / 2),
    "band (± ": lambda model: replace(model, ordinary_std=model.ordinary_std * 2),
    "frames with an alarm": lambda model: replace(model, test=replace(model.test, threshold=9.0)),
    "flow": with_case_off,
}


def test_a_sound_model_passes_and_its_table_has_a_column_for_each_rival(estimator, bench):
    report = run_gate(estimator, {"production v1": estimator}, bench, GateSettings())
    header, errors = (line.split() for line in str(report).splitlines()[1:3])
    assert report.objections == [] and header == ["candidate", "production", "v1", "constant", "linear", "limit"]
    expected = bench.held_out.evaluate(estimator).clean, *bench.held_out.baselines.values()
    assert errors[4:7] == [f"{each.vm_mape_pct:.4f}" for each in expected]


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flaw_is_the_only_objection_and_comes_with_a_cure(estimator, bench, flaw):
    report = run_gate(FLAWS[flaw](estimator), {"production": estimator}, bench, GateSettings())
    assert report.objections and all(flaw in objection for objection in report.objections)
    assert "What to do:\n  - " in str(report)


def test_a_first_version_that_is_sure_and_wrong_at_one_bus_is_refused(estimator, bench):
    report = run_gate(with_bias(estimator, 0.02 * (np.arange(236) == 43)), {}, bench, GateSettings(linear_margin=None))
    assert (
        len(report.objections) == 1 and "standard deviations off" in str(report) and "(bus 44)" in report.objections[0]
    )
