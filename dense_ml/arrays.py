"""Array types and the few operations on angles and phasors that every layer needs."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

LARGE_MATRIX = 500_000  # entries
# On a grid with more nodes, tables over scenarios are in single precision, as a dataset's file always is.
LARGE_GRID = 2500
_VALUES_IN_A_BLOCK = 4_000_000


def wrap(angle_rad: Array) -> Array:
    """The same angles in [-pi, pi)."""
    return (angle_rad + np.pi) % (2 * np.pi) - np.pi


def rectangular(phasors: Array) -> Array:
    """Complex (..., n) as real (..., 2n), each real part followed by its imaginary part."""
    return np.ascontiguousarray(phasors, dtype=np.complex128).view(np.float64)


def to_polar(phasors: Array) -> Array:
    """Complex (frames, n) as real (frames, 2n), each magnitude followed by its angle in radians."""
    return np.stack([np.abs(phasors), np.angle(phasors)], axis=-1).reshape(len(phasors), 2 * phasors.shape[1])


def from_polar(polar: Array) -> Array:
    """The inverse of `to_polar`."""
    return polar[:, 0::2] * np.exp(1j * polar[:, 1::2])


def compact(matrix: Array) -> Array:
    """A large matrix in single precision. One frame's time on a large grid is the time to read these from memory."""
    return np.ascontiguousarray(matrix, dtype=np.float32 if matrix.size > LARGE_MATRIX else np.float64)


def table_precision(nodes: int) -> Any:
    return np.float32 if nodes > LARGE_GRID else np.float64


def blocks(table: Array) -> list[slice]:
    """Its rows, in parts so small that working on one takes little memory."""
    step = max(_VALUES_IN_A_BLOCK // max(table.shape[1], 1), 256)
    return [slice(start, start + step) for start in range(0, max(len(table), 1), step)]


def by_blocks(work: Callable[[slice], Array], table: Array, dtype: Any) -> Array:
    """The rows that `work` gives for each block of the table's, joined."""
    first, *others = blocks(table)
    part = work(first)
    result = np.empty((len(table), part.shape[1]), dtype)
    result[first] = part
    for rows in others:
        result[rows] = work(rows)
    return result


def in_sixteen_bits(table: Array) -> tuple[Array, Array]:
    """Whole numbers of steps, and each column's step. That is a power of two, so doing this again changes nothing."""
    largest = np.maximum(np.abs(table).max(axis=0), 1e-30)
    step = np.ldexp(np.float32(1), np.frexp(largest / np.iinfo(np.int16).max)[1])
    return np.rint(table / step).astype(np.int16), step


def times(rows: Array, matrix: Array) -> Array:
    """`rows @ matrix` in the matrix's precision, where NumPy would first widen the whole matrix."""
    return rows.astype(matrix.dtype, copy=False) @ matrix


def quietly(statistic: Any, values: Array, *args: Any, **options: Any) -> Array:
    """One of NumPy's statistics that pass over NaN, without its warning for a row or column that holds nothing else."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return statistic(values, *args, **options)


def robust_spread(values: Array) -> Array:
    """Each column's standard deviation, as its median deviation gives it. NaN is passed over."""
    return 1.4826 * quietly(np.nanmedian, np.abs(values - quietly(np.nanmedian, values, axis=0)), axis=0)


def random_stream(seed: int, purpose: str) -> np.random.Generator:
    """Random numbers that depend on the seed and the purpose, and on nothing drawn elsewhere."""
    return np.random.default_rng([seed, *purpose.encode()])
