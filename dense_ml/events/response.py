"""How the whitened readings respond to a small change anywhere in the grid. All of it is to first order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dense_ml.anchoring.operating_point import OperatingPoint
from dense_ml.arrays import Array, compact
from dense_ml.events.evidence import Evidence
from dense_ml.grid.rewiring import end_nodes


@dataclass(frozen=True, eq=False)
class Response:
    """Each table is (nodes, parts): the response to 1 pu more of something at that node.

    The methods about currents return (any, 2, parts): the response to those currents, and to j times them.
    """

    point: OperatingPoint
    active: Array
    reactive: Array
    voltage: Array  # of the set-point, or as `OperatingPoint.with_voltage_step` has it where there is none
    by_currents: sparse.csr_array  # as `Evidence.by_currents` gives it
    by_shunts: sparse.csr_array  # likewise

    @classmethod
    def of(cls, evidence: Evidence, sensitivities: Array, holds_voltage: Array) -> "Response":
        """`sensitivities` (parts, 2 * nodes) are to the power flow's terms, as `Linearisation` has them."""
        point = evidence.anchor.point
        first, active = np.vsplit(compact(sensitivities.T), 2)
        return cls(
            point=point,
            active=active,
            reactive=first * ~holds_voltage[:, None],
            voltage=first * np.where(holds_voltage, 1, point.stiffness)[:, None],
            by_currents=evidence.by_currents(),
            by_shunts=evidence.by_shunts(),
        )

    def to_shunts(self, nodes: Array) -> Array:
        """Return (any, parts): the response to 1 pu more of reactive power from a shunt at each of these nodes."""
        return self.reactive[nodes] + self.by_shunts[nodes]

    def to_currents(self, currents: sparse.csr_array) -> Array:
        """Return the response to each row of further currents (any, 2 * branches) that branch ends draw."""
        grid = self.point.grid
        nodes = np.maximum(end_nodes(grid).ravel(), 0)
        to_nodes = sparse.csr_array(
            (np.ones(len(nodes)), (np.arange(len(nodes)), nodes)), (len(nodes), grid.node_count)
        )
        currents = sparse.csr_array(sparse.kron(currents, [[1], [1j]], format="coo"))
        # The node injects S = −V I*.
        injected = currents.conj() @ to_nodes @ sparse.diags_array(-self.point.voltages)
        response = sparse.hstack([injected.real, injected.imag], format="csr", dtype=self.active.dtype) @ self._by_power
        direct = sparse.coo_array(currents @ self.by_currents)
        response[direct.row, direct.col] += direct.data.real
        return response.reshape(-1, 2, response.shape[1])

    def to_offsets(self, offsets: sparse.csr_array) -> Array:
        """Return the response to each row of offsets ε (any, 2 * branches) that put branch ends at (1 + ε) V."""
        grid = self.point.grid
        from_from, from_to, to_from, to_to = map(sparse.diags_array, grid.pi_sections)
        at_ends = sparse.diags_array(self.point.voltages[end_nodes(grid)].ravel())
        return self.to_currents(
            offsets @ at_ends @ sparse.block_array([[from_from, to_from], [from_to, to_to]], format="csr")
        )

    def to_leaving(self, groups: sparse.csr_array) -> Array:
        """Return the response when each group of branch ends (any, 2 * branches) leaves its node.

        The first row is for the offset that would stop the group's current if the rest of the grid stood still. The
        grid gives way, so the real offset is a multiple of that. The second row is for an offset at right angles.
        """
        grid = self.point.grid
        voltages = self.point.voltages
        currents = np.concatenate([each @ voltages for each in grid.branch_admittances])
        own_currents = (grid.pi_sections[[0, 3]] * voltages[end_nodes(grid)]).ravel()
        # ε = −Σ I / Σ Y V
        return self.to_offsets(sparse.diags_array(-(groups @ currents) / (groups @ own_currents)) @ groups)

    def at_ends(self, branches: Array, from_ends: Array | float, to_ends: Array | float = 0.0) -> sparse.csr_array:
        """Return (any, 2 * branches), with a row for each of these branches that has these values at its two ends."""
        count = len(self.point.grid.branches.ratio)
        values = np.concatenate([np.broadcast_to(each, len(branches)) for each in (from_ends, to_ends)])
        places = np.tile(np.arange(len(branches)), 2), np.r_[branches, count + branches]
        return sparse.csr_array((values, places), (len(branches), 2 * count))

    @cached_property
    def _by_power(self) -> Array:
        return np.vstack([self.active, self.reactive])
