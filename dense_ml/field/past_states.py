"""Using a history's past states for what its case gets wrong.

A snapshot less the case's own flow at that hour is the case's real error, at the buses that have states. A scenario
less the case's own flow is an assumed error, at every bus and phasor. So each scenario is moved, along the covariance
of the assumed errors, until it has an error like the real ones at its load. That is an ensemble Kalman update. It
explains a wrong voltage by set-points, taps and impedances in their assumed proportions, moves the phasors to match,
and leaves uncertain whatever the snapshots do not show.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from dense_ml.arrays import Array, quietly, random_stream, wrap
from dense_ml.dataset.generation import Mend
from dense_ml.dataset.local_frame import LocalFrame
from dense_ml.dataset.solving import Flows, solve_in, solve_scenarios
from dense_ml.dataset.spec import DatasetSpec
from dense_ml.errors import InputError
from dense_ml.executor import Executor
from dense_ml.grid.powerflow import Injections
from dense_ml.grid.topology import BASE, apply_topology
from dense_ml.progress import progress
from dense_ml.records.snapshot_file import refuse_radians, report_dropped
from dense_ml.records.snapshots import in_radians_by_mistake, is_far_out, misses, snapshot_errors
from dense_ml.settings import EXACT

log = logging.getLogger(__name__)

_MOST_SNAPSHOTS = 3000
_FEWEST_SNAPSHOTS = 8
_BLENDED = 8
# Set-points wander over hours, so a short history shows only part of their range. Its scatter's variance is doubled
# at this length, and more below it.
_SHORT_HOURS = 24
# Where the case is further off than the uncertainty allows, the assumed errors grow by one of these.
_GROWTHS = (1, 1.5, 2, 3, 4, 6)
_FITTING_CHI_SQUARE = 2.5  # per state
# An angle that is further off than this comes from a phase shift that the case lacks, which no impedance explains.
_MOST_DEVIATIONS = 4


def mending(spec: DatasetSpec, executor: Executor | None, *, tells: bool = True) -> Mend | None:
    """None if the spec has nothing to learn from."""
    return PastStates(spec, executor, tells=tells).mend if spec.uses_past_states else None


class PastStates:
    """Mends a dataset's splits. The training split must come first, since the update is fitted to it."""

    def __init__(self, spec: DatasetSpec, executor: Executor | None, *, tells: bool = True) -> None:
        """Unless it `tells`, it says nothing of what it finds, as when that has been said of the dataset."""
        self._tells = tells
        self._spec, self._exact, self._executor = spec, replace(spec, uncertainty=EXACT), executor
        self._frame = LocalFrame(apply_topology(spec.grid, spec.topology), np.array(spec.positions))
        self._real = _RealErrors.of(self._exact, executor, tells)
        self._update: _Update | None = None

    def mend(self, split: str, scenarios: Injections, flows: Flows) -> Flows:
        spec, real = self._spec, self._real
        drawn = self._frame.vectors(flows)
        assumed = drawn - self._frame.vectors(
            solve_scenarios(self._exact, f"{split}, as the case", scenarios, self._executor)
        )
        nodes = spec.grid.node_count
        assumed[:, nodes : 2 * nodes] = wrap(assumed[:, nodes : 2 * nodes])
        if self._update is None:
            self._update = _Update.fit(assumed[~np.isnan(assumed[:, 0])], real, self._observed)
            if self._tells:
                log.info("%s", self._update.describe(real, spec.history.source))
        update, assumed = self._update, np.nan_to_num(assumed)
        random = random_stream(spec.seed, f"{split} past states")
        wanted = real.draw(scenarios.level(spec.grid), random)
        wanted += np.sqrt(real.error_variance) * random.standard_normal(wanted.shape) - update.beyond
        moved = (wanted - update.growth * self._observed(assumed)) @ update.gain + (update.growth - 1) * assumed
        moved[:, self._positions] += update.unexplained
        return self._frame.flows(drawn + moved)

    @property
    def _positions(self) -> Array:
        grid = self._spec.grid
        return np.r_[grid.bus_nodes, grid.bus_nodes + grid.node_count][self._real.given]

    def _observed(self, vectors: Array) -> Array:
        values, is_angle = vectors[:, self._positions], self._real.is_angle
        values[:, is_angle] -= values[:, is_angle].sum(axis=1, keepdims=True) / max(is_angle.sum(), 1)
        return values


@dataclass(frozen=True, eq=False)
class _RealErrors:
    """Snapshots less the case's flows, for the states that are `given`: a trend with load, and scatter around it."""

    given: Array
    is_angle: Array
    levels: Array
    trend: Array  # (2, given states): at the mean level, and the slope
    scatter: Array
    error_variance: Array

    @classmethod
    def of(cls, exact: DatasetSpec, executor: Executor | None, tells: bool) -> "_RealErrors":
        history, grid = exact.history, exact.grid
        rows, snapshots = history.past_states(_MOST_SNAPSHOTS)
        flows = _as_the_case(exact, rows, executor)
        refuse_radians(snapshots, in_radians_by_mistake(snapshots.states, flows))
        own_error = snapshot_errors(exact.snapshots, np.nan_to_num(quietly(np.nanmedian, flows, axis=0)))
        is_dead = np.tile(apply_topology(grid, exact.topology).is_dead[grid.bus_nodes], 2)
        errors = misses(np.where(is_dead, np.nan, snapshots.states), flows)
        far = is_far_out(errors, 3 * own_error)
        report_dropped(snapshots, far & tells, "are diverged, or not of their row's loads")
        usable = ~far & ~np.isnan(flows).all(axis=1) & ~np.isin(rows, history.rows_of("test"))
        rows, errors = rows[usable], errors[usable]
        levels, given = history.injections.level(grid)[rows], (~np.isnan(errors)).sum(axis=0) >= _FEWEST_SNAPSHOTS
        if not given.any():
            raise InputError(
                f"{snapshots.source} has too few usable past states: a bus needs {_FEWEST_SNAPSHOTS} outside the "
                "held-out hours. Export more, or leave the vm_ and va_ columns out."
            )
        errors, is_angle = errors[:, given], np.flatnonzero(given) >= len(grid.buses)
        trend = _trend(levels - levels.mean(), errors)
        scatter = errors - trend[0] - np.outer(levels - levels.mean(), trend[1])
        # Angles scatter mostly with the errors of the history's own loads and dispatch, which no equipment explains.
        variance = own_error[given] ** 2 + is_angle * np.nanvar(scatter, axis=0)
        unseen = np.sqrt(1 + _SHORT_HOURS / max(np.ptp(history.hours[rows]), _SHORT_HOURS / 8))
        return cls(given, is_angle, levels, trend, unseen * np.nan_to_num(scatter) * ~is_angle, variance)

    def draw(self, levels: Array, random: np.random.Generator) -> Array:
        """An error for each level: the trend's, which stops where the snapshots do, and scatter like theirs.

        Each is a blend of several snapshots', since a network would learn single ones by heart.
        """
        along = np.clip(levels, self.levels.min(), self.levels.max()) - self.levels.mean()
        errors = self.trend[0] + np.outer(along, self.trend[1])
        for _ in range(_BLENDED):
            weights = random.choice([-1, 1], (len(levels), 1)) / np.sqrt(_BLENDED)
            errors += weights * self.scatter[random.integers(len(self.scatter), size=len(levels))]
        return errors


def _as_the_case(exact: DatasetSpec, rows: Array, executor: Executor | None) -> Array:
    """The states of these rows of the history, each in the topology that it was in. NaN where there is none."""
    grid, injections = exact.grid, exact.history.injections[rows]
    voltages = np.full((len(rows), grid.node_count), complex(np.nan, np.nan))
    in_force = exact.history.topologies(rows)
    with progress("Power flows (past states)", len(in_force)) as report:
        for done, (topology, part) in enumerate(in_force.items(), 1):
            if topology == BASE:
                base = replace(exact, topology=BASE)
                voltages[part] = solve_scenarios(base, "past states", injections[part], executor).voltages
            else:
                voltages[part] = solve_in(grid, topology, injections[part], exact.power_flow)
            report(done)
    voltages = np.where(voltages == 0, complex(np.nan, np.nan), voltages)[:, grid.bus_nodes]
    return np.hstack([np.abs(voltages), np.angle(voltages)])


def _trend(levels: Array, errors: Array) -> Array:
    present = ~np.isnan(errors)
    mean, mean_level = np.nanmean(errors, axis=0), levels @ present / present.sum(axis=0)
    along = (levels[:, None] - mean_level) * present
    slope = (along * np.nan_to_num(errors - mean)).sum(axis=0) / ((along**2).sum(axis=0) + 1e-3)
    return np.stack([mean - slope * mean_level, slope])


@dataclass(frozen=True, eq=False)
class _Update:
    growth: float
    gain: Array  # (given states, vector)
    beyond: Array  # of the given states' mean errors, the part that is kept out of the update
    unexplained: Array  # what the update leaves of them, which goes to those states alone

    @classmethod
    def fit(cls, assumed: Array, real: _RealErrors, observe: Callable[[Array], Array]) -> "_Update":
        centred = assumed - assumed.mean(axis=0)
        observed, mean = observe(centred), real.trend[0]
        covariance, noise = observed.T @ observed / len(observed), np.diag(real.error_variance)
        magnitudes = np.ix_(~real.is_angle, ~real.is_angle)
        for growth in _GROWTHS:
            spread, miss = (growth**2 * covariance + noise)[magnitudes], mean[~real.is_angle]
            if (
                not len(miss)
                or miss @ linalg.solve(spread, miss, assume_a="pos") <= _FITTING_CHI_SQUARE * len(miss) + 4
            ):
                break
        covariance = growth**2 * covariance + noise
        factor, reach = linalg.cho_factor(covariance), _MOST_DEVIATIONS * np.sqrt(np.diag(covariance))
        within = np.clip(mean, -reach, reach)
        left = mean - within + real.error_variance * linalg.cho_solve(factor, within)
        unexplained = np.sign(left) * np.maximum(np.abs(left) - 2 * np.sqrt(real.error_variance), 0)
        gain = linalg.cho_solve(factor, growth**2 * observed.T @ centred / len(observed))
        return cls(growth, gain, mean - within, unexplained)

    def describe(self, real: _RealErrors, source: str) -> str:
        off = np.abs(real.trend[0][~real.is_angle])
        text = f"{source}: learning from {len(real.levels):,} past states, with {len(off):,} magnitudes"
        text += f" and {real.is_angle.sum():,} angles each."
        if len(off):
            text += f" The case's magnitudes are off by {off.mean():.2%} on average, and by up to {off.max():.2%}."
        return text + f" That is beyond the uncertainty, which is made {self.growth:g} times wider." * (self.growth > 1)
