"""KLU's functions, done by SciPy's sparse LU, where there is no KLU. Compiled code calls either alike."""

import ctypes
import itertools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dense_ml.arrays import Array

# Where KLU would give a pointer, these give a key.
_keys, _kept = itertools.count(1), dict[int, Any]()


def klu_defaults(_common: int) -> int:
    return 1


def klu_analyze(size: int, starts: int, rows: int, _common: int) -> int:
    columns = _at(starts, size + 1, ctypes.c_int32)
    _kept[key := next(_keys)] = size, columns, _at(rows, columns[-1], ctypes.c_int32)
    return key


def klu_factor(starts: int, rows: int, values: int, symbolic: int, common: int) -> int:
    key = next(_keys)
    return key if klu_refactor(starts, rows, values, symbolic, key, common) else 0


def klu_refactor(_starts: int, _rows: int, values: int, symbolic: int, numeric: int, _common: int) -> int:
    size, starts, rows = _kept[symbolic]
    matrix = sparse.csc_array((_at(values, len(rows), ctypes.c_double), rows, starts), (size, size))
    try:
        _kept[numeric] = splu(matrix, "MMD_AT_PLUS_A", 0.01)
    except RuntimeError:  # it is singular
        return 0
    return 1


def klu_solve(_symbolic: int, numeric: int, size: int, _sides: int, right_side: int, _common: int) -> int:
    vector = _at(right_side, size, ctypes.c_double)
    vector[:] = _kept[numeric].solve(vector)
    return 1


def klu_free_numeric(pointer: int, _common: int) -> int:
    key = ctypes.c_size_t.from_address(pointer)
    _kept.pop(key.value, None)
    key.value = 0
    return 1


klu_free_symbolic = klu_free_numeric


def _at(address: int, count: int, kind: Any) -> Array:
    return np.frombuffer((kind * count).from_address(address), kind)
