"""Units that start and stop: what each format says of them, their power flows, and where a history is silent."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandapower
import pandas as pd
import pytest

from dense_ml.cases import matpower as mp
from dense_ml.cases.assembly import assemble
from dense_ml.cases.loading import load_grid
from dense_ml.cases.units import units_from
from dense_ml.grid.powerflow import Injections, solve_power_flows
from dense_ml.grid.topology import cut_off
from dense_ml.grid.units import Kind
from dense_ml.scenarios.benchmark import benchmark_history
from dense_ml.scenarios.commitment import ready_to_commit, with_modelled_commitment
from dense_ml.scenarios.loadability import Carrier
from dense_ml.scenarios.operated import maintenance, operated_history
from dense_ml.scenarios.sampling import Sampler
from dense_ml.scenarios.uncertainty import has_taps
from dense_ml.settings import PowerFlowSettings, ScenarioSettings, UncertaintySettings
from pipelines.common.project import Project
from tests.fixtures.physics import pypower, small_case

COMMITTED = PowerFlowSettings(commitment=True, switch_shunts=False)
# Bus, MW, set-point, Qmin, Qmax; then whether it is on, its least and most MW, and its fuel.
UNITS = [
    ((1, 100, 1.0, -300, 300), 1, 0, 400, "coal"),
    ((2, 60, 1.04, -10, 10), 1, 20, 80, "ng"),
    ((2, 30, 1.04, -6, 6), 1, 10, 40, "ng"),
    ((2, 0, 1.04, -200, 200), 0, 30, 100, "ng"),
    ((3, 0, 1.02, -90, 90), 0, 20, 60, "ng"),
    ((4, 0, 1.0, -90, 90), 1, 0, 0, ""),
    ((5, 10, 1.01, -50, 50), 1, 0, 30, "solar"),
]


def plants():
    lines = [(bus, bus % 5 + 1, 0.01, 0.1, 0.02) for bus in range(1, 6)]
    case = small_case([(0, 0), (40, 40), (60, 25), (50, 20), (50, 15)], [unit[0] for unit in UNITS], lines)
    case.gen[:, mp.GEN_STATUS], case.bus[2, mp.BUS_TYPE] = [unit[1] for unit in UNITS], mp.PQ
    case.p_limits_mw, case.fuels = np.array([unit[2:4] for unit in UNITS], float), tuple(unit[4] for unit in UNITS)
    return case


def ready(case):
    grid = assemble(case, "plants")
    return ready_to_commit(grid, benchmark_history(grid))


@pytest.mark.parametrize(
    ("gen_mw", "running"),
    [
        ((90, 0, 0, 10), [1, 1, 0, 0, 1, 1]),  # the case's own point
        ((45, 0, 0, 0), [1, 0, 0, 0, 1, 0]),  # light load, at night
        ((0.2, 0, 0, 1), [0, 0, 0, 0, 1, 1]),  # a meter's noise
        ((-4, 35, 0, 0), [0, 0, 0, 1, 1, 0]),  # auxiliaries; and a unit that the case has off
        ((150, 0, 0, 0), [1, 1, 1, 0, 1, 0]),
    ],
)
def test_a_plant_runs_the_units_that_its_output_needs(gen_mw, running):
    output = np.array([[100, *gen_mw]], float)
    assert ready(plants()).units.running(output)[0, 1:].tolist() == running


def test_flows_with_units_that_start_and_stop_equal_pypowers():
    """In one batch, so that each starts from a solution in which other units ran."""
    grid, outputs = (
        ready(plants()),
        np.array([[100, *mw, 0, sun] for *mw, sun in ((150, 0, 9), (0, 35, 0), (45, 0, 9))] * 2),
    )
    loads = np.linspace(0.9, 1.0, len(outputs))[:, None]
    solved = solve_power_flows(
        grid, Injections(grid.load_p_mw * loads, grid.load_q_mvar * loads, outputs * 1.0), COMMITTED
    )
    for voltages, output, load in zip(solved, outputs, loads, strict=True):
        case, running = plants(), grid.units.running(output[None] * 1.0)[0]
        case.bus[:, [mp.PD, mp.QD]] *= load
        case.gen[:, mp.GEN_STATUS], nodes = running, grid.units.node
        case.gen[:, mp.PG] = output[nodes] / np.maximum(np.bincount(nodes, running)[nodes], 1)
        case.bus[1:, mp.BUS_TYPE] = np.where(np.bincount(nodes, running)[1:], mp.PV, mp.PQ)
        if output[1] == 45:
            # One small unit cannot hold 1.04 pu, so it gives its 10 Mvar.
            case.bus[1, mp.BUS_TYPE], case.gen[1, mp.QG] = mp.PQ, 10
        np.testing.assert_allclose(voltages, pypower(case)[0], atol=1e-7)
    assert abs(solved[1, 2]) == pytest.approx(1.02) and abs(solved[1, 1]) < 1.01


def test_at_the_cases_own_output_commitment_changes_nothing():
    for name in ("case118", "case_ACTIVSg200", "case_RTS_GMLC"):
        grid = load_grid(name)
        case = Injections.of_case(grid)
        as_given = solve_power_flows(grid, case, PowerFlowSettings())
        committed = solve_power_flows(
            ready_to_commit(grid, benchmark_history(grid, hours=np.arange(48))), case, COMMITTED
        )
        np.testing.assert_allclose(committed, as_given, atol=1e-6)


def plant(*units, peak_mw=0):
    """Each unit is whether it is on, its MW, its least and most MW, and its fuel."""
    table = pd.DataFrame(units, columns=["on", "p", "p_min", "p_max", "fuel"])
    return units_from(table.assign(node=0, q=0, q_min=-50, q_max=50, vm=1.0)).as_seen(np.array([peak_mw]))


def test_a_pump_runs_while_its_plant_draws_and_the_generator_beside_it_while_it_gives():
    units = plant((True, -100, -100, 0, ""), (True, 100, 20, 100, ""))
    assert units.running(np.array([[100.0], [-100], [0]])).tolist() == [[0, 1], [1, 0], [0, 0]]


@pytest.mark.parametrize(("peak_mw", "stays_on"), [(102, True), (400, False)])
def test_a_spare_unit_at_no_output_stops_with_its_plant_if_the_history_needed_it(peak_mw, stays_on):
    units = plant((True, 100, 0, 100, ""), (True, 0, 0, 300, ""), peak_mw=peak_mw)
    assert units.running(np.zeros((1, 1))).tolist() == [[False, stays_on]]


@pytest.mark.parametrize("peak_mw", [0, 7])
def test_a_unit_of_no_known_size_is_as_large_as_the_history_shows(peak_mw):
    assert plant((True, 0, np.nan, 9999, "PV"), peak_mw=peak_mw).p_max_mw.tolist() == [peak_mw]


def test_a_plant_that_feeds_its_auxiliaries_is_sampled_as_off():
    random = np.random.default_rng(0)
    gen = np.c_[np.where(np.arange(400) % 2, random.uniform(100, 300, 400), -4), np.full(400, 900)]
    rows, idle_mw = Injections(gen[:, ::-1] + 50, 0 * gen, gen), np.array([3, -np.inf])
    drawn = Sampler(rows, ScenarioSettings(), idle_mw=idle_mw).draw(1000, random).gen_p_mw[:, 0]
    assert np.mean(drawn == -4) == 0.5 and drawn[drawn != -4].min() > 70


def test_a_unit_at_no_output_is_a_condenser_until_a_history_runs_it():
    grid = load_grid("case118")
    assert np.bincount(grid.units.kind).tolist() == [19, 35]
    assert np.sum(ready_to_commit(grid, operated_history(grid)).units.kind == Kind.MACHINE) > 19


def test_pandapowers_units_keep_their_kind_and_a_static_one_gives_no_mvar_while_off():
    net = pandapower.create_empty_network()
    buses = pandapower.create_buses(net, 3, 110)
    pandapower.create_ext_grid(net, 0)
    pandapower.create_lines(net, buses[:2], buses[1:], 30, "149-AL1/24-ST1A 110.0")
    pandapower.create_load(net, 2, 30, 10)
    pandapower.create_gen(net, 1, 20, 1.01, in_service=False, min_q_mvar=-40, max_q_mvar=40, max_p_mw=50)
    pandapower.create_sgen(net, 2, 8, 4, type="PV")
    pandapower.to_json(net, "net.json")
    grid = load_grid(Path("net.json"))
    grid = ready_to_commit(grid, benchmark_history(grid))
    assert (grid.units.kind.tolist(), grid.units.is_on.tolist()) == ([Kind.MACHINE, Kind.SUN], [False, True])
    at_night = replace(Injections.of_case(grid), gen_p_mw=np.array([[0, 20.0, 0]]))
    net.gen["in_service"], net.sgen["in_service"] = True, False
    pandapower.runpp(net, numba=False, enforce_q_lims=True)
    np.testing.assert_allclose(np.abs(solve_power_flows(grid, at_night, COMMITTED)[0]), net.res_bus.vm_pu, atol=1e-6)


def test_modelled_plants_stop_at_light_load_and_the_sun_sets():
    grid = ready(plants())
    history = benchmark_history(grid)
    before, gen = history.injections.gen_p_mw, with_modelled_commitment(grid, history, 1).injections.gen_p_mw
    np.testing.assert_allclose(gen.sum(axis=1), before.sum(axis=1))
    level, hour = history.injections.level(grid), history.hours % 24
    assert (gen[level < 0.6, 1] == 0).mean() > (gen[level > 0.95, 1] == 0).mean() + 0.1
    assert 0 < (gen[:, 2] > 0).mean() < 0.5 and not gen[:, 3].any() and (gen[:, 0] > 0).all()
    assert not gen[hour == 1, 4].any() and (gen[hour == 13, 4] > 0).all()


def test_what_a_history_gives_is_not_modelled():
    grid = ready(plants())
    history = replace(benchmark_history(grid), assumed=np.array([[True] * 5, [True, False, True, True, True]]))
    gen = with_modelled_commitment(grid, history, 1).injections.gen_p_mw
    assert np.array_equal(gen[:, 1], history.injections.gen_p_mw[:, 1]) and (gen[:, 4] == 0).any()


def test_sampled_plants_are_off_as_often_as_in_the_history():
    grid = load_grid("case118")
    rows = operated_history(grid).injections[::6]
    idle_mw = ready_to_commit(grid, operated_history(grid)).units.idle_mw(grid.node_count)
    drawn = Sampler(rows, ScenarioSettings(), idle_mw=idle_mw).draw(2000, np.random.default_rng(0))
    np.testing.assert_allclose((drawn.gen_p_mw == 0).mean(axis=0), (rows.gen_p_mw == 0).mean(axis=0), atol=0.002)
    assert 0.1 < (rows.gen_p_mw[:, grid.gen_p_mw > 0] == 0).mean() < 0.7
    balance = drawn.gen_p_mw.sum(axis=1) / drawn.load_p_mw.sum(axis=1)
    np.testing.assert_allclose(balance, grid.gen_p_mw.sum() / grid.load_p_mw.sum(), rtol=0.01)


def test_no_plant_is_stopped_that_the_voltages_need():
    """With either small plant off, the nine-bus grid rises to 1.2 pu. The 118-bus grid has condensers enough."""

    def reach(name):
        grid = load_grid(name)
        history = benchmark_history(grid)
        return Carrier(ready_to_commit(grid, history), COMMITTED, UncertaintySettings()).commitment(history)

    assert reach("case9") == 0 < reach("case118")


def test_maintenance_keeps_lines_out_and_the_grid_whole():
    grid = load_grid("case30")
    log = maintenance(grid)
    assert len(set(log.topologies)) > 100 and not log.topologies[-1].switched
    assert not any(any(cut_off(grid, topology)) for topology in set(log.topologies))


@pytest.mark.parametrize(
    ("preset", "digest"),
    [("ieee118", "161faec41ef61356"), ("texas2000", "7c0e9aab73323fdd"), ("ieee118-paper", "bdfa2c1a1c9efe50")],
)
@pytest.mark.slow
def test_the_exact_presets_keep_their_datasets(preset, digest):
    spec = Project.open(preset).dataset_spec()
    assert (spec.digest, spec.power_flow.commitment) == (digest, False)


def test_the_modelled_demand_holds_the_cases_own_load_even_where_a_lighter_one_is_easier():
    """A line so loaded that it fails with a little more reactance."""
    case = small_case([(0, 0), (235, 0)], [(1, 0, 1.0, -999, 999)], [(1, 2, 0, 0.2, 0)])
    demand, _ = Carrier(assemble(case, "weak"), PowerFlowSettings(), UncertaintySettings()).demand()
    assert demand.levels[0] < 0.9 and demand.levels[1] >= 1 and demand.doubt < 1


def test_a_charged_line_between_two_voltage_levels_has_no_tap():
    case = small_case([(0, 0), (10, 0), (10, 0)], [(1, 0, 1.0, -99, 99)], [(1, 2, 0, 0.01, 0.1), (1, 3, 0, 0.1, 0)])
    case.bus[0, mp.BASE_KV] = 345
    assert has_taps(assemble(case, "reduced")).tolist() == [False, True]
