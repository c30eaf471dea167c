"""An answer's voltages at the nodes that are no bus: star points, and the second sections of split busbars."""

from functools import lru_cache

import numpy as np

from dense_ml.anchoring.anchor import as_voltages
from dense_ml.arrays import Array
from dense_ml.engine.answer import Answer
from dense_ml.grid.busbars import Split
from dense_ml.grid.flows import from_buses_to_nodes
from dense_ml.grid.network import Grid
from dense_ml.grid.topology import Topology, second_sections

_to_nodes = lru_cache(4)(from_buses_to_nodes)


def voltages_by_node(answer: Answer, row: int, grid: Grid) -> Array:
    """Return one frame's complex voltages by node. `grid` is in the answer's topology.

    A node that is no bus follows from its neighbours. If the frame is anchored, it also keeps what the anchor has
    there beyond that, such as the effect of a second section's own load.
    """
    at_buses = as_voltages(answer.estimates[row : row + 1].of_every_bus()[0][0].astype(float))
    voltages = _to_nodes(grid) @ at_buses[~grid.is_dead[grid.bus_nodes]]
    if (followed := answer.followed[row]) and followed.anchor.grid is grid:
        own = as_voltages(followed.states)
        voltages += (own - _to_nodes(grid) @ own[grid.live_bus_nodes]) * ~grid.is_dead
    return voltages


def section_voltages(answer: Answer) -> dict[Split, Array]:
    """Return each second section's complex voltage, by frame. A model that holds no case gives none."""
    topology = answer.served.topology
    if not (section_names(topology) and (instruments := answer.served.instruments)):
        return {}
    unanchored = instruments.known.grid_in(topology)
    grids = (each.anchor.grid if each and each.anchor.topology == topology else unanchored for each in answer.followed)
    voltages = np.array([voltages_by_node(answer, row, grid) for row, grid in enumerate(grids)])
    nodes = second_sections(unanchored, topology)
    return {split: voltages.reshape(len(answer), unanchored.node_count)[:, node] for split, node in nodes.items()}


def section_names(topology: Topology) -> dict[Split, str]:
    """Return how each new section's columns end: `65` for the second of bus 65, and `65_3` for its third."""
    names: dict[Split, str] = {}
    for bus in dict.fromkeys(split.bus for split in topology.splits):
        sections = [split for split in topology.splits_at(bus) if split.onto is None]
        names |= {split: f"{bus}_{number}" if number > 2 else str(bus) for number, split in enumerate(sections, 2)}
    return names
