"""A grid with some branches opened or closed and some busbars split, and without whatever that cuts off."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dense_ml.arrays import Array
from dense_ml.errors import InputError, listing
from dense_ml.grid.busbars import Split
from dense_ml.grid.network import Grid
from dense_ml.grid.sections import with_move

# A larger island with a plant may well live on by itself, so it is called unseen, and not dead.
MOST_DEAD_SHARE, FEW_BUSES = 0.1, 5


def end_nodes(grid: Grid) -> Array:
    """(2, branches): where each branch's ends are when it is closed; -1 at a bus that the case has isolated."""
    lines = grid.branches
    nodes = np.stack([lines.from_node, lines.to_node])
    loose = nodes < 0
    nodes[loose] = [grid.node_of.get(bus, -1) for bus in np.stack([lines.from_bus, lines.to_bus])[loose].tolist()]
    return nodes


def closable(grid: Grid) -> Array:
    """Which branches are out of service, and could be put in."""
    lines, (start, end) = grid.branches, end_nodes(grid)
    return ~lines.in_service & (start >= 0) & (end >= 0) & (start != end) & (lines.impedance_pu != 0)


def check_closable(grid: Grid, index: int) -> None:
    if closable(grid)[index]:
        return
    name = grid.branches.names[index]
    if grid.branches.in_service[index]:
        raise InputError(f"Branch {name} is in service in the case file already. Leave it out.")
    if end_nodes(grid)[:, index].min() < 0:
        raise InputError(
            f"Branch {name} ends at a bus that the case has isolated, and so no model has. Put both in service in "
            "the case, train again, and open the branch with --open."
        )
    raise InputError(f"Branch {name} has no impedance, or joins a bus to itself. Correct it in the case.")


def rewired(grid: Grid, opened: Sequence[int], closed: Sequence[int], splits: Sequence[Split] = ()) -> Grid:
    """Branches are given by index. Nodes keep theirs, whether they are dead or not."""
    lines, shunt_pu = grid.branches, grid.shunt_pu.copy()
    in_service, nodes = lines.in_service.copy(), np.stack([lines.from_node, lines.to_node])
    in_service[list(opened)], in_service[list(closed)] = False, True
    if closed:
        if lines.dangling_pu is not None:
            np.subtract.at(shunt_pu, nodes[:, closed].max(axis=0), lines.dangling_pu[list(closed)])
        nodes[:, closed] = end_nodes(grid)[:, closed]
    lines = replace(lines, in_service=in_service, from_node=nodes[0], to_node=nodes[1])
    switched = replace(grid, branches=lines, shunt_pu=shunt_pu)
    for split in splits:
        switched = _with_split(switched, split)
    return _largest_island(switched)


def _with_split(grid: Grid, split: Split) -> Grid:
    node = grid.node_of[split.bus]
    onto = None if split.onto is None else grid.node_of[split.onto]
    if onto == node:
        return grid
    branches = [grid.branches.index_of[name] for name in split.branches]
    return with_move(grid, node, branches, onto, load=split.load, plant=split.plant)


def check_split(case: Grid, split: Split) -> None:
    """Raise InputError unless the case has its buses, and each of its branches ends at that busbar."""
    for bus in (split.bus, split.onto):
        if bus is not None and bus not in case.node_of:
            raise InputError(f"The grid has no bus {bus} in service. Use the bus numbers of the case file.")
    lines = case.branches
    is_there = (end_nodes(case) == case.node_of[split.bus]).any(axis=0)
    there = [name for name, is_at_bus in zip(lines.names, is_there, strict=True) if is_at_bus]
    if strangers := [name for name in split.branches if name not in there]:
        raise InputError(
            f"Branch {listing(strangers)} does not end at bus {split.bus}. The branches there are {listing(there, 16)}."
        )


def _largest_island(grid: Grid) -> Grid:
    """If the slack is cut off, the largest plant that is left takes its place."""
    islands, lines = grid.islands(), grid.branches
    dead = islands != np.bincount(islands[grid.bus_nodes]).argmax()
    if not dead.any():
        return grid
    regulating, is_infeed = grid.regulating & ~dead, grid.is_infeed & ~dead
    if not regulating.any():
        lost = grid.buses[dead[grid.bus_nodes]]
        raise InputError(
            f"That cuts off {len(lost):,} of {len(grid.buses):,} buses ({listing(lost)}), and the rest has no source. "
            "To study one of the islands, mark the other's buses isolated in a copy of the case and train on that."
        )
    count, sources = len(grid.buses), np.union1d(np.flatnonzero(grid.regulating), grid.units.node)
    is_large = np.bincount(islands[grid.bus_nodes], minlength=islands.max() + 1) > min(
        max(int(MOST_DEAD_SHARE * count), FEW_BUSES), (count - 1) // 2
    )
    if not is_infeed.any():
        is_infeed[np.where(regulating, grid.gen_p_mw, -np.inf).argmax()] = True
    return replace(
        grid,
        slack=int(is_infeed.argmax()),
        regulating=regulating,
        is_infeed=is_infeed,
        branches=replace(lines, in_service=lines.in_service & ~dead[lines.from_node]),
        dead_nodes=tuple(np.flatnonzero(dead).tolist()),
        unseen_nodes=tuple(np.flatnonzero(dead & is_large[islands] & np.isin(islands, islands[sources])).tolist()),
    )


def with_busbar_split(grid: Grid, node: int, moved: Sequence[int]) -> Grid:
    """Return the grid with one more node, the last, to which these branches have moved their ends at `node`.

    The new section has no bus number, and no load, plant or shunt.
    """
    return _largest_island(with_move(grid, node, moved))
