"""Checking an imported case against the solution stored in it, since converters go wrong and files go stale."""

import logging
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.sparse.linalg import splu

from dense_ml.arrays import Array, wrap
from dense_ml.errors import InputError, listing
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections, solve_power_flows
from dense_ml.settings import PowerFlowSettings

log = logging.getLogger(__name__)

AGREEING_PU, AGREEING_DEGREES = 0.003, 0.5

_NAMED, _ROUNDS = 4, 8
_NOTICED_MVA = 1.0
# Files round their voltages, and across a short line that alone is a large flow.
_ROUNDING_PU = 1e-5
# A solved case balances exactly. These leave room for rough angles, and for devices that are not read.
_ROUGH_ANGLE_RAD = 1e-3
_MOST_UNBALANCED = 0.1


def check_against_stored(grid: Grid, source: str, unconverted: Mapping[str, Sequence[int]]) -> None:
    """It warns, and never refuses."""
    assert grid.particulars
    stored = grid.particulars.voltages
    if unconverted:
        kinds = (f"{kind} at bus {listing(buses, _NAMED)}" if buses else kind for kind, buses in unconverted.items())
        log.warning("%s: left out, since they cannot be converted: %s.", source, "; ".join(kinds))
    solved = _solved(grid, reactive_limits=True)
    given = np.isin(np.arange(grid.node_count), grid.bus_nodes) & (np.abs(stored) > 0)
    if not given.any() or np.ptp(np.angle(stored[given])) == 0:
        outcome = "Its power flow solves" if np.isfinite(solved[0]) else "Its power flow has no solution"
        log.warning("%s stores no solution, so its conversion cannot be checked. %s.", source, outcome)
        return
    magnitudes, degrees, distance = _apart(solved, stored, given)
    if distance.max() <= 1:
        worst = np.abs(magnitudes).max(), np.abs(degrees).max()
        log.info("%s: its power flow is within %.4f pu and %.2f° of the solution stored in it.", source, *worst)
        return
    finding = "its power flow has no solution, though one is stored in it"
    if np.isfinite(solved[0]):
        where = _worst(grid, distance, lambda node: f"{magnitudes[node]:+.4f} pu, {degrees[node]:+.2f}°")
        finding = f"its power flow differs from the solution stored in it, most at {where}"
    is_limits = _apart(_solved(grid, reactive_limits=False), stored, given)[2].max().item() <= 1
    findings = _findings(grid, _completed(grid, stored, given), unconverted, is_limits)
    log.warning("%s: %s. %s This is said once.", source, finding, " ".join(findings) or "The cause is not known.")


def stored_voltages(grid: Grid, source: str) -> Array:
    """Return the solution that a case stores, by node. Raises InputError unless it has one that balances."""
    assert grid.particulars
    stored = grid.particulars.voltages
    is_named = np.isin(np.arange(grid.node_count), grid.bus_nodes)
    if np.isnan(stored[is_named]).any() or np.ptp(np.angle(stored[is_named])) == 0:
        raise InputError(f"{source} is not solved: it has no voltages, or only a flat start.")
    voltages = _completed(grid, stored, is_named)
    scheduled_mw = _scheduled_mva(grid).real
    # ΔP = Re{V (Y V)*} − P_scheduled
    missed_mw = np.abs((voltages * (grid.admittance @ voltages).conj()).real * grid.base_mva - scheduled_mw)
    allowed_mw = _NOTICED_MVA + _ROUGH_ANGLE_RAD * grid.base_mva * np.abs(grid.admittance.diagonal())
    share = np.maximum(missed_mw - allowed_mw, 0)[~grid.is_infeed].sum() / np.abs(scheduled_mw).sum()
    if not share < _MOST_UNBALANCED:
        raise InputError(f"{source} is not solved: its voltages miss its loads and outputs by {share:.0%}.")
    return voltages


def _solved(grid: Grid, *, reactive_limits: bool) -> Array:
    settings = PowerFlowSettings(switch_shunts=False, reactive_limits=reactive_limits)
    return solve_power_flows(grid, Injections.of_case(grid), settings)[0]


def _apart(solved: Array, stored: Array, given: Array) -> tuple[Array, Array, Array]:
    """In per unit, in degrees, and in multiples of what counts as agreeing."""
    turn = np.angle(np.sum((stored * solved.conj())[given]))
    magnitudes = np.where(given, np.abs(solved) - np.abs(stored), 0)
    degrees = np.where(given, np.rad2deg(wrap(np.angle(solved) + turn - np.angle(stored))), 0)
    return magnitudes, degrees, np.maximum(np.abs(magnitudes) / AGREEING_PU, np.abs(degrees) / AGREEING_DEGREES)


def _scheduled_mva(grid: Grid) -> Array:
    return grid.gen_p_mw + grid.fixed_p_mw - grid.load_p_mw + 1j * (grid.fixed_gen_q_mvar - grid.load_q_mvar)


def _completed(grid: Grid, stored: Array, given: Array) -> Array:
    """With the voltages that the stored ones imply where there is none, as at star points."""
    voltages, lacking = np.where(given, stored, 0), np.flatnonzero(~given)
    if len(lacking):
        rows, power = grid.admittance[lacking], _scheduled_mva(grid)[lacking] / grid.base_mva
        solve, outside, currents = splu(rows[:, lacking].tocsc()).solve, rows @ voltages, 0 * power
        for _ in range(_ROUNDS):
            voltages[lacking] = solve(currents - outside)
            currents = (power / voltages[lacking]).conj()
    return voltages


def _findings(grid: Grid, stored: Array, unconverted: Mapping[str, Sequence[int]], is_limits: bool) -> list[str]:
    """What in the stored state breaks the rules of the grid as it was read."""
    extra = stored * (grid.admittance @ stored).conj() * grid.base_mva - _scheduled_mva(grid)
    noticed = _NOTICED_MVA + _ROUNDING_PU * grid.base_mva * np.abs(grid.admittance.diagonal())
    unbalanced = np.abs(np.where(grid.regulating, extra.real, extra)) * ~grid.is_infeed
    plants, off_set_point = grid.regulating & ~grid.is_infeed, np.abs(stored) - np.abs(grid.voltage_pu)
    beyond = (extra.imag - np.clip(extra.imag, grid.q_min_mvar, grid.q_max_mvar)) * plants
    has_room = np.where(off_set_point < 0, grid.q_max_mvar - extra.imag, extra.imag - grid.q_min_mvar) > noticed
    astray = off_set_point * (grid.regulating & (has_room | grid.is_infeed))
    there = [
        kind
        for kind, buses in unconverted.items()
        if any((unbalanced > noticed)[grid.node_of[bus]] for bus in buses if bus in grid.node_of)
    ]
    findings = (
        (
            _worst(grid, unbalanced / noticed, lambda node: f"{unbalanced[node]:,.1f} MVA"),
            "The stored state does not balance at {}"
            + (f", where {listing(there)} are left out. Replace them." if there else ". Check the records there."),
        ),
        (
            _worst(grid, np.abs(beyond) / noticed, lambda node: f"{beyond[node]:+,.1f} Mvar"),
            "It has generators beyond their reactive limits at {}."
            + " Without limits the two agree, so correct those, or set power_flow.reactive_limits: false." * is_limits,
        ),
        (
            _worst(grid, np.abs(astray) / (AGREEING_PU / 3), lambda node: f"{astray[node]:+.4f} pu"),
            "It has generators off their set-points, though not at a limit, at {}. The set-points are used.",
        ),
    )
    return [text.format(where) for where, text in findings if where]


def _worst(grid: Grid, sizes: Array, figure: Callable[[int], str]) -> str:
    """The buses whose size is over 1."""
    names = {
        node: f"{bus} {name}".strip()
        for node, bus, name in zip(grid.bus_nodes[::-1], grid.buses[::-1], grid.bus_names[::-1], strict=True)
    }
    nodes = [node for node in np.argsort(-np.nan_to_num(sizes)).tolist() if sizes[node] > 1 and node in names]
    return listing((f"bus {names[node]} ({figure(node)})" for node in nodes), _NAMED)
