from dataclasses import replace
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dense_ml import InputError
from dense_ml.cases import matpower as mp
from dense_ml.cases.assembly import assemble
from dense_ml.cases.loading import load_grid
from dense_ml.dataset.generation import draw_scenarios, generate_dataset
from dense_ml.dataset.solving import solve_scenarios
from dense_ml.dataset.warm_start import Solved, SolvedCache, solve_again
from dense_ml.grid.powerflow import Injections, solve_power_flows
from dense_ml.grid.topology import BASE, SHORT_NAME, Topology, apply_topology, single_closings, single_outages
from dense_ml.pmu.placement import place_pmus
from dense_ml.scenarios.sampling import redispatched
from dense_ml.settings import PowerFlowSettings
from pipelines.common.project import Project
from tests.fixtures.grids import as_matpower, mixed_network, write_raw
from tests.fixtures.physics import pypower
from tests.fixtures.support import case_named

UNLIMITED = PowerFlowSettings(reactive_limits=False)
BRANCHES = st.sets(st.tuples(st.integers(1, 9999), st.integers(1, 9999), st.integers(1, 3)), max_size=40)


def solved(grid, topology, settings=UNLIMITED):
    switched = apply_topology(grid, topology)
    return solve_power_flows(switched, redispatched(switched, Injections.of_case(grid)), settings)[0, grid.bus_nodes]


@given(BRANCHES, BRANCHES)
def test_any_topology_has_a_name_that_a_model_can_bear(opened, closed):
    topology = Topology.of(*(["-".join(map(str, branch)) for branch in each] for each in (opened, closed)))
    assert Topology.named(topology.spelled) == topology
    assert len(topology.name) <= (64 if closed else 253)
    assert topology.name == topology.spelled or SHORT_NAME.fullmatch(topology.name)


def test_names():
    assert Topology.of(["77-75", "26-30"], ["13-12"]).name == "open-26-30_75-77_close-12-13"
    assert Topology.of([], ["42-49-2", "1-2"]).name == "close-1-2_42-49-2"
    many = [f"{bus}-{bus + 1}" for bus in range(10, 40)]
    assert Topology.of(many).name == "open-" + "_".join(many)
    assert Topology.of(many[:20], many[20:]).name.startswith("20open_10closed_")
    assert Topology.of(many[:20], many[20:]).name != Topology.of(many[10:], many[:10]).name


def test_closing_and_opening_agree_with_pypower():
    case, other = case_named("case118"), case_named("case118")
    names = assemble(case, "case").branches.names
    case.branch[[names.index("26-30"), names.index("42-49-2")], mp.BR_STATUS] = 0
    other.branch[[names.index("75-77"), names.index("42-49-2")], mp.BR_STATUS] = 0
    grid, topology = assemble(case, "case"), Topology.of(["75-77"], ["26-30"])
    np.testing.assert_allclose(solved(grid, topology), pypower(other)[0], atol=1e-7)
    assert [each.name for each in single_closings(grid)] == ["close-26-30", "close-42-49-2"]
    assert place_pmus(grid, None, BASE)[0].opened_phasors == ("I_26_30", "I_30_26")
    assert place_pmus(grid, None, topology)[0].phasors == place_pmus(load_grid("case118"), None, BASE)[0].phasors


def test_a_line_that_is_out_or_behind_one_open_switch_closes_as_in_pandapower():
    pp.to_json(net := mixed_network(), "net.json")
    net.line["in_service"], net.switch["closed"] = True, True
    pp.runpp(net, enforce_q_lims=True, numba=False)
    grid = load_grid("net.json")
    expected = net.res_bus.loc[grid.buses]
    voltages = solved(grid, Topology.of([], ["21-40", "30-40-2"]), PowerFlowSettings())
    np.testing.assert_allclose(voltages, expected.vm_pu * np.exp(1j * np.deg2rad(expected.va_degree)), atol=1e-7)


def test_a_raw_files_open_line_closes():
    case = as_matpower()
    case.branch[:, mp.BR_STATUS] = 1
    voltages = solved(load_grid(write_raw()), Topology.of([], ["20-30"]))
    np.testing.assert_allclose(voltages, pypower(case)[0][:6], atol=1e-6)


def test_a_topologys_name_takes_the_grids_own_circuit_numbers():
    project = Project.open("ieee118", [f"grid={write_raw()}"])
    assert project.topology([], [], "open-10-30") == project.topology(["10-30"]) == Topology.of(["10-30-2"])


def test_a_branch_to_an_isolated_bus_cannot_close():
    case = case_named("case30")
    case.bus[25, mp.BUS_TYPE] = mp.ISOLATED
    grid = assemble(case, "case")
    assert single_closings(grid) == []
    with pytest.raises(InputError, match="25-26 ends at a bus that the case has isolated"):
        apply_topology(grid, Topology.of([], ["25-26"]))


def test_the_rest_makes_up_for_a_plant_that_is_cut_off():
    grid, case = load_grid("case118"), case_named("case118")
    case.bus[[8, 9], mp.BUS_TYPE], others = mp.ISOLATED, case.gen[:, mp.GEN_BUS] != 10
    case.gen[:, mp.PG] *= case.gen[:, mp.PG].sum() / case.gen[others, mp.PG].sum()
    voltages, placement = solved(grid, Topology.of(["8-9"])), place_pmus(grid, None, Topology.of(["8-9"]))[0]
    np.testing.assert_allclose(np.delete(voltages, [8, 9]), np.delete(pypower(case)[0], [8, 9]), atol=1e-7)
    assert not voltages[[8, 9]].any()
    assert (placement.dead_buses, len(placement.buses), len(placement.pmus)) == ((9, 10), 116, 9)
    assert set(placement.opened_phasors) == {"V_9", "V_10", "I_8_9", "I_9_8", "I_9_10", "I_10_9"}
    assert len(single_outages(grid, islanding=True)) == 186 - 177


def test_the_largest_plant_stands_in_for_a_slack_that_is_cut_off():
    case = case_named("case9")
    case.bus[:2, mp.BUS_TYPE] = mp.ISOLATED, mp.SLACK
    case.gen[:, mp.PG] *= case.gen[:, mp.PG].sum() / case.gen[1:, mp.PG].sum()
    np.testing.assert_allclose(solved(load_grid("case9"), Topology.of(["1-4"]))[1:], pypower(case)[0][1:], atol=1e-7)


@pytest.fixture(scope="module")
def outage():
    sizes = "{train: 700, validation: 80, test: 80, events: 300}", "{train: 200, validation: 50, test: 50, events: 200}"
    project = Project.open("ieee118-field", [f"scenarios={sizes[0]}", f"finetune={sizes[1]}"])
    return project.dataset_spec(Topology.of(["26-30"]))


def test_the_bases_scenarios_come_back_with_their_own_equipment(outage):
    base = outage.origin
    flows = solve_scenarios(base, "train", scenarios := draw_scenarios(base, "train"))
    again = solve_again(replace(outage, topology=BASE), "train", Solved.of(scenarios, flows, 200), None)[1]
    np.testing.assert_allclose(again.phasors, flows.phasors[:200], atol=1e-5)


def test_a_start_from_the_base_gives_the_solution_that_a_cold_one_gives(outage):
    exact = replace(outage, uncertainty=outage.uncertainty.model_copy(update={"enabled": False}))
    flows = solve_scenarios(exact.origin, "train", scenarios := draw_scenarios(exact.origin, "train"))
    first, again = solve_again(exact, "train", Solved.of(scenarios, flows, 200), None)
    np.testing.assert_allclose(again.voltages, solve_scenarios(exact, "train", first).voltages, atol=1e-6)
    assert np.abs(again.voltages - flows.voltages[:200]).max() > 0.05


def test_a_dataset_does_not_depend_on_what_was_cached(outage):
    cache = SolvedCache(Path("cache"), {"train": 300, "validation": 50, "test": 20, "events": 200})
    generate_dataset(outage.origin, cache=cache)
    next(Path("cache").glob("*events*")).write_text("damaged")
    assert cache.find(outage.origin, "train", 200) and not cache.find(outage.origin, "test", 50)
    cached, fresh = generate_dataset(outage, cache=cache), generate_dataset(outage)
    for name, split in fresh.splits.items():
        np.testing.assert_array_equal(cached.splits[name].states, split.states)
        np.testing.assert_array_equal(cached.splits[name].measured, split.measured)
