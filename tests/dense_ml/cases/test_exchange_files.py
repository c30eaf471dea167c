import json
import logging
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pypowsybl
import pytest
from pypowsybl import loadflow

from dense_ml import InputError
from dense_ml.cases.exchange_files import CGMES, Exchanged
from dense_ml.cases.iidm import from_iidm
from dense_ml.cases.loading import load_grid
from dense_ml.grid.powerflow import Injections, solve_power_flows
from dense_ml.grid.topology import BASE, find_branch
from dense_ml.pmu.placement import place_pmus
from dense_ml.scenarios.uncertainty import has_taps
from dense_ml.settings import PowerFlowSettings
from pipelines.common.project import Project
from tests.fixtures.grids import BUSES, as_matpower, write_raw
from tests.fixtures.physics import pypower
from tests.fixtures.support import dense


def base_flow(grid):
    return solve_power_flows(grid, Injections.of_case(grid), PowerFlowSettings(switch_shunts=False))[0, grid.bus_nodes]


def test_a_raw_line_between_two_base_voltages_keeps_its_own_charging():
    """Otherwise it has shunts that undo a ratio, and the uncertainty would vary those as charging."""
    alike, text = load_grid(write_raw()).branches, write_raw().read_text("cp1252")
    number, name, kv, *_ = BUSES[1]
    Path("case.raw").write_text(text.replace(f"{number},'{name}',{kv},", f"{number},'{name}',{kv / 3},"), "cp1252")
    apart = load_grid(Path("case.raw"))
    assert apart.base_kv[apart.node_of[number]] == pytest.approx(kv / 3)
    for part in ("impedance_pu", "from_shunt_pu", "to_shunt_pu", "ratio"):
        np.testing.assert_allclose(getattr(apart.branches, part), getattr(alike, part), atol=1e-8)
    assert np.array_equal(has_taps(apart), has_taps(load_grid(write_raw())))


def test_a_raw_unit_that_is_off_is_kept_and_changes_no_flow():
    flow, text = base_flow(load_grid(write_raw())), write_raw().read_text("cp1252")
    spare = "30,'2 ',0,0,25,-15,1.01,0,100,0,1,0,0,1,0,100,60,12\n20,'1 ',70,"
    Path("case.raw").write_text(text.replace("20,'1 ',70,", spare), "cp1252")
    grid = load_grid(Path("case.raw"))
    (off,) = np.flatnonzero(~grid.units.is_on)
    limits = [getattr(grid.units, name)[off] for name in ("p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar")]
    assert (grid.units.node[off], limits) == (grid.node_of[30], [12, 60, -15, 25])
    assert grid.units.set_point_pu[off] == pytest.approx(1.01)
    np.testing.assert_allclose(base_flow(grid), flow)


@pytest.mark.parametrize("version", [32, 33, 34, 35])
def test_raw_gives_pypowers_flow_and_keeps_numbers_names_and_circuit_ids(version, caplog):
    caplog.set_level(logging.INFO)
    grid = load_grid(write_raw(version))
    np.testing.assert_allclose(base_flow(grid), pypower(as_matpower())[0][:6], atol=1e-6)
    assert "within 0.0000 pu and 0.00° of the solution stored" in caplog.text
    assert (grid.base_mva, grid.buses.tolist(), grid.bus_names[1]) == (200, [10, 20, 30, 40, 50, 60], "SÜD")
    assert grid.branches.names[:5] == ["10-20-2", "10-20", "10-30-2", "20-30", "20-30-3"]
    assert [find_branch(grid, text) for text in ("20-10-a", "10-30", "20-60-T1")] == ["10-20-2", "10-30-2", "20-60"]
    assert place_pmus(grid, ["east"], BASE)[0].phasors == ("V_30", "I_30_10_2", "I_30_20_3", "I_30_61")
    with pytest.raises(InputError, match=r"2 buses are named 'MILL'.*40 \(115 kV\), 50"):
        place_pmus(grid, ["MILL"], BASE)


@pytest.mark.parametrize("version", [34, 35])
def test_switching_devices_and_the_parts_of_a_load_are_read(version):
    lines, volts = write_raw(version).read_text("cp1252").split("\n"), abs(pypower(as_matpower())[0][2])
    ends = [number for number, line in enumerate(lines) if line.startswith("0 /")]
    lines[ends[6] : ends[6]] = [
        f"10 60 '{c}' 0.0001 {'0 ' * 12}{on} 1 1 2 'tie, \"old\"' / note" for c, on in ("A1", "B0")
    ]
    lines[ends[1] + 2] = "30,'1 ',1,1,1,20,5,10,2,6,-3,1,1,0,4,1,1"
    Path("case.raw").write_text("\n".join(["@!IC,SBASE,REV", *lines]))
    grid = load_grid("case.raw")
    assert grid.load_p_mw[2] == pytest.approx(20 + 10 * volts + 6 * volts**2 - 4)
    assert grid.load_q_mvar[2] == pytest.approx(5 + 2 * volts + 3 * volts**2 - 1)
    assert [grid.branches.in_service[grid.branches.names.index(n)] for n in ("10-60", "10-60-2")] == [True, False]


def test_what_the_converter_would_get_wrong_in_a_raw_file():
    def grid_with(old, new):
        text = write_raw().read_text("cp1252")
        assert text.count(old) == 1
        Path("case.raw").write_text(text.replace(old, new))
        return load_grid("case.raw")

    assert grid_with("40,60,'1 '", "40,-60,'1 '").digest == grid_with("0, 200.0", "0, 200").digest
    assert grid_with("0, 200.0", "0,").base_mva == 100
    assert grid_with("'',8,1,8", "'',17,3,10").shunt_pu[5] == pytest.approx(17j / 200)
    assert grid_with("230,2,1", "230,3,1").is_infeed.tolist()[:3] == [True, True, False]
    without_star = grid_with("50,'1 ',1,1,1,0,0,2,'',1", "50,'1 ',1,1,1,0,0,2,'',0")
    assert (without_star.buses.tolist(), without_star.node_count) == ([10, 20, 30, 40, 60], 5)
    with pytest.raises(InputError, match="branch 40-99 names a bus that the case lacks"):
        grid_with("40,60,'1 '", "40,99,'1 '")


def test_rawx_with_a_switching_device():
    def table(fields, *rows):
        return {"fields": fields.split(), "data": list(rows)}

    network = {
        "caseid": {"fields": ["ic", "sbase", "rev"], "data": [0, 50.0, 35]},
        "bus": table("ibus name baskv ide nvlo", [1, "A", 110, 3, None], [2, "Süd", 110, 1, 0.9], [3, "C", 110, 1, 0]),
        "load": table("ibus loadid pl ql yq", [3, "1", 20, 4, -1]),
        "generator": table("ibus machid pg vs", [1, "1", 20, 1.02]),
        "acline": table("ibus jbus ckt rpu xpu bpu name", [1, 2, "1", 0.01, 0.1, 0.02, "AB"]),
        "sysswd": table("ibus jbus ckt stat", [2, 3, "@1", 1]),
        "swshunt": table("ibus shntid stat binit s1 n1 b1", [2, "1", 1, 7, 1, 2, 5]),
    }
    Path("case.rawx").write_text(json.dumps({"network": network}))
    grid = load_grid("case.rawx")
    assert (grid.base_mva, grid.branches.names, grid.load_q_mvar.tolist()) == (50, ["1-2", "2-3"], [0, 0, 5])
    np.testing.assert_allclose(grid.branches.impedance_pu, [0.01 + 0.1j, 0.0001j])
    assert grid.branches.labels == ("1", "@1")
    assert (grid.shunt_pu[1], grid.bus_names[1]) == (pytest.approx(7j / 50), "Süd")
    np.testing.assert_array_equal(grid.vm_limits_pu[:, 0], [np.nan, 0.9, np.nan])


def test_a_stored_solution_that_differs_is_named_with_its_cause(caplog):
    load_grid(write_raw(load_at_30=150))
    assert re.search(r"differs from the solution stored in it, most at bus .*\(-0\.0", caplog.text)
    assert "does not balance at bus 30 EAST (60.0 MVA)." in caplog.text and "reactive limits" not in caplog.text

    Path("case.raw").write_text(write_raw().read_text("cp1252").replace("80,-80", "1,-1"))
    load_grid("case.raw")
    assert "beyond their reactive limits at bus 20" in caplog.text
    grid = load_grid(write_raw(stored=np.ones(6), more_buses="70,'SPARE',115,4,1,1,1,1,0"))
    assert "stores no solution" in caplog.text and "get no estimate: 70 SPARE" in caplog.text and 70 not in grid.buses


def solved(name):
    network = getattr(pypowsybl.network, f"create_{name}")()
    choices = {"newtonRaphsonConvEpsPerEq": "1e-8", "slackBusSelectionMode": "LARGEST_GENERATOR"}
    settings = loadflow.Parameters(distributed_slack=False, read_slack_bus=False, provider_parameters=choices)
    settings.component_mode = loadflow.ComponentMode.ALL_CONNECTED
    assert loadflow.run_ac(network, settings)[0].status == loadflow.ComponentStatus.CONVERGED
    return network


@pytest.mark.parametrize("name", ["ieee300", "micro_grid_be_network", "four_substations_node_breaker_network"])
def test_every_kind_of_element_gives_open_load_flows_solution(name):
    """Between them: three windings, phase shifters, boundary lines, remote regulation, an SVC and DC links."""
    grid = from_iidm(Exchanged(CGMES, solved(name)), name, {})
    flow, stored = base_flow(grid), grid.particulars.voltages[grid.bus_nodes]
    np.testing.assert_allclose(flow / flow[0] * abs(flow[0]), stored / stored[0] * abs(stored[0]), atol=5e-4)


@pytest.mark.parametrize("name", ["ieee57", "eurostag_tutorial_example1_with_tie_lines_and_areas"])
def test_cgmes_gives_the_solution_stored_in_it(name, caplog):
    caplog.set_level(logging.INFO)
    Path("case.zip").write_bytes(solved(name).save_to_binary_buffer("CGMES").getvalue())
    load_grid("case.zip")
    assert re.search(r"within 0\.000\d pu and 0\.0\d°", caplog.text)


def test_cgmes_as_a_folder_of_zips_is_the_same_and_its_numbers_stay_when_a_bus_is_renamed(caplog):
    Path("case.zip").write_bytes(solved("ieee14").save_to_binary_buffer("CGMES").getvalue())
    Path("profiles").mkdir()
    with zipfile.ZipFile("case.zip") as whole:
        profiles = {name: whole.read(name) for name in whole.namelist()}

    def write(leave_out="", old=b"", new=b""):
        for name, content in profiles.items():
            with zipfile.ZipFile(f"profiles/{name}.zip", "w") as single:
                single.writestr(name, b"" if leave_out and leave_out in name else content.replace(old, new))

    write()
    dense("init", "mine", "--set", "grid=profiles", "--set", "pmus=[1]")
    grid, listed = Project.open("mine/config.yaml").grid, pd.read_csv("mine/buses.csv")
    assert grid.digest == load_grid("case.zip").digest and listed["bus"].tolist() == list(range(1, 15))
    branch = pd.read_csv("mine/branches.csv").iloc[3]
    assert find_branch(grid, branch["id"]) == branch["branch"]

    listed.astype({"bus": float}).to_csv("mine/buses.csv", index=False)
    write(old=b"Bus 1     HV", new=b"Zenith")
    renamed = Project.open("mine/config.yaml").grid
    assert (renamed.bus_names[0], renamed.digest) == ("Zenith", grid.digest)
    assert load_grid(Path("profiles")).bus_names[-1] == "Zenith"
    for change, message in (
        ({"leave_out": "SSH"}, "SSH profile"),
        ({"old": b"<rdf:RDF", "new": b"<!ENTITY"}, "entities"),
    ):
        write(**change)
        with pytest.raises(InputError, match=message):
            load_grid(Path("profiles"))


UCTE = """##C 2007.05.01
A ring of three, and a transformer.
##N
##ZBE
BNORTH11 NORTH        0 3 400.00 0.00000 0.00000 -300.00 0.00000 0.00000 -900.00 900.000 -900.00
BSOUTH11 SOUTH        0 2 398.00 50.0000 10.0000 -100.00 0.00000 0.00000 -900.00 900.000 -900.00
BEAST_11 EAST         0 0        200.000 60.0000 0.00000 0.00000
BEAST_21 EAST         0 0        150.000 40.0000 0.00000 0.00000
##ZNL
NWEST_11 WEST         0 0        10.0000 0.00000 0.00000 0.00000
##ZXX
XBE_NL11 BORDER       0 0        {border}.0000 0.00000 0.00000 0.00000
##L
BNORTH11 XBE_NL11 1 0 1.0000 10.000 0.000000   2000
NWEST_11 XBE_NL11 1 0 1.0000 10.000 0.000000   2000
BNORTH11 BSOUTH11 1 0 2.0000 20.000 200.0000   2000
BNORTH11 BEAST_11 1 0 3.0000 30.000 300.0000   2000
BSOUTH11 BEAST_11 2 0 2.5000 25.000 250.0000   2000
##T
BEAST_21 BEAST_11 1 0 225.0 400.0 600.0 0.1000 10.000 0.000000 0.0000   2000
"""


def test_ucte_gives_open_load_flows_solution():
    Path("case.uct").write_text(UCTE.format(border="50"))
    assert load_grid("case.uct").load_p_mw.sum() == pytest.approx(460)
    Path("case.uct").write_text(UCTE.format(border="00"))
    grid, network = load_grid("case.uct"), pypowsybl.network.load(Path("case.uct").resolve())
    loadflow.run_ac(network, loadflow.Parameters(distributed_slack=False))
    expected, flow = network.get_bus_breaker_view_buses().loc[list(grid.bus_ids)], base_flow(grid)
    np.testing.assert_allclose(np.abs(flow) * grid.base_kv[grid.bus_nodes], expected.v_mag, atol=0.01)
    np.testing.assert_allclose(np.angle(flow, deg=True), expected.v_angle, atol=0.001)
    assert (
        grid.bus_ids == ("BEAST_11", "BEAST_21", "BNORTH11", "BSOUTH11", "NWEST_11") and "1-4-2" in grid.branches.names
    )


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("old.raw", "0, 100.0 / PSS/E-30.0\n\n\n", "RAW version 30 or older.*psse2mpc"),
        ("old.RAW", "0, 100.0, 31, 0, 0, 60\n\n\n", "RAW version 31"),
        ("new.raw", "@!IC,SBASE,REV\n0, 100.0, 36, 0, 0, 60\n\n\n", "RAW version 36"),
        ("change.raw", "1, 100.0, 33, 0, 0, 60\n\n\n", "only changes"),
        ("cut.raw", "0, 100.0, 33, 0, 0, 60\n\n\n1,'A',110\n", "is cut short"),
        ("bad.raw", "0, 100.0, 33, 0, 0, 60\n\n\n1,'A',oops\nQ", "cannot be read as PSS/E"),
        ("photo.raw", "hello", "does not begin as"),
        ("case.rawx", "{}", "no PSS/E RAWX"),
        ("case.zip", "hello", "damaged or encrypted zip"),
        ("case.uct", "hello", "cannot be read as UCTE"),
        ("case.sav", "hello", "binary case of PSS/E.*RAW version 33"),
        ("case_EQ.xml", "hello", "folder or the zip"),
    ],
)
def test_what_is_not_read_is_refused_by_name_with_a_way_forward(name, text, message):
    Path(name).write_text(text)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        load_grid(name)
