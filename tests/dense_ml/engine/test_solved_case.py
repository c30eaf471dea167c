"""Writing the user's case back with a state in it. pandapower, pypowsybl and PYPOWER read what is written."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandapower
import pandas as pd
import pypowsybl
import pytest
from pandapower import networks

from dense_ml.cases import matpower as mp
from dense_ml.cases.export.solved_case import SUFFIXES, SolvedCase
from dense_ml.cases.loading import load_grid, matpower_data
from dense_ml.cases.matpower import read_matpower
from dense_ml.engine.solved_case import solution_of
from dense_ml.grid.powerflow import Injections, solve_power_flows
from dense_ml.grid.topology import BASE, Topology, apply_topology
from dense_ml.save_cases.reading import SaveCases
from dense_ml.settings import PowerFlowSettings
from tests.fixtures import cases as forms
from tests.fixtures.grids import solved_by_pandapower, write_raw
from tests.fixtures.physics import pypower
from tests.fixtures.save_cases import copied, row_of, save
from tests.fixtures.support import case_named, write_case

SETTINGS = PowerFlowSettings(switch_shunts=False, commitment=False)


def three_windings_and_switches():
    net = networks.example_multivoltage()
    for table in ("xward", "impedance"):
        net[table] = net[table].iloc[:0]
    pandapower.to_json(net, "grid.json")
    return "grid.json"


def written(case, topology=BASE, voltages=None, saved=None, level=0.9, std=1e-3):
    """Write a state in every form, and return its solution. By default it is at another load than the case's."""
    usual = Injections(*(level * part for part in vars(Injections.of_case(case)).values()))
    grid = apply_topology(case, topology)
    if voltages is None:
        voltages = solve_power_flows(grid, usual.placed_in(grid), SETTINGS)[0]
    solution = solution_of(case, topology, voltages, np.full((2, grid.node_count), std), usual, SETTINGS, saved)
    for suffix, form in SUFFIXES.items():
        Path(f"solved{suffix}").write_text(SolvedCase(solution, ("A note\nmpc.baseMVA = 1;",)).text(form))
    return solution


def read_by_pypowsybl(name):
    return pypowsybl.network.load(Path(name).resolve())


def solved_by_pypowsybl(path):
    network = read_by_pypowsybl(path)
    options = pypowsybl.loadflow.Parameters(
        distributed_slack=False,
        use_reactive_limits=False,
        voltage_init_mode=pypowsybl.loadflow.VoltageInitMode.DC_VALUES,
        provider_parameters={"newtonRaphsonConvEpsPerEq": "1e-9", "generatorsWithZeroMwTargetAreNotStarted": "false"},
    )
    assert pypowsybl.loadflow.run_ac(network, options)[0].status.name == "CONVERGED"
    buses = network.get_bus_breaker_view_buses()
    kv = network.get_voltage_levels().nominal_v[buses.voltage_level_id].to_numpy()
    return (buses.v_mag / kv * np.exp(1j * np.deg2rad(buses.v_angle))).rename(lambda name: int(name[1:]))


def assert_same_state(found, solution, atol=1e-6):
    grid = solution.grid
    buses = [
        bus for bus in found.index[np.abs(found) > 0] if bus in grid.node_of and not grid.is_dead[grid.node_of[bus]]
    ]
    expected = solution.voltages[[grid.node_of[bus] for bus in buses]]
    assert len(buses) >= len(set(grid.live_bus_nodes)) - 1
    np.testing.assert_allclose(found[buses] * np.exp(1j * np.angle(expected[0] / found[buses[0]])), expected, atol=atol)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "topology"),
    [
        ("case118", "open-5-8_12-117_65-68"),  # two transformers, and a bus cut off
        ("case118", "split-49_45-49_47-49_plant_split-65_38-65_64-65"),
        ("case14", "merge-14-11"),  # no base voltages
        ("case300", "base"),  # charged transformers, ratios at the lower voltage, a series capacitor
        ("case89pegase", "base"),  # phase shifters
        ("case24_ieee_rts", "base"),  # several units at a bus
        (three_windings_and_switches, "base"),
        (write_raw, "split-20_10-20_20-60_load"),
    ],
)
def test_other_tools_solve_each_form_back_to_the_state_that_it_was_made_of(source, topology):
    case = load_grid(source() if callable(source) else source)
    grid = apply_topology(case, topology := Topology.named(topology))
    true = solve_power_flows(grid, Injections.of_case(case).placed_in(grid), SETTINGS)[0]
    solution = written(case, topology, true, level=1)
    np.testing.assert_allclose(solution.voltages, true, atol=1e-6)
    found = solved_by_pandapower("solved.json")[1]
    assert_same_state(found, solution)
    assert found[list(grid.dead_buses)].isna().all()
    exported = read_matpower(Path("solved.m"))
    assert exported.base_mva == case.base_mva
    assert_same_state(pd.Series(pypower(exported)[0], exported.bus[:, 0].astype(int)), solution)
    assert_same_state(solved_by_pypowsybl("solved.raw"), solution, atol=1e-5)


def test_a_matpower_case_keeps_all_that_is_not_its_state():
    original = read_matpower(matpower_data() / "case24_ieee_rts.m").tables
    written(load_grid("case24_ieee_rts"), Topology.of(["1-2"]))
    exported = read_matpower(Path("solved.m")).tables
    state = {"bus": [mp.BUS_TYPE, mp.PD, mp.QD, mp.VM, mp.VA], "gen": [mp.PG, mp.QG, mp.VG], "branch": [mp.BR_STATUS]}
    for name in ("bus", "gen", "branch", "gencost"):
        np.testing.assert_allclose(*(np.delete(each[name], state.get(name, []), 1) for each in (exported, original)))
    gen = exported["gen"][exported["gen"][:, 0] != 13]  # that is the slack
    assert (gen[:, mp.PMIN] - 1e-6 <= gen[:, mp.PG]).all() and (gen[:, mp.PG] <= gen[:, mp.PMAX] + 1e-6).all()

    net = pandapower.from_json("solved.json")
    units = pd.concat([net.gen, net.sgen, net.ext_grid])
    assert sorted(units.min_p_mw) == pytest.approx(sorted(original["gen"][:, mp.PMIN]))
    assert sorted(pd.concat([net.line, net.trafo]).rate_c_mva) == sorted(original["branch"][:, mp.RATE_C])
    network = read_by_pypowsybl("solved.raw")
    assert sorted(network.get_generators().min_p) == pytest.approx(sorted(original["gen"][:, mp.PMIN]))
    assert {"L-15-21-1", "L-15-21-2", "T-3-24-1"} <= {*network.get_branches().index}
    again = load_grid("solved.raw")
    rows = [again.branches.index_of[name] for name in load_grid("case24_ieee_rts").branches.names]
    np.testing.assert_allclose(again.particulars.ratings_mva[rows], original["branch"][:, mp.RATE_A : mp.TAP])


@pytest.mark.parametrize("version", [32, 33, 34, 35])
def test_a_raw_case_comes_back_record_for_record_in_its_own_version(version):
    """It has a three-winding transformer, a switched shunt, and circuits called A and T1."""
    case = load_grid(write_raw(version))
    original = Path("case.raw").read_text("cp1252").splitlines()
    lines = replace(case.branches, ratio=case.branches.ratio * np.where(np.abs(case.branches.ratio) == 1, 1, 1.01))
    moved = replace(case, branches=lines, shunt_pu=case.shunt_pu * np.where(case.buses[[*range(6), 0]] == 30, 0, 2))
    topology = Topology.of(["10-20"])
    grid = apply_topology(moved, topology)
    solution = written(moved, topology, solve_power_flows(grid, Injections.of_case(case), SETTINGS)[0], level=1)
    Path("solved.raw").write_text(SolvedCase(replace(solution, case=case), ()).text("raw"))
    exported = Path("solved.raw").read_text().splitlines()
    assert exported[0] == original[0] and len(exported) == len(original)
    again = load_grid("solved.raw")
    assert again.branches.labels == case.branches.labels and again.bus_names == case.bus_names
    assert again.branches.in_service.tolist() == grid.branches.in_service.tolist()
    np.testing.assert_allclose(again.shunt_pu, moved.shunt_pu, atol=1e-8)
    found = solve_power_flows(again, Injections.of_case(again), SETTINGS)[0]
    np.testing.assert_allclose(found, solution.voltages, atol=1e-6)


def test_a_raw_cases_units_zones_ratings_and_circuits_reach_the_other_forms():
    records = forms.psse_records(forms.random_case(0))
    records["generator"].append([2, "'G2'", 20, 0, 40, -40, 1.02, 0, 100, 0, 1, 0, 0, 1, 1, 100, 60, 15])
    records["acline"][0][2:9] = "'A'", *records["acline"][0][3:6], 300, 350, 400
    records["bus"][2][4:6] = 4, 7
    written(load_grid(forms.write_raw(records)))
    tables = read_matpower(Path("solved.m")).tables
    assert tables["gen"][2, [mp.GEN_BUS, mp.PMAX, mp.PMIN]].tolist() == [2, 60, 15]
    assert tables["branch"][0, mp.RATE_A : mp.TAP].tolist() == [300, 350, 400]
    assert tables["bus"][2, [mp.BUS_AREA, mp.ZONE]].tolist() == [4, 7] and "'G2';" in Path("solved.m").read_text()
    net = pandapower.from_json("solved.json")
    assert net.line.loc[0, ["circuit", "rate_b_mva"]].tolist() == ["A", 350] and net.bus.zone[3] == 7
    before, after = (read_by_pypowsybl(name) for name in ("case.raw", "solved.raw"))
    assert set(before.get_identifiables().index) ^ set(after.get_identifiables().index) == {"case", "solved"}
    pd.testing.assert_frame_equal(before.get_loading_limits(), after.get_loading_limits())


def test_the_cases_errors_show_as_no_load_where_there_is_none_and_a_save_cases_taps_are_kept():
    true = copied(case_named("case118"))
    true.branch[:, mp.BR_R : mp.RATE_A] *= np.random.default_rng(0).normal(1, 0.03, (186, 3))
    true.branch[row_of(true, 30, 17), mp.TAP] *= 1.02
    true.gen[:, [mp.QMIN, mp.QMAX]] = -999, 999
    voltages = np.array(list(save(true, "se_20200705_0100.m").values()))
    case = load_grid("case118")
    has_none = (case.load_p_mw == 0) & (case.load_q_mvar == 0)
    implied = 100 * voltages * (case.admittance @ voltages).conj()
    assert np.abs(implied[has_none & ~case.regulating]).max() > 30

    for saved in (None, SaveCases(case).snapshots(Path("cases")).saved):
        solution = written(case, voltages=voltages, saved=saved, level=1)
        exported = read_matpower(Path("solved.m"))
        assert not exported.bus[has_none, mp.PD : mp.GS].any()
        np.testing.assert_allclose(pypower(exported)[0], solution.voltages, atol=1e-6)
        # The voltages move by no more than they were said to be unsure, and the tap comes nearer to the true one.
        assert np.abs(solution.voltages - voltages).mean() < 1e-3
        row = row_of(true, 30, 17)
        assert abs(exported.branch[row, mp.TAP] / true.branch[row, mp.TAP] - 1) < (0.005 if saved else 0.01)


@pytest.mark.parametrize(("error_rad", "is_on"), [(-1e-4, False), (1e-4, False), (0.02, True)])
def test_a_plant_that_is_off_stays_so_until_its_output_is_more_than_an_error(error_rad, is_on):
    original = copied(case_named("case24_ieee_rts"))
    (unit,) = np.flatnonzero(original.gen[:, 0] == 21)  # the bus has no load
    original.gen[unit, [mp.PG, mp.GEN_STATUS]] = 0
    original.bus[20, mp.BUS_TYPE] = mp.PQ
    case = load_grid(write_case(Path("grid.m"), original))
    voltages = pypower(original)[0] * np.exp(1j * error_rad * (np.arange(24) == 20))
    solution = solution_of(case, BASE, voltages, np.full((2, 24), 1e-3), Injections.of_case(case), SETTINGS)
    assert solution.generators.on[unit] == is_on
