"""The unknowns that a scan is fitted with, and what SCADA would read for them.

They are every node's magnitude and angle, and two things that the case may have wrong:

    e   the MW and Mvar that a branch carries beyond what the case computes, as with a wrong tap or impedance, or
        when it is open or closed and believed not to be
    s   the Mvar that a node's shunts give beyond the case's, as when a bank has switched
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dense_ml.anchoring.anchor import Anchor, as_states, as_voltages
from dense_ml.arrays import Array
from dense_ml.grid.flows import MVAR, MW, flows_at
from dense_ml.grid.network import Grid
from dense_ml.grid.rewiring import end_nodes
from dense_ml.grid.sections import origins


@dataclass(frozen=True, eq=False)
class GridState:
    """Powers are complex, in MW and Mvar. Branch ends run as in `Points`."""

    grid: Grid
    voltages: Array
    branch_errors: Array  # e, from each branch's from end to its to end
    shunt_errors: Array  # s

    @classmethod
    def exact(cls, grid: Grid, voltages: Array) -> "GridState":
        return cls(grid, voltages, np.zeros(len(grid.branches.ratio), dtype=complex), np.zeros(grid.node_count))

    @classmethod
    def of(cls, anchor: Anchor, voltages: Array) -> "GridState":
        """Return the state with an anchor's errors of the flows, at these voltages."""
        state = cls.exact(anchor.grid, voltages * ~anchor.grid.is_dead)
        return replace(
            state, branch_errors=state._directions * (anchor.flow_offset[MW] + 1j * anchor.flow_offset[MVAR])
        )

    @property
    def unknown_count(self) -> int:
        return 3 * self.grid.node_count + 2 * len(self.branch_errors)

    @property
    def errors(self) -> Array:
        """The unknowns that come after the states: each e in MW, each e in Mvar, and each s."""
        return np.r_[self.branch_errors.real, self.branch_errors.imag, self.shunt_errors]

    def moved(self, change: Array) -> "GridState":
        """Return the state after a change in all the unknowns."""
        nodes = self.grid.node_count
        states, active, reactive, shunts = np.split(change, 2 * nodes + len(self.branch_errors) * np.arange(3))
        return replace(
            self,
            voltages=as_voltages(as_states(self.voltages) + states) * ~self.grid.is_dead,
            branch_errors=self.branch_errors + active + 1j * reactive,
            shunt_errors=self.shunt_errors + shunts,
        )

    @cached_property
    def end_powers(self) -> Array:
        # S = V I* ± e
        computed = self.grid.base_mva * (self.at_ends @ self.voltages) * (self._admittances @ self.voltages).conj()
        return computed + self.errors_at_ends @ self.branch_errors

    @cached_property
    def injections(self) -> Array:
        """Each node's generation less its load."""
        of_shunts = self.grid.base_mva * np.abs(self.voltages) ** 2 * self.grid.shunt_pu.conj() - 1j * self.shunt_errors
        return self.at_ends.T @ self.end_powers + of_shunts

    @cached_property
    def quantities(self) -> Array:
        """What SCADA would read, in the order of `Points`."""
        by_bus = self.to_buses @ self.injections
        ends = self.end_powers
        return np.r_[np.abs(self.voltages[self.grid.bus_nodes]), by_bus.real, by_bus.imag, ends.real, ends.imag]

    @cached_property
    def flows(self) -> Array:
        """(3, branches), as `flows_of` gives them."""
        at_ends = self.end_powers.reshape(2, -1)
        first = np.where(self._directions > 0, at_ends[0], at_ends[1])
        return np.array([first.real, first.imag, np.abs(at_ends).max(axis=0)])

    @cached_property
    def flow_offset(self) -> Array:
        """Its flows less those of its voltages alone, as an anchor has them."""
        return self.flows - flows_at(self.grid, self.voltages[None])[0]

    @cached_property
    def end_jacobian(self) -> sparse.csr_array:
        """The derivatives of `end_powers` by the unknowns."""
        at_ends = sparse.diags_array(self.at_ends @ self.voltages)
        currents = sparse.diags_array((self._admittances @ self.voltages).conj())
        # ∂S = I* ∂V + V (Y ∂V)*, where ∂V/∂|V| = e^(jθ) and ∂V/∂θ = j V.
        by_states = [
            self.grid.base_mva * (currents @ self.at_ends @ move + at_ends @ (self._admittances @ move).conj())
            for move in map(sparse.diags_array, (np.exp(1j * np.angle(self.voltages)), 1j * self.voltages))
        ]
        by_shunts = sparse.csr_array((len(self.end_powers), self.grid.node_count))
        return sparse.hstack([*by_states, self.errors_at_ends, 1j * self.errors_at_ends, by_shunts], format="csr")

    @cached_property
    def injection_jacobian(self) -> sparse.csr_array:
        nodes = self.grid.node_count
        by_magnitude = 2 * self.grid.base_mva * np.abs(self.voltages) * self.grid.shunt_pu.conj()
        offsets = [0, self.unknown_count - nodes]
        of_shunts = sparse.diags_array([by_magnitude, np.full(nodes, -1j)], offsets=offsets, shape=self._by_node_shape)
        return sparse.csr_array(self.at_ends.T @ self.end_jacobian + of_shunts)

    @cached_property
    def magnitude_jacobian(self) -> sparse.csr_array:
        return sparse.eye_array(*self._by_node_shape, format="csr")

    @cached_property
    def jacobian(self) -> sparse.csr_array:
        """The derivatives of `quantities`."""
        by_bus = self.to_buses @ self.injection_jacobian
        ends = self.end_jacobian
        rows = [self.magnitude_jacobian[self.grid.bus_nodes], by_bus.real, by_bus.imag, ends.real, ends.imag]
        return sparse.vstack(rows, format="csr")

    def flow_variance(self, draws: Array) -> Array:
        """Return the variances (3, branches) of its flows, from random errors (unknowns, draws) of the unknowns."""
        count = len(self.branch_errors)
        first_ends = self.end_jacobian[np.arange(count) + count * (self._directions < 0)]
        active, reactive = (np.mean((part @ draws) ** 2, axis=1) for part in (first_ends.real, first_ends.imag))
        return np.array([active, reactive, np.maximum(active, reactive)])

    @cached_property
    def to_buses(self) -> sparse.csr_array:
        """(buses, nodes): it sums the sections of each bus."""
        grid = self.grid
        sections = sparse.eye_array(grid.node_count, format="csr")[origins(grid)].T.tocsr()
        return sections[grid.bus_nodes]

    @cached_property
    def ends_of_buses(self) -> sparse.csr_array:
        """(buses, ends): it sums the branch ends at each bus."""
        return self.to_buses @ self.at_ends.T

    @cached_property
    def errors_at_ends(self) -> sparse.csr_array:
        """(ends, branches): what one end sends beyond the case's, the other takes."""
        has_both_ends = sparse.diags_array(1.0 * self.is_between_live_nodes)
        return sparse.vstack([has_both_ends, -has_both_ends], format="csr")

    @cached_property
    def is_between_live_nodes(self) -> Array:
        nodes = end_nodes(self.grid)
        return np.logical_and.reduce((nodes >= 0) & ~self.grid.is_dead[nodes])

    @cached_property
    def at_ends(self) -> sparse.csr_array:
        """(ends, nodes): it picks each branch end's node."""
        return sparse.eye_array(self.grid.node_count, format="csr")[np.maximum(end_nodes(self.grid).ravel(), 0)]

    @cached_property
    def _admittances(self) -> sparse.csr_array:
        return sparse.vstack(self.grid.branch_admittances, format="csr")

    @property
    def _by_node_shape(self) -> tuple[int, int]:
        return self.grid.node_count, self.unknown_count

    @property
    def _directions(self) -> Array:
        """1 where a branch's flows are given at its from end, and −1 at its to end."""
        return np.where(self.grid.branches.from_bus <= self.grid.branches.to_bus, 1, -1)
