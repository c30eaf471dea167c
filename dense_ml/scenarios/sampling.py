"""Drawing operating conditions from kernel density estimates of a history."""

from collections.abc import Callable

import numpy as np
from sklearn.neighbors import KernelDensity

from dense_ml.arrays import Array
from dense_ml.errors import InputError
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections
from dense_ml.scenarios.history import MODELLED_VARIATION
from dense_ml.settings import ScenarioSettings

_SEED_LIMIT = 2**31
# An event's step is at most what turns its bus by this angle, since a weak bus cannot take a strong one's step.
_LARGEST_EVENT_ANGLE_RAD = 0.6


def sample_scenarios(
    rows: Injections, count: int, settings: ScenarioSettings, random: np.random.Generator, *, held_out: bool = False
) -> Injections:
    """`count` conditions like the history's `rows`, with the same means and variances.

    The correlated sampler takes `held_out` rows as they are, so that a model is judged on what really happened.
    The independent one, as in the paper, samples every split.
    """
    if settings.sampler == "independent":
        drawn = _sample(rows, lambda standard: _draw_independently(standard, count, random))
        generation_mw = drawn.load_p_mw.sum(axis=1) * rows.gen_p_mw.sum() / rows.load_p_mw.sum()
        return _rebalanced(drawn, generation_mw - drawn.gen_p_mw.sum(axis=1))
    if held_out:
        return rows[np.resize(random.permutation(len(rows)), count)]
    drawn = _sample(rows, lambda standard: _draw_jointly(standard, count, settings.bandwidth, random))
    if len(rows) >= np.count_nonzero(np.ptp(rows.load_p_mw, axis=0)):
        return drawn
    # So few rows span only some of the ways that loads move, and a model would take the rest as impossible.
    own = 1 + MODELLED_VARIATION * random.standard_normal(drawn.load_p_mw.shape)
    varied = Injections(drawn.load_p_mw * own, drawn.load_q_mvar * own, drawn.gen_p_mw)
    return _rebalanced(varied, (varied.load_p_mw - drawn.load_p_mw).sum(axis=1))


def _sample(rows: Injections, draw: Callable[[Array], Array]) -> Injections:
    """Apply `draw` to the standardised columns that vary. A column that was never negative stays so."""
    table = np.hstack([rows.load_p_mw, rows.load_q_mvar, rows.gen_p_mw])
    mean, varying = table.mean(axis=0), np.ptp(table, axis=0) > 0
    if not varying.any():
        raise InputError("history: no load changes over the rows that are left for training. Give a longer history.")
    spread = table[:, varying].std(axis=0)
    standard = draw((table[:, varying] - mean[varying]) / spread)
    samples = np.tile(mean, (len(standard), 1))
    samples[:, varying] += spread * standard
    return Injections(*np.hsplit(np.where(table.min(axis=0) >= 0, np.maximum(samples, 0), samples), 3))


def _draw_jointly(standard: Array, count: int, bandwidth: float, random: np.random.Generator) -> Array:
    """One KDE over all columns, shrunk along each principal axis to the history's own variance.

    The strong axes (season, time of day) keep their shape. The weak ones (single buses) are drawn almost afresh,
    which keeps a network from learning the history's rows by heart. The covariance is the history's exactly.
    """
    variances, axes = np.linalg.eigh(standard.T @ standard / len(standard))
    variances = np.where(variances > 1e-10, variances, 0)
    shrink = (axes * np.sqrt(variances / (variances + bandwidth**2))) @ axes.T
    return _kernel_draws(standard, count, bandwidth, random) @ shrink


def _draw_independently(standard: Array, count: int, random: np.random.Generator) -> Array:
    scott = len(standard) ** -0.2
    return np.hstack([_kernel_draws(column[:, None], count, scott, random) for column in standard.T]) / np.hypot(
        1, scott
    )


def _kernel_draws(points: Array, count: int, bandwidth: float, random: np.random.Generator) -> Array:
    # Sampling never searches the tree, so one leaf saves building it.
    density = KernelDensity(bandwidth=bandwidth, leaf_size=len(points)).fit(points)
    return density.sample(count, random_state=int(random.integers(_SEED_LIMIT)))


def _rebalanced(scenarios: Injections, extra_mw: Array) -> Injections:
    """The scenarios with `extra_mw` more generation each, shared by the generators in proportion to their output."""
    output = np.maximum(scenarios.gen_p_mw, 0)
    shares = output / np.maximum(output.sum(axis=1, keepdims=True), 1e-9)
    return Injections(scenarios.load_p_mw, scenarios.load_q_mvar, scenarios.gen_p_mw + shares * extra_mw[:, None])


def add_events(grid: Grid, scenarios: Injections, random: np.random.Generator) -> Injections:
    """Large steps of load, up or down, at one to three buses of each scenario.

    A step is as large as the loss of the largest plant at most. The slack takes a random part of it, and the other
    generators share the rest.
    """
    count = len(scenarios)
    largest_mw = np.minimum(
        grid.gen_p_mw.max(), _LARGEST_EVENT_ANGLE_RAD * grid.base_mva / _driving_point_reactance(grid)
    )
    steps = np.zeros_like(scenarios.load_p_mw)
    for chance in (1.0, 0.6, 0.3):
        nodes = random.choice(grid.node_count, count, p=largest_mw / largest_mw.sum())
        size = random.uniform(0.2, 1, count) * random.choice([1, 1, -1], count) * (random.random(count) < chance)
        steps[np.arange(count), nodes] += size * largest_mw[nodes]
    stepped = Injections(
        scenarios.load_p_mw + steps,
        scenarios.load_q_mvar + steps * random.uniform(0, 0.35, steps.shape),
        scenarios.gen_p_mw,
    )
    return _rebalanced(stepped, steps.sum(axis=1) * random.random(count))


def _driving_point_reactance(grid: Grid) -> Array:
    """The reactance in pu from each node to the generators, taken together as one source."""
    lines = grid.branches
    on = lines.in_service
    ends, susceptance = (lines.from_node[on], lines.to_node[on]), 1 / np.abs(lines.impedance_pu[on])
    # Each plant stands behind a reactance of 1 pu on its own output.
    matrix = np.diag(np.maximum(grid.gen_p_mw, 0) / grid.base_mva + 1e-9)
    for near, far in (ends, ends[::-1]):
        np.add.at(matrix, (near, near), susceptance)
        np.add.at(matrix, (near, far), -susceptance)
    return np.diag(np.linalg.inv(matrix))
