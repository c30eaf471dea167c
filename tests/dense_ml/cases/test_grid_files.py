import json
import logging
import sys
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest
from pandapower import control, networks
from scipy.io import savemat

from dense_ml import InputError
from dense_ml.cases.loading import load_grid
from dense_ml.grid.powerflow import Injections, solve_power_flows
from dense_ml.grid.topology import BASE, Topology, apply_topology, find_branch, single_outages
from dense_ml.pmu.placement import place_pmus
from dense_ml.settings import PowerFlowSettings
from tests.fixtures.grids import mixed_network
from tests.fixtures.support import case_named, write_case


def test_the_default_placement_is_the_papers():
    placement, _ = place_pmus(load_grid("case118"), None, BASE)
    assert placement.pmus == (8, 9, 10, 26, 30, 38, 63, 64, 65, 68, 81)
    assert len(placement.phasors) == 41


def test_bus_numbers_with_gaps_are_kept():
    assert load_grid("case300").buses[-1] == 9533


def test_a_second_circuit_has_its_own_name_and_channel():
    grid = load_grid("case118")
    assert {"I_42_49", "I_42_49_2"} <= set(place_pmus(grid, [42], BASE)[0].phasors)
    placement, _ = place_pmus(grid, [42], Topology.of(["49-42-2"]))
    assert (placement.topology, placement.opened_phasors) == ("open-42-49-2", ("I_42_49_2",))


def test_m_and_mat_give_the_same_grid(tmp_path):
    case = case_named("case30")
    savemat("case.mat", {"mpc": {"baseMVA": case.base_mva, "bus": case.bus, "gen": case.gen, "branch": case.branch}})
    assert (
        load_grid("case.mat").digest
        == load_grid(write_case(tmp_path / "c.m", case)).digest
        == load_grid("case30").digest
    )


def test_matlab_syntax_that_people_use(tmp_path):
    path = write_case(tmp_path / "c.m", case_named("case9"))
    text = path.read_text().replace("\t", ", ").replace("0.0576,", "0.0576, ... so far\n")
    text = text.replace("mpc.gen = [", "%{\nmpc.gen = [1];\n%}\nmpc.gen = [ % the end is ];\n").replace(
        ";\n3.0", "; 3.0"
    )
    path.write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert load_grid(path).digest == load_grid("case9").digest


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.0576", "0.05x76", r"line 21: '0.05x76' in mpc.branch is not a number"),
        ("\t0.092\t", "\t", r"line 22: this row of mpc.branch has 10 values"),
        ("];\nmpc.gen", "\nmpc.gen", r"line 4: mpc.bus never ends"),
        ("mpc.gen", "mpc.generators", r"mpc.gen is missing"),
        (
            "mpc.branch = [",
            "mpc.bus(:, 3) = mpc.bus(:, 3) .* rand(9, 1);\nmpc.branch = [",
            r"line 20: MATLAB code sets mpc.bus",
        ),
        ("mpc.branch = [\n1.0\t4.0", "mpc.branch = [\n1.0\t44.0", r"row 1 of the branch table .* names a bus"),
        ("mpc.bus = [\n1.0\t3.0", "mpc.bus = [\n1.0\t2.0", r"needs one slack bus"),
        ("mpc.bus = [", "mpc.dcline = [4 9 1 10 10];\nmpc.bus = [", r"mpc.dcline has 5 columns"),
        ("mpc.bus = [", "mpc.dcline = [4 99 1 10 10 0 0];\nmpc.bus = [", r"row 1 of the dcline table .* names a bus"),
    ],
)
def test_a_broken_case_names_the_place(tmp_path, old, new, message):
    path = write_case(tmp_path / "c.m", case_named("case9"))
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"c.m.*{message}"):
        load_grid(path)


@pytest.mark.parametrize(
    "code",
    [
        "mpc = scale_load(1.1, mpc);",
        "for k = 1:9, mpc.bus(k, 3) = 0; end",
        "for k = 1:2\nend",
        "if true mpc.baseMVA = 50; end",
        "x = 1, mpc.gen(2, 2) = x(1);",
        "mpc.('bus') = 3;",
        "mpc(1).bus(5, 3) = 0;",
        "[mpc, ok] = runpf(mpc);",
        "eval('mpc.baseMVA = 1');",
        "x = evalc('mpc.baseMVA = 1');",
        "s = '%'; mpc.bus(5, :) = [];",
        "winter_loads",
        "load other.mat",
        "clear mpc",
        "return\nmpc.dcline = [4 9 1 10 10 0 0];",
    ],
)
def test_code_that_could_change_a_case_is_refused(tmp_path, code):
    path = write_case(tmp_path / "c.m", case_named("case9"))
    path.write_text(f"{path.read_text()}{code}\n")
    with pytest.raises(InputError, match=r"c.m, line 31: .*runs no code.*savecase"):
        load_grid(path)


def test_code_that_cannot_change_a_case_is_passed_over(tmp_path):
    path = write_case(tmp_path / "c.m", case_named("case9"))
    names = "mpc.bus_name = {'a % b'; 'it''s ]'; \"for\"};"
    path.write_text(f"{path.read_text()}{names}\nkv = mpc.bus(1, BASE_KV) * 1e3;\nmpc.gencost(:, 5) = kv';\nend\n")
    assert load_grid(path).digest == load_grid("case9").digest


def test_a_pandapower_network_solves_as_in_pandapower():
    net = mixed_network()
    pp.to_json(net, "net.json")
    pp.runpp(net, enforce_q_lims=True, numba=False)
    grid = load_grid("net.json")
    voltages = solve_power_flows(grid, Injections.of_case(grid), PowerFlowSettings())[0]
    assert grid.buses.tolist() == [10, 20, 21, 30, 40, 50, 60, 70]
    expected = net.res_bus.loc[grid.buses]
    assert net.res_gen.q_mvar[0] == pytest.approx(5)
    np.testing.assert_allclose(
        voltages[grid.bus_nodes], expected.vm_pu * np.exp(1j * np.deg2rad(expected.va_degree)), atol=2e-5
    )

    placement, measure = place_pmus(grid, [10, 21, 40], BASE)
    phasors = dict(zip(placement.phasors, measure @ voltages, strict=True))
    flows = {
        "I_10_20": net.res_trafo.loc[0, ["p_hv_mw", "q_hv_mvar"]],
        "I_21_30_2": net.res_line.loc[1, ["p_from_mw", "q_from_mvar"]],
        "I_40_30": net.res_line.loc[2, ["p_to_mw", "q_to_mvar"]],
    }
    for name, (p, q) in flows.items():
        assert phasors[f"V_{name.split('_')[1]}"] * phasors[name].conj() * 50 == pytest.approx(p + 1j * q, abs=0.01)
    assert not {"I_40_21", "I_40_30_2"} & set(phasors)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["case9", "case118", "case89pegase", "create_cigre_network_hv"])
def test_pandapowers_own_networks_solve_as_in_pandapower(name):
    net = getattr(networks, name)()
    pp.to_json(net, "net.json")
    pp.runpp(net, numba=False)
    grid = load_grid("net.json")
    voltages = solve_power_flows(grid, Injections.of_case(grid), PowerFlowSettings(reactive_limits=False))[0]
    np.testing.assert_allclose(voltages, net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree)), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("add", "named"),
    [
        (lambda net: pp.create_svc(net, 30, 1, -10, 1.0, 140), "svc 0"),
        (lambda net: pp.set_user_pf_options(net, distributed_slack=True), "option distributed_slack=True"),
        (lambda net: pp.set_user_pf_options(net, tdpf=True), "option tdpf=True"),
        (lambda net: pp.create_load(net, 30, 1, const_z_p_percent=40), "voltage-dependent load 4"),
        (lambda net: pp.create_load(net, pp.create_bus(net, 20), 1), "load 4 has no path"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(add, named):
    net = mixed_network()
    add(net)
    pp.to_json(net, "net.json")
    with pytest.raises(InputError, match=named):
        load_grid("net.json")


def warm_lines(net):
    net.line["temperature_degree_celsius"], net.line["alpha"] = 80.0, 0.004
    pp.set_user_pf_options(net, consider_line_temperature=True)


def infeed_of_its_own_island(net):
    source, far = pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, source, va_degree=150)
    pp.create_line(net, source, far, 3, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, far, 2, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "add",
    [
        lambda net: pp.create_ext_grid(net, 30, vm_pu=1.01, va_degree=9),
        infeed_of_its_own_island,
        # Its set-point is out of reach from the start, since pandapower never releases a limit that it has hit.
        lambda net: pp.create_dcline(net, 20, 70, 5, 1, 0.1, 0.9, 1.0, min_q_from_mvar=-2, max_q_from_mvar=2),
        lambda net: pp.create_xward(net, 30, 2, 1, 1, 0.5, 1, 40, 1.02),
        lambda net: pp.create_sgen(net, 60, 2, 9, max_q_mvar=1, min_q_mvar=-1),
        lambda net: pp.create_switch(
            net, 40, pp.create_transformer(net, 40, 70, "25 MVA 110/20 kV"), "t", closed=False
        ),
        lambda net: pp.create_line(net, 30, 80, 50, "149-AL1/24-ST1A 110.0"),
        warm_lines,
        lambda net: pp.set_user_pf_options(net, trafo_model="pi", trafo3w_losses="lv", init="results"),
        lambda net: pp.set_user_pf_options(net, enforce_q_lims=False),
        lambda net: pp.set_user_pf_options(net, neglect_open_switch_branches=True),
        lambda net: control.DiscreteTapControl(net, 0, 0.99, 1.01, in_service=False),
    ],
)
def test_what_real_networks_hold_solves_as_in_pandapower(add):
    net = mixed_network()
    add(net)
    pp.to_json(net, "net.json")
    pp.runpp(net, numba=False, init="dc", enforce_q_lims=net.user_pf_options.get("enforce_q_lims", True))
    grid = load_grid("net.json")
    voltages = solve_power_flows(grid, Injections.of_case(grid), PowerFlowSettings())[0][grid.bus_nodes]
    expected = net.res_bus.loc[grid.buses]
    np.testing.assert_allclose(voltages, expected.vm_pu * np.exp(1j * np.deg2rad(expected.va_degree)), atol=1e-7)
    assert grid.load_q_mvar[grid.node_of[60]] == pytest.approx(3.6)
    # The star point's current, and none into an xward's own source.
    assert sum("30_8" in name for name in place_pmus(grid, [30], BASE)[0].phasors) == 1


def test_switches_say_what_is_open_and_nothing_is_called_isolated(caplog):
    pp.to_json(mixed_network(), "net.json")
    with caplog.at_level(logging.INFO, "dense_ml"):
        grid = load_grid("net.json")
    assert not caplog.text
    assert Topology.of(["30-40-2"]) not in single_outages(grid)
    with pytest.raises(InputError, match="out of service in the case file already"):
        apply_topology(grid, Topology.of(["30-40-2"]))


STRANGER = {"_module": "stranger", "_class": "Thing", "_object": "{}"}


def in_a_cell(document, value):
    table = json.loads(document["_object"]["bus"]["_object"])
    table["data"][0][0] = value
    document["_object"]["bus"]["_object"] = json.dumps(table).replace("_module", "\\u005fmodule")


@pytest.mark.parametrize(
    "plant",
    [
        lambda document: document["_object"].update(name=STRANGER),
        lambda document: document["_object"].update(name=[{"deep": STRANGER | {"_class": "function"}}]),
        lambda document: in_a_cell(document, STRANGER),
        lambda document: in_a_cell(document, document | {"_object": json.dumps({"name": STRANGER})}),
        lambda document: document["_object"]["bus"].update(dtype=STRANGER),
        lambda document: document["_object"]["bus"].update(engine="pyarrow"),
        lambda document: document["_object"]["bus"].update(_object=str(Path("other.json").resolve())),
    ],
)
def test_a_pandapower_file_cannot_have_a_module_imported_or_another_file_read(plant, tmp_path, monkeypatch):
    Path("stranger.py").write_text("class Thing: ...")
    monkeypatch.syspath_prepend(tmp_path)
    document = json.loads(pp.to_json(mixed_network()))
    Path("other.json").write_text(document["_object"]["bus"]["_object"])
    plant(document)
    Path("net.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=r"net\.json.*to_json"):
        load_grid("net.json")
    assert "stranger" not in sys.modules


def test_the_118_bus_grid_has_the_papers_177_outages():
    assert len(single_outages(load_grid("case118"))) == 177


def test_outages_that_cannot_be_are_explained(caplog):
    grid = load_grid("case118")
    assert len(apply_topology(grid, Topology.of(["8-30", "12-16", "13-15", "14-15"])).unseen_buses) == 15
    with pytest.raises(InputError, match=r"1-4, 2-8, 3-6 open. That cuts off 3 of 9 .* the rest has no source"):
        apply_topology(load_grid("case9"), Topology.of(["1-4", "2-8", "3-6"]))
    with pytest.raises(InputError, match="in service in the case file already"):
        apply_topology(grid, Topology.of([], ["8-9"]))
    with pytest.raises(InputError, match=r"no branch 26-31.*25-26, 26-30|no branch 26-31.*25-26"):
        find_branch(grid, "26-31")
    with pytest.raises(InputError, match="42-49, 42-49-2"):
        find_branch(grid, "42-49-3")
    assert find_branch(grid, "49-42-1") == "42-49"
    assert not caplog.text
    assert find_branch(grid, "49-42") == "42-49"
    assert "ambiguous" in caplog.text
