"""How much the error bars grow for want of some phasors."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from scipy.linalg import get_blas_funcs, lapack

from dense_ml.arrays import Array

_REMEMBERED_SETS = 32


class Widening:
    """Faults persist, so the result for a set of phasors is remembered. It depends on nothing but the set."""

    def __init__(self, precision: Array, gain: Array) -> None:
        """`gain` is (features, outputs)."""
        self._outputs = gain.shape[1]
        self._of_set: Callable[[bytes], Array] = lru_cache(_REMEMBERED_SETS)(partial(_of_set, precision, gain))

    def added_variance(self, out: Array) -> Array:
        """(frames, outputs), from the phasors (frames, phasors) that are `out`."""
        variance = np.zeros((len(out), self._outputs))
        for row in np.flatnonzero(out.any(axis=1)):
            variance[row] = self._of_set(out[row].tobytes())
        return variance


def _of_set(precision: Array, gain: Array, out: bytes) -> Array:
    """With L L' = P among the lost parts, the growth is the column sums of squares of L^-1 gain."""
    parts = np.frombuffer(out, dtype=bool).repeat(2).nonzero()[0]
    among = precision[parts[:, None], parts]
    # Rounding could otherwise leave no factor when nearly every phasor is out.
    among.flat[:: len(parts) + 1] *= 1 + 1e-11
    root = lapack.dtrtri(lapack.dpotrf(among.T, lower=1, overwrite_a=1)[0], lower=1, overwrite_c=1)[0]
    solved = get_blas_funcs("trmm", [gain])(1.0, root, gain[parts].T, side=1, lower=1, trans_a=1, overwrite_b=1)
    return np.einsum("ij,ij->i", solved, solved)
