"""Flows as real vectors in which errors add up, whatever the load has turned the angles by."""

import numpy as np

from dense_ml.arrays import Array, rectangular
from dense_ml.dataset.solving import Flows
from dense_ml.grid.network import Grid


class LocalFrame:
    """A vector has every node's magnitude, then every angle, then the currents, each from its own node's angle."""

    def __init__(self, grid: Grid, positions: Array) -> None:
        """`grid` is in its topology, and `positions` are those of the flows' phasors."""
        self._nodes = grid.node_count
        self._own_nodes = np.r_[: self._nodes, grid.branches.from_node, grid.branches.to_node][positions]
        self._voltages = int(np.sum(positions < self._nodes))

    def vectors(self, flows: Flows) -> Array:
        angles = np.angle(flows.voltages)
        currents = (flows.phasors * np.exp(-1j * angles[:, self._own_nodes]))[:, self._voltages :]
        return np.hstack([np.abs(flows.voltages), angles, rectangular(currents)])

    def flows(self, vectors: Array) -> Flows:
        magnitudes, angles, currents = np.hsplit(vectors, [self._nodes, 2 * self._nodes])
        voltages = magnitudes[:, self._own_nodes[: self._voltages]]
        at_own_bus = np.hstack([voltages, currents[:, 0::2] + 1j * currents[:, 1::2]])
        return Flows(magnitudes * np.exp(1j * angles), at_own_bus * np.exp(1j * angles[:, self._own_nodes]))
