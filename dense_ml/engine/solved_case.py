"""One frame's estimate as a solved case: the injections are those that its voltages give through the case's network."""

import numpy as np

from dense_ml.anchoring.anchor import as_voltages
from dense_ml.anchoring.operating_point import OperatingPoint, net_injections
from dense_ml.cases.export import Solution, SolvedCase
from dense_ml.engine.answer import Answer
from dense_ml.errors import CheckError, InputError, listing
from dense_ml.estimation.estimates import STALE, UNRELIABLE
from dense_ml.grid.flows import from_buses_to_nodes
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections, reactive_limits_pu
from dense_ml.grid.topology import apply_topology
from dense_ml.settings import PowerFlowSettings


def solved_case(answer: Answer, stamp: str, case: Grid, settings: PowerFlowSettings) -> SolvedCase:
    """Return the case of an answer's one frame. `case` and `settings` stand in for those that an older model lacks."""
    estimate = answer.estimates
    topology = answer.served.topology
    if (status := estimate.status[0]) in (STALE, UNRELIABLE):
        raise CheckError(f"The estimate at {stamp} is {status}, so no case is made of it. Choose another time.")
    if answer.doubts.cut_off:
        raise CheckError(
            f"At {stamp} an event has cut off {listing(answer.doubts.cut_off)}, so no case is made. Report the "
            "switching, or choose another time."
        )
    usual = Injections(case.load_p_mw[None], case.load_q_mvar[None], case.gen_p_mw[None])
    if instruments := answer.served.instruments:
        case = instruments.known.case
        settings = instruments.known.power_flow
        usual = instruments.known.usual
    if estimate.placement.every_bus != tuple(case.node_of):
        raise InputError("The model has other buses than the config's grid. Use the case that it was trained on.")

    grid = apply_topology(case, topology)
    at_buses = as_voltages(estimate.of_every_bus()[0][0].astype(float))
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
