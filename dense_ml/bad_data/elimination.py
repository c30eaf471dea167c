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
SMALLEST_PIVOT = 1e-9
_CACHE_LINE_BYTES = 64
RANK, _REUSABLE = 0, 1

Four = tuple[float, float, float, float]


class Elimination(NamedTuple):
    rows: Array  # (2 * phasors, at least as many), as are the roots. RestartState is taken only as they fill.
    roots: Array
    parts: Array  # the rectangular parts that are out, in order
    blocks: Array  # (3, phasors): the xx, xy and yy of each phasor's precision, given those
    counts: Array  # how many rows are in use, and how many are as they were first worked out


def new_elimination(precision: Array) -> Elimination:
    """In the matrix's own precision. Rows begin on a cache line, which makes them faster to read."""
    size, line = len(precision), _CACHE_LINE_BYTES // precision.itemsize
    room = np.zeros(2 * size * -(-size // line) * line + line, precision.dtype)
    rows, roots = room[-room.ctypes.data // room.itemsize % line :][: len(room) - line].reshape(2, size, -1)
    return Elimination(rows, roots, np.empty(size, np.int64), np.empty((3, size // 2)), np.zeros(2, np.int64))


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
    _add_to_blocks(state.blocks, -1.0, state.rows[rank], state.rows[rank + 1])
    state.counts[RANK] = rank + 2


@compiled
def take_back(state: Elimination, slot: int) -> None:
    """Undo the leaving out of the phasor at `parts[slot]`: rotations gather it into two rows, which are dropped."""
    rows, roots, rank = state.rows, state.roots, state.counts[RANK]
    x, y, x_root, y_root = rows[slot].copy(), rows[slot + 1].copy(), np.zeros_like(roots[0]), np.zeros_like(roots[0])
    for k in range(slot + 2):
        x_root[k], y_root[k] = roots[slot, k], roots[slot + 1, k]
    # With no x part left in the second, clearing a row's y part cannot bring its x part back.
    cos, sin = _rotation(x_root[slot], y_root[slot])
    for first, second in ((x, y), (x_root, y_root)):
        for k in range(len(first)):
            first[k], second[k] = cos * first[k] + sin * second[k], cos * second[k] - sin * first[k]
    for row in range(slot + 2, rank):
        cos, sin = _rotation(x_root[slot], roots[row, slot])
        turns = (cos, sin, *_rotation(y_root[slot + 1], cos * roots[row, slot + 1] - sin * x_root[slot + 1]))
        _rotate(x, y, rows[row], rows[row - 2], turns)
        _rotate(x_root[: row + 1], y_root, roots[row], roots[row - 2], turns)
        root = roots[row - 2]
        for k in range(slot, row - 1):
            root[k] = root[k + 2]
        # Roots are read four rows at a time, so three places beyond the diagonal hold zeros.
        root[row - 1 : row + 2], state.parts[row - 2] = 0, state.parts[row]
    _add_to_blocks(state.blocks, 1.0, x, y)
    state.counts[RANK], state.counts[_REUSABLE] = rank - 2, min(state.counts[_REUSABLE], slot)


@compiled
def _rotation(kept: float, cleared: float) -> tuple[float, float]:
    length = math.hypot(kept, cleared)
    return kept / length, cleared / length


@compiled
def _rotate(x: Array, y: Array, row: Array, result: Array, turns: Four) -> None:
    x_cos, x_sin, y_cos, y_sin = turns
    for k in range(len(x)):
        a, b, value = x[k], y[k], row[k]
        left = x_cos * value - x_sin * a
        x[k], y[k], result[k] = x_cos * a + x_sin * value, y_cos * b + y_sin * left, y_cos * left - y_sin * b


@compiled
def _add_to_blocks(blocks: Array, sign: float, first: Array, second: Array) -> None:
    xx, xy, yy = blocks[0], blocks[1], blocks[2]
    for k in range(len(xx)):
        a, b, c, d = 1.0 * first[2 * k], 1.0 * first[2 * k + 1], 1.0 * second[2 * k], 1.0 * second[2 * k + 1]
        xx[k] += sign * (a * a + c * c)
        xy[k] += sign * (a * b + c * d)
        yy[k] += sign * (b * b + d * d)


@compiled
def _new_rows(state: Elimination, precision: Array, part: int, rank: int) -> None:
    rows, roots = state.rows, state.roots
    x, y, x_root, y_root = rows[rank], rows[rank + 1], roots[rank, : rank + 4], roots[rank + 1, : rank + 4]
    for k in range(len(precision)):
        x[k], y[k] = precision[part, k], precision[part + 1, k]
    for k in range(len(x_root)):
        x_root[k], y_root[k] = k == rank, k == rank + 1
    # Reading the earlier rows is what takes the time. So both new ones are made in one pass, and passes go up and down
    # by turns, which leaves the first that are read in the processor's cache.
    for group in range(-(-rank // 4)):
        first = 4 * (group if rank % 4 else rank // 4 - 1 - group)
        is_whole = first + 4 <= rank
        chosen = first, first + 1, first + 2 * is_whole, first + 3 * is_whole
        a, b, c, d = rows[chosen[0]], rows[chosen[1]], rows[chosen[2]], rows[chosen[3]]
        used = rows.dtype.type(is_whole)
        of_x = a[part], b[part], c[part] * used, d[part] * used
        of_y = a[part + 1], b[part + 1], c[part + 1] * used, d[part + 1] * used
        _subtract_four(x, y, of_x, of_y, rows, chosen)
        _subtract_four(x_root[: first + 4], y_root, of_x, of_y, roots, chosen)
    x_scale = 1 / math.sqrt(max(x[part], SMALLEST_PIVOT))
    shared = x[part + 1] * x_scale
    y_scale = 1 / math.sqrt(max(y[part + 1] - shared * shared, SMALLEST_PIVOT))
    for upper, lower in ((x, y), (x_root, y_root)):
        for k in range(len(upper)):
            upper[k] *= x_scale
            lower[k] = (lower[k] - shared * upper[k]) * y_scale
    state.parts[rank], state.parts[rank + 1] = part, part + 1


@compiled
def _subtract_four(x: Array, y: Array, of_x: Four, of_y: Four, matrix: Array, rows: tuple[int, int, int, int]) -> None:
    first, second, third, fourth = matrix[rows[0]], matrix[rows[1]], matrix[rows[2]], matrix[rows[3]]
    for k in range(len(x)):
        a, b, c, d = first[k], second[k], third[k], fourth[k]
        x[k] -= of_x[0] * a + of_x[1] * b + of_x[2] * c + of_x[3] * d
        y[k] -= of_y[0] * a + of_y[1] * b + of_y[2] * c + of_y[3] * d
