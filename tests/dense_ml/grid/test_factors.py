"""Solving for many right-hand sides, beside NumPy's dense solver."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from dense_ml.grid.factors import Factors


@given(st.integers(1, 30), st.integers(0, 5), st.integers(0, 1000))
def test_both_solutions_are_numpys_though_the_rows_need_pivoting(size, count, seed):
    random = np.random.default_rng(seed)
    dominant = random.normal(size=(size, size)) * (random.random((size, size)) < 0.2) + size * 4 * np.eye(size)
    matrix = random.permutation(dominant)
    sides = random.normal(size=(size, count))
    factors = Factors(sparse.csc_array(matrix))
    np.testing.assert_allclose(factors.solve(sides), np.linalg.solve(matrix, sides), atol=1e-9)
    np.testing.assert_allclose(factors.solve_transposed(sides), np.linalg.solve(matrix.T, sides), atol=1e-9)


def test_a_singular_matrix_is_refused():
    with pytest.raises(RuntimeError, match="singular"):
        Factors(sparse.csc_array(np.ones((2, 2))))


@given(st.integers(1, 30), st.integers(0, 1000))
def test_positive_definite_matrices_of_one_pattern_share_an_order_and_have_their_own_solutions(size, seed):
    random = np.random.default_rng(seed)
    is_given = random.random((size, size)) < 0.1
    sides = random.normal(size=(size, 2))
    for _ in range(2):
        root = random.normal(size=(size, size)) * is_given
        matrix = root @ root.T + np.eye(size)
        factors = Factors(sparse.csc_array(matrix), is_positive_definite=True)
        np.testing.assert_allclose(factors.solve(sides), np.linalg.solve(matrix, sides), atol=1e-9)
        np.testing.assert_allclose(factors.solve_transposed(sides), np.linalg.solve(matrix, sides), atol=1e-9)
