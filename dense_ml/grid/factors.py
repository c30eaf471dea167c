"""The LU factors of a real sparse matrix, for hundreds of right-hand sides at once.

SciPy factors the matrix, but solves for one side after another. Here each entry of a factor is applied to all sides in
one pass over adjacent memory, which is several times as fast. The factors are plain arrays, which any thread may keep.
"""

from functools import lru_cache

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
        if is_positive_definite:
            # Any order of pivots on the diagonal is stable, so the one that suits the pattern can be used again.
            matrix = matrix.sorted_indices()
            places = _places_with_least_fill(matrix.indptr.astype(int).tobytes(), matrix.indices.astype(int).tobytes())
            order = np.argsort(places)
            factors = splu(matrix[order][:, order], "NATURAL", 0.0, options={"SymmetricMode": True})
        else:
            places = np.arange(matrix.shape[0])
            factors = splu(matrix, _ORDERING, _PIVOT_THRESHOLD, options={"SymmetricMode": False})
        self._lower = factors.L
        self._upper = factors.U
        self._row_places = factors.perm_r[places]
        self._column_places = factors.perm_c[places]

    def solve(self, sides: Array) -> Array:
        """Return A⁻¹ B, for the right-hand sides B (rows, any)."""
        return _solved(self._lower, self._upper, sides[np.argsort(self._row_places)])[self._column_places]

    def solve_transposed(self, sides: Array) -> Array:
        """Return A⁻ᵀ B."""
        return _solved(self._upper.T, self._lower.T, sides[np.argsort(self._column_places)])[self._row_places]


@lru_cache(4)
def _places_with_least_fill(column_starts: bytes, rows: bytes) -> Array:
    """Return where each row and column of a symmetric pattern should go.

    SciPy holds the interpreter's lock while it finds them, which on a large grid delays a frame by a whole period.
    """
    starts = np.frombuffer(column_starts, int)
    indices = np.frombuffer(rows, int)
    pattern = sparse.csc_array((np.ones(len(indices)), indices, starts), shape=(len(starts) - 1,) * 2)
    regular = sparse.csc_array(pattern + pattern.shape[0] * sparse.eye_array(pattern.shape[0]))
    return splu(regular, _ORDERING, 0.0, options={"SymmetricMode": True}).perm_c.copy()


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
