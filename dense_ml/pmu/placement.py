"""Which phasors a set of PMUs measures on a grid, and what they are called."""

import re
from collections.abc import Sequence
from functools import cached_property

import networkx as nx
import numpy as np
from pydantic import BaseModel, ConfigDict
from scipy import sparse

from dense_ml.arrays import Array
from dense_ml.errors import InputError, listing, suggest
from dense_ml.files.names import name_key
from dense_ml.grid.network import Grid
from dense_ml.grid.topology import Topology, apply_topology, branch_name

MAX_PHASORS = 2_500
CHANNEL_NAME = re.compile(r"(?:V_\d+|I_\d+_\d+(?:_\d+)?)_(?:mag|ang)")


def channels_of(phasors: Sequence[str]) -> list[str]:
    return [f"{phasor}_{part}" for phasor in phasors for part in ("mag", "ang")]


def bus_of(name: str) -> int:
    """The bus of the PMU that measures a phasor or a channel."""
    return int(name.split("_")[1])


def branch_of(name: str) -> str | None:
    """The branch that a current's phasor or channel is on; None for a voltage."""
    return branch_name(re.sub(r"^I_|_mag$|_ang$", "", name)) if name.startswith("I") else None


class Placement(BaseModel):
    """All that a dataset or a model needs to know of its grid. Voltages come first among the phasors."""

    model_config = ConfigDict(frozen=True)

    topology: str
    buses: tuple[int, ...]
    hops: tuple[int, ...]  # from each bus to its nearest PMU
    pmus: tuple[int, ...]
    pmu_base_kv: tuple[float, ...]
    pmu_hops: tuple[tuple[int, ...], ...]  # between every two PMUs
    base_mva: float
    phasors: tuple[str, ...]
    opened_phasors: tuple[str, ...]  # on the topology's open branches, where a reading means nothing

    @cached_property
    def channels(self) -> list[str]:
        return channels_of(self.phasors)

    @property
    def reference_weights(self) -> Array:
        """By bus, for matching angles that have another reference: at the PMUs' buses, or failing those, anywhere."""
        return np.where(np.array(self.hops) == 0, 1, 1e-6)

    @cached_property
    def channel_branches(self) -> list[str]:
        """Empty for a voltage."""
        return [branch_of(channel) or "" for channel in self.channels]


def phasor_positions(grid: Grid, pmus: Sequence[int], topology: Topology) -> tuple[list[str], list[str], list[int]]:
    """The phasors' names, those on open branches, and where the former are among `Equipment.phasors`."""
    opened, lines = apply_topology(grid, topology), grid.branches
    names = [f"V_{bus}" for bus in pmus]
    rows = [grid.node_of[bus] for bus in pmus]
    opened_names = []
    for index in np.flatnonzero(lines.in_service & ~lines.is_equivalent):
        ends = int(lines.from_bus[index]), int(lines.to_bus[index])
        circuit = f"_{lines.circuits[index]}" if lines.circuits[index] > 1 else ""
        for side in (side for side in (0, 1) if ends[side] in pmus):
            name = f"I_{ends[side]}_{ends[1 - side]}{circuit}"
            if opened.branches.in_service[index]:
                names.append(name)
                rows.append(grid.node_count + side * len(lines.names) + int(index))
            else:
                opened_names.append(name)
    return names, opened_names, rows


def measured_phasors(
    grid: Grid, pmus: Sequence[int], topology: Topology
) -> tuple[list[str], list[str], sparse.csr_array]:
    """The phasors' names, those on open branches, and the (phasors, nodes) matrix that gives them from voltages."""
    names, opened_names, rows = phasor_positions(grid, pmus, topology)
    currents = apply_topology(grid, topology).branch_admittances
    return names, opened_names, sparse.vstack([sparse.eye_array(grid.node_count), *currents], format="csr")[rows]


def place_pmus(grid: Grid, pmus: Sequence[int | str] | None, topology: Topology) -> tuple[Placement, sparse.csr_array]:
    """The placement, and the matrix of `measured_phasors`."""
    return _placed(grid, pmu_buses(grid, pmus), topology)


def _placed(grid: Grid, pmus: list[int], topology: Topology) -> tuple[Placement, sparse.csr_array]:
    names, opened_names, matrix = measured_phasors(grid, pmus, topology)
    if len(names) > MAX_PHASORS:
        raise InputError(
            f"pmus: {len(pmus)} PMUs measure {len(names):,} phasors, and the limit is {MAX_PHASORS:,}. List fewer."
        )

    graph = apply_topology(grid, topology).graph()
    reach = [nx.single_source_shortest_path_length(graph, grid.node_of[bus]) for bus in pmus]
    placement = Placement(
        topology=topology.name,
        buses=tuple(grid.node_of),
        hops=tuple(min(hops[node] for hops in reach) for node in grid.node_of.values()),
        pmus=tuple(pmus),
        pmu_base_kv=tuple(float(grid.base_kv[grid.node_of[bus]]) for bus in pmus),
        pmu_hops=tuple(tuple(hops[grid.node_of[bus]] for bus in pmus) for hops in reach),
        base_mva=grid.base_mva,
        phasors=tuple(names),
        opened_phasors=tuple(opened_names),
    )
    return placement, matrix


def pmu_buses(grid: Grid, pmus: Sequence[int | str] | None) -> list[int]:
    base_kv: Array = grid.base_kv[grid.bus_nodes]
    if pmus is None:
        if base_kv.min() == base_kv.max():
            raise InputError("pmus: every bus has the same base voltage, so there is no default. List the PMUs' buses.")
        return sorted(grid.buses[base_kv == base_kv.max()].tolist())
    numbers = [bus if isinstance(bus, int) else _bus_named(grid, bus) for bus in pmus]
    for bus in numbers:
        if bus not in grid.node_of:
            nearest = sorted(sorted(grid.node_of, key=lambda other: abs(other - bus))[:3])
            raise InputError(
                f"pmus: the grid has no bus {bus} in service. Use the bus numbers of the case file; "
                f"the nearest are {listing(nearest)}."
            )
    return sorted(set(numbers))


def _bus_named(grid: Grid, name: str) -> int:
    found = [row for row, each in enumerate(grid.bus_names) if name_key(each) == name_key(name)]
    if not found:
        raise InputError(f"pmus: the grid has no bus named '{name}'.{suggest(name, grid.bus_names)} Give its number.")
    if len(found) > 1:
        choices = (f"{grid.buses[row]} ({grid.base_kv[grid.bus_nodes[row]]:g} kV)" for row in found)
        raise InputError(f"pmus: {len(found)} buses are named '{name}'. Give the number: {listing(choices)}.")
    return int(grid.buses[found[0]])
