"""The power flow's equations and their Jacobian, compiled.

Every node has two unknowns, its angle and its magnitude, and two equations. A node that holds a value has that as its
equation, so the Jacobian's pattern never changes and KLU analyses it once. Each node's `side` is 0 while it holds its
voltage, and +1 or -1 while its reactive output sits on the upper or the lower limit.
"""

import math
from typing import NamedTuple

from dense_ml.arrays import Array
from dense_ml.compiling import compiled

_LARGEST_STEP_PU, _LARGEST_STEP_RAD = 0.25, 1.5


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


class State(NamedTuple):
    unknowns: Array  # each node's angle, then its magnitude
    side: Array
    voltage: Array  # complex; this and the next follow from the unknowns
    injected: Array


@compiled
def mismatch(pattern: Pattern, scenario: Scenario, state: State, residual: Array) -> float:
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
def fill_jacobian(pattern: Pattern, scenario: Scenario, state: State, values: Array) -> None:
    """Fill the Jacobian's values at this state, in the order of `powerflow.jacobian_pattern`."""
    voltage = state.voltage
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


@compiled
def norm(vector: Array) -> float:
    total = 0.0
    for value in vector:
        total += value * value
    return math.sqrt(total)


@compiled
def allowed_share(step: Array) -> float:
    """How much of a step may be taken at once."""
    share = 1.0
    for k in range(len(step)):
        share = min(share, (_LARGEST_STEP_PU if k % 2 else _LARGEST_STEP_RAD) / max(abs(step[k]), 1e-300))
    return share


@compiled
def add_to_entries(values: Array, entries: Array, parts: Array, columns: Array) -> None:
    """Add these columns of `parts` to those entries of `values`, in each scenario. `parts` may have one row for all."""
    for row in range(len(values)):
        own = parts[row % len(parts)]
        for k in range(len(entries)):
            values[row, entries[k]] += own[columns[k]]
