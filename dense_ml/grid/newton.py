"""Damped Newton-Raphson with PV-PQ switching, compiled, one scenario after another."""

import math
from typing import NamedTuple

import numpy as np

from dense_ml.arrays import Array
from dense_ml.compiling import compiled
from dense_ml.grid import klu
from dense_ml.grid.equations import Pattern, Scenario, State, allowed_share, fill_jacobian, mismatch, norm
from dense_ml.grid.smoothing import find_sides

TOLERANCE_PU = 1e-8
# Close enough to tell which generators must switch.
_ROUGH_TOLERANCE_PU = 1e-3
_KEPT_SIDES_TOLERANCE_PU = 1e-5
_STEPS = 30
_SHORTEST_STEP = 1 / 40
# While each correction is this much smaller than the last, the Jacobian is not worth factoring again.
_QUICK_CONTRACTION = 0.15
_SWITCHING_ROUNDS = 60
# Releasing many generators at once can cycle. After this many releases they go one at a time.
_JOINT_RELEASES = 6
# Where some violations are large, the small ones may be only their echo, and wait for the next round.
_LARGE_VIOLATION_PU, _ECHO_SHARE = 1.0, 0.3
# The equations have low-voltage roots too, where no grid runs.
_LOWEST_VOLTAGE_PU = 0.5
_AVERAGED = 10
_OWN, _SMOOTHED, _LAST = -3, -2, -1  # the starts before the cold ones


class Starts(NamedTuple):
    """Rows of each node's angle and then its magnitude."""

    own: Array  # for each scenario, or for none; NaN where one has none
    own_sides: Array
    cold: Array
    smoothed: bool  # whether to look for the limited generators by smoothing, before switching them in rounds
    settle_every: int  # in between, generators stay on the limits that they sat on in the last solution


@compiled
def _balance(
    pattern: Pattern, scenario: Scenario, state: State, jacobian: klu.Matrix, tolerance: float, factored: bool
) -> bool:
    """Solve for the present sides. `factored` says that the Jacobian's factors are of these sides, and may serve.

    A step is taken only as far as the correction after it is the smaller, which scaling does not affect.
    """
    unknowns = state.unknowns
    step, following, start = np.empty(len(unknowns)), np.empty(len(unknowns)), np.empty(len(unknowns))
    if mismatch(pattern, scenario, state, step) < tolerance and factored:
        return True
    if factored:
        klu.solve(jacobian, step)
    for _ in range(_STEPS):
        if not factored:
            fill_jacobian(pattern, scenario, state, jacobian.values)
            if not klu.factor(jacobian):
                return False
            klu.solve(jacobian, step)
        length, share = norm(step), allowed_share(step)
        for k in range(len(unknowns)):
            start[k] = unknowns[k]
        while True:
            if share < _SHORTEST_STEP and not factored:
                return False
            for k in range(len(unknowns)):
                unknowns[k] = start[k] - share * step[k]
            if mismatch(pattern, scenario, state, following) < tolerance:
                return True
            klu.solve(jacobian, following)
            contraction = norm(following) / length
            if contraction < 1 - share / 4:
                break
            if factored:
                # The old factors misled, so go back and make new ones.
                for k in range(len(unknowns)):
                    unknowns[k] = start[k]
                contraction = 1.0
                break
            share /= 2
        factored = contraction < _QUICK_CONTRACTION
        if factored:
            step, following = following, step
        else:
            mismatch(pattern, scenario, state, step)
    return False


@compiled
def _limit_violators(pattern: Pattern, scenario: Scenario, state: State, worst_only: bool) -> bool:
    beyond, worst = np.zeros(len(state.side)), 0.0
    for node in range(len(beyond)):
        if not state.side[node]:
            output = (state.injected[node] - scenario.power_pu[node]).imag
            beyond[node] = output - min(max(output, pattern.q_min_pu[node]), pattern.q_max_pu[node])
            worst = max(worst, abs(beyond[node]))
    least = worst if worst_only else _ECHO_SHARE * worst if worst > _LARGE_VIOLATION_PU else 0.0
    for node in range(len(beyond)):
        if abs(beyond[node]) >= max(least, TOLERANCE_PU):
            state.side[node] = 1 if beyond[node] > 0 else -1
    return worst >= TOLERANCE_PU


@compiled
def _release(pattern: Pattern, scenario: Scenario, state: State, worst_only: bool) -> bool:
    """Free the generators whose voltage is on the wrong side of its set-point for the limit that they sit on."""
    wrong, worst = np.zeros(len(state.side)), 0.0
    for node in range(len(wrong)):
        if pattern.q_min_pu[node] < pattern.q_max_pu[node]:
            wrong[node] = state.side[node] * (state.unknowns[2 * node + 1] - scenario.set_point_pu[node])
            worst = max(worst, wrong[node])
    for node in range(len(wrong)):
        if wrong[node] >= max(worst * worst_only, TOLERANCE_PU):
            state.side[node] = 0
    return worst >= TOLERANCE_PU


@compiled
def _settle(pattern: Pattern, scenario: Scenario, state: State, jacobian: klu.Matrix, factored: bool) -> bool:
    """Balance and switch until nothing switches. Limiting comes first, since switching both ways at once cycles."""
    tolerance, releases, careful = _ROUGH_TOLERANCE_PU, 0, False
    unknowns, side = state.unknowns.copy(), state.side.copy()
    for attempt in range(_SWITCHING_ROUNDS):
        if not _balance(pattern, scenario, state, jacobian, tolerance, factored):
            if careful or attempt == 0:
                return False
            # Too many switched at once. From the last balanced state, they go one at a time.
            careful = True
            _restore(state, unknowns, side)
            mismatch(pattern, scenario, state, np.empty(len(unknowns)))
        unknowns, side = state.unknowns.copy(), state.side.copy()
        factored = False
        if _limit_violators(pattern, scenario, state, careful):
            continue
        if _release(pattern, scenario, state, careful or releases >= _JOINT_RELEASES):
            releases += 1
        elif tolerance > TOLERANCE_PU:
            tolerance, factored = TOLERANCE_PU, True
        else:
            return bool(state.unknowns[1::2].min() > _LOWEST_VOLTAGE_PU)
    return False


@compiled
def _restore(state: State, unknowns: Array, side: Array) -> None:
    for k in range(len(side)):
        state.unknowns[2 * k], state.unknowns[2 * k + 1], state.side[k] = unknowns[2 * k], unknowns[2 * k + 1], side[k]


@compiled
def _recommit(pattern: Pattern, side: Array, unlimited: Array) -> bool:
    """Bring the sides of the last solution, and those of a cold start, to these limits. Says whether a unit moved."""
    moved = False
    for node in range(len(side)):
        is_fixed = pattern.q_min_pu[node] == pattern.q_max_pu[node]
        lost_its_limit = side[node] and math.isinf(pattern.q_max_pu[node] if side[node] > 0 else pattern.q_min_pu[node])
        if is_fixed != unlimited[node] or lost_its_limit:
            side[node] = unlimited[node] = is_fixed
            moved = True
    return moved


@compiled
def solve_in_turn(
    pattern: Pattern,
    scenarios: Scenario,
    q_min_pu: Array,
    q_max_pu: Array,
    starts: Starts,
    jacobian_starts: Array,
    jacobian_rows: Array,
) -> Array:
    """Complex voltages (scenarios, nodes), NaN where a flow failed.

    The limits and the `scenarios`' arrays have a row for each, or one for all. A flow starts from its own start if it
    has one, then from the last solution and its limited generators, and then from each cold start, with none limited.
    """
    count, nodes = scenarios.power_pu.shape
    voltages = np.full((count, nodes), complex(math.nan, math.nan))
    unlimited = (pattern.q_min_pu == pattern.q_max_pu).astype(np.int8)
    state = State(np.empty(2 * nodes), unlimited.copy(), np.empty(nodes, np.complex128), np.empty(nodes, np.complex128))
    last, last_side, warm, factored = np.empty(2 * nodes), unlimited.copy(), False, False
    usual, solved = np.zeros(2 * nodes), 0
    jacobian = klu.analyse(jacobian_starts, jacobian_rows)
    for row in range(count):
        scenario = Scenario(
            scenarios.admittance[row % len(scenarios.admittance)],
            scenarios.power_pu[row],
            scenarios.set_point_pu[row % len(scenarios.set_point_pu)],
            scenarios.infeed_rad[row % len(scenarios.infeed_rad)],
        )
        limits = q_min_pu[row % len(q_min_pu)], q_max_pu[row % len(q_max_pu)]
        pattern = Pattern(pattern.starts, pattern.rows, pattern.diagonal, pattern.is_infeed, limits[0], limits[1])
        if _recommit(pattern, last_side, unlimited):
            factored = False
        for start in range(_OWN, len(starts.cold)):
            if start == _OWN and len(starts.own) and math.isfinite(starts.own[row, 0]):
                _restore(state, starts.own[row], starts.own_sides[row])
                factored = False
            elif start == _SMOOTHED and warm and starts.smoothed:
                # Equipment is drawn afresh each time, so the mean of the last solutions is nearer than any one.
                _restore(state, usual, last_side)
                factored = False
                if not find_sides(pattern, scenario, state, jacobian):
                    continue
            elif start == _LAST and warm:
                _restore(state, last, last_side)
            elif start >= 0:
                _restore(state, starts.cold[start], unlimited)
            else:
                continue
            if start == _LAST and row % starts.settle_every:
                factored = _balance(pattern, scenario, state, jacobian, _KEPT_SIDES_TOLERANCE_PU, factored)
                factored &= state.unknowns[1::2].min() > _LOWEST_VOLTAGE_PU
            else:
                factored = _settle(pattern, scenario, state, jacobian, factored)
            if factored:
                last, last_side, warm = state.unknowns.copy(), state.side.copy(), True
                solved = min(solved + 1, _AVERAGED)
                for k in range(2 * nodes):
                    usual[k] += (last[k] - usual[k]) / solved
                for node in range(nodes):
                    voltages[row, node] = state.voltage[node]
                break
            klu.forget_pivots(jacobian)
            if starts.smoothed and start >= 0 and (state.side != unlimited).any():
                break  # it balanced before any switching, so another cold start would only fail in the same way
    klu.release(jacobian)
    return voltages
