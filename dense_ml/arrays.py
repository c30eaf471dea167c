"""Array types and the few operations on angles and phasors that every layer needs."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def wrap(angle_rad: Array) -> Array:
    """The same angles in [-pi, pi)."""
    return (angle_rad + np.pi) % (2 * np.pi) - np.pi


def rectangular(phasors: Array) -> Array:
    """Complex (..., n) as real (..., 2n), each real part followed by its imaginary part."""
    return np.ascontiguousarray(phasors, dtype=np.complex128).view(np.float64)


def to_polar(phasors: Array) -> Array:
    """Complex (frames, n) as real (frames, 2n), each magnitude followed by its angle in radians."""
    return np.stack([np.abs(phasors), np.angle(phasors)], axis=-1).reshape(len(phasors), -1)


def from_polar(polar: Array) -> Array:
    """The inverse of `to_polar`."""
    return polar[:, 0::2] * np.exp(1j * polar[:, 1::2])


def compact(matrix: Array) -> Array:
    """A large matrix in single precision. One frame's time on a large grid is the time to read these from memory."""
    return np.ascontiguousarray(matrix, dtype=np.float32 if matrix.size > 500_000 else np.float64)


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
