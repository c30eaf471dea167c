from dataclasses import replace

import numpy as np
import pytest

from dense_ml import CheckError
from dense_ml.cases.loading import load_grid
from dense_ml.dataset.generation import generate_dataset
from dense_ml.dataset.world import World
from dense_ml.estimation.evaluation import coverage
from dense_ml.estimation.fitting import assemble_estimator
from dense_ml.grid.powerflow import Injections
from dense_ml.models.metrics import Errors
from dense_ml.models.problem import Problem
from dense_ml.models.training import train_network
from dense_ml.scenarios.benchmark import Demand
from dense_ml.scenarios.loadability import Carrier
from dense_ml.scenarios.uncertainty import draw_equipment, has_taps
from dense_ml.settings import EXACT, ModelSettings, PowerFlowSettings, TrainingSettings, UncertaintySettings
from pipelines.common.project import Project

SMALL = "scenarios={train: 300, validation: 50, test: 50, events: 200}"


def test_equipment_varies_by_the_stated_sizes_and_not_at_all_when_exact():
    grid = load_grid("case118")
    at_case, lines = Injections.of_case(grid)[[0] * 3000], grid.branches
    sizes = UncertaintySettings(set_points_pct=2, taps_pct=3, capacitors_share=0.3, impedances_pct=4)
    drawn, exact = (
        draw_equipment(grid, at_case, PowerFlowSettings(), each, np.random.default_rng(0)) for each in (sizes, EXACT)
    )
    spreads = {
        0.02: np.abs(drawn.set_point_pu / grid.voltage_pu)[:, grid.regulating],
        0.03: (drawn.ratio / lines.ratio)[:, has_taps(grid)],
        0.04: drawn.impedance_pu.imag / lines.impedance_pu.imag,
    }
    for size, factors in spreads.items():
        np.testing.assert_allclose(factors.std(axis=0), size, rtol=0.07)
    assert has_taps(grid).sum() == 10 and (drawn.ratio == lines.ratio)[:, ~has_taps(grid)].all()
    assert np.mean(drawn.shunt_pu[:, grid.capacitor_pu > 0] == 0) == pytest.approx(0.3, abs=0.02)
    assert (exact.set_point_pu == grid.voltage_pu).all() and (exact.shunt_pu == grid.shunt_pu).all()


def test_in_a_world_unlike_its_case_only_the_uncertain_model_is_right_and_calm(estimator):
    project = Project.open("ieee118-field", ["scenarios={train: 2500, validation: 500, test: 50, events: 600}"])
    spec = project.dataset_spec()
    problem = Problem(generate_dataset(spec))
    network = train_network(problem, ModelSettings(width=16), TrainingSettings(epochs=1), seed=0).network
    rough = assemble_estimator(problem, network, project.config.bad_data)
    for seed in range(3):
        seen = World(spec.grid, spec.history, spec.pmus, spec.power_flow, seed).observe(np.arange(5.0, 8700, 60))
        ours, trusting = rough.run(seen.frames.polar), estimator.run(seen.frames.polar)
        assert np.mean(ours.status == "ok") > 0.9 > 0.2 > np.mean(trusting.status == "ok")
        assert min(coverage(ours, seen.states)) > 0.85
        assert Errors.of(ours.states, seen.states).score(Errors.of(trusting.states, seen.states)) < 0.8


@pytest.mark.slow
def test_a_modelled_demand_is_narrowed_only_for_a_grid_that_cannot_carry_it():
    def chosen(name, **settings):
        return Carrier(load_grid(name), PowerFlowSettings(**settings), UncertaintySettings()).demand()

    assert chosen("case118") == (Demand(), False)
    assert chosen("case_ACTIVSg500") == (Demand(), True)
    assert chosen("case_ACTIVSg500", switch_shunts=False)[0].levels[0] > 0.45
    project = Project.open("ieee118-field", ["grid=case145", "pmus=[1, 7]", SMALL])
    assert "narrower than the benchmark's" in project.operation.description
    assert sum(generate_dataset(project.dataset_spec()).failed_flows[split] for split in ("train", "test")) < 10


def spoilt(spec, rows, **factors):
    injections = {name: values.copy() for name, values in vars(spec.history.injections[:400]).items()}
    for name, factor in factors.items():
        injections[name][rows] *= factor
    history = replace(spec.history, hours=spec.history.hours[:400], injections=Injections(**injections), source="h.csv")
    return replace(spec, history=history)


@pytest.mark.parametrize(
    ("factors", "cause"),
    [
        ({"gen_p_mw": 0.001}, "Their generation is 3 MW where their load needs 3,"),
        ({"load_q_mvar": 10}, "solve at the case's power factors"),
        (dict.fromkeys(("load_p_mw", "load_q_mvar", "gen_p_mw"), 2.7), "generators run out of reactive power"),
        (dict.fromkeys(("load_p_mw", "load_q_mvar", "gen_p_mw"), 9), "the network cannot carry that load"),
    ],
)
def test_failures_are_put_down_to_their_true_cause(factors, cause):
    with pytest.raises(CheckError, match=cause):
        generate_dataset(spoilt(Project.open("ieee118", [SMALL]).dataset_spec(), slice(None), **factors))


def test_a_case_that_has_no_solution_is_blamed_and_not_the_history():
    spec = Project.open("ieee118", [SMALL]).dataset_spec()
    weak = replace(spec.grid.branches, impedance_pu=spec.grid.branches.impedance_pu * 9)
    with pytest.raises(CheckError, match="The case itself has no solution"):
        generate_dataset(replace(spec, grid=replace(spec.grid, branches=weak)))


def test_hours_that_do_not_solve_are_named_even_when_they_are_few():
    spec = Project.open("ieee118", [SMALL, "scenarios.test=100"]).dataset_spec()
    warning = generate_dataset(spoilt(spec, [75, 76], load_p_mw=9, load_q_mvar=9, gen_p_mw=9)).warning
    assert "Of the 400 rows of h.csv, 2 have no solution: hour 75, hour 76." in warning
