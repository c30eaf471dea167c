"""Cases in the forms of public files that were misread or refused, each with its right solution."""

import json
import logging
import os
import re
import subprocess
import sys
import zipfile
from copy import deepcopy
from pathlib import Path

import numpy as np
import pandapower
import pypowsybl
import pytest
from pandapower.control import ConstControl
from pandapower.converter.pypower import from_ppc
from scipy.io import savemat

from dense_ml import InputError
from dense_ml.cases import matpower as mp
from dense_ml.cases.loading import load_grid, matpower_data
from dense_ml.grid.powerflow import Injections, solve_power_flows
from dense_ml.settings import PowerFlowSettings
from tests.fixtures.cases import psse_records, random_case, write_raw, write_rawx, write_ucte
from tests.fixtures.physics import pypower
from tests.fixtures.support import dense, write_case


def solved(grid):
    return solve_power_flows(grid, Injections.of_case(grid), PowerFlowSettings(switch_shunts=False))[0][grid.bus_nodes]


def assert_is(path, case, caplog=None, tolerance=1e-6):
    grid, expected = load_grid(path), pypower(case)[0]
    voltages = solved(grid) * grid.base_kv[grid.bus_nodes] / 400
    assert np.abs(voltages / voltages[0] * abs(voltages[0]) - expected).max() < tolerance
    assert not (caplog and [record for record in caplog.records if record.levelno > logging.INFO]), caplog.text


def as_pandapower(case):
    return from_ppc(
        {"version": "2", "baseMVA": 100, "bus": case.bus, "gen": np.pad(case.gen, ((0, 0), (0, 11)))}
        | {"branch": np.pad(case.branch, ((0, 0), (0, 2)))}
    )


def write_in(form, case):
    if form == "mat":
        savemat("case.mat", {"mpc": {"baseMVA": 100, "bus": case.bus, "gen": case.gen, "branch": case.branch}})
    elif form == "json":
        pandapower.to_json(as_pandapower(case), "case.json")
    elif form == "zip":
        records = psse_records(case)
        for number, line in enumerate(records["acline"]):
            line[2] = f"'{number}'"
        Path("case.zip").write_bytes(
            pypowsybl.network.load(str(write_raw(records).resolve())).save_to_binary_buffer("CGMES").getvalue()
        )
    else:
        {"m": lambda: write_case(Path("case.m"), case), "uct": lambda: write_ucte(case)}.get(
            form, lambda: (write_raw if form == "raw" else write_rawx)(psse_records(case))
        )()
    return Path(f"case.{form}")


@pytest.mark.slow
@pytest.mark.parametrize("form", ["m", "mat", "json", "raw", "rawx", "uct", "zip"])
def test_a_random_grid_is_the_same_in_every_form(form):
    for seed in range(4):
        case = random_case(seed, 4 + seed)
        if form == "zip":
            case.gen[0, mp.PG] = 200  # it names no slack, so that is the largest plant
        grid = load_grid(path := write_in(form, case))
        assert (len(grid.buses), len(grid.branches.names)) == (len(case.bus), len(case.branch))
        assert_is(path, case, tolerance=1e-5)


@pytest.mark.parametrize("write", [write_raw, write_rawx])
def test_records_that_repeat_an_id_are_all_kept(write, caplog):
    case = random_case(0)
    case.branch = np.vstack([case.branch, case.branch[1] * [1, 1, 1, 1.5, *[1] * 7]])
    records = psse_records(case)
    for section, mw in (("load", 5), ("generator", 2)):
        records[section].append(deepcopy(first := records[section][-1]))
        first[mw : mw + 2], records[section][-1][mw : mw + 2] = [first[mw] - 10, first[mw + 1]], [10, 0]
    assert_is(write(records), case, caplog)
    assert load_grid(write(records)).branches.names[-1].count("-") == 2


@pytest.mark.parametrize(("mode", "setting"), [(1, 101.6), (1, -100), (2, 400)])
def test_a_dc_lines_converters_draw_what_their_taps_and_angles_give(mode, setting, caplog):
    """400 A at 250 kV through 10 ohms, by the textbook's Vd = Vd0 cos(angle) - 3 Xc Id / pi for each bridge."""
    case, converters = random_case(1), []
    no_load_kv = {3: (254 + 2 * 3 / np.pi * 8 * 0.4) / np.cos(0.25), 5: (250 + 2 * 3 / np.pi * 8 * 0.4) / np.cos(0.35)}
    records = psse_records(deepcopy(case))
    for (bus, kv0), kv, sign in zip(no_load_kv.items(), (254, 250), (1, -1), strict=True):
        case.bus[bus - 1, [mp.PD, mp.QD]] += sign * kv * 0.4, kv * 0.4 * np.tan(np.arccos(kv / kv0))
    voltages = pypower(case)[0]
    for bus, kv0 in no_load_kv.items():
        tap = 2 * 3 * np.sqrt(2) / np.pi * abs(voltages[bus - 1]) * 400 * 0.25 / kv0
        converters.append([bus, 2, 40, 5, 0, 8, 400, 0.25, tap, 1.5, 0.5, 0.00625, 0, 0, 0, "'1'", 0])
    records["twotermdc"] = [["'HVDC'", mode, 10, setting, 250, 0, 0, 0, "'I'", 0, 20, 1], *converters]
    records["bus"] = psse_records(case)["bus"]
    assert_is(write_raw(records), case, caplog, 1e-5)


def test_a_transformer_with_no_reactance_is_a_tie_that_keeps_its_ratio(caplog):
    case = random_case(2)
    case.bus = np.vstack([case.bus, case.bus[-1] + np.eye(13)[0]])
    records = psse_records(case, np.ones(6))
    case.branch = np.vstack([case.branch, [5, 6, 0, 1e-4, 0, 0, 0, 0, 1.05, 0, 1]])
    records["bus"] = psse_records(case)["bus"]
    records["transformer"] = [[5, 6, 0, "'1'", 1, 1, 1, 0, 0, 2, "'T'", 1], [0, 0, 100], [1.05, 0, 0], [1, 0]]
    assert_is(write_raw(records), case, caplog)


def test_what_cannot_be_converted_is_named_and_is_a_cause_only_where_the_state_does_not_balance(caplog):
    case = random_case(3)
    records, motor = psse_records(case), "'1'"
    records["load"][0][5] -= 60
    for bus, is_cause in ((3, True), (5, False)):
        caplog.clear()
        load_grid(write_raw(records | {"indmach": [[bus, motor, 1]]}))
        assert f"cannot be converted: induction machines at bus {bus}" in caplog.text
        assert "does not balance at bus 3" in caplog.text
        assert ("where induction machines are left out" in caplog.text) == is_cause


def test_a_case_that_differs_from_its_stored_solution_says_so_once():
    records = psse_records(random_case(3))
    records["load"][0][5] -= 60
    options = "--set", f"grid={write_raw(records)}", "--set", "pmus=[1]"
    assert ["differs from the solution" in dense("init", name, *options).err for name in "ab"] == [True, False]


def test_a_load_at_a_bus_that_the_case_lacks_is_refused():
    records = psse_records(random_case(0))
    records["load"][0][0] = 99
    with pytest.raises(InputError, match="load 99 names a bus that the case lacks"):
        load_grid(write_raw(records))


def test_a_rawx_case_in_node_breaker_form_is_read_by_its_buses(caplog):
    tables = {
        "sub": {"fields": ["isub", "name"], "data": [[1, "NORTH"]]},
        "subnode": {"fields": ["isub", "inode", "name", "ibus", "stat"], "data": [[1, n, "N", 3, 1] for n in (1, 2)]},
        "subswd": {"fields": ["isub", "inode", "jnode", "swdid", "stat", "rsetnam"], "data": [[1, 1, 2, "1", 1, 0, 0]]},
        "subterm": {"fields": ["isub", "inode", "type", "eqid", "ibus"], "data": [[1, 2, "L", "1", 3]]},
    }
    assert_is(write_rawx(psse_records(case := random_case(0)), **tables), case, caplog)


def test_a_ucte_case_in_which_nothing_holds_a_voltage_gets_its_largest_plant_as_slack(caplog):
    case = random_case(0)
    path = write_ucte(case, regulated=False)
    case.bus[1, mp.BUS_TYPE], case.gen[0, mp.VG] = mp.PQ, 380 / 400
    assert_is(path, case, tolerance=1e-5)
    assert "no generator holds a voltage" in caplog.text


def test_cgmes_whose_solved_flows_are_all_zero_gets_its_plants_scheduled_output():
    case = random_case(0)
    case.branch, case.gen[0, mp.PG] = case.branch[:5], 200
    network = pypowsybl.network.load(str(write_raw(psse_records(case)).resolve()))
    network.update_generators(network.get_generators()[["p", "q"]].fillna(0))
    Path("case.zip").write_bytes(network.save_to_binary_buffer("CGMES").getvalue())
    with zipfile.ZipFile("case.zip") as profiles:
        assert b"SvPowerFlow.p>0<" in b"".join(map(profiles.read, profiles.namelist()))
    assert_is(Path("case.zip"), case)


def test_a_merged_cgmes_3_model_of_two_areas_is_one_grid(caplog):
    Path("merged").mkdir()
    for area, mw in (("north", 0), ("south", 40)):
        network, at = (
            pypowsybl.network.create_empty(f"{area}_grid"),
            {"voltage_level_id": f"{area}_400", "bus_id": area},
        )
        network.create_substations(id=f"{area}_station")
        network.create_voltage_levels(
            id=f"{area}_400", substation_id=f"{area}_station", topology_kind="BUS_BREAKER", nominal_v=400
        )
        network.create_buses(id=area, name=area, voltage_level_id=f"{area}_400")
        network.create_loads(id=f"{area}_load", p0=50 + mw, q0=10, **at)
        limits = {"min_p": 0, "max_p": 500, "target_v": 404, "voltage_regulator_on": True}
        network.create_generators(id=f"{area}_plant", target_p=110 - 2 * mw, **limits, **at)
        network.create_boundary_lines(id=f"{area}_tie", p0=0, q0=0, r=1, x=20, g=0, b=0, pairing_key="border", **at)
        options = {"cim-version": "100", "modeling-authority-set": f"http://example.org/{area}", "base-name": area}
        exported = network.save_to_binary_buffer("CGMES", {f"iidm.export.cgmes.{k}": v for k, v in options.items()})
        with zipfile.ZipFile(exported) as profiles:
            for name in profiles.namelist():
                # The border's node is the north's, and the south only refers to it.
                text = re.sub(
                    r'(?s)<cim:(\w+) rdf:ID="_south_tie_ACLS_[TC]N">.*?</cim:\1>', "", profiles.read(name).decode()
                )
                Path("merged", name).write_text(re.sub("south(_tie_ACLS_[TC]N)", r"north\1", text))
    grid = load_grid(Path("merged"))
    assert grid.load_p_mw[grid.load_p_mw > 0].tolist() == [50, 90] and len(grid.branches.names) == 2
    assert np.isfinite(solved(grid)).all() and "cannot be converted" not in caplog.text


@pytest.mark.parametrize("in_service", [False, True])
def test_an_old_pandapower_file_loads_if_its_controller_is_out_of_service(in_service):
    net = as_pandapower(case := random_case(0))
    ConstControl(net, "load", "p_mw", [0], in_service=in_service)
    stored = json.loads(pandapower.to_json(net))
    stored["_object"] |= {"version": "2.13.1", "format_version": "2.13.1"}
    Path("old.json").write_text(json.dumps(stored))
    if in_service:
        with pytest.raises(InputError, match="cannot be modelled: controller 0"):
            load_grid(Path("old.json"))
    else:
        assert_is(Path("old.json"), case)


@pytest.mark.parametrize("tail", ["save('a.mat', 'mpc');", "save a.mat mpc", "savecase('a', mpc);"])
def test_a_last_line_that_only_saves_changes_nothing(tail):
    path = write_case(Path("case.m"), case := random_case(0))
    path.write_text(path.read_text() + tail)
    assert_is(path, case)


def test_a_set_point_of_zero_is_refused_by_its_bus():
    case = random_case(0)
    case.gen[1, mp.VG] = 0
    with pytest.raises(InputError, match="generator at bus 2 has a set-point of 0"):
        load_grid(write_case(Path("case.m"), case))


def test_a_case_that_converts_its_own_units_is_read_in_those_that_it_ends_with():
    case, stated = random_case(0), random_case(0)
    stated.bus[:, mp.PD] *= 1000 / 0.8
    stated.branch[:, 2:4] *= 1600
    case.bus[:, mp.QD] = 0.75 * case.bus[:, mp.PD]
    code = """define_constants; ohms = (mpc.bus(1, BASE_KV) * 1e3)^2 / ...
        (mpc.baseMVA * 1e6); pf = 4/5;
        mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [3, 4]) ./ ohms;
        mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf)) / 1e3; mpc.bus(:, PD) = pf * mpc.bus(:, PD) / 1e3;"""
    text = write_case(path := Path("case.m"), stated).read_text().replace("400.0", "800/sqrt(4)")
    path.write_text(text + code)
    assert_is(path, case)
    for more in (
        "mpc.bus(:, PD) = rand(5, 1);",
        "pf(2) = 1; mpc.bus(:, PD) = pf;",
        "mpc.bus = mpc.bus * mpc.bus;",
        "mpc.bus(2:3, PD) = 0;",
        "mpc.bus(9, PD) = 0;",
        "mpc.baseMVA = 2^3^2;",
        "mpc.bus(:, PD) = [];",
    ):
        path.write_text(text + code + more)
        with pytest.raises(InputError, match="runs no code"):
            load_grid(path)


def test_matpowers_feeders_load_by_name():
    """Baran and Wu's two have these loads, and these lowest voltages."""
    for name, mw, lowest_pu in (("case33bw", 3.715, 0.9131), ("case69", 3.802, 0.9092)):
        grid = load_grid(name)
        assert (grid.load_p_mw.sum(), np.abs(solved(grid)).min()) == pytest.approx((mw, lowest_pu), abs=2e-4)
    converting = [p.stem for p in matpower_data().glob("case*.m") if re.search(rb"\nmpc.bus\(:|/sqrt", p.read_bytes())]
    assert len(converting) >= 25 and all(load_grid(name).base_kv.min() > 0 for name in converting)


def test_without_klu_scipy_gives_the_same_voltages_and_that_is_said_once():
    script = """import logging, numpy, sys
from dense_ml.cases.loading import load_grid
from dense_ml.grid.powerflow import *
logging.basicConfig(level="INFO")
for name in sys.argv[1:]:
    grid = load_grid(name)
    numpy.save(name, solve_power_flows(grid, Injections.of_case(grid), PowerFlowSettings(switch_shunts=False))[0])"""
    names = "case118", "case300", "case1354pegase"
    environment = os.environ | {"DENSE_NO_KLU": "1"}
    run = subprocess.run([sys.executable, "-c", script, *names], env=environment, capture_output=True, text=True)
    assert run.stderr.count("SciPy's solver, which is slower") == 1, run.stderr
    for name in names:
        assert np.abs(np.load(f"{name}.npy") - solved(load_grid(name))).max() < 1e-8


@pytest.mark.parametrize("form", ["m", "mat"])
@pytest.mark.parametrize("table", ["switch", "storage", "convdc"])
def test_a_table_that_is_not_modelled_is_named(form, table, caplog):
    case = random_case(0, 4)
    if form == "m":
        text = write_in("m", case).read_text()
        Path("case.m").write_text(f"{text}\nmpc.{table} = [\n 1 2 0 1;\n];\nmpc.areas = [1 1];\nmpc.empty = [];\n")
    else:
        tables = {"bus": case.bus, "gen": case.gen, "branch": case.branch, table: np.ones((1, 4)), "areas": np.ones(2)}
        savemat("case.mat", {"mpc": {"baseMVA": 100, **tables}})
    load_grid(Path(f"case.{form}"))
    assert f"is read without mpc.{table}, which" in caplog.text


def three_buses(name="'A'", codes="1,1,1", impedance="0.004,0.08,100", windings=("1,0,0", "1,0")):
    buses = [f"1,{name},220,3,1,1,1,1.02,0", "2,'B',220,1,1,1,1,1,0", "3,'C',66,1,1,1,1,1,0"]
    transformer = [f"2,3,0,'1',{codes},0,0,2,'T',1", impedance, *windings]
    sections = [buses, ["3,'1',1,1,1,45,12"], [], ["1,'1',45,0,300,-300,1.02"], ["1,2,'1',0.01,0.06,0.02"], transformer]
    lines = [line for section in [*sections, *[[]] * 12] for line in [*section, "0 / END"]]
    Path("case.raw").write_text("\n".join(["0,100,33,0,1,50", "", "", *lines, "Q", ""]))
    return load_grid(Path("case.raw"))


@pytest.mark.parametrize(
    "changes",
    [
        {"name": "'O'NEIL 220'"},
        {"name": "'L'ISLE D'OR'"},
        {"name": "'ST JAMES' 220'"},
        {"codes": "1,2,1", "impedance": "0.004,0.08"},
        {"codes": "1,2,1", "impedance": "0.004,0.08,"},
        {"windings": (",0,0", ",0")},
        {"codes": "2,1,1", "windings": (",0,0", ",0")},
    ],
)
def test_apostrophes_and_defaults_in_a_raw_file_give_the_same_grid(changes):
    plain = solved(three_buses())
    assert 0.9 < abs(plain[2]) < 1.01
    np.testing.assert_allclose(solved(three_buses(**changes)), plain, atol=1e-9)


def three_pandapower_buses():
    net = pandapower.create_empty_network()
    buses = pandapower.create_buses(net, 3, 132)
    pandapower.create_ext_grid(net, buses[0], 1.03)
    pandapower.create_line_from_parameters(net, buses[0], buses[1], 30, 0.1, 0.4, 9, 0.6)
    pandapower.create_load(net, buses[2], 35, 10)
    return net


@pytest.mark.parametrize("bypassed", ["reactor", "cable"])
def test_a_branch_that_a_closed_switch_bypasses_gives_pandapowers_voltages(bypassed):
    net = three_pandapower_buses()
    if bypassed == "reactor":
        pandapower.create_impedance(net, 1, 2, 0.002, 0.15, 100)
    else:
        pandapower.create_line_from_parameters(net, 1, 2, 10, 0.05, 0.1, 250, 0.6)
    pandapower.create_switch(net, 1, 2, "b")
    pandapower.to_json(net, "case.json")
    pandapower.runpp(net, numba=False)
    np.testing.assert_allclose(np.abs(solved(load_grid(Path("case.json")))), net.res_bus.vm_pu, atol=1e-7)


@pytest.mark.parametrize("buses", [[0, 1, 2], [1, 2]])
def test_a_bus_with_no_base_voltage_is_refused_for_that(buses):
    net = three_pandapower_buses()
    pandapower.create_line_from_parameters(net, 1, 2, 5, 0.1, 0.4, 9, 0.6)
    net.bus.loc[buses, "vn_kv"] = 0
    pandapower.to_json(net, "case.json")
    with pytest.raises(InputError, match=f"bus {', '.join(map(str, buses))} has no base voltage"):
        load_grid(Path("case.json"))
