"""The LU factors of a real sparse matrix, for hundreds of right-hand sides at once.

SciPy factors the matrix, but solves for one side after another. Here each entry of a factor is applied to all sides in
one pass over adjacent memory, which is several times as fast. The factors are plain arrays, which any thread may keep.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dense_ml.arrays import Array
from dense_ml.compiling import compiled

# A grid's matrices have a symmetric pattern and a strong diagonal, so this order and this pivoting leave least fill.
_ORDERING = "MMD_AT_PLUS_A"
_PIVOT_THRESHOLD = 0.01


class Factors:
    """P A Q = L U. A singular matrix raises RuntimeError."""

    def __init__(self, matrix: sparse.csc_array, *, is_positive_definite: bool = False) -> None:
        threshold = 0.0 if is_positive_definite else _PIVOT_THRESHOLD
        factors = splu(matrix, _ORDERING, threshold, options={"SymmetricMode": is_positive_definite})
        self._lower = factors.L
        self._upper = factors.U
        self._row_places = factors.perm_r.copy()
        self._column_places = factors.perm_c.copy()

    def solve(self, sides: Array) -> Array:
        """Return A⁻¹ B, for the right-hand sides B (rows, any)."""
        return _solved(self._lower, self._upper, sides[np.argsort(self._row_places)])[self._column_places]

    def solve_transposed(self, sides: Array) -> Array:
        """Return A⁻ᵀ B."""
        return _solved(self._upper.T, self._lower.T, sides[np.argsort(self._column_places)])[self._row_places]


def _solved(lower: sparse.sparray, upper: sparse.sparray, sides: Array) -> Array:
    """Substitute forwards through the lower triangle, and then backwards through the upper."""
    unknowns = np.ascontiguousarray(sides, dtype=np.float64)
    rows = np.arange(len(unknowns))
    for triangle, order in ((lower.tocsr(), rows), (upper.tocsr(), rows[::-1].copy())):
        _substitute(triangle.indptr, triangle.indices, triangle.data, order, unknowns)
    return unknowns


@compiled
def _substitute(starts: Array, columns: Array, values: Array, order: Array, unknowns: Array) -> None:
    """Solve a triangular system in place, taking its rows in this order: xᵢ = (bᵢ − Σ Tᵢⱼ xⱼ) / Tᵢᵢ, over j ≠ i."""
    for row in order:
        own = unknowns[row]
        diagonal = 1.0
        for entry in range(starts[row], starts[row + 1]):
            value = values[entry]
            if columns[entry] == row:
                diagonal = value
                continue
            known = unknowns[columns[entry]]
            for side in range(len(own)):
                own[side] -= value * known[side]
        for side in range(len(own)):
            own[side] /= diagonal
