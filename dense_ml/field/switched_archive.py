"""An archive that spans many topologies, carried to one model's.

Each frame's loads and generation are solved in its own topology and in the model's, and the frame and its snapshot are
changed as the power flow changes. What the case has wrong stays in them.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np
from sklearn.linear_model import Ridge

from dense_ml.arrays import Array, from_polar, quietly, rectangular, to_polar
from dense_ml.bad_data.conditional import ConditionalTest, Screened
from dense_ml.dataset.ensemble import Ensemble
from dense_ml.dataset.generation import measure
from dense_ml.dataset.solving import solve_in
from dense_ml.dataset.spec import Simulation
from dense_ml.errors import InputError
from dense_ml.executor import ThreadExecutor, in_order, usable_cores
from dense_ml.field.archive import Archive
from dense_ml.grid.equipment import Equipment
from dense_ml.grid.powerflow import Injections
from dense_ml.grid.switching import Switching
from dense_ml.grid.topology import Topology, apply_topology
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import Placement, positions_of
from dense_ml.progress import progress
from dense_ml.records.history import History

log = logging.getLogger(__name__)

_NEAREST_ROW_NS = 30 * 60 * 10**9
# Where the history has no row, a frame is read for its loads and carried by turns, and must then stand still.
_ROUNDS, _SETTLED = 4, 0.003
# A phasor is carried by a factor, which keeps its instrument's faults. Past this it would be mostly its noise.
_LARGEST_FACTOR = 4.0
# Each costs the gate a derivation for every model.
MOST_RECORDED = 4


class Reader(Protocol):
    """As much of an estimator as carrying needs."""

    @property
    def placement(self) -> Placement: ...

    @property
    def test(self) -> ConditionalTest: ...

    def screen(self, polar: Array) -> Screened: ...


# From frames' times and injections, by the model's nodes: the voltages at the model's buses and its phasors, in the
# grid as it was then.
AsRecorded = Callable[[Array, Injections], tuple[Array, Array]]


def carried(archive: Archive, switching: Switching, model: Reader, ensemble: Ensemble, history: History) -> Archive:
    """Frames that cannot be carried are left out. An open branch's current stays missing."""
    own = model.placement.switching
    times_ns = np.union1d(archive.frames.times_ns, archive.paired.times_ns)
    elsewhere_ns = times_ns[[switching.at(time_ns) != own for time_ns in times_ns]]
    if not len(elsewhere_ns):
        return archive

    def in_own_topologies(times_ns: Array, injections: Injections) -> tuple[Array, Array]:
        in_force = switching.rows_by_topology(times_ns)
        tasks = [(topology, injections[rows]) for topology, rows in in_force.items()]
        solve = partial(solved_as_seen, ensemble.simulation, model.placement)
        voltages, phasors = zip(*in_order(ThreadExecutor(usable_cores()), solve, tasks), strict=True)
        order = np.argsort(np.concatenate(list(in_force.values())))
        return np.vstack(voltages)[order], np.vstack(phasors)[order]

    log.info("%s: %d frames of other topologies are carried to %s.", archive.name, len(elsewhere_ns), own.name)
    recorded = _as_recorded(archive.held_out, switching, own)
    archive = carried_from(in_own_topologies, archive, elsewhere_ns, model, ensemble, history)
    return replace(archive, carried_ns=elsewhere_ns, recorded=recorded)


def carried_from(
    as_recorded: AsRecorded, archive: Archive, wanted_ns: Array, model: Reader, ensemble: Ensemble, history: History
) -> Archive:
    """Return the archive with the frames of these times, and their snapshots, carried to the model's grid."""
    both = Frames.joined([archive.frames, archive.paired])
    times_ns, first, again = np.unique(both.times_ns, return_index=True, return_inverse=True)
    elsewhere = np.flatnonzero(np.isin(times_ns, wanted_ns))
    carrier = _Carrier(model, ensemble, as_recorded)
    readings = from_polar(both.polar[first])
    factors, changes = np.ones_like(readings), np.zeros((len(readings), 2 * len(model.placement.buses)))
    rows = _rows_near(history, times_ns[elsewhere], both.from_zero)
    known, unknown = elsewhere[rows >= 0], elsewhere[rows < 0]
    with progress("Carrying frames to the model's topology", 1 + _ROUNDS) as report:
        if len(known):
            factors[known], changes[known] = carrier.changes(times_ns[known], history.injections[rows[rows >= 0]])
        if len(unknown):
            factors[unknown], changes[unknown] = carrier.guessed_changes(times_ns[unknown], readings[unknown], report)

    is_lost, count = np.isfinite(changes).sum(axis=1) == 0, len(archive.frames)
    if is_lost[again[:count]].all():
        raise InputError(f"No frame of {archive.name} has a power flow in its topology. Check the switching log.")
    if is_lost.any():
        log.warning("%s: %d frames fit no power flow in their topology, and are left out.", archive.name, is_lost.sum())
    frames, kept = replace(both, polar=to_polar(from_polar(both.polar) * factors[again])), ~is_lost[again]
    snapshots = replace(archive.snapshots, states=archive.snapshots.states + changes[again[count:]])
    paired, snapshots = frames[count:][kept[count:]], snapshots[kept[count:]]
    return replace(archive, frames=frames[:count][kept[:count]], paired=paired, snapshots=snapshots)


def _as_recorded(archive: Archive, switching: Switching, own: Topology) -> dict[Topology, Archive]:
    """Its parts in the other topologies that it has the most of."""
    rows = switching.rows_by_topology((archive.paired if len(archive.paired) else archive.frames).times_ns)
    most = sorted(rows.keys() - {own}, key=lambda topology: (-len(rows[topology]), topology.spelled))[:MOST_RECORDED]

    def part(topology: Topology) -> Archive:
        return archive.when(lambda times_ns: np.array([switching.at(each) == topology for each in times_ns], bool))

    return {topology: part(topology) for topology in most}


def _rows_near(history: History, times_ns: Array, from_zero: bool) -> Array:
    """The history's row for each time; -1 if it has none, or if most of its generation is only modelled."""
    if history.times_ns is None or history.from_zero != from_zero or history.assumed is None:
        return np.full(len(times_ns), -1)
    gen_mw = history.injections.gen_p_mw.mean(axis=0)
    sides = (np.searchsorted(history.times_ns, times_ns) - [[1], [0]]).clip(0, len(history.times_ns) - 1)
    distances = np.abs(history.times_ns[sides] - times_ns)
    is_near = (distances.min(axis=0) <= _NEAREST_ROW_NS) & (gen_mw[history.assumed[1]].sum() < gen_mw.sum() / 2)
    return np.where(is_near, np.choose(distances.argmin(axis=0), sides), -1)


class _Carrier:
    """Its results are what multiplies each frame's phasors, and what is added to its states; NaN where nothing can."""

    def __init__(self, model: Reader, ensemble: Ensemble, as_recorded: AsRecorded) -> None:
        self._model = model
        self._ensemble = ensemble
        self._as_recorded = as_recorded
        self._simulation = replace(ensemble.simulation, topology=model.placement.switching)
        self._executor = ThreadExecutor(usable_cores())

    def changes(self, times_ns: Array, injections: Injections) -> tuple[Array, Array]:
        placement = self._model.placement
        here, phasors_here = solved_as_seen(self._simulation, placement, (placement.switching, injections))
        there, phasors_there = self._as_recorded(times_ns, injections)
        with np.errstate(all="ignore"):
            factors, changes = phasors_here / phasors_there, np.hstack([abs(here) - abs(there), np.angle(here / there)])
        changes[np.tile(there == 0, 2)] = np.nan
        return np.where(np.abs(factors) < _LARGEST_FACTOR, factors, np.nan), changes

    def guessed_changes(self, times_ns: Array, readings: Array, report: Callable[[int], None]) -> tuple[Array, Array]:
        model, flows = self._model, self._ensemble.flows(self._simulation, "train", self._executor)
        features = model.test.reference.features(measure(self._simulation, "train", flows).measured)[0]
        scenarios = self._ensemble.scenarios["train"].values()[flows.solved]
        regression, factors, changes = Ridge(1e-6).fit(features, scenarios), np.ones(1), np.zeros(1)
        for done in range(1, 1 + _ROUNDS):
            guess = regression.predict(rectangular(model.screen(to_polar(readings * factors)).phasors))
            guess, before = guess.clip(scenarios.min(axis=0), scenarios.max(axis=0)), changes
            factors, changes = self.changes(times_ns, Injections(*np.hsplit(guess, 3)))
            report(1 + done)
        changes[quietly(np.nanmean, np.abs(changes - before), axis=1) > _SETTLED] = np.nan
        return factors, changes


def solved_as_seen(
    simulation: Simulation, placement: Placement, task: tuple[Topology, Injections]
) -> tuple[Array, Array]:
    """Return the voltages at a placement's buses, and its phasors, from power flows in some topology of its case."""
    topology, injections = task
    case = simulation.grid
    voltages = solve_in(case, topology, injections, simulation.power_flow)
    if np.isnan(voltages).all():
        return voltages[:, [0] * len(placement.buses)], voltages[:, [0] * len(placement.phasors)]
    grid = apply_topology(case, topology)
    nodes = [grid.node_of[bus] for bus in placement.buses]
    return voltages[:, nodes], Equipment.of_case(grid).phasors(voltages, positions_of(placement.phasors, case, grid))
