"""The small sums that compiled loops share."""

import math

import numpy as np

from dense_ml.arrays import Array
from dense_ml.compiling import compiled


@compiled
def wrapped(angle_rad: float) -> float:
    """Return the same angle in [-pi, pi)."""
    return float(angle_rad - math.tau * np.floor((angle_rad + math.pi) * (1 / math.tau)))


@compiled
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for k in range(len(left)):
        total += left[k] * right[k]
    return total


@compiled
def add_rows(total: Array, matrix: Array, rows: Array, weights: Array) -> None:
    """Add these rows of the matrix to `total`, each times its weight. Four at a time, `total` is read less often."""
    whole = len(rows) - len(rows) % 4
    for at in range(0, whole, 4):
        first, second, third, fourth = (
            matrix[rows[at]],
            matrix[rows[at + 1]],
            matrix[rows[at + 2]],
            matrix[rows[at + 3]],
        )
        a, b, c, d = weights[at], weights[at + 1], weights[at + 2], weights[at + 3]
        for k in range(len(total)):
            total[k] += a * first[k] + b * second[k] + c * third[k] + d * fourth[k]
    for at in range(whole, len(rows)):
        for k in range(len(total)):
            total[k] += weights[at] * matrix[rows[at], k]


@compiled
def times_matrix(vector: Array, matrix: Array) -> Array:
    """Return `vector @ matrix`, summed in the vector's precision. The matrix may have another."""
    total = np.zeros(matrix.shape[1], vector.dtype)
    add_rows(total, matrix, np.arange(len(vector)), vector)
    return total
