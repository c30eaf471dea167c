"""How well an explanation fits a step in the readings. A cost is −2 log likelihood.

The step is whitened by its noise, and by the share of each change that the case gets wrong. An explanation says

    y = e + Uᵀ a + v,    a ~ N(μ, I),    v ~ N(0, r (I + s D))

Here e is the step that it expects, and the rows of U are the ways in which that is uncertain. What is left, v, is noise
and some of the grid's ordinary drift, whose covariance is D. The levels r and s are those that fit best.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dense_ml.anchoring.anchor import Anchor
from dense_ml.anchoring.channels import difference
from dense_ml.anchoring.tracker import Tracker
from dense_ml.arrays import Array
from dense_ml.grid.network import Grid

# Of many PMUs, only those that have seen most are weighed, up to this many parts.
_MOST_PARTS = 400
_LEAST_NOISE = 0.6
_DRIFT_RATIOS = np.r_[0, 2.0 ** np.arange(-22, 12)]
# The grid may breathe by this share of an hour's drift from one frame to the next, and that is no event.
_AMBIENT_HOURS = 1 / 120
_MEDIAN_CHI_SQUARE = 0.455


class Fit(NamedTuple):
    """Each array has a row for each explanation."""

    costs: Array
    sizes: Array  # the posterior mean of a
    first_std: Array  # the posterior standard deviation of its first entry


class Evidence:
    """One step, ready to be set beside explanations.

    Args:
        anchor: The state just before it.
        change: The step in the readings, with NaN where there is none.
        noise_std: The random error of each part of that.

    Attributes:
        parts: Those that are weighed.
        step: The whitened step y, in those parts.
        switched: The branches that something other than a PMU shows to have switched. `stayed` has those that have not.
    """

    def __init__(self, tracker: Tracker, anchor: Anchor, change: Array, noise_std: Array) -> None:
        self.anchor = anchor
        self.switched = self.stayed = np.empty(0, dtype=int)
        known = tracker.anchor.known
        channels = known.channels
        self.parts = _loudest_parts(change / noise_std, channels.own_voltage)
        case_error = known.drift.settings.case_error_pct / 100 * channels.sizes_of(np.nan_to_num(change))
        self.weights = 1 / np.hypot(noise_std, case_error)[self.parts]
        self._phasors = self.parts // 2
        self._pmus = channels.own_voltage[self._phasors]
        self._turn = self.weights * np.isin(self.parts, np.arange(len(change))[channels.angles])
        self._turn /= np.linalg.norm(self._turn) + 1e-30
        self._pmu_turn = self._turn
        self._computed = channels.computed(anchor.grid, anchor.voltages)
        self.step = self.whitened(change)

        # The tracker has the drift in its own weights. Its last axis is the common turn.
        to_readings = np.divide(1, tracker.weights, out=np.zeros(len(change)), where=tracker.weights > 0)
        patterns = self.whitened((tracker.axes[:, :-1] * np.sqrt(tracker.eigenvalues[:-1])).T * to_readings)
        eigenvalues, self._axes = np.linalg.eigh(patterns.T @ patterns)
        self._variances = 1 + np.outer(_DRIFT_RATIOS, np.maximum(eigenvalues, 0))

    def whitened(self, changes: Array) -> Array:
        """Return changes (..., all parts) in the parts that are weighed, whitened and without the common turn."""
        return self._of_parts(np.nan_to_num(changes[..., self.parts]))

    def step_to(self, grid: Grid, voltages: Array) -> Array:
        """Return the whitened step that the case computes for going from the anchor to these voltages."""
        channels = self.anchor.known.channels
        return self.whitened(difference(channels.computed(grid, voltages), self._computed, channels.voltage_count)[0])

    def by_states(self) -> Array:
        """Return the derivatives (parts, 2 * nodes) of the whitened step by the states."""
        anchor = self.anchor
        return self._of_parts(anchor.known.channels.jacobian(anchor.grid, anchor.voltages)[self.parts].toarray().T).T

    def by_currents(self) -> sparse.csr_array:
        """Return Z (2 * branches, parts), so that further currents I at the branch ends are read as Re(I Z)."""
        grid = self.anchor.grid
        channels = self.anchor.known.channels
        phasors, is_imaginary = np.divmod(self.parts, 2)
        own_angles = np.angle(self.anchor.voltages[channels.own_nodes(grid)[phasors]])
        readers = self.weights * np.exp(-1j * own_angles) * np.where(is_imaginary, -1j, 1)
        ends = channels.positions_in(grid)[phasors] - grid.node_count
        currents = np.flatnonzero(ends >= 0)
        return sparse.csr_array(
            (readers[currents], (ends[currents], currents)), (2 * len(grid.branches.ratio), len(ends))
        )

    def by_shunts(self) -> sparse.csr_array:
        """Return (nodes, parts): what 1 pu from a shunt does at unchanged voltages. No PMU reads that."""
        return sparse.csr_array((self.anchor.grid.node_count, len(self.parts)))

    def _of_parts(self, changes: Array) -> Array:
        weighted = changes * self.weights
        return weighted - (weighted @ self._pmu_turn)[..., None] * self._pmu_turn

    def roughly(self, step: Array, columns: Array, means: Array, scales: Array) -> Fit:
        """Fit many explanations that expect nothing else, with no drift. That is quick.

        Each one's U is its `columns` (any, sizes, parts), times its `scales` (any, sizes).
        """
        gram = columns @ columns.swapaxes(1, 2) * scales[:, :, None] * scales[:, None]
        pull = columns @ step.astype(columns.dtype) * scales
        return _fitted(gram, pull, np.full(len(columns), step @ step), means, len(step))

    def cost(self, expected: Array, columns: Array, means: Array | None = None) -> tuple[float, float]:
        """Return one explanation's cost, and the share of the step that it leaves unexplained."""
        means = np.zeros(len(columns)) if means is None else means
        residual = (self.step - expected) @ self._axes
        rotated = columns @ self._axes
        weighted = rotated / self._variances[:, None]
        squares = np.sum(residual**2 / self._variances, axis=1)
        fit = _fitted(weighted @ rotated.T, weighted @ residual, squares, means, len(residual))
        costs = fit.costs + np.log(self._variances).sum(axis=1)
        sizes = fit.sizes[0]
        return float(costs.min()), self._share_of_step(self.step - expected - sizes @ columns, sizes - means)

    def cost_of_drift(self) -> float:
        """Return the cost if the grid has moved everywhere as it usually does, by however much."""
        return float(self._costs_of_drift()[0].min())

    def is_of_one_phasor(self) -> bool:
        """Say whether nothing but noise is left without the worst phasor. No change of the grid is like that."""
        rest = self._without(self._phasors == self._phasors[np.abs(self.step).argmax()])
        return bool(rest @ rest < len(rest) + 2 * math.sqrt(2 * len(rest)))

    def cost_of_no_event(self) -> float:
        """Return the cost if it is only noise, or the grid's breathing, or a faulty channel."""
        costs, levels = self._costs_of_drift()
        return min(float(costs[levels <= _AMBIENT_HOURS].min()), self._cost_of_a_faulty_channel())

    def _costs_of_drift(self) -> tuple[Array, Array]:
        """Return the cost of each ratio s with nothing expected, and the hours of drift r s that it stands for."""
        count = len(self.step)
        squares = np.sum((self.step @ self._axes) ** 2 / self._variances, axis=1)
        noise = np.maximum(squares / count, _LEAST_NOISE)
        return count * np.log(noise) + squares / noise + np.log(self._variances).sum(axis=1), noise * _DRIFT_RATIOS

    def _cost_of_a_faulty_channel(self) -> float:
        """Return the cost if the worst phasor, or all of its PMU's, had stepped by itself."""
        worst = np.abs(self.step).argmax()
        costs = []
        for is_faulty in (self._phasors == self._phasors[worst], self._pmus == self._pmus[worst]):
            rest = self._without(is_faulty)
            noise = max(rest @ rest / max(len(rest), 1), _LEAST_NOISE)
            fault = max(np.mean(self.step[is_faulty] ** 2), noise)
            costs.append(rest @ rest / noise + len(rest) * math.log(noise) + is_faulty.sum() * (1 + math.log(fault)))
        return float(min(costs)) + 2 * math.log(self._phasors.max() + 1)

    def _without(self, is_left_out: Array) -> Array:
        """Return the step in the other parts, without the turn that those share."""
        turn = self._turn[~is_left_out]
        rest = self.step[~is_left_out]
        return rest - turn * (turn @ rest) / (turn @ turn + 1e-30)

    def _share_of_step(self, residual: Array, deviations: Array) -> float:
        """`deviations` are how far each size had to go from its prior, to leave only this residual."""
        return unexplained_share(residual, self.step)


def unexplained_share(residual: Array, step: Array) -> float:
    """Return the residual's sum of squares over the step's, both beyond what noise could give."""
    count = len(residual)
    noise = np.clip(_noise_in(residual), _LEAST_NOISE, 1.5)
    unexplained = residual @ residual - noise * (count + 3 * math.sqrt(2 * count))
    return float(np.clip(unexplained / max(step @ step - noise * count, 1), 0, 1))


def _fitted(gram: Array, pull: Array, squares: Array, means: Array, count: int) -> Fit:
    """Fit the sizes a and the noise r, given G = U C⁻¹ Uᵀ, b = U C⁻¹ y and q = yᵀ C⁻¹ y for each explanation."""
    noise = np.ones(len(gram))
    # The sizes and the noise depend on each other, so both are worked out twice.
    for _ in range(2):
        # a = (G / r + I)⁻¹ (b / r + μ)
        precision = gram / noise[:, None, None] + np.eye(gram.shape[-1])
        covariance = np.linalg.inv(precision)
        sizes = np.einsum("nij,nj->ni", covariance, pull / noise[:, None] + means)
        misfit = squares - 2 * np.sum(sizes * pull, axis=1) + np.einsum("ni,nij,nj->n", sizes, gram, sizes)
        noise = np.maximum(misfit / count, _LEAST_NOISE)
    costs = (
        count * np.log(noise) + misfit / noise + np.linalg.slogdet(precision)[1] + np.sum((sizes - means) ** 2, axis=1)
    )
    return Fit(costs, sizes, np.sqrt(np.abs(covariance[:, 0, 0])))


def _noise_in(whitened: Array) -> float:
    return float(np.median(whitened**2) / _MEDIAN_CHI_SQUARE)


def _loudest_parts(deviations: Array, own_voltage: Array) -> Array:
    """Return the parts that have a reading, of the PMUs whose readings have moved most."""
    given = np.flatnonzero(~np.isnan(deviations))
    pmus = own_voltage[given // 2]
    loudness = np.bincount(pmus, deviations[given] ** 2)
    return np.sort(given[np.argsort(-loudness[pmus], kind="stable")[:_MOST_PARTS]])
