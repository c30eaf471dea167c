"""How the whitened readings respond to a small change anywhere in the grid. All of it is to first order."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dense_ml.anchoring.anchor import Anchor
from dense_ml.anchoring.operating_point import OperatingPoint
from dense_ml.arrays import Array
from dense_ml.events.evidence import Evidence
from dense_ml.grid.rewiring import end_nodes


@dataclass(frozen=True, eq=False)
class Response:
    """Each table is (nodes, parts): the response to 1 pu more of something at that node."""

    point: OperatingPoint
    active: Array
    reactive: Array
    voltage: Array  # of the set-point, or as `OperatingPoint.with_voltage_step` has it where there is none
    # By part: the branch end that it measures, with the to ends after the from ends, or under 0 for a voltage.
    ends: Array
    # By part: the complex number that multiplies a current at that end, so that the real part is its whitened reading.
    readers: Array

    @classmethod
    def of(cls, anchor: Anchor, evidence: Evidence, sensitivities: Array, holds_voltage: Array) -> "Response":
        """`sensitivities` (parts, 2 * nodes) are to the power flow's terms, as `Linearisation` has them."""
        point = anchor.point
        channels = anchor.known.channels
        first, active = np.vsplit(np.ascontiguousarray(sensitivities.T), 2)
        phasors, is_imaginary = np.divmod(evidence.parts, 2)
        own_angles = np.angle(anchor.voltages[channels.positions[channels.own_voltage[phasors]]])
        return cls(
            point=point,
            active=active,
            reactive=first * ~holds_voltage[:, None],
            voltage=first * np.where(holds_voltage, 1, point.stiffness)[:, None],
            ends=channels.positions[phasors] - point.grid.node_count,
            readers=evidence.weights * np.exp(-1j * own_angles) * np.where(is_imaginary, -1j, 1),
        )

    def to_currents(self, branches: Array, currents: Array) -> Array:
        """Return (any, parts): the response when each branch draws these more currents (2, any) at its two ends."""
        grid = self.point.grid
        response = np.zeros((len(branches), len(self.ends)))
        for side, (nodes, drawn) in enumerate(zip(end_nodes(grid)[:, branches], currents, strict=True)):
            # S = −V I*
            power = -self.point.voltages[nodes] * drawn.conj()
            response += power.real[:, None] * self.active[nodes] + power.imag[:, None] * self.reactive[nodes]
            rows, parts = np.nonzero((side * len(grid.branches.ratio) + branches)[:, None] == self.ends)
            response[rows, parts] += (drawn[rows] * self.readers[parts]).real
        return response

    def to_offsets(self, ends: Array, offset: complex) -> Array:
        """Return (any, parts): the response when each branch end is at (1 + offset) times its node's voltage."""
        grid = self.point.grid
        sides, branches = np.divmod(ends, len(grid.branches.ratio))
        change = offset * self.point.voltages[end_nodes(grid)[sides, branches]]
        return self.to_currents(branches, grid.pi_sections[[sides, 2 + sides], branches] * change)

    def to_leaving(self, groups: sparse.csr_array) -> Array:
        """Return (any, 2, parts): the response when each group of branch ends (any, 2 * branches) leaves its node.

        The first row is for the offset that would stop the group's current if the rest of the grid stood still. The
        grid gives way, so the real offset is a multiple of that. The second row is for an offset at right angles.
        """
        grid = self.point.grid
        voltages = self.point.voltages
        currents = np.concatenate([each @ voltages for each in grid.branch_admittances])
        own_currents = (grid.pi_sections[[0, 3]] * voltages[end_nodes(grid)]).ravel()
        # ε = −Σ I / Σ Y V
        offsets = (-(groups @ currents) / (groups @ own_currents))[:, None]
        ends = np.unique(groups.indices)
        of_magnitude, of_angle = (groups[:, ends] @ self.to_offsets(ends, offset) for offset in (1, 1j))
        along = offsets.real * of_magnitude + offsets.imag * of_angle
        across = offsets.real * of_angle - offsets.imag * of_magnitude
        return np.stack([along, across], axis=1)
