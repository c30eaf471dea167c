import re
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest
from scipy.io import savemat

from dense_ml.cases import matpower as mp
from dense_ml.cases.assembly import assemble
from dense_ml.cases.loading import load_grid
from dense_ml.flows.limits import Limits
from dense_ml.grid.flows import MVA, MVAR, MW, CasePhasors, flows_of
from dense_ml.grid.layout import layout
from dense_ml.grid.topology import Topology, apply_topology
from tests.fixtures.grids import mixed_network, write_raw
from tests.fixtures.physics import as_ppc, feeder_case, pypower, small_case
from tests.fixtures.support import case_named, write_case


def flows_in(grid, magnitudes, angles):
    return flows_of(grid, CasePhasors(grid).of(np.r_[magnitudes, angles][None]))[0]


@pytest.mark.parametrize(("name", "opened"), [("case118", ["26-30"]), ("case300", []), ("case1354pegase", [])])
def test_flows_from_true_states_equal_pypowers(name, opened):
    case, grid = case_named(name), load_grid(name)
    case.branch[[grid.branches.index_of[each] for each in opened], mp.BR_STATUS] = 0
    voltages, result = pypower(case)
    flows = flows_in(apply_topology(grid, Topology.of(opened)), np.abs(voltages), np.angle(voltages) + 2.5)
    at_from, at_to = (result["branch"][:, k] + 1j * result["branch"][:, k + 1] for k in (13, 15))
    first = np.where(case.branch[:, mp.F_BUS] < case.branch[:, mp.T_BUS], at_from, at_to)
    np.testing.assert_allclose(flows[MW] + 1j * flows[MVAR], first, atol=1e-6)
    np.testing.assert_allclose(flows[MVA], np.maximum(np.abs(at_from), np.abs(at_to)), atol=1e-6)


def test_a_pandapower_networks_loadings_star_point_names_and_places():
    net = mixed_network()
    net.bus.loc[30, ["name", "min_vm_pu", "max_vm_pu"]] = "Süd", 0.9, 1.1
    net.bus["geo"] = [f'{{"coordinates": [{k}, {k % 3}], "type": "Point"}}' for k in range(len(net.bus))]
    pp.to_json(net, "net.json")
    pp.runpp(net, numba=False, trafo_loading="power", tolerance_mva=1e-10)
    grid = load_grid("net.json")
    solved, index = net.res_bus.loc[grid.buses], grid.branches.index_of
    flows = flows_in(grid, solved.vm_pu, np.deg2rad(solved.va_degree))
    loading = 100 * flows[MVA] / grid.branches.rating_mva
    assert flows[MW, index["30-81"]] == pytest.approx(net.res_trafo3w.p_hv_mw[0], abs=1e-5)
    assert flows[MVAR, index["20-40"]] == pytest.approx(net.res_line.q_from_mvar[3], abs=1e-5)
    assert loading[index["10-20"]] == pytest.approx(net.res_trafo.loading_percent[0])
    assert loading[index["20-40"]] == pytest.approx(net.res_line.loading_percent[3], rel=0.04)
    assert np.isnan(loading[index["20-30"]]) and loading[index["21-40"]] == 0
    assert (grid.bus_names[3], grid.vm_limits_pu[3].tolist()) == ("Süd", [0.9, 1.1])
    points, is_own = layout(grid)
    assert is_own and points[grid.node_of[70]].tolist() == pytest.approx([1, 1 / 7])


@pytest.mark.parametrize("version", [33, 34, 35])
def test_a_raw_files_ratings_and_voltage_limits_are_read(version):
    text = re.sub("(?m)^30,'EAST.*", r"\g<0>,1.04,0.96,1.1,0.9", write_raw(version).read_text("cp1252"))
    text = text.replace(
        "0.05,0.25,0.01," + "''," * (version > 33) + "0,", "0.05,0.25,0.01," + "''," * (version > 33) + "120,"
    )
    Path("case.raw").write_text(text.replace("1.025,0,3,0,", "1.025,0,3,80,").replace("0.98,0,0,0,", "0.98,0,0,60,"))
    grid = load_grid("case.raw")
    lines, limited = grid.branches, ~np.isnan(grid.vm_limits_pu).all(axis=1)
    assert (grid.buses[limited].tolist(), grid.vm_limits_pu[limited].tolist()) == ([30], [[0.96, 1.04]])
    rated = {name: round(mva) for name, mva in zip(lines.names, lines.rating_mva, strict=True) if mva > 0}
    assert rated == {"40-60": 120, "20-60": 80, "30-61": 60}


def test_a_matpower_cases_names_and_limits():
    grid = load_grid("case118")
    assert (grid.bus_names[7], grid.vm_limits_pu[7].tolist()) == ("Olive V1", [0.94, 1.06])
    assert Limits(grid).gaps == ["The case gives no rating for any branch, so loading cannot be judged."]
    assert Limits(load_grid("case9")).gaps == []
    path, names = write_case(Path("grid.m"), case := feeder_case(3)), ("O'Hare }", "50 % <b>", "")
    path.write_text(
        path.read_text() + "% mpc.bus_name = {'no'};\nmpc.bus_name = {\n'O''Hare }'; % 'no'\n'50 % <b>';\n''\n};\n"
    )
    savemat("grid.mat", {"mpc": as_ppc(case) | {"bus_name": np.array(names, dtype=object)}})
    assert load_grid(path).bus_names == load_grid("grid.mat").bus_names == names
    assert "no voltage limit for any bus" in Limits(load_grid(path)).gaps[1]


def test_a_computed_layout_keeps_neighbours_near_and_buses_apart():
    grid = load_grid("case118")
    (points, is_own), lines = layout(grid), grid.branches
    apart = np.linalg.norm(points[:, None] - points, axis=2)
    assert not is_own and (points.min(), points.max()) == (0, 1)
    assert np.median(apart[lines.from_node, lines.to_node]) < np.median(apart) / 5
    assert np.median(np.sort(apart)[:, 1]) > 0.015
    two = assemble(small_case([(0, 0), (5, 1)], [(1, 0, 1, -9, 9)], [(1, 2, 0.01, 0.1, 0)]), "two")
    assert np.ptp(layout(two)[0][:, 0]) == 1
