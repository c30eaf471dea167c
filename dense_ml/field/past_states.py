"""Using a history's past states for what its case gets wrong.

A snapshot less the case's own flow at that hour is the case's real error, at the buses that have states. A scenario
less the case's own flow is an assumed error, at every bus and phasor. So the update explains a wrong voltage by
set-points, taps and impedances in their assumed proportions, and moves the phasors to match.
"""

import logging
from dataclasses import replace

import numpy as np

from dense_ml.arrays import Array, quietly, random_stream, rectangular, wrap
from dense_ml.dataset.generation import Mend
from dense_ml.dataset.local_frame import LocalFrame
from dense_ml.dataset.solving import Flows, bus_voltages_in, solve_scenarios
from dense_ml.dataset.spec import DatasetSpec
from dense_ml.errors import InputError
from dense_ml.executor import Executor
from dense_ml.field.time_split import TRAIN, sides_of_rows
from dense_ml.field.update import RealErrors, Update
from dense_ml.grid.powerflow import Injections
from dense_ml.grid.topology import BASE, apply_topology
from dense_ml.progress import progress
from dense_ml.records.snapshot_file import refuse_radians, report_dropped
from dense_ml.records.snapshots import in_radians_by_mistake, is_far_out, misses, snapshot_errors
from dense_ml.settings import EXACT

log = logging.getLogger(__name__)

_MOST_SNAPSHOTS = 3000
_FEWEST_SNAPSHOTS = 8
# Set-points wander over hours, so a short history shows only part of their range. Its scatter's variance is doubled
# at this length, and more below it.
_SHORT_HOURS = 24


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
        self.real, self._levels, self._slope = _real_errors(self._exact, executor, tells)
        self._update: Update | None = None

    def mend(self, split: str, scenarios: Injections, flows: Flows) -> Flows:
        spec, real = self._spec, self.real
        drawn = self._frame.vectors(flows)
        assumed = drawn - self._frame.vectors(
            solve_scenarios(self._exact, f"{split}, as the case", scenarios, self._executor)
        )
        nodes = flows.voltages.shape[1]
        assumed[:, nodes : 2 * nodes] = wrap(assumed[:, nodes : 2 * nodes])
        if self._update is None:
            self._update = Update.fit(assumed[~np.isnan(assumed[:, 0])], real)
            if self._tells:
                log.info("%s: %s", spec.history.source, self._describe(self._update))
        # The trend with load stops where the snapshots do.
        along = np.clip(scenarios.level(spec.grid), self._levels.min(), self._levels.max()) - self._levels.mean()
        trend, random = real.lasting + np.outer(along, self._slope), random_stream(spec.seed, f"{split} past states")
        wanted = trend + real.blends(len(trend), random) + np.sqrt(real.variance) * random.standard_normal(trend.shape)
        assumed, growth = np.nan_to_num(assumed), self._update.growth
        moves = self._update.spread(wanted - growth * real.observed(assumed)) + (growth - 1) * assumed
        if growth > 1:
            moves[:, 2 * nodes :] += self._doubt_of_currents(self._update, len(moves), random)
        return self._frame.flows(drawn + moves)

    def _doubt_of_currents(self, update: Update, count: int, random: np.random.Generator) -> Array:
        """Return rectangular changes (count, 2 * currents) as large as the lasting move of the currents, at any angle.

        Past states hold no current. Where the case is beyond its uncertainty, their move is an extrapolation, which
        may put into the resistive losses what belongs to the reactive ones. One factor for all keeps Kirchhoff's law.
        """
        lasting = update.spread(self.real.lasting[None])[0, 2 * self._spec.grid.node_count :].view(np.complex128)
        factors = random.standard_normal((count, 2)).view(np.complex128) / np.sqrt(2)
        return rectangular(factors * lasting)

    def _describe(self, update: Update) -> str:
        is_angle = self.real.is_angle
        off = np.abs(self.real.lasting[~is_angle])
        text = f"learning from {len(self._levels):,} past states, with {len(off):,} magnitudes"
        text += f" and {is_angle.sum():,} angles each."
        if len(off):
            text += f" The case's magnitudes are off by {off.mean():.2%} on average, and by up to {off.max():.2%}."
        return text + f" That is beyond the uncertainty, which is made {update.growth:g} times wider." * (
            update.growth > 1
        )


def _real_errors(exact: DatasetSpec, executor: Executor | None, tells: bool) -> tuple[RealErrors, Array, Array]:
    """Snapshots less the case's flows; their levels of load; and the errors' slope on those."""
    history, grid = exact.history, exact.grid
    rows, snapshots = history.past_states(_MOST_SNAPSHOTS)
    flows = _as_the_case(exact, rows, executor)
    refuse_radians(snapshots, in_radians_by_mistake(snapshots.states, flows))
    own_error = snapshot_errors(exact.snapshots, np.nan_to_num(quietly(np.nanmedian, flows, axis=0)))
    switched = apply_topology(grid, exact.topology)
    is_dead = np.tile(switched.is_dead[switched.bus_nodes], 2)
    errors = misses(np.where(is_dead, np.nan, snapshots.states), flows)
    far = is_far_out(errors, 3 * own_error)
    report_dropped(snapshots, far & tells, "are diverged, or not of their row's loads")
    usable = ~far & ~np.isnan(flows).all(axis=1) & (sides_of_rows(history)[rows] == TRAIN)
    rows, errors = rows[usable], errors[usable]
    levels, given = history.injections.level(grid)[rows], (~np.isnan(errors)).sum(axis=0) >= _FEWEST_SNAPSHOTS
    if not given.any():
        raise InputError(
            f"{snapshots.source} has too few usable past states: a bus needs {_FEWEST_SNAPSHOTS} outside the "
            "held-out hours. Export more, or leave the vm_ and va_ columns out."
        )
    errors, is_angle = errors[:, given], np.flatnonzero(given) >= len(grid.buses)
    lasting, slope = _trend(levels - levels.mean(), errors)
    scatter = errors - lasting - np.outer(levels - levels.mean(), slope)
    # Angles scatter mostly with the errors of the history's own loads and dispatch, which no equipment explains.
    variance = own_error[given] ** 2 + is_angle * np.nanvar(scatter, axis=0)
    unseen = np.sqrt(1 + _SHORT_HOURS / max(np.ptp(history.hours[rows]), _SHORT_HOURS / 8))
    positions = np.r_[switched.bus_nodes, switched.bus_nodes + switched.node_count][given]
    real = RealErrors(positions, 1.0 * is_angle, lasting, unseen * np.nan_to_num(scatter) * ~is_angle, variance)
    return real, levels, slope


def _as_the_case(exact: DatasetSpec, rows: Array, executor: Executor | None) -> Array:
    """The states of these rows of the history, each in the topology that it was in. NaN where there is none."""
    grid, injections = exact.grid, exact.history.injections[rows]
    voltages = np.full((len(rows), len(grid.buses)), complex(np.nan, np.nan))
    in_force = exact.history.topologies(rows)
    with progress("Power flows (past states)", len(in_force)) as report:
        for done, (topology, part) in enumerate(in_force.items(), 1):
            if topology == BASE:
                base = replace(exact, topology=BASE)
                voltages[part] = solve_scenarios(base, "past states", injections[part], executor).voltages[
                    :, grid.bus_nodes
                ]
            else:
                voltages[part] = bus_voltages_in(grid, topology, injections[part], exact.power_flow)
            report(done)
    voltages = np.where(voltages == 0, complex(np.nan, np.nan), voltages)
    return np.hstack([np.abs(voltages), np.angle(voltages)])


def _trend(levels: Array, errors: Array) -> Array:
    present = ~np.isnan(errors)
    mean, mean_level = np.nanmean(errors, axis=0), levels @ present / present.sum(axis=0)
    along = (levels[:, None] - mean_level) * present
    slope = (along * np.nan_to_num(errors - mean)).sum(axis=0) / ((along**2).sum(axis=0) + 1e-3)
    return np.stack([mean - slope * mean_level, slope])
