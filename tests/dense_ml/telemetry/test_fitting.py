"""The parts of a scan's fit by themselves: what meters would read, least squares, and what is learned of the points."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from dense_ml.cases.assembly import assemble
from dense_ml.records.telemetry import Telemetry
from dense_ml.records.telemetry_points import Points
from dense_ml.settings import TelemetrySettings
from dense_ml.telemetry.board import Board
from dense_ml.telemetry.grid_state import GridState
from dense_ml.telemetry.least_squares import Rows, fit_rows
from tests.fixtures.everyday import Truth
from tests.fixtures.telemetry import exact_points

USUAL = Truth.usual()


@pytest.fixture(scope="module")
def state():
    return GridState.exact(assemble(USUAL.case, "case118"), USUAL.solved().voltages)


def test_every_point_reads_what_pypower_has_and_keeps_its_name(state):
    points, exact = Points.of(state.grid), exact_points(USUAL)
    positions = [points.position(name) for name in exact.index]
    np.testing.assert_allclose(state.quantities[positions], exact, atol=1e-6)
    assert [points.name(position) for position in positions] == list(exact.index)
    # The far end takes what the near one sends, less the losses.
    near, far = state.quantities[[points.position("p_mw_8-30"), points.position("p_mw_30-8-1")]]
    assert 0 < near + far < 0.02 * abs(near)


def test_the_jacobian_is_that_of_finite_differences(state):
    random = np.random.default_rng(0)
    start = state.moved(random.normal(0, 0.01, state.unknown_count))
    change = random.normal(0, 1e-6, state.unknown_count)
    differences = (start.moved(change).quantities - start.moved(-change).quantities) / 2
    np.testing.assert_allclose(start.jacobian @ change, differences, atol=1e-9)


@given(st.integers(0, 1000), st.integers(0, 4))
def test_gross_errors_are_left_out_and_the_rest_is_ordinary_least_squares(seed, bad_count):
    random = np.random.default_rng(seed)
    matrix, std = random.normal(size=(80, 6)), random.uniform(0.5, 2, 80)
    values = matrix @ random.normal(size=6) + std * random.normal(size=80).clip(-3, 3)
    is_bad = random.permutation(80) < bad_count
    values += is_bad * std * random.choice([-1, 1], 80) * random.uniform(15, 100, 80)
    fit = fit_rows([Rows(sparse.csr_array(matrix), values, std, 25.0)], np.zeros(80, dtype=bool))
    np.testing.assert_array_equal(fit.is_left_out, is_bad)
    expected = np.linalg.lstsq((matrix / std[:, None])[~is_bad], (values / std)[~is_bad])[0]
    np.testing.assert_allclose(fit.change, expected, atol=1e-3)
    assert (fit.deviations[is_bad] > 10).all()


def test_two_rows_that_only_check_each_other_are_a_close_call():
    rows = Rows(sparse.csr_array(np.ones((2, 1))), np.array([0.0, 100.0]), np.ones(2), np.array([21.0, 16.0]))
    fit = fit_rows([rows], np.zeros(2, dtype=bool))
    assert fit.is_left_out.tolist() == [False, True] and fit.is_contested.all()


def test_each_points_noise_is_learned_through_steps_and_repeated_values(state):
    points, random = Points.of(state.grid), np.random.default_rng(0)
    positions = np.arange(20) + points.spans["p_mw"].start
    true_std = np.geomspace(0.4, 4, 20)
    values = 100 + true_std * random.normal(size=(600, 20)) + 40 * (np.arange(600) // 150 % 2)[:, None]
    rows = Telemetry(points, np.arange(1200) * 2 * 10**9, positions, values.repeat(2, axis=0))
    board = Board(points, TelemetrySettings())
    for row in range(len(rows)):
        board.take(rows[row : row + 1])
    # A variance over 100 changes is known within about 15 %, and a tenth of the weight is on the points' mean.
    np.testing.assert_allclose(board.scan().noise_std[positions][5:], true_std[5:], rtol=0.4)


def test_a_late_row_gives_only_what_nothing_newer_has(state):
    points = Points.of(state.grid)
    board = Board(points, TelemetrySettings())
    newer = Telemetry(points, np.array([8 * 10**9]), np.array([0, 1]), np.array([[1.01, np.nan]]))
    board.take(newer)
    board.take(replace(newer, times_ns=np.array([4 * 10**9]), values=np.array([[0.9, 0.95]])))
    assert board.scan().values[:2].tolist() == [1.01, 0.95] and board.scan().time_ns == 8 * 10**9
