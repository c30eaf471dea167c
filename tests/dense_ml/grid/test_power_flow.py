import copy

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.converter.pypower import from_ppc

from dense_ml.cases import matpower as mp
from dense_ml.cases.assembly import assemble
from dense_ml.cases.loading import load_grid
from dense_ml.grid.powerflow import Injections, solve_power_flows, switched_shunts
from dense_ml.scenarios.benchmark import benchmark_history, texas_history
from dense_ml.scenarios.uncertainty import draw_equipment
from dense_ml.settings import PowerFlowSettings, UncertaintySettings
from tests.fixtures.physics import as_ppc, pypower, pypower_admittances, random_case, small_case
from tests.fixtures.support import case_named

UNLIMITED = PowerFlowSettings(reactive_limits=False)


def with_scenario(name, scenario):
    """For cases with one generator a bus."""
    case, grid = case_named(name), load_grid(name)
    case.bus[:, mp.PD], case.bus[:, mp.QD] = scenario.load_p_mw, scenario.load_q_mvar
    case.gen[:, mp.PG] = scenario.gen_p_mw[[grid.node_of[bus] for bus in case.gen[:, mp.GEN_BUS]]]
    return case


def reactive_output_mvar(grid, scenarios, voltages):
    injected = (voltages * (grid.admittance @ voltages.T).T.conj()).imag * grid.base_mva
    return injected + scenarios.load_q_mvar


@pytest.mark.parametrize("name", ["case14", "case118", "case145", "case300", "case1354pegase", "case_ACTIVSg2000"])
def test_voltages_and_branch_flows_agree_with_pypower(name):
    grid = load_grid(name)
    expected, result = pypower(case_named(name))
    voltages = solve_power_flows(grid, Injections.of_case(grid), UNLIMITED)[0]
    np.testing.assert_allclose(voltages, expected, atol=1e-7)
    ends = grid.branches.from_node, grid.branches.to_node
    for admittance, nodes, column in zip(grid.branch_admittances, ends, (13, 15), strict=True):
        power = voltages[nodes] * (admittance @ voltages).conj() * grid.base_mva
        np.testing.assert_allclose(power, result["branch"][:, column] + 1j * result["branch"][:, column + 1], atol=1e-3)


def test_phase_shifters_and_elements_out_of_service_agree_with_pypower():
    case = case_named("case30")
    case.branch[10, [mp.TAP, mp.SHIFT]] = 0.97, 6
    case.branch[14, mp.SHIFT] = -4
    case.branch[4, mp.BR_STATUS] = 0
    case.gen[3, mp.GEN_STATUS] = 0
    case.bus[22, mp.BUS_TYPE] = mp.PQ
    case.gen[4, mp.QG] = 7
    case.bus[25, mp.BUS_TYPE] = mp.ISOLATED
    grid = assemble(case, "case")
    voltages = solve_power_flows(grid, Injections.of_case(grid), UNLIMITED)[0]
    assert 26 not in grid.buses
    np.testing.assert_allclose(voltages, np.delete(pypower(case)[0], 25), atol=1e-7)


def test_reactive_limits_agree_with_pandapower_wherever_it_need_release_no_generator():
    grid = load_grid("case118")
    scenarios = benchmark_history(grid).injections[::600]
    ours = solve_power_flows(grid, scenarios, PowerFlowSettings())
    unlimited = solve_power_flows(grid, scenarios, UNLIMITED)
    exact = 0
    for row in range(len(scenarios)):
        net = from_ppc(as_ppc(with_scenario("case118", scenarios[row])))
        pp.runpp(net, enforce_q_lims=True, numba=False)
        theirs = (net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree))).to_numpy()
        off_set_point = (net.res_gen.vm_pu - net.gen.vm_pu).to_numpy()
        at_max = np.isclose(net.res_gen.q_mvar, net.gen.max_q_mvar)
        wrongly_held = np.where(at_max, off_set_point > 1e-7, off_set_point < -1e-7).any()
        exact += not wrongly_held
        np.testing.assert_allclose(ours[row], theirs, atol=3e-3 if wrongly_held else 1e-6)
        assert np.abs(unlimited[row] - theirs).max() > 3e-3
    assert exact >= 3


def test_each_generator_holds_its_voltage_or_sits_on_the_limit_that_stops_it():
    grid = load_grid("case118")
    scenarios = benchmark_history(grid).injections[::30]
    voltages = solve_power_flows(grid, scenarios, PowerFlowSettings())
    units = grid.regulating & (np.arange(118) != grid.slack)
    output = reactive_output_mvar(grid, scenarios, voltages)[:, units]
    offset = (np.abs(voltages) - np.abs(grid.voltage_pu))[:, units]
    assert (output > grid.q_min_mvar[units] - 0.011).all() and (output < grid.q_max_mvar[units] + 0.011).all()
    assert np.abs(output - grid.q_max_mvar[units])[offset < -1e-6].max() < 0.011
    assert np.abs(output - grid.q_min_mvar[units])[offset > 1e-6].max() < 0.011


def test_switched_capacitors_agree_with_pypower():
    grid = load_grid("case118")
    scenarios = benchmark_history(grid).injections[[100, 3000, 5000]]
    voltages = solve_power_flows(grid, scenarios, PowerFlowSettings(reactive_limits=False, switch_shunts=True))
    for row, switched_out in enumerate(switched_shunts(grid, scenarios)):
        case = with_scenario("case118", scenarios[row])
        case.bus[:, mp.BS] -= switched_out * case.base_mva
        np.testing.assert_allclose(voltages[row], pypower(case)[0], atol=1e-7)


def test_texas_solves_at_light_load_with_plausible_voltages():
    grid = load_grid("case_ACTIVSg2000")
    year = texas_history(grid).injections
    light = year[np.argsort(year.load_p_mw.sum(axis=1))[300:305]]
    magnitudes = np.abs(solve_power_flows(grid, light, PowerFlowSettings(switch_shunts=True)))
    assert magnitudes.min() > 0.9 and magnitudes.max() < 1.12


def test_a_failed_flow_is_nan_and_spares_the_rest():
    grid = load_grid("case30")
    scale = np.array([[1], [1], [1], [1], [1], [9]])
    voltages = solve_power_flows(
        grid, Injections(scale * grid.load_p_mw, scale * grid.load_q_mvar, scale * grid.gen_p_mw), UNLIMITED
    )
    assert np.isnan(voltages[-1]).all()
    np.testing.assert_allclose(voltages[0], pypower(case_named("case30"))[0], atol=1e-7)


def assert_is_a_state(case, voltages):
    """By PYPOWER's admittances: it balances, and each generator is in a state that its limits allow."""
    output = voltages * (pypower_admittances(case)[0] @ voltages).conj() * case.base_mva
    output += case.bus[:, mp.PD] + 1j * case.bus[:, mp.QD]
    for bus, mw, set_point, q_min, q_max in case.gen[:, [mp.GEN_BUS, mp.PG, mp.VG, mp.QMIN, mp.QMAX]]:
        node = int(bus) - 1
        offset, mvar = abs(voltages[node]) - set_point, output[node].imag
        if bus == 1:
            assert abs(offset) < 1e-7
        else:
            assert output[node].real == pytest.approx(mw, abs=1e-4) and q_min - 1e-4 < mvar < q_max + 1e-4
            assert abs(offset) < 1e-7 or mvar == pytest.approx(q_min if offset > 0 else q_max, abs=1e-4)
        output[node] = 0
    assert np.abs(output).max() < 1e-4


@settings(max_examples=150)
@given(st.integers(0, 2**32))
def test_on_random_grids_each_scenario_is_a_state_of_its_own_equipment(seed):
    random = np.random.default_rng(seed)
    case = random_case(random)
    grid, levels = assemble(case, "random"), random.uniform(0.5, 1.1, (4, 1))
    scenarios = Injections(levels * grid.load_p_mw, levels * grid.load_q_mvar, levels * grid.gen_p_mw)
    equipment = draw_equipment(grid, scenarios, PowerFlowSettings(), UncertaintySettings(), random)
    voltages = solve_power_flows(grid, scenarios, PowerFlowSettings(), equipment)
    for row, (level, phasors) in enumerate(
        zip(levels, equipment.phasors(voltages, range(grid.node_count + 2 * len(grid.branches.ratio))), strict=True)
    ):
        own = copy.deepcopy(case)
        own.bus[:, [mp.PD, mp.QD]] *= level
        own.gen[:, mp.PG] *= level
        own.bus[:, mp.BS] = equipment.shunt_pu[row].imag * case.base_mva
        own.gen[:, mp.VG] = np.abs(equipment.set_point_pu[row, grid.regulating])
        own.branch[:, mp.BR_R], own.branch[:, mp.BR_X] = (
            equipment.impedance_pu[row].real,
            equipment.impedance_pu[row].imag,
        )
        own.branch[:, mp.BR_B] *= equipment.charging[row]
        own.branch[:, mp.TAP] = equipment.ratio[row].real
        assert_is_a_state(own, voltages[row])
        currents = [matrix @ voltages[row] for matrix in pypower_admittances(own)[1:]]
        np.testing.assert_allclose(phasors, np.concatenate([voltages[row], *currents]), atol=1e-9)


def test_generators_that_almost_no_impedance_joins_do_not_run_away():
    units = [(1, 0, 1.0, -999, 999), (2, 60, 1.0, -25, 80), (3, 50, 1.025, -30, 35)]
    case = small_case([(0, 0), (90, 15), (70, 10)], units, [(1, 2, 0.01, 0.09, 0), (2, 3, 2e-5, 1.5e-4, 0)])
    voltages = solve_power_flows(grid := assemble(case, "case"), Injections.of_case(grid), PowerFlowSettings())[0]
    assert_is_a_state(case, voltages)
    np.testing.assert_allclose(np.abs(voltages), 1, atol=1e-4)


def test_high_set_points_beside_flat_stored_voltages_and_tiny_impedances_solve():
    lines = [(1, 2, 1e-5, 1e-4, 0), (2, 3, 0.004, 0.03, 0.2), (3, 4, 1e-5, 1e-4, 0), (1, 4, 5e-6, 4e-5, 0)]
    case = small_case([(0, 0)] * 3 + [(10, 25)], [(1, 0, 1.1, -1e4, 1e4), (2, 250, 1.1, -1e4, 1e4)], lines)
    voltages = solve_power_flows(grid := assemble(case, "case"), Injections.of_case(grid), UNLIMITED)[0]
    assert_is_a_state(case, voltages)
    np.testing.assert_allclose(np.abs(voltages), 1.1, atol=1e-4)


def test_a_second_infeed_and_a_dc_line_agree_with_pypower():
    case = case_named("case30")
    case.bus[12, [mp.BUS_TYPE, mp.VA]] = mp.SLACK, 2
    case.dcline = np.zeros((2, 17))
    case.dcline[:, :7], case.dcline[:, 15:] = [(5, 28, 1, 20, 99, 3, -2), (6, 9, 0, 50, 50, 0, 0)], (0.5, 0.05)
    voltages = solve_power_flows(grid := assemble(case, "case"), Injections.of_case(grid), UNLIMITED)[0]
    case.bus[[4, 27], mp.PD] += 20, -18.5
    case.bus[[4, 27], mp.QD] += -3, 2
    np.testing.assert_allclose(voltages, pypower(case)[0], atol=1e-7)
