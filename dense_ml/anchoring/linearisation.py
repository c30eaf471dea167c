"""The power flow, to first order around an operating point."""

import numpy as np

from dense_ml.anchoring.operating_point import OperatingPoint
from dense_ml.arrays import Array
from dense_ml.grid.factors import Factors
from dense_ml.grid.jacobian import power_flow_jacobian


class Linearisation:
    """J Δx = B Δu, where Δx is the change in the states and Δu the change in the power flow's terms.

    The terms are every node's reactive power, or its voltage set-point if it holds one, and then every node's active
    power, in per unit. B has the running plants make up any change in the total of the active power.
    """

    def __init__(self, point: OperatingPoint) -> None:
        grid = point.grid
        self._factors = Factors(power_flow_jacobian(grid, point.voltages, point.holds_voltage))
        self._is_alive = ~grid.is_dead
        self._has_power_equation = ~(grid.is_infeed | grid.is_dead)
        output_mw = np.maximum(point.gen_mw, 0)
        self._participation = output_mw / max(output_mw.sum(), 1e-9)

    def state_changes(self, terms: Array) -> Array:
        """Return Δx = J⁻¹ B Δu for each column Δu of `terms` (2 * nodes, any)."""
        reactive, active = np.vsplit(terms, 2)
        balanced = active - np.outer(self._participation, active.sum(axis=0))
        return self._factors.solve(np.vstack([reactive, balanced * self._has_power_equation[:, None]]))

    def sensitivities(self, by_states: Array) -> Array:
        """Return C J⁻¹ B, where the rows of C (any, 2 * nodes) are some quantities' derivatives by the states."""
        reactive, active = np.hsplit(self._factors.solve_transposed(by_states.T).T, 2)
        active *= self._has_power_equation
        return np.hstack([reactive * self._is_alive, active - (active @ self._participation)[:, None]])
