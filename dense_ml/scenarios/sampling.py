"""Drawing operating conditions from kernel density estimates of a history."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dense_ml.arrays import Array, times
from dense_ml.errors import InputError
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections
from dense_ml.records.history import MODELLED_VARIATION
from dense_ml.settings import ScenarioSettings

_SEED_LIMIT = 2**31


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws conditions like the history's `rows`, with the same means and variances."""

    rows: Injections
    settings: ScenarioSettings
    variation: float = 1.0  # a multiple of the modelled variation by bus
    idle_mw: Array | None = None  # by node, the output up to which a plant is off; None if none stops

    def draw(self, count: int, random: np.random.Generator, *, held_out: bool = False) -> Injections:
        """The correlated sampler takes `held_out` rows as they are, so that a model is judged on what really happened.

        The independent one, as in the paper, samples every split.
        """
        rows = self.rows
        if self.settings.sampler == "independent":
            drawn = self._sample(lambda standard: _draw_independently(standard, count, random))
            generation_mw = drawn.load_p_mw.sum(axis=1) * rows.gen_p_mw.sum() / rows.load_p_mw.sum()
            return rebalanced(drawn, generation_mw - drawn.gen_p_mw.sum(axis=1))
        if held_out:
            return rows[np.resize(random.permutation(len(rows)), count)]
        drawn = self._sample(
            lambda standard: self._shrunk(_kernel_draws(standard, count, self.settings.bandwidth, random))
        )
        if len(rows) >= np.count_nonzero(np.ptp(rows.load_p_mw, axis=0)):
            return drawn
        # So few rows span only some of the ways that loads move, and a model would take the rest as impossible.
        own = 1 + self.variation * MODELLED_VARIATION * random.standard_normal(drawn.load_p_mw.shape)
        varied = Injections(drawn.load_p_mw * own, drawn.load_q_mvar * own, drawn.gen_p_mw)
        return rebalanced(varied, (varied.load_p_mw - drawn.load_p_mw).sum(axis=1))

    def _sample(self, draw: Callable[[Array], Array]) -> Injections:
        """Apply `draw` to the standardised columns that vary. A column that was never negative stays so."""
        standard, mean, spread, floor = self._standardised
        drawn = draw(standard)
        samples = np.tile(mean, (len(drawn), 1))
        samples[:, spread > 0] += spread[spread > 0] * drawn
        total_mw = np.hsplit(samples, 3)[2].sum(axis=1)
        scenarios = self._with_stops(Injections(*np.hsplit(samples, 3)))
        np.maximum(samples, floor, out=samples)
        return scenarios if self.idle_mw is None else rebalanced(scenarios, total_mw - scenarios.gen_p_mw.sum(axis=1))

    def _with_stops(self, scenarios: Injections) -> Injections:
        """A kernel would blur off into a little on. So a plant that stops gets its own outputs, in the draws' order."""
        if self.idle_mw is not None:
            stopping = np.flatnonzero((self.rows.gen_p_mw <= self.idle_mw).any(axis=0))
            ranks = scenarios.gen_p_mw[:, stopping].argsort(axis=0).argsort(axis=0)
            rows = ((ranks + 0.5) * len(self.rows) / len(scenarios)).astype(int)
            scenarios.gen_p_mw[:, stopping] = np.take_along_axis(np.sort(self.rows.gen_p_mw[:, stopping], 0), rows, 0)
        return scenarios

    @cached_property
    def _standardised(self) -> tuple[Array, Array, Array, Array]:
        table = np.hstack([self.rows.load_p_mw, self.rows.load_q_mvar, self.rows.gen_p_mw])
        mean, varying = table.mean(axis=0), np.ptp(table, axis=0) > 0
        if not varying.any():
            raise InputError("history: no load changes over the rows left for training. Give a longer history.")
        spread = table.std(axis=0) * varying
        standard = (table[:, varying] - mean[varying]) / spread[varying]
        return standard, mean, spread, np.where(table.min(axis=0) >= 0, 0, -np.inf)

    def _shrunk(self, draws: Array) -> Array:
        """Draws from one KDE over all columns, shrunk along each principal axis to the history's own variance.

        The strong axes (season, time of day) keep their shape. The weak ones (single buses) are drawn almost afresh,
        which keeps a network from learning the history's rows by heart. The covariance is the history's exactly.
        """
        variances, axes = self._principal_axes
        return times(draws, axes) * np.sqrt(variances / (variances + self.settings.bandwidth**2)) @ axes.T

    @cached_property
    def _principal_axes(self) -> tuple[Array, Array]:
        standard = self._standardised[0]
        # The smaller of the two products has all the axes along which anything varies.
        wide = standard.shape[1] > len(standard)
        variances, vectors = np.linalg.eigh((standard @ standard.T if wide else standard.T @ standard) / len(standard))
        variances, vectors = variances[variances > 1e-9], vectors[:, variances > 1e-9]
        return variances, standard.T @ (vectors / np.sqrt(variances * len(standard))) if wide else vectors


def _draw_independently(standard: Array, count: int, random: np.random.Generator) -> Array:
    scott = len(standard) ** -0.2
    return np.hstack([_kernel_draws(column[:, None], count, scott, random) for column in standard.T]) / np.hypot(
        1, scott
    )


def _kernel_draws(points: Array, count: int, bandwidth: float, random: np.random.Generator) -> Array:
    # Loaded here, since every model's scenarios bring this module, and scikit-learn takes a second.
    from sklearn.neighbors import KernelDensity

    # Sampling never searches the tree, so one leaf saves building it.
    density = KernelDensity(bandwidth=bandwidth, leaf_size=len(points)).fit(points)
    return density.sample(count, random_state=int(random.integers(_SEED_LIMIT)))


def rebalanced(scenarios: Injections, extra_mw: Array) -> Injections:
    """The scenarios with `extra_mw` more generation each, shared by the generators in proportion to their output."""
    output = np.maximum(scenarios.gen_p_mw, 0)
    shares = output / np.maximum(output.sum(axis=1, keepdims=True), 1e-9)
    return Injections(scenarios.load_p_mw, scenarios.load_q_mvar, scenarios.gen_p_mw + shares * extra_mw[:, None])


def redispatched(grid: Grid, scenarios: Injections) -> Injections:
    """The scenarios with the other generators making up for what the grid's dead nodes gave or took."""
    if not grid.dead_nodes:
        return scenarios
    lost_mw = (scenarios.gen_p_mw + grid.fixed_p_mw - scenarios.load_p_mw)[:, grid.is_dead].sum(axis=1)
    return rebalanced(replace(scenarios, gen_p_mw=scenarios.gen_p_mw * ~grid.is_dead), lost_mw)
