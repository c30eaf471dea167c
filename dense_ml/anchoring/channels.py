"""PMU readings as they are followed: each voltage's magnitude and angle, and each current from its own bus's angle.

Those stay nearly linear in the injections however far the angles swing, and only the voltages' angles depend on the
frame's reference.
"""

import cmath
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dense_ml.arrays import Array, rectangular
from dense_ml.bad_data.kernel import LARGEST_PU
from dense_ml.compiling import compiled
from dense_ml.dataset.spec import Simulation
from dense_ml.estimation.estimates import Estimates
from dense_ml.estimation.estimator import Estimator
from dense_ml.grid.flows import phasors_at
from dense_ml.grid.network import Grid
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import bus_of, currents_at

_LEAST_VOLTAGE_PU = 0.05


@dataclass(frozen=True, eq=False)
class Channels:
    """Every phasor that the PMUs give in any topology, voltages first. A row of readings has two parts for each."""

    names: tuple[str, ...]
    positions: Array  # in `Equipment.phasors`
    own: Array  # each one's voltage, among these
    branches: Array  # -1 for a voltage

    @classmethod
    def of(cls, simulation: Simulation) -> "Channels":
        grid, pmus, count = simulation.grid, simulation.pmus, len(simulation.grid.branches.ratio)
        currents, unmetered = currents_at(grid, pmus), grid.branches.is_unmetered
        currents = {name: end for name, end in currents.items() if unmetered is None or not unmetered[end]}
        branches, sides = np.array(list(currents.values()), dtype=int).reshape(-1, 2).T
        names = (*(f"V_{bus}" for bus in pmus), *currents)
        positions = np.r_[[grid.node_of[bus] for bus in pmus], grid.node_count + sides * count + branches]
        own = np.array([pmus.index(bus_of(name)) for name in names])
        return cls(names, positions, own, np.r_[np.full(len(pmus), -1), branches])

    @cached_property
    def voltages(self) -> int:
        return int(np.sum(self.branches < 0))

    @cached_property
    def angles(self) -> slice:
        """The parts that hold the voltages' angles."""
        return slice(1, 2 * self.voltages, 2)

    def among(self, model: Estimator) -> Array:
        """Where the model's phasors are among these."""
        position = {name: index for index, name in enumerate(self.names)}
        return np.array([position[name] for name in model.placement.phasors])

    def read(
        self, frames: Frames, estimates: Estimates, model: Estimator, among: Array, gains: Array
    ) -> tuple[Array, Array]:
        """Every reading, with NaN for none; and those alone that the model believed. A current of zero is a reading."""
        polar = frames.select(model.placement.channels)
        return _read(polar, estimates.flagged, among, gains, self.own)

    def computed(self, grid: Grid, voltages: Array) -> Array:
        """The readings that the case gives for these voltages."""
        lines = grid.branches
        phasors = phasors_at(voltages[None], lines.from_node, lines.to_node, grid.pi_sections)[0, self.positions]
        angles = np.angle(phasors[: self.voltages])
        parts = rectangular(phasors * np.exp(-1j * angles[self.own]))
        parts[self.angles] = angles
        return parts

    def sizes_of(self, change: Array) -> Array:
        """By part. A current's two share one, since an error in it may lie either way."""
        currents = np.hypot(change[0::2], change[1::2]).repeat(2)
        return np.where(self.branches.repeat(2) < 0, np.abs(change), currents)

    def is_live(self, grid: Grid) -> Array:
        """By phasor, in this topology."""
        return ~grid.is_dead[self.positions[self.own]] & np.r_[grid.branches.in_service, True][self.branches]

    def slopes(self, grid: Grid, voltages: Array) -> sparse.csr_array:
        """(parts, 2 * nodes): how the readings follow every node's magnitude, and then its angle."""
        matrix = sparse.vstack([sparse.eye_array(grid.node_count), *grid.branch_admittances], format="csr")[
            self.positions
        ]
        own_nodes, count = self.positions[self.own], len(self.names)
        turned = sparse.diags_array(np.exp(-1j * np.angle(voltages[own_nodes]))) @ matrix
        is_current = self.branches >= 0
        own = sparse.csr_array((-1j * (turned @ voltages) * is_current, (np.arange(count), own_nodes)), matrix.shape)
        by_angle = turned @ sparse.diags_array(1j * voltages) + own
        by_angle = sparse.diags_array(np.where(is_current, 1, 1 / np.abs(voltages[own_nodes]).clip(0.05))) @ by_angle
        return in_parts(sparse.hstack([turned @ sparse.diags_array(np.exp(1j * np.angle(voltages))), by_angle]))


def in_parts(by_phasor: sparse.csr_array) -> sparse.csr_array:
    """Complex rows, each as its real part and then its imaginary one."""
    both = sparse.vstack([by_phasor.real, by_phasor.imag], format="csr")
    return both[np.arange(both.shape[0]).reshape(2, -1).T.ravel()]


@compiled
def _read(polar: Array, flagged: Array, among: Array, gains: Array, own: Array) -> tuple[Array, Array]:
    readings, believed = np.full((len(polar), 2 * len(own)), math.nan), np.full((len(polar), 2 * len(own)), math.nan)
    for row in range(len(polar)):
        # Voltages come first, so each current finds its bus's angle there. It means nothing without that.
        for k, at in enumerate(among):
            size, angle = polar[row, 2 * k], polar[row, 2 * k + 1] if polar[row, 2 * k] else 0.0
            if not (0 <= size < LARGEST_PU and abs(angle) < LARGEST_PU):
                continue
            size, angle = size * abs(gains[k]), angle + cmath.phase(gains[k])
            is_believed = not (flagged[row, 2 * k] or flagged[row, 2 * k + 1])
            if own[at] != at:
                current = cmath.rect(size, angle - readings[row, 2 * own[at] + 1])
                size, angle, is_believed = (
                    current.real,
                    current.imag,
                    is_believed and not math.isnan(believed[row, 2 * own[at]]),
                )
            elif size < _LEAST_VOLTAGE_PU:
                continue
            readings[row, 2 * at], readings[row, 2 * at + 1] = size, angle
            if is_believed:
                believed[row, 2 * at], believed[row, 2 * at + 1] = size, angle
    return readings, believed
