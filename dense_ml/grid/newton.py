"""Damped Newton-Raphson with PV-PQ switching, compiled, one scenario after another.

Every node has two unknowns, its angle and its magnitude, and two equations. A node that holds a value has that as its
equation, so the Jacobian's pattern never changes and KLU analyses it once. Each node's `side` is 0 while it holds its
voltage, and +1 or -1 while its reactive output sits on the upper or the lower limit.
"""

import math
from typing import NamedTuple

import numpy as np

from dense_ml.arrays import Array
from dense_ml.compiling import compiled
from dense_ml.grid import klu

TOLERANCE_PU = 1e-8
# Close enough to tell which generators must switch.
_ROUGH_TOLERANCE_PU = 1e-3
_STEPS = 30
_SHORTEST_STEP = 1 / 40
_LARGEST_STEP_PU, _LARGEST_STEP_RAD = 0.25, 1.5
# While each correction is this much smaller than the last, the Jacobian is not worth factoring again.
_QUICK_CONTRACTION = 0.15
_SWITCHING_ROUNDS = 60
# Releasing many generators at once can cycle. After this many releases they go one at a time.
_JOINT_RELEASES = 6
# Where some violations are large, the small ones may be only their echo, and wait for the next round.
_LARGE_VIOLATION_PU, _ECHO_SHARE = 1.0, 0.3
# The equations have low-voltage roots too, where no grid runs.
_LOWEST_VOLTAGE_PU = 0.5


class Pattern(NamedTuple):
    """The admittance matrix's entries in compressed columns, and what each node may do."""

    starts: Array
    rows: Array
    diagonal: Array
    is_infeed: Array
    q_min_pu: Array  # equal to q_max_pu at a node that does not regulate
    q_max_pu: Array


class Scenario(NamedTuple):
    admittance: Array  # complex, in the pattern's order
    power_pu: Array  # complex: what each node injects, apart from its regulating generators' reactive output
    set_point_pu: Array
    infeed_rad: Array


class Starts(NamedTuple):
    """Rows of each node's angle and then its magnitude."""

    own: Array  # for each scenario, or for none; NaN where one has none
    own_sides: Array
    cold: Array


class State(NamedTuple):
    unknowns: Array  # each node's angle, then its magnitude
    side: Array
    voltage: Array  # complex; this and the next follow from the unknowns
    injected: Array


@compiled
def _mismatch(pattern: Pattern, scenario: Scenario, state: State, residual: Array) -> float:
    """Fill `residual` and the state's voltages and powers. Returns the largest mismatch, or infinity for NaN."""
    unknowns, voltage, injected = state.unknowns, state.voltage, state.injected
    for node in range(len(voltage)):
        angle, magnitude = unknowns[2 * node], unknowns[2 * node + 1]
        voltage[node], injected[node] = complex(magnitude * math.cos(angle), magnitude * math.sin(angle)), 0
    for column in range(len(voltage)):
        for entry in range(pattern.starts[column], pattern.starts[column + 1]):
            injected[pattern.rows[entry]] += scenario.admittance[entry] * voltage[column]
    largest = 0.0
    for node in range(len(voltage)):
        injected[node] = voltage[node] * injected[node].conjugate()
        excess = injected[node] - scenario.power_pu[node]
        active, reactive = excess.real, unknowns[2 * node + 1] - scenario.set_point_pu[node]
        if pattern.is_infeed[node]:
            active = unknowns[2 * node] - scenario.infeed_rad[node]
        if state.side[node]:
            reactive = excess.imag - (pattern.q_max_pu[node] if state.side[node] > 0 else pattern.q_min_pu[node])
        residual[2 * node], residual[2 * node + 1] = active, reactive
        # Rounding alone leaves this much beside a branch of almost no impedance.
        own = scenario.admittance[pattern.diagonal[node]]
        size = abs(active) + abs(reactive) - 1e-14 * (abs(own.real) + abs(own.imag))
        largest = max(largest, size) if size == size else math.inf
    return largest


@compiled
def _factor_jacobian(pattern: Pattern, scenario: Scenario, state: State, jacobian: klu.Matrix) -> bool:
    values, voltage = jacobian.values, state.voltage
    for column in range(len(voltage)):
        first, count = pattern.starts[column], pattern.starts[column + 1] - pattern.starts[column]
        for entry in range(first, first + count):
            node = pattern.rows[entry]
            term = voltage[node] * (scenario.admittance[entry] * voltage[column]).conjugate()
            own = state.injected[node] if node == column else 0j
            by_angle, by_magnitude = 1j * (own - term), (own + term) / state.unknowns[2 * column + 1]
            left = 2 * (first + entry)
            right, unit = left + 2 * count, 1.0 * (node == column)
            values[left], values[right] = (unit, 0.0) if pattern.is_infeed[node] else (by_angle.real, by_magnitude.real)
            values[left + 1], values[right + 1] = (
                (by_angle.imag, by_magnitude.imag) if state.side[node] else (0.0, unit)
            )
    return klu.factor(jacobian)


@compiled
def _length(vector: Array) -> float:
    total = 0.0
    for value in vector:
        total += value * value
    return math.sqrt(total)


@compiled
def _balance(
    pattern: Pattern, scenario: Scenario, state: State, jacobian: klu.Matrix, tolerance: float, factored: bool
) -> bool:
    """Solve for the present sides. `factored` says that the Jacobian's factors are of these sides, and may serve.

    A step is taken only as far as the correction after it is the smaller, which scaling does not affect.
    """
    unknowns = state.unknowns
    step, following, start = np.empty(len(unknowns)), np.empty(len(unknowns)), np.empty(len(unknowns))
    if _mismatch(pattern, scenario, state, step) < tolerance and factored:
        return True
    if factored:
        klu.solve(jacobian, step)
    for _ in range(_STEPS):
        if not factored:
            if not _factor_jacobian(pattern, scenario, state, jacobian):
                return False
            klu.solve(jacobian, step)
        length, share = _length(step), 1.0
        for k in range(len(unknowns)):
            start[k] = unknowns[k]
            share = min(share, (_LARGEST_STEP_PU if k % 2 else _LARGEST_STEP_RAD) / max(abs(step[k]), 1e-300))
        while True:
            if share < _SHORTEST_STEP and not factored:
                return False
            for k in range(len(unknowns)):
                unknowns[k] = start[k] - share * step[k]
            if _mismatch(pattern, scenario, state, following) < tolerance:
                return True
            klu.solve(jacobian, following)
            contraction = _length(following) / length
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
            _mismatch(pattern, scenario, state, step)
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
            _mismatch(pattern, scenario, state, np.empty(len(unknowns)))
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
def solve_in_turn(
    pattern: Pattern, scenarios: Scenario, starts: Starts, jacobian_starts: Array, jacobian_rows: Array
) -> Array:
    """Complex voltages (scenarios, nodes), NaN where a flow failed.

    Each of the `scenarios`' arrays has a row for each, or one for all. A flow starts from its own start if it has
    one, then from the last solution and its limited generators, and then from each cold start, with none limited.
    """
    count, nodes = scenarios.power_pu.shape
    voltages = np.full((count, nodes), complex(math.nan, math.nan))
    unlimited = (pattern.q_min_pu == pattern.q_max_pu).astype(np.int8)
    state = State(np.empty(2 * nodes), unlimited.copy(), np.empty(nodes, np.complex128), np.empty(nodes, np.complex128))
    last, last_side, warm, factored = np.empty(2 * nodes), unlimited, False, False
    jacobian = klu.analyse(jacobian_starts, jacobian_rows)
    for row in range(count):
        scenario = Scenario(
            scenarios.admittance[row % len(scenarios.admittance)],
            scenarios.power_pu[row],
            scenarios.set_point_pu[row % len(scenarios.set_point_pu)],
            scenarios.infeed_rad[row % len(scenarios.infeed_rad)],
        )
        for start in range(-2, len(starts.cold)):
            if start == -2 and len(starts.own) and math.isfinite(starts.own[row, 0]):
                _restore(state, starts.own[row], starts.own_sides[row])
                factored = False
            elif start == -1 and warm:
                _restore(state, last, last_side)
            elif start >= 0:
                _restore(state, starts.cold[start], unlimited)
            else:
                continue
            factored = _settle(pattern, scenario, state, jacobian, factored)
            if factored:
                last, last_side, warm = state.unknowns.copy(), state.side.copy(), True
                for node in range(nodes):
                    voltages[row, node] = state.voltage[node]
                break
            klu.forget_pivots(jacobian)
    klu.release(jacobian)
    return voltages
