"""The operating point that a snapshot implies, against the power flow that made it."""

from dataclasses import replace

import numpy as np

from dense_ml.anchoring.operating_point import OperatingPoint
from dense_ml.cases.loading import load_grid
from dense_ml.grid.powerflow import Injections, solve_power_flows
from dense_ml.settings import PowerFlowSettings

SETTINGS = PowerFlowSettings(commitment=False, switch_shunts=False)


def test_a_plant_on_its_limit_is_known_by_its_voltage_and_recovers_when_its_load_falls():
    grid = load_grid("case118")
    node = grid.node_of[76]
    is_there = np.arange(grid.node_count) == node
    usual = Injections.of_case(grid)
    # The load there is so heavy that its condenser cannot hold the voltage.
    heavy = replace(usual, load_q_mvar=usual.load_q_mvar + 60 * is_there)
    sagging, recovered = (solve_power_flows(grid, each, SETTINGS)[0] for each in (heavy, usual))
    # The guess at that load is 8 Mvar short, so the condenser seems to have some in reserve.
    guess = replace(heavy, load_q_mvar=heavy.load_q_mvar - 8 * is_there)
    point = OperatingPoint.of(grid, SETTINGS, sagging, guess)
    saturated = point.with_saturated_plants()
    assert point.holds_voltage[node] and not saturated.holds_voltage[node]
    np.testing.assert_allclose(saturated.solved_in(grid), sagging, atol=1e-6)

    def error_once_the_load_falls(start):
        lighter = replace(start.injections, load_q_mvar=start.injections.load_q_mvar - 60 * is_there)
        return abs(abs(replace(start, injections=lighter).solved_in(grid)[node]) - abs(recovered[node]))

    assert error_once_the_load_falls(saturated) < error_once_the_load_falls(point) / 10
