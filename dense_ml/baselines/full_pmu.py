"""The classical PMU-only linear estimator, which needs PMUs that observe every bus."""

import networkx as nx
import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

from dense_ml.arrays import Array
from dense_ml.grid.network import Grid
from dense_ml.grid.topology import BASE
from dense_ml.pmu.noise import add_noise
from dense_ml.pmu.placement import measured_phasors
from dense_ml.settings import NoiseSettings

_SMALLEST_WEIGHED_PU = 0.03


def observing_placement(grid: Grid) -> list[int]:
    """The fewest buses such that every bus has a PMU or is next to one, by integer programming."""
    count = grid.node_count
    reach = nx.to_scipy_sparse_array(nx.Graph(grid.graph()), range(count)) + sparse.eye_array(count)
    covered = optimize.LinearConstraint(reach, lb=1)
    chosen = optimize.milp(np.ones(count), constraints=covered, integrality=np.ones(count), bounds=(0, 1)).x > 0.5
    return grid.buses[chosen[grid.bus_nodes]].tolist()


def linear_state_estimates(
    grid: Grid, pmus: list[int], states: Array, noise: NoiseSettings, random: np.random.Generator
) -> Array:
    """Measure the true `states` (frames, 2 * nodes) with these PMUs, and estimate them by weighted least squares."""
    magnitudes, angles = np.hsplit(states, 2)
    matrix = measured_phasors(grid, pmus, BASE)[2]
    measured = add_noise(matrix @ (magnitudes * np.exp(1j * angles)).T, noise, random)
    weighted = matrix.conj().T @ sparse.diags_array(
        1 / (np.mean(np.abs(measured) ** 2, axis=1) + _SMALLEST_WEIGHED_PU**2)
    )
    voltages = splu((weighted @ matrix).tocsc()).solve(weighted @ measured).T
    return np.hstack([np.abs(voltages), np.angle(voltages)])
