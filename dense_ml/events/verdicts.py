"""What a snapshot says of the events that stand.

Whether a branch is open is judged from the snapshot alone. Its voltages imply an injection at every bus. A branch that
is taken the wrong way makes its flow seem to come from nowhere at one end, and to go nowhere at the other. So the right
way is the one in which both ends inject what they could on any day.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from dense_ml.anchoring.anchor import Anchor
from dense_ml.anchoring.operating_point import net_injections
from dense_ml.arrays import Array
from dense_ml.errors import InputError
from dense_ml.events.current_watch import FLOWING_PU, IDLE_PU
from dense_ml.events.event import CONFIRMED, PAST, WITHDRAWN, Event, topology_after
from dense_ml.events.kinds import BRANCH, CLOSING, ISLAND
from dense_ml.grid.busbars import Split
from dense_ml.grid.flows import MVAR, MW, flows_at
from dense_ml.grid.network import Grid
from dense_ml.grid.rewiring import end_nodes
from dense_ml.grid.sections import nodes_in

# In log odds. A snapshot must show this much for a branch that nobody has reported to stay switched.
_DECISIVE = 2.0
# A measured current can be a dead channel, so zero is less than proof.
_OF_AN_IDLE_CURRENT = 6.0
_OF_A_FLOWING_CURRENT = 50.0
# Injections are taken to follow Student's t with so many degrees of freedom, since loads do jump.
_DEGREES = 4
_LEAST_LOAD_SHARE = 0.1
_PLANT_SHARES = (0.8, 0.1, 0.1)


class Verdicts(NamedTuple):
    standing: tuple[Event, ...]
    ended: tuple[Event, ...]
    doubts: dict[str, tuple[float, ...]]  # the branches that it could not decide on, with their flows' variances


def judge_events(events: Sequence[Event], snapshot: Anchor, readings: Array) -> Verdicts:
    """Return what a whole snapshot makes of the standing events. Only an island or switching can outlast it.

    Args:
        snapshot: Its anchor in the reported topology, which assumes none of the events.
        readings: The raw ones of the frame that it is paired with.
    """
    standing = []
    ended: list[Event] = []
    doubts = {}
    # The likeliest go first, and each that is confirmed is assumed for the rest.
    for event in sorted(events, key=lambda each: not each.switches):
        if event.kind == ISLAND:
            standing.append(event)
        elif event.splits:
            judged = _judged_split(event, snapshot)
            (standing if judged.divides else ended).append(judged)
            snapshot = snapshot.taken_in(topology_after([judged], snapshot.topology))
        elif event.kind not in (BRANCH, CLOSING):
            ended.append(event.ended(_verdict_on_a_size(event, snapshot)))
        elif np.isnan(log_odds := _log_odds_of(event, snapshot, readings)):
            # What it has cut off is in the snapshot or is not, and either way there is no more to follow.
            ended.append(event.ended(PAST))
        elif _is_as_in(event, snapshot):
            # It has put the branch back as it was reported, so the snapshot need not be decisive.
            ended.append(event.ended(CONFIRMED if log_odds > 0 else WITHDRAWN))
        elif log_odds > (0 if event.verdict == CONFIRMED else _DECISIVE):
            standing.append(replace(event, verdict=CONFIRMED, opens=event.kind == BRANCH, closes=event.kind == CLOSING))
            snapshot = snapshot.taken_in(topology_after(standing[-1:], snapshot.topology))
        else:
            ended.append(event.withdrawn())
            if log_odds > -_DECISIVE:
                doubts[event.element] = _doubt_of(snapshot, event.element, log_odds)
    return Verdicts(tuple(sorted(standing, key=lambda each: each.time_ns)), tuple(ended), doubts)


def _judged_split(event: Event, snapshot: Anchor) -> Event:
    """Return a split with its verdict, and with the way of splitting that the snapshot shows, if it shows any."""
    bus = event.splits[0].bus
    if snapshot.topology.splits_at(bus):  # the snapshot's own topology has it
        return replace(event, divides=False, verdict=CONFIRMED)
    log_odds = [_log_odds_of_split(snapshot, split) for split in event.splits]
    best = int(np.argmax(log_odds))
    if log_odds[best] > (0 if event.verdict == CONFIRMED else _DECISIVE):
        return replace(event, splits=event.splits[best : best + 1], divides=True, verdict=CONFIRMED)
    return replace(event.withdrawn(), divides=False)


def _log_odds_of_split(snapshot: Anchor, split: Split) -> float:
    """Return the log odds that a busbar is split so. Taken the wrong way, power goes astray around it."""
    try:
        divided = snapshot.taken_in(snapshot.topology.with_busbar(split.bus, [split]))
    except InputError:
        return -np.inf
    if divided.grid.dead_buses + divided.grid.unseen_buses != snapshot.grid.dead_buses + snapshot.grid.unseen_buses:
        return -np.inf
    branches = [snapshot.grid.branches.index_of[name] for name in split.branches]
    nodes = np.unique(end_nodes(snapshot.grid)[:, branches])
    # A new section may change the numbers of the others.
    there = nodes_in(snapshot.grid, divided.grid)[nodes]
    return _log_likelihood(divided, divided.grid, there) - _log_likelihood(snapshot, snapshot.grid, nodes)


def _is_as_in(event: Event, snapshot: Anchor) -> bool:
    lines = snapshot.grid.branches
    return bool(lines.in_service[lines.index_of[event.element]] == (event.kind == CLOSING))


def _log_odds_of(event: Event, snapshot: Anchor, readings: Array) -> float:
    return log_odds_of_open(snapshot, event.element, readings) * (1 if event.kind == BRANCH else -1)


def log_odds_of_open(snapshot: Anchor, branch: str, readings: Array) -> float:
    """Return the log odds that a branch is open. They are NaN if opening it would cut a bus off.

    Args:
        snapshot: Its anchor, in a topology that may have the branch either way.
        readings: The raw ones of the frame that it is paired with.
    """
    index = snapshot.grid.branches.index_of[branch]
    try:
        grids = _open_and_closed(snapshot, branch)
    except InputError:
        return np.nan
    if grids[0].dead_nodes != grids[1].dead_nodes:
        return np.nan
    currents = np.hypot(readings[0::2], readings[1::2])[snapshot.known.channels.branches == index]
    if (currents > FLOWING_PU).any():
        return -_OF_A_FLOWING_CURRENT
    ends = end_nodes(snapshot.grid)[:, index]
    if_open, if_closed = (_log_likelihood(snapshot, grid, ends, index) for grid in grids)
    return if_open - if_closed + _OF_AN_IDLE_CURRENT * bool((currents < IDLE_PU).any())


def _doubt_of(snapshot: Anchor, branch: str, log_odds: float) -> tuple[float, ...]:
    """Return the variance of a branch's three flows, if it has these log odds of being the other way."""
    index = snapshot.grid.branches.index_of[branch]
    if_closed = flows_at(_open_and_closed(snapshot, branch)[1], snapshot.voltages[None])[0, :, index]
    return tuple((if_closed**2 * expit(log_odds)).tolist())


def _verdict_on_a_size(event: Event, snapshot: Anchor) -> str:
    """Return the verdict on an event that switches no branch. The snapshot has taken it in, whatever that is."""
    if event.injected_before is None or event.size_mw is None or event.size_mvar is None:
        return PAST
    grid = snapshot.grid
    node = grid.node_of[int(event.element)]
    kind = MW if abs(event.size_mw) >= abs(event.size_mvar) else MVAR
    size = (event.size_mw, event.size_mvar)[kind]
    if size**2 < 4 * _injection_variance(snapshot, np.array([node]))[kind, 0]:
        return PAST
    now = net_injections(grid, snapshot.voltages)[node] + 1j * grid.fixed_gen_q_mvar[node]
    return CONFIRMED if ((now.real, now.imag)[kind] - event.injected_before[kind]) / size > 0.5 else WITHDRAWN


def _open_and_closed(anchor: Anchor, branch: str) -> tuple[Grid, Grid]:
    if anchor.grid.branches.in_service[anchor.grid.branches.index_of[branch]]:
        return anchor.known.grid_in(anchor.topology.opening([branch])), anchor.grid
    return anchor.grid, anchor.known.grid_in(anchor.topology.closing([branch]))


def _log_likelihood(snapshot: Anchor, grid: Grid, nodes: Array, branch: int = -1) -> float:
    """Return that of the MW and Mvar which the snapshot's voltages imply at these nodes, in this grid."""
    known = snapshot.known
    injected = net_injections(grid, snapshot.voltages)[nodes]
    load = snapshot.point.usual_load[nodes]
    variances = known.load_spread[:, nodes] ** 2 + np.abs(_LEAST_LOAD_SHARE * load) ** 2 + 1e-6
    variances += _injection_variance(snapshot, nodes, without=branch)
    output = injected + load

    # A plant gives what it usually does at this load, or it is off, or it gives anything that it can.
    level = snapshot.point.usual_load.real.sum() / known.usual.load_p_mw.sum()
    least_mw, most_mw = known.output_range_mw[:, nodes]
    usual = _density(
        output.real - level * known.usual.gen_p_mw[0, nodes], variances[MW] + known.output_spread[nodes] ** 2
    )
    off = _density(output.real, variances[MW])
    any_output = _density(output.real - np.clip(output.real, least_mw, most_mw), variances[MW])
    any_output /= 1 + (most_mw - least_mw) * _density(0 * most_mw, variances[MW])
    of_mw = np.dot(_PLANT_SHARES, [usual, off, any_output])
    # Banks that switch make the Mvar far less telling, and a plant makes them say nothing.
    variances[MVAR] += np.abs(load) ** 2 / 4 + (grid.base_mva * np.abs(grid.shunt_pu[nodes])) ** 2
    of_mvar = _density(output.imag * ~(grid.regulating | grid.is_committed)[nodes], variances[MVAR])
    return float(np.log(of_mw * of_mvar).sum())


def _density(residuals: Array, variances: Array) -> Array:
    """Return Student's t at these residuals, but for a constant factor."""
    return (1 + residuals**2 / variances / _DEGREES) ** (-(_DEGREES + 1) / 2) / np.sqrt(variances)


def _injection_variance(snapshot: Anchor, nodes: Array, without: int = -1) -> Array:
    """Return (2, nodes): the variance of a snapshot's MW and Mvar there, from those of the branches that meet."""
    lines = snapshot.grid.branches
    meets = ((lines.from_node == nodes[:, None]) | (lines.to_node == nodes[:, None])) & lines.in_service
    return snapshot.flow_variance[[MW, MVAR]] @ (meets & (np.arange(len(lines.ratio)) != without)).T
