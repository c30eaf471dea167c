"""The grid as the solver sees it, whatever file it came from."""

import hashlib
from collections import defaultdict
from dataclasses import dataclass, field, fields
from functools import cached_property
from itertools import count

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dense_ml.arrays import Array
from dense_ml.grid.particulars import Particulars
from dense_ml.grid.units import Units

OUTSIDE = -1

# No power flow of the case depends on these.
_NOT_IN_THE_DIGEST = {
    *("branches", "labels", "dangling_pu", "bus_names", "bus_ids", "dead_nodes", "unseen_nodes", "rating_mva"),
    *("vm_limits_pu", "coordinates", "units", "is_unmetered", "is_line", "moves", "particulars"),
}


def as_rating(mva: Array) -> Array:
    """Files write 0, or a number such as 9900 or 99999, for a branch that has none."""
    return np.where((mva > 0) & (mva < 9900), mva, np.nan)


def as_voltage_limits(limits_pu: Array) -> Array:
    """(buses, 2). Files write 0, 2 or 999 for none, and a slack's set-point as both."""
    return np.where((limits_pu > 0) & (limits_pu < 2) & (limits_pu[:, :1] != limits_pu[:, 1:]), limits_pu, np.nan)


def pi_section(impedance: Array, from_shunt: Array, to_shunt: Array, ratio: Array, on: Array) -> tuple[Array, ...]:
    """Branches' from-from, from-to, to-from and to-to admittances, which are zero where they are not `on`."""
    series = on / np.where(on, impedance, 1)
    return (
        (series + on * from_shunt) / np.abs(ratio) ** 2,
        -series / ratio.conj(),
        -series / ratio,
        series + on * to_shunt,
    )


@dataclass(frozen=True, eq=False)
class Branches:
    """Lines and transformers in the file's order, as pi sections behind an ideal transformer at the from end."""

    from_bus: Array
    to_bus: Array
    from_node: Array
    to_node: Array
    impedance_pu: Array
    from_shunt_pu: Array
    to_shunt_pu: Array
    ratio: Array  # complex: its angle is the phase shift
    in_service: Array
    is_equivalent: Array  # part of an equivalent of the grid outside, so no PMU can measure it
    rating_mva: Array  # NaN where the case gives none
    labels: tuple[str, ...] = ()  # the file's own circuit ids or names, if it has any
    dangling_pu: Array | None = None  # for one that is open at one end only: the shunt that it has become at the other
    is_line: Array | None = None  # charged, and with no ratio in the file: it has no tap, whatever its ends' voltages
    is_unmetered: Array | None = None  # (branches, 2): the from and to ends whose current a PMU there does not read

    @cached_property
    def circuits(self) -> list[int]:
        """Among the branches between two buses, in service or not: the file's own number, or else the first free."""
        pairs = list(map(frozenset, zip(self.from_bus.tolist(), self.to_bus.tolist(), strict=True)))
        taken: defaultdict[frozenset[int], set[int]] = defaultdict(set)
        numbers = [0] * len(pairs)
        for index, label in enumerate(self.labels):
            if label.isdecimal() and 0 < int(label) < 100 and int(label) not in taken[pairs[index]]:
                numbers[index] = int(label)
                taken[pairs[index]].add(int(label))
        for index, ends in enumerate(pairs):
            numbers[index] = numbers[index] or next(number for number in count(1) if number not in taken[ends])
            taken[ends].add(numbers[index])
        return numbers

    @cached_property
    def names(self) -> list[str]:
        """`26-30`, or `42-49-2` for a second circuit, with the lower bus first."""
        return [
            f"{min(a, b)}-{max(a, b)}" + (f"-{circuit}" if circuit > 1 else "")
            for a, b, circuit in zip(self.from_bus.tolist(), self.to_bus.tolist(), self.circuits, strict=True)
        ]

    @cached_property
    def index_of(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.names)}


@dataclass(frozen=True)
class Move:
    """A busbar's split or merge, by the indices of nodes and branches. `busbars.Split` says what each field means."""

    source: int
    branches: tuple[int, ...]
    load: bool
    plant: bool
    onto: int | None
    target: int = field(compare=False)  # the node that they have gone to. A new one's index differs by topology

    @property
    def is_merge(self) -> bool:
        return not self.branches


@dataclass(frozen=True, eq=False)
class Grid:
    """Arrays run over electrical nodes. A bus is the user's name for a node; closed switches give one node several.

    Generators at a node are summed. `regulating` marks the nodes that hold their voltage, the infeeds among them.
    An infeed holds its angle too, and supplies whatever that takes. The slack is the first of them.
    """

    base_mva: float
    buses: Array
    bus_nodes: Array
    base_kv: Array
    slack: int
    voltage_pu: Array  # complex: the case's stored solution, with set-points at regulating nodes
    regulating: Array
    load_p_mw: Array
    load_q_mvar: Array
    gen_p_mw: Array
    fixed_gen_q_mvar: Array
    q_min_mvar: Array
    q_max_mvar: Array
    shunt_pu: Array
    area: Array
    branches: Branches
    is_infeed: Array
    fixed_p_mw: Array  # what DC lines inject, whatever the load
    capacitor_pu: Array  # the part of the shunts' susceptance that can be switched out
    bus_names: tuple[str, ...] = ()  # if the file has any
    bus_ids: tuple[str, ...] = ()  # the file's identifiers, if it has no numbers
    dead_nodes: tuple[int, ...] = ()  # those that a topology cuts off; a case itself has none
    unseen_nodes: tuple[int, ...] = ()  # those of them that may live on as an island
    # Each (buses, 2), NaN where the file has none: the lowest and highest voltage; longitude and latitude, or x and y.
    vm_limits_pu: Array | None = None
    coordinates: Array | None = None
    units: Units = field(default_factory=Units.none)  # they count only where power flows commit them
    particulars: Particulars | None = None  # a model's own case has none
    moves: tuple[Move, ...] = ()  # the busbars that a topology has split or merged; a case itself has none

    @property
    def node_count(self) -> int:
        return len(self.base_kv)

    @cached_property
    def node_of(self) -> dict[int, int]:
        return dict(zip(self.buses.tolist(), self.bus_nodes.tolist(), strict=True))

    @cached_property
    def bus_at(self) -> dict[int, int]:
        """The first bus of each node that has one."""
        return dict(zip(self.bus_nodes.tolist()[::-1], self.buses.tolist()[::-1], strict=True))

    @cached_property
    def is_dead(self) -> Array:
        return np.isin(np.arange(self.node_count), self.dead_nodes)

    @property
    def dead_buses(self) -> tuple[int, ...]:
        return tuple(self.buses[np.isin(self.bus_nodes, np.setdiff1d(self.dead_nodes, self.unseen_nodes))].tolist())

    @property
    def unseen_buses(self) -> tuple[int, ...]:
        return tuple(self.buses[np.isin(self.bus_nodes, self.unseen_nodes)].tolist())

    @cached_property
    def is_committed(self) -> Array:
        """The nodes whose units can start and stop. An infeed takes up the balance, so it never does."""
        return np.isin(np.arange(self.node_count), self.units.node) & ~self.is_infeed & ~self.is_dead

    @property
    def live_bus_nodes(self) -> Array:
        """The node of each bus that has a state."""
        return self.bus_nodes[~self.is_dead[self.bus_nodes]]

    @cached_property
    def pi_sections(self) -> Array:
        """(4, branches), as `pi_section` gives them."""
        lines = self.branches
        return np.array(
            pi_section(lines.impedance_pu, lines.from_shunt_pu, lines.to_shunt_pu, lines.ratio, lines.in_service)
        )

    @cached_property
    def branch_admittances(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Two (branches, nodes) matrices: voltages to the currents that enter each branch at its from and to end."""
        lines = self.branches
        on, parts = lines.in_service, self.pi_sections
        rows = np.tile(np.arange(len(on)), 2)
        columns = np.where(np.tile(on, 2), np.r_[lines.from_node, lines.to_node], 0)
        from_end, to_end = np.concatenate(parts[:2]), np.concatenate(parts[2:])
        shape = (len(on), self.node_count)
        return sparse.csr_array((from_end, (rows, columns)), shape), sparse.csr_array((to_end, (rows, columns)), shape)

    @cached_property
    def admittance(self) -> sparse.csr_array:
        """The (nodes, nodes) bus admittance matrix."""
        on = np.flatnonzero(self.branches.in_service)
        identity = sparse.eye_array(self.node_count, format="csr")
        from_end, to_end = self.branch_admittances
        return sparse.csr_array(
            identity[self.branches.from_node[on]].T @ from_end[on]
            + identity[self.branches.to_node[on]].T @ to_end[on]
            + sparse.diags_array(self.shunt_pu)
        )

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """(branches in service, nodes): 1 at each one's from end, and -1 at its to end."""
        lines, identity = self.branches, sparse.eye_array(self.node_count, format="csr")
        return identity[lines.from_node[lines.in_service]] - identity[lines.to_node[lines.in_service]]

    def graph(self) -> nx.MultiGraph:
        """Nodes joined by the branches in service, each edge keyed by its branch's index.

        Infeeds are joined through the grid outside, by edges whose key is OUTSIDE.
        """
        graph = nx.MultiGraph()
        graph.add_nodes_from(range(self.node_count))
        for infeed in np.flatnonzero(self.is_infeed).tolist()[1:]:
            graph.add_edge(self.slack, infeed, key=OUTSIDE)
        for index in np.flatnonzero(self.branches.in_service).tolist():
            graph.add_edge(int(self.branches.from_node[index]), int(self.branches.to_node[index]), key=index)
        return graph

    def links(self) -> sparse.csr_array:
        """The edges of `graph` as a (nodes, nodes) matrix, each in one direction."""
        lines, infeeds = self.branches, np.flatnonzero(self.is_infeed)
        starts = np.r_[lines.from_node[lines.in_service], np.full(len(infeeds), self.slack)]
        ends = np.r_[lines.to_node[lines.in_service], infeeds]
        return sparse.csr_array((np.ones(len(starts)), (starts, ends)), (self.node_count,) * 2)

    def islands(self) -> Array:
        """A label for each node, shared by those that are joined."""
        return connected_components(self.links(), directed=False)[1]

    def stranded_buses(self) -> list[int]:
        """Buses with no path to an infeed."""
        islands = self.islands()
        return self.buses[islands[self.bus_nodes] != islands[self.slack]].tolist()

    @cached_property
    def digest(self) -> str:
        """A hash of every number in the grid."""
        digest = hashlib.sha256()
        for part in (self, self.branches):
            for name in (each.name for each in fields(part)):
                if name not in _NOT_IN_THE_DIGEST:
                    # Single precision hides the last bits, which differ between maths libraries.
                    digest.update(np.asarray(getattr(part, name)).astype(np.complex64).tobytes())
        digest.update(" ".join(self.branches.names if self.branches.labels else ()).encode())
        return digest.hexdigest()
