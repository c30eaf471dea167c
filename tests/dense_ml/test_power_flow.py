import numpy as np
import pandapower as pp
import pytest
from pandapower.converter.pypower import from_ppc
from pypower.api import ppoption, runpf

from dense_ml.grid import matpower as mp
from dense_ml.grid.assembly import assemble
from dense_ml.grid.loading import load_grid
from dense_ml.grid.powerflow import Injections, solve_power_flows, switched_shunts
from dense_ml.scenarios.benchmark import benchmark_history, texas_history
from dense_ml.settings import PowerFlowSettings
from tests.support import case_named

UNLIMITED = PowerFlowSettings(reactive_limits=False)


def as_ppc(case):
    def padded(table, width, value):
        return np.pad(table, ((0, 0), (0, width - table.shape[1])), constant_values=value)

    tables = {"bus": padded(case.bus, 13, 1), "gen": padded(case.gen, 21, 0), "branch": padded(case.branch, 13, 0)}
    return {"version": "2", "baseMVA": case.base_mva, **tables}


def pypower(case):
    result, converged = runpf(as_ppc(case), ppoption(VERBOSE=0, OUT_ALL=0))
    assert converged
    return result["bus"][:, mp.VM] * np.exp(1j * np.deg2rad(result["bus"][:, mp.VA])), result


def with_scenario(name, scenario):
    """For cases with one generator a bus."""
    case, grid = case_named(name), load_grid(name)
    case.bus[:, mp.PD], case.bus[:, mp.QD] = scenario.load_p_mw, scenario.load_q_mvar
    case.gen[:, mp.PG] = scenario.gen_p_mw[[grid.node_of[bus] for bus in case.gen[:, mp.GEN_BUS]]]
    return case


def reactive_output_mvar(grid, scenarios, voltages):
    injected = (voltages * (grid.admittance @ voltages.T).T.conj()).imag * grid.base_mva
    return injected + scenarios.load_q_mvar


@pytest.mark.parametrize("name", ["case14", "case118", "case300", "case1354pegase", "case_ACTIVSg2000"])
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
        np.testing.assert_allclose(ours[row], theirs, atol=3e-3 if wrongly_held else 2e-5)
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
        np.testing.assert_allclose(voltages[row], pypower(case)[0], atol=2e-5)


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
