"""The arithmetic with which a MATPOWER case converts its own units: sums on numbers and on whole columns.

A statement is parsed and worked out here. Nothing is ever run.
"""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from dense_ml.arrays import Array

_BUS = "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN"
_GEN = "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN"
_BRANCH = "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS"
# What each of MATPOWER's functions returns first, in order.
_INDICES = {
    "idx_bus": dict(zip(["PQ", "PV", "REF", "NONE", *_BUS.split()], [1, 2, 3, 4, *range(1, 14)], strict=True)),
    "idx_gen": {name: number for number, name in enumerate(_GEN.split(), 1)},
    "idx_brch": {name: number for number, name in enumerate(_BRANCH.split(), 1)},
}
FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "sin", "cos", "tan", "abs", "exp")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
}
# MATLAB's operators for each element stand in Python's that it does not have.
_SPELLINGS = (("...\n", " "), (".*", " @ "), ("./", " // "), (".^", "**"), ("^", "**"))
_OPERATORS = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Pow: operator.pow}
_OPERATORS |= dict.fromkeys((ast.Mult, ast.MatMult), operator.mul) | dict.fromkeys((ast.Div, ast.FloorDiv), np.divide)
_LONGEST = 2000


class NoSum(ValueError):
    """It is more than arithmetic, or names what is not known."""


class Sums:
    def __init__(self, case: str, tables: dict[str, Array]) -> None:
        self._case, self._tables, self._names = case, tables, dict[str, Any](pi=np.pi, Inf=np.inf, inf=np.inf)

    def name_columns(self, statement: str) -> None:
        """After `define_constants`, or `[PQ, PV, …] = idx_bus`."""
        names, _, function = statement.partition("=")
        if not function:
            self._names |= {name: number for each in _INDICES.values() for name, number in each.items()}
            return
        numbers = _INDICES.get(function.strip(), {}).values()
        self._names |= zip(re.findall(r"\w+|~", names), numbers, strict=False)

    def set_variable(self, name: str, value: str | None) -> None:
        """One that cannot be worked out is no longer known."""
        try:
            self._names[name] = self.value(value or "")
        except NoSum:
            self._names.pop(name, None)

    def set_field(self, field: str, index: str, value: str) -> None:
        new = self.value(value)
        if not index.strip():
            self._tables[field] = np.array(new, float, ndmin=2)
            return
        try:
            place = _parsed(f"table{index}")
            if not isinstance(place, ast.Call):
                raise NoSum
            table, cells = self._tables[field], self._cells(place.args)
            if np.size(new) != 1 and np.shape(new) != table[cells].shape:
                raise NoSum
            table[cells] = new
        except (KeyError, IndexError):
            raise NoSum from None

    def value(self, text: str) -> Any:
        try:
            with np.errstate(all="ignore"):
                return self._of(_parsed(text))
        except (KeyError, IndexError, ValueError, RecursionError):
            raise NoSum from None

    def _of(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number):
                return np.float64(number)
            case ast.Name(id=name):
                return self._names[name]
            case ast.Attribute(value=ast.Name(id=self._case), attr=field):
                return self._tables[field].copy()
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return -self._of(operand) if isinstance(sign, ast.USub) else self._of(operand)
            case ast.BinOp(left=left, op=op, right=right):
                return self._combined(op, self._of(left), self._of(right))
            case ast.Call(func=ast.Name(id=name), args=[argument]) if name not in self._names:
                return FUNCTIONS[name](self._of(argument))
            case ast.Call(func=ast.Attribute() as table, args=indices):
                return self._of(table)[self._cells(indices)]
        raise NoSum

    @staticmethod
    def _combined(op: ast.operator, left: Any, right: Any) -> Any:
        is_of_matrices = {
            ast.Mult: min(np.size(left), np.size(right)) > 1,
            ast.Div: np.size(right) > 1,
            ast.Pow: np.size(right) > 1,
        }
        if is_of_matrices.get(type(op)):
            raise NoSum
        return _OPERATORS[type(op)](left, right)

    def _cells(self, indices: list[ast.expr]) -> Any:
        if len(indices) != 2:
            raise NoSum
        rows, columns = map(self._positions, indices)
        return (rows, columns) if isinstance(rows, slice) or isinstance(columns, slice) else np.ix_(rows, columns)

    def _positions(self, index: ast.expr) -> Any:
        if isinstance(index, ast.Name) and index.id == "_":
            return slice(None)
        numbers = np.hstack([np.ravel(self._of(each)) for each in getattr(index, "elts", [index])])
        if not np.all((numbers >= 1) & (numbers < 2**31) & (numbers % 1 == 0)):
            raise NoSum
        return numbers.astype(int) - 1


def _parsed(text: str) -> ast.expr:
    # A chain of powers goes from the left in MATLAB, and the rest mean other things in Python.
    if len(text) > _LONGEST or re.search(r"\^[^*/+(]*\^|\*\*|//|@|(?<!\w)_|\d[_xob]", text):
        raise NoSum
    for theirs, ours in _SPELLINGS:
        text = text.replace(theirs, ours)
    text = re.sub(r"\[([\w\s,]*)\]", lambda found: f"[{','.join(found[1].replace(',', ' ').split())}]", text)
    try:
        return ast.parse(re.sub(r"(?<=[(,])\s*:\s*(?=[,)])", "_", text).strip(), mode="eval").body
    except (SyntaxError, MemoryError, RecursionError):
        raise NoSum from None
