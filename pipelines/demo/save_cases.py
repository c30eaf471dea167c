"""The save cases that a modelled world's state estimator would have left."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from dense_ml.arrays import Array, random_stream
from dense_ml.cases.export.dispatch import dispatched, generators_in
from dense_ml.cases.export.solution import Solution
from dense_ml.cases.export.solved_case import SolvedCase
from dense_ml.dataset.world import World
from dense_ml.grid.equipment import Equipment
from dense_ml.grid.powerflow import Injections, solve_power_flows
from dense_ml.grid.topology import Topology, apply_topology
from dense_ml.scenarios.operated import START_NS
from dense_ml.scenarios.sampling import redispatched
from dense_ml.scenarios.uncertainty import carried_over
from dense_ml.settings import EXACT

# The estimator knows the real taps, banks and set-points, and each load and output to within this share.
_INJECTION_ERROR = 0.01


def save_cases(world: World, hours: Array, topology: Topology) -> Iterator[tuple[str, SolvedCase]]:
    """Yield a name and a case for each of these hours that has a power flow. The impedances are the case's own."""
    case = world.grid
    grid = apply_topology(case, topology)
    random = random_stream(world.seed, f"save cases from {hours[0]:.6f}")
    true = world.injections(hours)
    read = Injections(*(part * random.normal(1, _INJECTION_ERROR, part.shape) for part in vars(true).values()))
    injections = redispatched(grid, read.placed_in(grid))
    real = world.equipment(case, hours, true)
    known = replace(Equipment.of_case(case), set_point_pu=real.set_point_pu, shunt_pu=real.shunt_pu, ratio=real.ratio)
    equipment = carried_over(known, grid, EXACT, random)
    every_voltage = solve_power_flows(grid, injections, world.power_flow, equipment)
    for row in np.flatnonzero(np.isfinite(every_voltage[:, 0])):
        own = equipment.of_rows(np.array([row]))
        then = replace(grid, branches=replace(grid.branches, ratio=own.ratio[0]), shunt_pu=own.shunt_pu[0])
        voltages = every_voltage[row]
        load = injections.load_p_mw[row] + 1j * injections.load_q_mvar[row]
        generation = np.round(case.base_mva * voltages * (then.admittance @ voltages).conj() + load, 4)
        is_committed = world.power_flow.commitment is True
        running = grid.units.running(injections.gen_p_mw[row : row + 1])[0] if is_committed else grid.units.is_on
        generators = generators_in(then, running, injections.gen_p_mw[row])
        generators = dispatched(generators, then, generation, voltages, generators.p.to_numpy())
        time = pd.Timestamp(START_NS + round(hours[row] * 3600) * 10**9)
        solution = Solution(case, then, voltages, load, generators)
        yield f"se_{time:%Y%m%d_%H%M}", SolvedCase(solution, (f"A modelled save case of {time:%Y-%m-%d %H:%M} UTC.",))
