"""Finding which generators sit on their limits, where hundreds differ from the scenario before.

Switching them in rounds then takes dozens of factorisations. But holding a voltage within limits is one equation,
Q = clip(Q - c (V - set-point), Qmin, Qmax). With the corners of the clip rounded off, Newton's method moves all
generators at once, and each step sharpens the corners. This only gives a start; `newton` judges the solution.
"""

import math

import numpy as np

from dense_ml.arrays import Array
from dense_ml.compiling import compiled
from dense_ml.grid import klu
from dense_ml.grid.equations import Pattern, Scenario, State, allowed_share, fill_jacobian, mismatch, norm

# The c above: about the reactive power that moves a generator's voltage by one per unit.
_STIFFNESS_PU = 10.0
# The corners' radius, as a share of each generator's range: at first, at last, and after a step against before it.
_ROUND, _SHARP, _SHARPENING = 0.03, 1e-6, 0.1
_STEPS, _SHORTEST_STEP = 14, 0.05
_WIDEST_RANGE_PU = 100.0


@compiled
def _residual(pattern: Pattern, scenario: Scenario, state: State, radius: float, residual: Array, held: Array) -> float:
    """Also fills `held` with how far each node holds its voltage, from 0 to 1, and sets the sides."""
    mismatch(pattern, scenario, state, residual)
    for node in range(len(held)):
        low, high = max(pattern.q_min_pu[node], -_WIDEST_RANGE_PU), min(pattern.q_max_pu[node], _WIDEST_RANGE_PU)
        if low < high and not pattern.is_infeed[node]:
            output = (state.injected[node] - scenario.power_pu[node]).imag
            wanted = output - _STIFFNESS_PU * (state.unknowns[2 * node + 1] - scenario.set_point_pu[node])
            width = 2 * radius * min(high - low, 10.0)
            above, below = math.hypot(wanted - low, width), math.hypot(wanted - high, width)
            residual[2 * node + 1] = output - (low + high + above - below) / 2
            held[node] = max(((wanted - low) / above - (wanted - high) / below) / 2, 1e-12)
            state.side[node] = 1 if wanted > high else -1 if wanted < low else 0
    return norm(residual)


@compiled
def _factor(pattern: Pattern, scenario: Scenario, state: State, held: Array, jacobian: klu.Matrix) -> bool:
    """A generator's row is a blend of its rows when limited and when holding."""
    sides = state.side.copy()
    for node in range(len(held)):
        sides[node] |= held[node] > 0
    fill_jacobian(pattern, scenario, State(state.unknowns, sides, state.voltage, state.injected), jacobian.values)
    for column in range(len(jacobian.starts) - 1):
        for entry in range(jacobian.starts[column] + 1, jacobian.starts[column + 1], 2):
            share = held[jacobian.rows[entry] // 2]
            jacobian.values[entry] += share * (
                _STIFFNESS_PU * (jacobian.rows[entry] == column) - jacobian.values[entry]
            )
    return klu.factor(jacobian)


@compiled
def find_sides(pattern: Pattern, scenario: Scenario, state: State, jacobian: klu.Matrix) -> bool:
    """Move the state close to a solution, with its sides. False if it got nowhere."""
    unknowns, radius = state.unknowns, _ROUND
    step, scratch, held = np.empty(len(unknowns)), np.empty(len(unknowns)), np.zeros(len(state.side))
    for _ in range(_STEPS):
        before, start = _residual(pattern, scenario, state, radius, step, held), unknowns.copy()
        sides = state.side.copy()
        if not _factor(pattern, scenario, state, held, jacobian):
            klu.forget_pivots(jacobian)
            return False
        klu.solve(jacobian, step)
        share = allowed_share(step)
        while True:
            for k in range(len(unknowns)):
                unknowns[k] = start[k] - share * step[k]
            if _residual(pattern, scenario, state, radius, scratch, held) < before or not share >= _SHORTEST_STEP:
                break
            share /= 2
        if radius <= _SHARP and (share < 1 or (sides == state.side).all()):
            break
        radius = max(radius * _SHARPENING ** (share if share >= 0.5 else 0.0), _SHARP)
    return radius < _ROUND * _SHARPENING
