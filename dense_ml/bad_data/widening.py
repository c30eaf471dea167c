"""How much the error bars grow for want of some phasors.

With L L' = P among the parts that are out, the growth is the column sums of squares of L^-1 gain.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np
from scipy.linalg import get_blas_funcs, lapack

from dense_ml.arrays import Array, times
from dense_ml.bad_data import kernel

_REMEMBERED_SETS, _REMEMBERED_CORES = 32, 2
# Below this many phasors, working a set out whole is the quicker way.
_SMALLEST_CORE = 24
# With no more entries than this in the gain, plain compiled loops are done before NumPy's calls would be.
_SMALL_GAIN = 50_000


class Widening:
    """Faults persist, so results are remembered. Each depends on nothing but its set of phasors.

    A bad PMU's phasors are not all rejected in every frame. So the PMUs that are mostly out make a core, which is
    remembered too, and a set is worked out from the few phasors in which it differs from that.
    """

    def __init__(self, precision: Array, gain: Array, owners: Sequence[int]) -> None:
        """`gain` is (features, outputs), and `owners` has each phasor's PMU."""
        self._arguments = precision, gain, owners
        of_core = lru_cache(_REMEMBERED_CORES)(partial(_whole, precision, gain))
        pmus = np.unique(owners, return_inverse=True)[1]
        self._of_set = lru_cache(_REMEMBERED_SETS)(partial(_of_set, precision, gain, pmus, of_core))

    def __reduce__(self) -> tuple[type, tuple[Array, Array, Sequence[int]]]:
        """A caller may copy an estimator, or send it to another process. It goes without what is remembered."""
        return Widening, self._arguments

    def added_variance(self, out: Array) -> Array:
        """(frames, outputs), from the phasors (frames, phasors) that are `out`."""
        precision, gain, _ = self._arguments
        if gain.size <= _SMALL_GAIN:
            return kernel.added_variance(out, precision, gain)
        variance = np.zeros((len(out), gain.shape[1]))
        for row in np.flatnonzero(out.any(axis=1)):
            variance[row] = self._of_set(out[row].tobytes())
        return variance


def _of_set(
    precision: Array, gain: Array, pmus: Array, of_core: Callable[[bytes], tuple[Array, ...]], key: bytes
) -> Array:
    out = np.frombuffer(key, dtype=bool)
    core = (2 * np.bincount(pmus, out) > np.bincount(pmus))[pmus]
    if core.sum() < _SMALLEST_CORE or np.sum(core ^ out) > out.sum() / 2:
        return _whole(precision, gain, key)[2]
    root, solved, variance = of_core(core.tobytes())
    inside, extra, kept = _parts(core), _parts(out & ~core), ~out.repeat(2)
    if not (len(extra) or kept[inside].any()):
        return variance
    # Two more blocks of L^-1, for the phasors beyond the core.
    shared = precision[extra[:, None], inside] @ root.T
    own = _inverse_root(precision[extra[:, None], extra] - shared @ shared.T)
    beyond = own @ (gain[extra] - times(shared, solved))
    # What the core's good phasors would have added lies along their columns of L^-1.
    back = np.linalg.qr(np.vstack([root, -own @ shared @ root])[:, kept[inside]])[0].T
    spared = times(back[:, : len(inside)], solved) + back[:, len(inside) :] @ beyond
    return np.maximum(variance + _squares(beyond) - _squares(spared), 0)


def _whole(precision: Array, gain: Array, out: bytes) -> tuple[Array, Array, Array]:
    """L^-1, L^-1 gain, and the growth."""
    parts = _parts(np.frombuffer(out, dtype=bool))
    root = _inverse_root(precision[parts[:, None], parts])
    solved = get_blas_funcs("trmm", [gain])(1.0, root, gain[parts].T, side=1, lower=1, trans_a=1, overwrite_b=1).T
    return root, solved, _squares(solved)


def _inverse_root(matrix: Array) -> Array:
    if not len(matrix):
        return matrix
    # Rounding could otherwise leave no factor when nearly every phasor is out.
    matrix.flat[:: len(matrix) + 1] *= 1 + 1e-11
    return lapack.dtrtri(lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)[0], lower=1, overwrite_c=1)[0]


def _parts(phasors: Array) -> Array:
    return phasors.repeat(2).nonzero()[0]


def _squares(rows: Array) -> Array:
    return np.einsum("ij,ij->j", rows, rows)
