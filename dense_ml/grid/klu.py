"""SuiteSparse's KLU, as lightsim2grid ships it, for compiled code to call.

The Python bindings of KLU hold the interpreter's lock, so threads would gain nothing from them. Where that
package has no wheel, or its library does not export KLU, SciPy stands in. So it does with DENSE_NO_KLU set.
"""

import ctypes
import logging
import os
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding
from numba import types

from dense_ml.arrays import Array
from dense_ml.compiling import compiled
from dense_ml.grid import scipy_lu

# klu_common is only ever read by KLU itself. It takes about 160 bytes.
_COMMON_WORDS = 128


def _library() -> ctypes.CDLL | None:
    package = None if os.environ.get("DENSE_NO_KLU") else find_spec("lightsim2grid")
    for path in Path(package.origin).parent.glob("*lightsim2grid_core*") if package and package.origin else ():
        with suppress(OSError):
            if hasattr(library := ctypes.CDLL(str(path)), "klu_refactor"):
                return library
    return None


_LIBRARY, _POINTER, _INT = _library(), types.uintp, types.int32
_C_TYPES = {_POINTER: ctypes.c_size_t, _INT: ctypes.c_int32}
_STAND_INS: list[Any] = []  # kept, since compiled code holds only their addresses


def _function(name: str, result: Any, *arguments: Any) -> types.ExternalFunction:
    if _LIBRARY:
        function = getattr(_LIBRARY, name)
    else:
        function = ctypes.CFUNCTYPE(*(_C_TYPES[each] for each in (result, *arguments)))(getattr(scipy_lu, name))
        _STAND_INS.append(function)
    binding.add_symbol(f"dense_{name}", ctypes.cast(function, ctypes.c_void_p).value)
    return types.ExternalFunction(f"dense_{name}", result(*arguments))


if not _LIBRARY:
    logging.getLogger(__name__).info("KLU is not available here, so power flows use SciPy's solver, which is slower.")
_defaults = _function("klu_defaults", _INT, _POINTER)
_analyze = _function("klu_analyze", _POINTER, _INT, *[_POINTER] * 3)
_factor = _function("klu_factor", _POINTER, *[_POINTER] * 5)
_refactor = _function("klu_refactor", _INT, *[_POINTER] * 6)
_solve = _function("klu_solve", _INT, _POINTER, _POINTER, _INT, _INT, _POINTER, _POINTER)
_free_numeric = _function("klu_free_numeric", _INT, _POINTER, _POINTER)
_free_symbolic = _function("klu_free_symbolic", _INT, _POINTER, _POINTER)


class Matrix(NamedTuple):
    """A square matrix in compressed columns, whose values change and whose pattern does not."""

    starts: Array  # int32
    rows: Array  # int32
    values: Array
    common: Array
    symbolic: Array  # one pointer
    numeric: Array  # one pointer; null while there are no factors


@compiled
def analyse(starts: Array, rows: Array) -> Matrix:
    """The caller must `release` the result."""
    common, symbolic = np.zeros(_COMMON_WORDS), np.zeros(1, np.uintp)
    _defaults(common.ctypes.data)
    symbolic[0] = _analyze(len(starts) - 1, starts.ctypes.data, rows.ctypes.data, common.ctypes.data)
    return Matrix(starts, rows, np.zeros(len(rows)), common, symbolic, np.zeros(1, np.uintp))


@compiled
def factor(matrix: Matrix) -> bool:
    """Factor the present values, with the last pivots if they still serve. False if the matrix is singular."""
    starts, rows, values = matrix.starts.ctypes.data, matrix.rows.ctypes.data, matrix.values.ctypes.data
    common = matrix.common.ctypes.data
    if matrix.numeric[0] and _refactor(starts, rows, values, matrix.symbolic[0], matrix.numeric[0], common):
        return True
    forget_pivots(matrix)
    matrix.numeric[0] = _factor(starts, rows, values, matrix.symbolic[0], common)
    return bool(matrix.numeric[0] != 0)


@compiled
def solve(matrix: Matrix, right_side: Array) -> None:
    """In place, with the last factors."""
    _solve(matrix.symbolic[0], matrix.numeric[0], len(right_side), 1, right_side.ctypes.data, matrix.common.ctypes.data)


@compiled
def forget_pivots(matrix: Matrix) -> None:
    _free_numeric(matrix.numeric.ctypes.data, matrix.common.ctypes.data)


@compiled
def release(matrix: Matrix) -> None:
    forget_pivots(matrix)
    _free_symbolic(matrix.symbolic.ctypes.data, matrix.common.ctypes.data)
