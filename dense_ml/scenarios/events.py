"""Large steps of load, such as no history shows."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dense_ml.arrays import Array
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections
from dense_ml.records.history import case_dispatch
from dense_ml.scenarios.sampling import rebalanced

# A weak bus cannot take a strong one's step. A step is at most what turns its bus by this angle, or on a feeder,
# what lowers its voltage by this much.
_LARGEST_ANGLE_RAD = 0.6
_LARGEST_DROP_PU = 0.25
_NODES_AT_ONCE = 500


def add_events(grid: Grid, scenarios: Injections, random: np.random.Generator, size: float = 1.0) -> Injections:
    """Large steps of load, up or down, at one to three buses of each scenario.

    A step is at most `size` times the loss of the largest plant. The slack takes a random part of it, and the other
    generators share the rest.
    """
    count, plants_mw, impedance = len(scenarios), case_dispatch(grid), grid.branches.impedance_pu
    # Each plant stands behind a reactance of 1 pu on its own output, and holds its voltage against any resistance.
    reactance = _driving_point(grid, np.abs(impedance), np.maximum(plants_mw, 0) / grid.base_mva + 1e-9)
    resistance = _driving_point(grid, np.abs(impedance.real) + 1e-6, 1e9 * grid.regulating)
    strength_pu = np.minimum(_LARGEST_ANGLE_RAD / reactance, _LARGEST_DROP_PU / resistance)
    largest_mw = size * np.minimum(plants_mw.max(), strength_pu * grid.base_mva)
    steps = np.zeros_like(scenarios.load_p_mw)
    for chance in (1.0, 0.6, 0.3):
        nodes = random.choice(grid.node_count, count, p=largest_mw / largest_mw.sum())
        share = random.uniform(0.2, 1, count) * random.choice([1, 1, -1], count) * (random.random(count) < chance)
        steps[np.arange(count), nodes] += share * largest_mw[nodes]
    stepped = Injections(
        scenarios.load_p_mw + steps,
        scenarios.load_q_mvar + steps * random.uniform(0, 0.35, steps.shape),
        scenarios.gen_p_mw,
    )
    return rebalanced(stepped, steps.sum(axis=1) * random.random(count))


def _driving_point(grid: Grid, branch_pu: Array, to_source_pu: Array) -> Array:
    """The impedance from each node to a common source, given each branch's, and each node's admittance to it."""
    incidence, nodes = grid.incidence, np.arange(grid.node_count)
    matrix = incidence.T @ sparse.diags_array(1 / branch_pu[grid.branches.in_service]) @ incidence
    factors = splu(sparse.csc_array(matrix + sparse.diags_array(to_source_pu)), "MMD_AT_PLUS_A")
    parts = np.array_split(nodes, 1 + len(nodes) // _NODES_AT_ONCE)
    return np.concatenate([factors.solve(1.0 * (nodes[:, None] == part))[part, part - part[0]] for part in parts])
