"""One frame's estimate as a solved case: the injections are those that its voltages give through the user's network."""

from dataclasses import replace

import numpy as np

from dense_ml.anchoring.operating_point import OperatingPoint
from dense_ml.arrays import Array
from dense_ml.cases.export.dispatch import dispatched, generators_in, reactive_range_mvar, stays_off
from dense_ml.cases.export.solution import Solution
from dense_ml.cases.export.solved_case import SolvedCase
from dense_ml.engine.answer import Answer
from dense_ml.engine.node_voltages import voltages_by_node
from dense_ml.errors import CheckError, InputError, listing
from dense_ml.estimation.estimates import STALE, UNRELIABLE
from dense_ml.grid.balancing import Leeway, balanced
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections
from dense_ml.grid.sections import origins
from dense_ml.grid.topology import Topology, apply_topology
from dense_ml.records.saved_case import SavedCase
from dense_ml.scenarios.uncertainty import has_taps
from dense_ml.settings import PowerFlowSettings, UncertaintySettings

# A save case's taps and banks may have moved since, but are this much surer than the case's.
_SAVED_LEEWAY = 0.1
_LEAST_STD = 1e-4
_UNESTIMATED_STD = 0.05  # of a node that is no bus


def solved_case(answer: Answer, stamp: str, case: Grid, settings: PowerFlowSettings) -> SolvedCase:
    """Return the user's `case` with an answer's one frame in it. `settings` are for a model that holds none."""
    estimate = answer.estimates
    topology = answer.served.topology
    if (status := estimate.status[0]) in (STALE, UNRELIABLE):
        raise CheckError(f"The estimate at {stamp} is {status}, so no case is made of it. Choose another time.")
    if answer.doubts.cut_off:
        raise CheckError(
            f"At {stamp} an event has cut off {listing(answer.doubts.cut_off)}, so no case is made. Report the "
            "switching, or choose another time."
        )
    if estimate.placement.every_bus != tuple(case.node_of) or case.particulars is None:
        raise InputError(
            "The model has other buses or branches than the config's grid. Use the case that it was trained on."
        )
    usual = Injections.of_case(case)
    if instruments := answer.served.instruments:
        settings = instruments.known.power_flow
        usual = instruments.known.usual
    anchor = followed.anchor if (followed := answer.followed[0]) else None
    grid = anchor.grid if anchor and anchor.topology == topology else apply_topology(case, topology)
    std = np.full((2, grid.node_count), _UNESTIMATED_STD)
    std[:, grid.bus_nodes] = np.fmax(estimate.of_every_bus()[1].reshape(2, -1), _LEAST_STD)
    voltages = voltages_by_node(answer, 0, grid)
    solution = solution_of(case, topology, voltages, std, usual, settings, anchor.saved if anchor else None)

    age_s = np.nan if estimate.anchor_age_s is None else estimate.anchor_age_s[0]
    source = "the PMUs alone" if np.isnan(age_s) else f"the PMUs and a snapshot {age_s:.0f} s old"
    notes = (
        f"The grid at {stamp}, as {estimate.answered_by} estimated it from {source}.",
        f"Status: {status}. Topology: {topology.description or 'as in the case file'}.",
    )
    return SolvedCase(solution, notes)


def solution_of(
    case: Grid,
    topology: Topology,
    voltages: Array,
    std: Array,
    usual: Injections,
    settings: PowerFlowSettings,
    saved: SavedCase | None = None,
) -> Solution:
    """Return the loads, units, taps and shunts that go with some voltages, which move a little to fit them.

    Args:
        voltages: By the topology's nodes. `std` (2, nodes) is that of their magnitudes and their angles.
        usual: One row, by the case's nodes. It tells load from generation where a bus has both.
        saved: The last save case, whose own equipment and injections go before the case's and the usual ones.
    """
    equipped = saved.applied_to(case) if saved else case
    grid = apply_topology(equipped, topology)
    lines = grid.branches
    grid = replace(grid, branches=replace(lines, in_service=lines.in_service & (lines.from_node != lines.to_node)))
    usual = (Injections.of_case(equipped) if saved else usual).placed_in(grid)
    point = OperatingPoint.of(grid, settings, voltages, usual)
    running = _running(grid, point.gen_mw, settings, saved)
    gen_mw = np.where(stays_off(grid, running, point.gen_mw), 0, point.gen_mw)
    generators = generators_in(grid, running, gen_mw)

    has_load = (point.usual_load != 0) | (grid.load_p_mw != 0) | (grid.load_q_mvar != 0)
    if saved:
        # Either section of a split busbar may have some of its load. It may also have some of the units of a plant,
        # which are all written on one section.
        busbars = origins(grid)
        units_on = np.bincount(busbars[generators.node], generators.on, busbars.max() + 1)
        may_be_parted = (np.bincount(busbars) > 1) & (units_on > 1)
        has_load = ((np.bincount(busbars, has_load) > 0) | may_be_parted)[busbars]
    mvar_range = reactive_range_mvar(generators, grid.node_count)
    is_unlimited = grid.is_infeed | ((mvar_range[0] < mvar_range[1]) & (not settings.reactive_limits))
    mvar_range = np.where(is_unlimited, [[-np.inf], [np.inf]], mvar_range)
    has_output = (gen_mw != 0) | grid.is_infeed
    least, most = (
        np.where([has_load | has_output, has_load], sign * np.inf, [grid.fixed_p_mw, mvar]) / grid.base_mva
        for sign, mvar in zip((-1, 1), mvar_range, strict=True)
    )
    grid, voltages = balanced(grid, voltages, least, most, _leeway(grid, std, has_load, _SAVED_LEEWAY if saved else 1))

    # S = V (Y V)*
    net = grid.base_mva * voltages * (grid.admittance @ voltages).conj() - grid.fixed_p_mw
    output_mw = np.where(has_load, gen_mw, net.real * has_output)
    generation = output_mw + 1j * np.clip(net.imag + point.usual_load.imag, *mvar_range)
    # What rounding leaves is no load.
    load = np.round(generation - net, 5) * ~grid.is_dead
    usual_mw = generators.p.fillna(0).to_numpy(copy=True)
    if saved and len(saved.unit_mw) == len(grid.units.node):
        usual_mw[: len(saved.unit_mw)] = np.where(np.isnan(saved.unit_mw), grid.units.p_mw, saved.unit_mw)
    return Solution(case, grid, voltages, load, dispatched(generators, grid, generation, voltages, usual_mw))


def _running(grid: Grid, output_mw: Array, settings: PowerFlowSettings, saved: SavedCase | None) -> Array:
    """Say of each unit whether it runs: as the save case has it, or as its plant's output calls for, or the case."""
    units = grid.units
    running = units.running(output_mw[None])[0] if settings.commitment is True else units.is_on
    running = np.where(grid.is_infeed[units.node], units.is_on, running)
    if not (saved and len(saved.unit_on) == len(units.node)):
        return running
    has_tripped = (output_mw[units.node] == 0) & (
        np.abs(saved.unit_mw) > units.idle_mw(grid.node_count)[units.node].clip(0)
    )
    return np.where(np.isnan(saved.unit_on), running, (saved.unit_on == 1) & ~has_tripped)


def _leeway(grid: Grid, std: Array, has_load: Array, share: float) -> Leeway:
    """A bank may be in or out, so it is as unsure as it is large. Beside a load, nothing could tell."""
    taps = share * UncertaintySettings().taps_pct / 100 * has_taps(grid)
    return Leeway(std[0], std[1], taps, share * np.abs(grid.shunt_pu.imag) * ~has_load * ~grid.is_dead)
