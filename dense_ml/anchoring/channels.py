"""PMU readings in the form in which they are followed.

A voltage is its magnitude and its angle. A current is its real and imaginary parts, measured from the angle of its own
bus. Those stay nearly linear in the injections however far the angles swing, and only the voltages' angles depend on
the frame's reference. A row of readings has two such parts for each phasor, with the voltages first.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dense_ml.arrays import Array, rectangular
from dense_ml.compiling import compiled
from dense_ml.dataset.spec import Simulation
from dense_ml.grid.flows import phasors_at
from dense_ml.grid.network import Grid
from dense_ml.inner_loops import wrapped
from dense_ml.pmu.placement import bus_of, channels_of, currents_at

# Below this a bus is dead, or its PMU has no input, and its angle means nothing.
LEAST_VOLTAGE_PU = 0.05


@dataclass(frozen=True, eq=False)
class Channels:
    """Every phasor that the PMUs give in any topology. The arrays run over those phasors."""

    names: tuple[str, ...]
    own_voltage: Array  # which of these phasors is the voltage of its bus
    branches: Array  # the index of a current's branch; -1 for a voltage
    bus_rows: Array  # of the PMUs, among the case's buses
    ends: Array  # of the currents: among all branches' from ends, and then their to ends

    @classmethod
    def of(cls, simulation: Simulation) -> "Channels":
        grid = simulation.grid
        pmus = simulation.pmus
        unmetered = grid.branches.is_unmetered
        ends = {name: end for name, end in currents_at(grid, pmus).items() if unmetered is None or not unmetered[end]}
        branches, sides = np.array(list(ends.values()), dtype=int).reshape(-1, 2).T
        names = (*(f"V_{bus}" for bus in pmus), *ends)
        row_of = {bus: row for row, bus in enumerate(grid.node_of)}
        return cls(
            names=names,
            own_voltage=np.array([pmus.index(bus_of(name)) for name in names]),
            branches=np.r_[np.full(len(pmus), -1), branches],
            bus_rows=np.array([row_of[bus] for bus in pmus]),
            ends=sides * len(grid.branches.ratio) + branches,
        )

    @cached_property
    def columns(self) -> list[str]:
        """Their magnitudes and angles, as a file of frames names them."""
        return channels_of(self.names)

    @cached_property
    def voltage_count(self) -> int:
        return int(np.sum(self.branches < 0))

    @cached_property
    def angles(self) -> slice:
        """The parts of a row that hold the voltages' angles."""
        return slice(1, 2 * self.voltage_count, 2)

    def positions_in(self, grid: Grid) -> Array:
        """Return where they are in `Equipment.phasors`, which depends on the busbars that a topology has split."""
        return np.concatenate([grid.bus_nodes[self.bus_rows], grid.node_count + self.ends])

    def own_nodes(self, grid: Grid) -> Array:
        """Return for each phasor the node of its PMU's voltage."""
        return grid.bus_nodes[self.bus_rows[self.own_voltage]]

    def computed(self, grid: Grid, voltages: Array) -> Array:
        """Return the readings that the case gives for these node voltages."""
        lines = grid.branches
        every_phasor = phasors_at(voltages[None], lines.from_node, lines.to_node, grid.pi_sections)[0]
        phasors = every_phasor[self.positions_in(grid)]
        angles = np.angle(phasors[: self.voltage_count])
        parts = rectangular(phasors * np.exp(-1j * angles[self.own_voltage]))
        parts[self.angles] = angles
        return parts

    def sizes_of(self, change: Array) -> Array:
        """Return the size of a change, by part. A current's two parts share one, since an error may lie either way."""
        currents = np.hypot(change[0::2], change[1::2]).repeat(2)
        return np.where(self.branches.repeat(2) < 0, np.abs(change), currents)

    def is_live(self, grid: Grid) -> Array:
        """Say of each phasor whether its bus is energised and its branch is in service."""
        return ~grid.is_dead[self.own_nodes(grid)] & np.r_[grid.branches.in_service, True][self.branches]

    def jacobian(self, grid: Grid, voltages: Array) -> sparse.csr_array:
        """Return the (parts, 2 * nodes) derivatives of the readings by every node's magnitude, and then its angle."""
        # Each phasor is z = A v, and is read as z e^(-jθ), where θ is the angle of its own bus.
        from_voltages = sparse.vstack([sparse.eye_array(grid.node_count), *grid.branch_admittances], format="csr")
        own_nodes = self.own_nodes(grid)
        turned = (
            sparse.diags_array(np.exp(-1j * np.angle(voltages[own_nodes]))) @ from_voltages[self.positions_in(grid)]
        )
        # ∂v/∂|v| = e^(jθ)
        by_magnitude = turned @ sparse.diags_array(np.exp(1j * np.angle(voltages)))
        # ∂v/∂θ = j v, and a current turns back by the angle of its own bus.
        is_current = self.branches >= 0
        turning_back = -1j * (turned @ voltages) * is_current
        own = sparse.csr_array((turning_back, (np.arange(len(self.names)), own_nodes)), turned.shape)
        by_angle = turned @ sparse.diags_array(1j * voltages) + own
        # A voltage's second part is its angle, and not the arc that it moves along.
        to_angle = np.where(is_current, 1, 1 / np.abs(voltages[own_nodes]).clip(LEAST_VOLTAGE_PU))
        return in_parts(sparse.hstack([by_magnitude, sparse.diags_array(to_angle) @ by_angle]))


def in_parts(by_phasor: sparse.csr_array) -> sparse.csr_array:
    """Return each complex row as its real part, followed by its imaginary part."""
    both = sparse.vstack([by_phasor.real, by_phasor.imag], format="csr")
    return both[np.arange(both.shape[0]).reshape(2, -1).T.ravel()]


@compiled
def difference(after: Array, before: Array, voltage_count: int) -> tuple[Array, float]:
    """Return the change between two rows of readings without the turn that all angles share, and that turn.

    The turn is the median change of the voltages' angles. It is NaN if the rows have no voltage in common.
    """
    change = after - before
    turns = np.empty(voltage_count)
    count = 0
    for part in range(1, 2 * voltage_count, 2):
        if not math.isnan(change[part]):
            # All are taken within half a circle of the first, so that the median does not straddle ±π.
            first = turns[0] if count else change[part]
            turns[count] = first + wrapped(change[part] - first)
            count += 1
    turn = np.median(turns[:count]) if count else math.nan
    for part in range(1, 2 * voltage_count, 2):
        change[part] = wrapped(change[part] - turn)
    return change, turn
