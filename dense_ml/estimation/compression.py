"""A model's large matrices in less room. A packed one's arrays have names that end in `.<piece>`."""

import math

import numpy as np

from dense_ml.arrays import LARGE_MATRIX, Array, in_sixteen_bits


def packed(name: str, values: Array) -> dict[str, Array]:
    if name == "precision" and np.array_equal(values, values.T):
        # In full precision, since the bad-data test takes small differences of its entries.
        return {f"{name}.triangle": values[np.tri(len(values), dtype=bool)]}
    if name == "deviations":
        return _in_steps(name, values, np.ones(len(values)))
    if name == "gain" and values.size > LARGE_MATRIX:
        return _in_steps(name, values, np.maximum(np.sqrt(np.einsum("ij,ij->i", values, values)), 1e-30))
    return {name: values}


def unpacked(arrays: dict[str, Array]) -> dict[str, Array]:
    whole = {}
    for key, values in arrays.items():
        name, _, piece = key.rpartition(".")
        if piece == "triangle":
            whole[name] = _symmetric(values)
        elif piece == "steps":
            whole[name] = values * arrays[f"{name}.by_row"][:, None]
            whole[name] *= arrays[f"{name}.by_column"]
        elif piece not in ("by_row", "by_column"):
            whole[key] = values
    return whole


def _in_steps(name: str, values: Array, row_sizes: Array) -> dict[str, Array]:
    by_row = row_sizes.astype(np.float32)
    steps, by_column = in_sixteen_bits(values.astype(np.float32) / by_row[:, None])
    return {f"{name}.steps": steps, f"{name}.by_row": by_row, f"{name}.by_column": by_column}


def _symmetric(triangle: Array) -> Array:
    size = math.isqrt(2 * len(triangle))
    matrix, lower = np.empty((size, size)), np.tri(size, dtype=bool)
    matrix[lower] = matrix.T[lower] = triangle
    return matrix
