"""A grid whose busbars have split or merged, and how values by node are carried from one such grid to another.

A new section is one more node, after the case's. A busbar that has merged into another leaves a dead node behind. So
the case's nodes keep their indices in every topology.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from dense_ml.arrays import Array
from dense_ml.grid.network import Grid, Move

Kind = Literal["load", "plant"]

# A grid's arrays by node: those that both sections have, and those that go with the load or with the plant.
_COPIED = ("base_kv", "voltage_pu", "area")
_MOVED: dict[Kind, tuple[str, ...]] = {
    "load": ("load_p_mw", "load_q_mvar", "shunt_pu", "capacitor_pu"),
    "plant": ("regulating", "is_infeed", "gen_p_mw", "fixed_p_mw", "fixed_gen_q_mvar", "q_min_mvar", "q_max_mvar"),
}


def with_move(
    grid: Grid, node: int, branches: Sequence[int], onto: int | None = None, *, load: bool = False, plant: bool = False
) -> Grid:
    """Return the grid once these branches have left a node, for a new one or else `onto` another.

    With no branches, everything leaves. What that cuts off has yet to be marked as dead.
    """
    target = grid.node_count if onto is None else onto
    move = Move(int(node), tuple(sorted(map(int, branches))), load, plant, onto, target)
    lines = grid.branches
    is_moved = np.isin(np.arange(len(lines.ratio)), branches) | move.is_merge
    ends = np.stack([lines.from_node, lines.to_node])
    leaves = is_moved & (ends == node)
    # Closed switches may give a node several buses. One that has no branch left there has gone with them, unless
    # every branch has: then the busbar that keeps the number is dead.
    buses = np.stack([lines.from_bus, lines.to_bus])
    staying = buses[(ends == node) & ~leaves]
    gone = np.setdiff1d(buses[leaves], staying) if len(staying) else staying
    is_gone = (grid.bus_nodes == node) & (np.isin(grid.buses, gone) | move.is_merge)
    from_node, to_node = np.where(leaves, target, ends)

    sources = np.r_[: grid.node_count, [node] * (onto is None)].astype(int)
    changes: dict[str, Any] = {name: getattr(grid, name)[sources] for name in _COPIED}
    for kind, names in _MOVED.items():
        changes |= {name: _moved(getattr(grid, name), [move], kind, len(sources)) for name in names}
    if plant and onto is not None and not grid.regulating[onto]:
        changes["voltage_pu"][onto] = grid.voltage_pu[node]
    return replace(
        grid,
        branches=replace(lines, from_node=from_node, to_node=to_node),
        bus_nodes=np.where(is_gone, target, grid.bus_nodes),
        slack=target if plant and grid.slack == node else grid.slack,
        units=replace(grid.units, node=np.where(plant & (grid.units.node == node), target, grid.units.node)),
        moves=(*grid.moves, move),
        **changes,
    )


def origins(grid: Grid) -> Array:
    """Return for each node the case's node that it is, or that it has split from."""
    parents = [move.source for move in grid.moves if move.onto is None]
    return np.r_[: grid.node_count - len(parents), parents].astype(int)


def nodes_in(grid: Grid, other: Grid) -> Array:
    """Return for each node of a grid the node that holds its busbar in another topology of the same case."""
    if grid.moves == other.moves:
        return np.arange(grid.node_count)
    nodes = origins(grid)
    for move in other.moves:
        if move.is_merge:
            nodes[nodes == move.source] = move.target
    for move in grid.moves:
        if move.onto is None and move in other.moves:
            nodes[move.target] = other.moves[other.moves.index(move)].target
    return nodes


def placed(values: Array, grid: Grid, kind: Kind) -> Array:
    """Return loads or outputs (..., the case's nodes) by the nodes of a grid in some topology."""
    return _moved(values, grid.moves, kind, grid.node_count) if grid.moves else values


def node_after_moves(node: int, grid: Grid, kind: Kind) -> int:
    """Return where the load or the plant of one of the case's nodes is, in a grid in some topology."""
    for move in grid.moves:
        if move.source == node and getattr(move, kind):
            node = move.target
    return node


def carried(values: Array, before: Grid, after: Grid, kind: Kind) -> Array:
    """Return loads or outputs (nodes,) of one topology by the nodes of another.

    Two busbars that part again share what they had in the case's proportions.
    """
    result = np.zeros(after.node_count, values.dtype)
    np.add.at(result, nodes_in(before, after), values)
    sizes = np.abs(after.load_p_mw if kind == "load" else after.gen_p_mw)
    for move in before.moves:
        if move.onto is not None and getattr(move, kind) and move not in after.moves:
            returning = result[move.onto] * sizes[move.source] / (sizes[move.source] + sizes[move.onto] + 1e-12)
            result[move.onto] -= returning
            result[move.source] += returning
    return _moved(result, (move for move in after.moves if move not in before.moves), kind, after.node_count)


def _moved(values: Array, moves: Iterable[Move], kind: Kind, node_count: int) -> Array:
    result = np.zeros((*values.shape[:-1], node_count), values.dtype)
    result[..., : values.shape[-1]] = values
    for move in moves:
        if getattr(move, kind):
            result[..., move.target] += result[..., move.source]
            result[..., move.source] = 0
    return result
