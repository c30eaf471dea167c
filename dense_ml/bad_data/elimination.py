"""Leaving phasors out of a precision matrix P, and taking them back, without copying P or starting again.

With L L' = P among the parts that are out, `roots` is L^-1 and `rows` is L^-1 times their rows of P. The precision of
the others is then P less rows' rows.

Rows outlive their frame. Each depends only on the phasors left out before it, in their order, so the next frame uses
them for as long as it leaves out the same, and gets to the bit what it would have worked out.
"""

import math
from typing import NamedTuple

import numpy as np

from dense_ml.arrays import Array
from dense_ml.compiling import compiled

# Rounding can take a pivot to zero when nearly every phasor is out.
_SMALLEST_PIVOT = 1e-9
RANK, _REUSABLE = 0, 1


class Elimination(NamedTuple):
    rows: Array  # (2 * phasors, 2 * phasors), as are the roots. Memory is taken only as they fill.
    roots: Array
    parts: Array  # the rectangular parts that are out, in order
    blocks: Array  # (3, phasors): the xx, xy and yy of each phasor's precision, given those
    counts: Array  # how many rows are in use, and how many are as they were first worked out


def new_elimination(phasors: int) -> Elimination:
    rows, roots = np.empty((2, 2 * phasors, 2 * phasors))
    return Elimination(rows, roots, np.empty(2 * phasors, np.int64), np.empty((3, phasors)), np.zeros(2, np.int64))


@compiled
def restart(state: Elimination, precision: Array) -> None:
    state.counts[RANK] = 0
    for k in range(len(precision) // 2):
        state.blocks[0, k], state.blocks[1, k] = precision[2 * k, 2 * k], precision[2 * k + 1, 2 * k]
        state.blocks[2, k] = precision[2 * k + 1, 2 * k + 1]


@compiled
def leave_out(state: Elimination, precision: Array, phasor: int) -> None:
    rank, reusable = state.counts[RANK], state.counts[_REUSABLE]
    if rank >= reusable or state.parts[rank] != 2 * phasor:
        _new_rows(state, precision, 2 * phasor, rank)
        state.counts[_REUSABLE] = rank + 2 if rank <= reusable else reusable
    for row in range(rank, rank + 2):
        _add_to_blocks(state.blocks, -1.0, state.rows[row])
    state.counts[RANK] = rank + 2


@compiled
def take_back(state: Elimination, slot: int) -> None:
    """Undo the leaving out of `parts[slot]`: rotations gather it into one row, which is then dropped."""
    rows, roots, rank = state.rows, state.roots, state.counts[RANK]
    dropped, dropped_root = rows[slot].copy(), np.zeros(rank)
    for k in range(slot + 1):
        dropped_root[k] = roots[slot, k]
    for row in range(slot + 1, rank):
        length = math.hypot(dropped_root[slot], roots[row, slot])
        cos, sin = dropped_root[slot] / length, roots[row, slot] / length
        _rotate(dropped, rows[row], rows[row - 1], cos, sin)
        _rotate(dropped_root[: row + 1], roots[row], roots[row - 1], cos, sin)
        for k in range(slot, row):
            roots[row - 1, k] = roots[row - 1, k + 1]
        roots[row - 1, row], state.parts[row - 1] = 0, state.parts[row]
    _add_to_blocks(state.blocks, 1.0, dropped)
    state.counts[RANK], state.counts[_REUSABLE] = rank - 1, min(state.counts[_REUSABLE], slot)


@compiled
def _rotate(carried: Array, row: Array, result: Array, cos: float, sin: float) -> None:
    for k in range(len(carried)):
        result[k], carried[k] = cos * row[k] - sin * carried[k], cos * carried[k] + sin * row[k]


@compiled
def _add_to_blocks(blocks: Array, sign: float, row: Array) -> None:
    xx, xy, yy = blocks[0], blocks[1], blocks[2]
    for k in range(len(xx)):
        x, y = row[2 * k], row[2 * k + 1]
        xx[k] += sign * x * x
        xy[k] += sign * x * y
        yy[k] += sign * y * y


@compiled
def _new_rows(state: Elimination, precision: Array, part: int, rank: int) -> None:
    rows, roots = state.rows, state.roots
    x, y, x_root, y_root = rows[rank], rows[rank + 1], roots[rank, : rank + 2], roots[rank + 1, : rank + 2]
    for k in range(len(x)):
        x[k], y[k] = precision[part, k], precision[part + 1, k]
    for k in range(rank + 2):
        x_root[k], y_root[k] = k == rank, k == rank + 1
    # Reading the earlier rows is what takes the time, so both new ones are made in one pass.
    for row in range(0, rank, 2):
        weights = rows[row, part], rows[row + 1, part], rows[row, part + 1], rows[row + 1, part + 1]
        _subtract_pair(x, y, weights, rows[row], rows[row + 1])
        _subtract_pair(x_root[: row + 2], y_root, weights, roots[row], roots[row + 1])
    x_scale = 1 / math.sqrt(max(x[part], _SMALLEST_PIVOT))
    shared = x[part + 1] * x_scale
    y_scale = 1 / math.sqrt(max(y[part + 1] - shared * shared, _SMALLEST_PIVOT))
    for first, second in ((x, y), (x_root, y_root)):
        for k in range(len(first)):
            first[k] *= x_scale
            second[k] = (second[k] - shared * first[k]) * y_scale
    state.parts[rank], state.parts[rank + 1] = part, part + 1


@compiled
def _subtract_pair(x: Array, y: Array, weights: tuple[float, float, float, float], first: Array, second: Array) -> None:
    for k in range(len(x)):
        a, b = first[k], second[k]
        x[k] -= weights[0] * a + weights[1] * b
        y[k] -= weights[2] * a + weights[3] * b
