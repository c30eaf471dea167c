from pathlib import Path

import numpy as np
import pandapower
import pytest
from pandapower import networks

from dense_ml.anchoring.operating_point import net_injections
from dense_ml.cases.export import Solution, SolvedCase
from dense_ml.cases.loading import load_grid
from dense_ml.cases.matpower import read_matpower
from dense_ml.grid.powerflow import Injections, reactive_limits_pu, solve_power_flows
from dense_ml.grid.topology import BASE, Topology, apply_topology
from dense_ml.settings import PowerFlowSettings
from tests.fixtures.grids import solved_by_pandapower


def three_windings_and_switches():
    net = networks.example_multivoltage()
    for table in ("xward", "impedance"):
        net[table] = net[table].iloc[:0]
    pandapower.to_json(net, "grid.json")
    return "grid.json"


@pytest.mark.parametrize(
    ("source", "topology"),
    [
        ("case118", Topology.of(["5-8", "65-68", "12-117"])),  # two transformers, and a bus cut off
        ("case14", BASE),  # no base voltages
        ("case300", BASE),  # charged transformers, ratios at the lower voltage, a series capacitor
        ("case89pegase", BASE),  # phase shifters
        (three_windings_and_switches, BASE),
    ],
)
def test_pandapower_solves_either_form_back_to_the_state_that_it_was_made_of(source, topology):
    grid, settings = apply_topology(load_grid(source() if callable(source) else source), topology), PowerFlowSettings()
    usual = Injections(grid.load_p_mw[None], grid.load_q_mvar[None], grid.gen_p_mw[None])
    voltages = np.nan_to_num(solve_power_flows(grid, usual, settings)[0]) * ~grid.is_dead
    load = grid.load_p_mw + 1j * grid.load_q_mvar
    generation = net_injections(grid, voltages) + load + 1j * grid.fixed_gen_q_mvar
    limits = grid.base_mva * np.vstack(reactive_limits_pu(grid, usual.gen_p_mw, settings))
    solved = SolvedCase.of(grid, Solution(voltages, generation, load, limits), ["A note\nmpc.baseMVA = 1;"])
    live = grid.buses[~grid.is_dead[grid.bus_nodes]]
    for path, form in (("solved.m", "matpower"), ("solved.json", "pandapower")):
        Path(path).write_text(solved.text(form))
        buses = [bus for bus in live if form == "pandapower" or bus not in solved.joined]
        found = solved_by_pandapower(path)[1]
        np.testing.assert_allclose(found[buses], voltages[[grid.node_of[bus] for bus in buses]], atol=1e-6)
        assert found[list(grid.dead_buses)].isna().all()
    assert bool(solved.joined) == callable(source) and read_matpower(Path("solved.m")).base_mva == grid.base_mva
