"""Which phasors a set of PMUs measures on a grid, and what they are called."""

import re
import sys
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from pydantic import BaseModel, ConfigDict
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from dense_ml.arrays import Array
from dense_ml.errors import InputError, listing, suggest
from dense_ml.files.names import name_key
from dense_ml.grid.network import Grid
from dense_ml.grid.rewiring import closable
from dense_ml.grid.topology import BASE, Topology, apply_topology, branch_name

MAX_PHASORS = 2_500
CHANNEL_NAME = re.compile(r"(?:V_\d+|I_\d+_\d+(?:_\d+)?)_(?:mag|ang)")


def channels_of(phasors: Sequence[str]) -> list[str]:
    # Each frame's names are compared with a model's, which is instant for names that are the same object.
    return [sys.intern(f"{phasor}_{part}") for phasor in phasors for part in ("mag", "ang")]


def bus_of(name: str) -> int:
    """The bus of the PMU that measures a phasor or a channel."""
    return int(name.split("_")[1])


def branch_of(name: str) -> str | None:
    """The branch that a current's phasor or channel is on; None for a voltage."""
    return branch_name(re.sub(r"^I_|_mag$|_ang$", "", name)) if name.startswith("I") else None


class Placement(BaseModel):
    """All that a dataset or a model needs to know of its grid. Voltages come first among the phasors."""

    model_config = ConfigDict(frozen=True)

    topology: str  # spelled out
    buses: tuple[int, ...]  # those that have a state, which a dead one has not
    hops: tuple[int, ...]  # from each bus to its nearest PMU
    pmus: tuple[int, ...]
    pmu_base_kv: tuple[float, ...]
    pmu_hops: tuple[tuple[int, ...], ...]  # between every two PMUs
    base_mva: float
    phasors: tuple[str, ...]
    opened_phasors: tuple[str, ...]  # on open branches and at dead buses, where a reading means nothing
    case_buses: tuple[int, ...] = ()  # all of them, if some are dead
    dead_pmus: tuple[tuple[int, float], ...] = ()  # each one's bus and base kV
    unseen_buses: tuple[int, ...] = ()  # cut off as the dead ones are, but they may live on as an island

    def __eq__(self, other: object) -> bool:
        """Compare the fields alone. Pydantic would compare the cached arrays too, which raises an error."""
        return isinstance(other, Placement) and self.model_dump() == other.model_dump()

    def __hash__(self) -> int:
        return hash((self.topology, self.buses, self.phasors))

    @cached_property
    def switching(self) -> Topology:
        return Topology.named(self.topology)

    @cached_property
    def topology_name(self) -> str:
        return self.switching.name

    @property
    def every_bus(self) -> tuple[int, ...]:
        return self.case_buses or self.buses

    @cached_property
    def dead_buses(self) -> tuple[int, ...]:
        others = {*self.buses, *self.unseen_buses}
        return tuple(bus for bus in self.case_buses if bus not in others)

    @cached_property
    def kv_of_pmu(self) -> dict[int, float]:
        """For every PMU, at a dead bus or not."""
        return dict(sorted([*zip(self.pmus, self.pmu_base_kv, strict=True), *self.dead_pmus]))

    @cached_property
    def live_states(self) -> Array:
        """Where the model's states are among those of `every_bus`."""
        return self.states_among(self.every_bus)

    def states_among(self, buses: Sequence[int]) -> Array:
        """Where the model's states are among those of other buses; -1 for a bus that they lack."""
        position = {bus: index for index, bus in enumerate(buses)}
        found = np.array([position.get(bus, -1) for bus in self.buses])
        return np.r_[found, np.where(found < 0, -1, found + len(buses))]

    @cached_property
    def channels(self) -> list[str]:
        return channels_of(self.phasors)

    @cached_property
    def every_channel(self) -> list[str]:
        """With those that mean nothing in this topology, but may in another."""
        return channels_of(self.phasors + self.opened_phasors)

    @property
    def reference_weights(self) -> Array:
        """By bus, for matching angles that have another reference: at the PMUs' buses, or failing those, anywhere."""
        return np.where(np.array(self.hops) == 0, 1, 1e-6)

    @cached_property
    def channel_branches(self) -> list[str]:
        """Empty for a voltage."""
        return [branch_of(channel) or "" for channel in self.channels]


def currents_at(grid: Grid, buses: Sequence[int]) -> dict[str, tuple[int, int]]:
    """By name, every current that PMUs at these buses could read: its branch, and 0 or 1 for the from or to end."""
    lines, found = grid.branches, {}
    ends = np.c_[lines.from_bus, lines.to_bus]
    measurable = (lines.in_service | closable(grid)) & ~lines.is_equivalent
    for index, side in np.argwhere(np.isin(ends, buses) & measurable[:, None]).tolist():
        circuit = f"_{lines.circuits[index]}" if lines.circuits[index] > 1 else ""
        found[f"I_{ends[index, side]}_{ends[index, 1 - side]}{circuit}"] = index, side
    return found


def phasor_positions(grid: Grid, pmus: Sequence[int], topology: Topology) -> tuple[list[str], list[str], list[int]]:
    """The phasors' names, those that mean nothing in this topology, and where the former are in `Equipment.phasors`."""
    switched, lines = apply_topology(grid, topology), grid.branches
    found = [(f"V_{bus}", switched.node_of[bus], not switched.is_dead[switched.node_of[bus]]) for bus in pmus]
    for name, (index, side) in currents_at(grid, pmus).items():
        if lines.is_unmetered is None or not lines.is_unmetered[index, side]:
            found.append(
                (name, switched.node_count + side * len(lines.ratio) + index, switched.branches.in_service[index])
            )
    names, idle = ([name for name, _, live in found if live == wanted] for wanted in (True, False))
    return names, idle, [row for _, row, live in found if live]


def positions_of(phasors: Sequence[str], case: Grid, switched: Grid) -> list[int]:
    """Return where these phasors are in `Equipment.phasors` of the case in some topology, open or not."""
    currents = currents_at(case, list({bus_of(name) for name in phasors}))
    count = len(case.branches.ratio)
    of_currents = {name: switched.node_count + side * count + index for name, (index, side) in currents.items()}
    return [of_currents[name] if name in of_currents else switched.node_of[bus_of(name)] for name in phasors]


def with_closable_phasors(placement: Placement, grid: Grid) -> Placement:
    """A model before format 3 does not list the phasors of the branches that its case has out of service."""
    pmus = [bus for bus in placement.kv_of_pmu if bus in grid.node_of]
    known = {*placement.phasors, *placement.opened_phasors}
    more = tuple(name for name in phasor_positions(grid, pmus, BASE)[1] if name not in known)
    return Placement(**placement.model_dump() | {"opened_phasors": placement.opened_phasors + more})


def measured_phasors(
    grid: Grid, pmus: Sequence[int], topology: Topology
) -> tuple[list[str], list[str], sparse.csr_array]:
    """The phasors' names, those on open branches, and the (phasors, nodes) matrix that gives them from voltages."""
    names, opened_names, rows = phasor_positions(grid, pmus, topology)
    switched = apply_topology(grid, topology)
    every = sparse.vstack([sparse.eye_array(switched.node_count), *switched.branch_admittances], format="csr")
    return names, opened_names, every[rows]


def place_pmus(grid: Grid, pmus: Sequence[int | str] | None, topology: Topology) -> tuple[Placement, sparse.csr_array]:
    """The placement, and the matrix of `measured_phasors`."""
    every_pmu, switched = pmu_buses(grid, pmus), apply_topology(grid, topology)
    names, opened_names, matrix = measured_phasors(grid, every_pmu, topology)
    if len(names) > MAX_PHASORS:
        raise InputError(
            f"pmus: {len(every_pmu)} PMUs measure {len(names):,} phasors, and the limit is {MAX_PHASORS:,}. List fewer."
        )
    dead = {*switched.dead_buses, *switched.unseen_buses}
    if not (live := [bus for bus in every_pmu if bus not in dead]):
        raise InputError(f"With {topology.description}, every PMU is cut off, so there is nothing to estimate from.")
    nodes = [switched.node_of[bus] for bus in live]
    hops = shortest_path(switched.links(), directed=False, unweighted=True, indices=nodes)
    placement = Placement(
        topology=topology.spelled,
        buses=tuple(bus for bus in grid.node_of if bus not in dead),
        hops=hops.min(axis=0)[switched.live_bus_nodes].astype(int).tolist(),
        pmus=tuple(live),
        pmu_base_kv=switched.base_kv[nodes].tolist(),
        pmu_hops=hops[:, nodes].astype(int).tolist(),
        base_mva=grid.base_mva,
        phasors=tuple(names),
        opened_phasors=tuple(opened_names),
        case_buses=tuple(grid.node_of) if dead else (),
        dead_pmus=tuple((bus, grid.base_kv[grid.node_of[bus]]) for bus in every_pmu if bus in dead),
        unseen_buses=switched.unseen_buses,
    )
    return placement, matrix


def pmu_buses(grid: Grid, pmus: Sequence[int | str] | None, key: str = "pmus") -> list[int]:
    """`key` is the setting or option that gave them."""
    base_kv: Array = grid.base_kv[grid.bus_nodes]
    if pmus is None:
        if base_kv.min() == base_kv.max():
            raise InputError("pmus: every bus has the same base voltage, so there is no default. List the PMUs' buses.")
        return sorted(grid.buses[base_kv == base_kv.max()].tolist())
    numbers = [bus if isinstance(bus, int) else _bus_named(grid, bus, key) for bus in pmus]
    for bus in numbers:
        if bus not in grid.node_of:
            nearest = sorted(sorted(grid.node_of, key=lambda other: abs(other - bus))[:3])
            raise InputError(
                f"{key}: the grid has no bus {bus} in service. Use the bus numbers of the case file; "
                f"the nearest are {listing(nearest)}."
            )
    return sorted(set(numbers))


def _bus_named(grid: Grid, name: str, key: str) -> int:
    found = [row for row, each in enumerate(grid.bus_names) if name_key(each) == name_key(name)]
    if not found:
        raise InputError(f"{key}: the grid has no bus named '{name}'.{suggest(name, grid.bus_names)} Give its number.")
    if len(found) > 1:
        choices = (f"{grid.buses[row]} ({grid.base_kv[grid.bus_nodes[row]]:g} kV)" for row in found)
        raise InputError(f"{key}: {len(found)} buses are named '{name}'. Give the number: {listing(choices)}.")
    return int(grid.buses[found[0]])
