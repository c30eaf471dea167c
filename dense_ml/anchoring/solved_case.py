"""One frame's estimate as a solved case: the injections are those that its voltages give through the case's network."""

import numpy as np

from dense_ml.anchoring.anchor import Setting, as_voltages
from dense_ml.anchoring.operating_point import OperatingPoint, net_injections
from dense_ml.cases.export import Solution, SolvedCase
from dense_ml.errors import CheckError, InputError
from dense_ml.estimation.estimates import STALE, UNRELIABLE, Estimates
from dense_ml.estimation.estimator import Estimator
from dense_ml.grid.flows import from_buses_to_nodes
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections, reactive_limits_pu
from dense_ml.grid.topology import Topology, apply_topology
from dense_ml.settings import PowerFlowSettings


def solved_case(
    estimate: Estimates, stamp: str, logged: Topology, model: Estimator, case: Grid, settings: PowerFlowSettings
) -> SolvedCase:
    """`case` and `settings` stand in for those of a model that holds none."""
    status, followed = estimate.status[0], None if estimate.followed is None else estimate.followed[0]
    if status in (STALE, UNRELIABLE):
        raise CheckError(f"The estimate at {stamp} is {status}, so no case is made of it. Choose another time.")
    usual = Injections(case.load_p_mw[None], case.load_q_mvar[None], case.gen_p_mw[None])
    if ensemble := model.ensemble:
        case, settings, usual = ensemble.grid, ensemble.simulation.power_flow, Setting(ensemble).usual
    if estimate.placement.every_bus != tuple(case.node_of):
        raise InputError("The model has other buses than the config's grid. Use the case that it was trained on.")
    topology = followed.topology if followed else logged
    grid, at_buses = apply_topology(case, topology), as_voltages(estimate.of_every_bus()[0][0].astype(float))
    voltages = from_buses_to_nodes(grid) @ at_buses[~grid.is_dead[grid.bus_nodes]]
    injections = OperatingPoint.of(grid, settings, voltages, usual).injections
    load = injections.load_p_mw[0] + 1j * injections.load_q_mvar[0]
    generation = net_injections(grid, voltages) + load + 1j * grid.fixed_gen_q_mvar
    limits = grid.base_mva * np.vstack(reactive_limits_pu(grid, injections.gen_p_mw, settings)) + grid.fixed_gen_q_mvar
    age_s = np.nan if estimate.anchor_age_s is None else estimate.anchor_age_s[0]
    source = "the PMUs alone" if np.isnan(age_s) else f"the PMUs and a snapshot {age_s:.0f} s old"
    notes = [
        f"The grid at {stamp}, as {estimate.answered_by} estimated it from {source}.",
        f"Status: {status}. Topology: {topology.description or 'as in the case file'}.",
    ]
    return SolvedCase.of(grid, Solution(voltages, generation, load - grid.fixed_p_mw, limits), notes)
