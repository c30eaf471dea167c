"""An archive that spans many topologies, carried to one model's.

Each frame shows roughly what the loads and the generation were. Those are solved in the frame's topology and in the
model's, and the frame and its snapshot are changed as the power flow changes. What the case has wrong stays in them.
"""

import logging
from dataclasses import replace

import numpy as np
from sklearn.linear_model import Ridge

from dense_ml.arrays import Array, from_polar, rectangular, to_polar, wrap
from dense_ml.dataset.ensemble import Ensemble
from dense_ml.dataset.generation import measure
from dense_ml.dataset.solving import solve_in
from dense_ml.errors import InputError
from dense_ml.estimation.estimator import Estimator
from dense_ml.executor import ThreadExecutor, usable_cores
from dense_ml.field.archive import Archive
from dense_ml.grid.equipment import Equipment
from dense_ml.grid.powerflow import Injections
from dense_ml.grid.switching import Switching
from dense_ml.grid.topology import Topology, apply_topology
from dense_ml.pmu.frames import Frames
from dense_ml.progress import progress

log = logging.getLogger(__name__)

# The first guess is from a frame that is still in its own topology.
_ROUNDS = 3
# A phasor is carried by a factor, which keeps its instrument's faults. Past this it would be mostly its noise.
_LARGEST_FACTOR = 4.0


def carried(archive: Archive, switching: Switching, model: Estimator, ensemble: Ensemble) -> Archive:
    """Frames that have no power flow in both topologies are left out. An open branch's current stays missing."""
    both, own = Frames.joined([archive.frames, archive.paired]), model.placement.switching
    times_ns, first, again = np.unique(both.times_ns, return_index=True, return_inverse=True)
    elsewhere = {each: rows for each, rows in switching.rows_by_topology(times_ns).items() if each != own}
    if not elsewhere:
        return archive
    factors, changes = _Carrier(model, ensemble).changes(from_polar(both.polar[first]), elsewhere)
    polar, kept = to_polar(from_polar(both.polar) * factors[again]), np.isfinite(changes[again]).sum(axis=1) > 0
    count, moved = len(archive.frames), sum(map(len, elsewhere.values()))
    if not kept[:count].any():
        raise InputError(f"No frame of {archive.name} has a power flow in its topology. Check the switching log.")
    log.info("%s: %d frames, in %d other topologies, are carried to %s.", archive.name, moved, len(elsewhere), own.name)
    if lost := int(np.isnan(changes).all(axis=1).sum()):
        log.warning("%s: %d frames have no power flow in their topology, and are left out.", archive.name, lost)
    frames = replace(both, polar=polar)
    snapshots = replace(archive.snapshots, states=archive.snapshots.states + changes[again[count:]])
    pairs = kept[count:]
    return replace(
        archive, frames=frames[:count][kept[:count]], paired=frames[count:][pairs], snapshots=snapshots[pairs]
    )


class _Carrier:
    def __init__(self, model: Estimator, ensemble: Ensemble) -> None:
        self._model, self._executor = model, ThreadExecutor(usable_cores())
        self._simulation = simulation = replace(ensemble.simulation, topology=model.placement.switching)
        self._nodes = apply_topology(simulation.grid, simulation.topology).live_bus_nodes
        flows = ensemble.flows(simulation, "train", self._executor)
        features = model.test.reference.features(measure(simulation, "train", flows).measured)[0]
        scenarios = ensemble.scenarios["train"].values()[flows.solved]
        self._regression, self._range = Ridge(1e-6).fit(features, scenarios), (scenarios.min(0), scenarios.max(0))

    def changes(self, readings: Array, elsewhere: dict[Topology, Array]) -> tuple[Array, Array]:
        """What multiplies each frame's phasors, and what is added to its states. Both are NaN where nothing can."""
        factors, changes = np.ones_like(readings), np.zeros((len(readings), 2 * len(self._nodes)))
        rows = np.concatenate(list(elsewhere.values()))
        parts = np.split(np.arange(len(rows)), np.cumsum([len(each) for each in elsewhere.values()])[:-1])
        opened = np.array(self._model.placement.channel_branches[0::2])
        for topology, own in elsewhere.items():
            factors[np.ix_(own, np.isin(opened, list(topology.switched ^ self._simulation.topology.switched)))] = np.nan
        with progress("Carrying frames to the model's topology", _ROUNDS * len(parts)) as report:
            for number in range(_ROUNDS):
                screened = self._model.screen(to_polar(readings[rows] * factors[rows]))
                guess = self._regression.predict(rectangular(screened.phasors)).clip(*self._range)
                injections = Injections(*np.hsplit(guess, 3))
                here, phasors_here = self._solve((self._simulation.topology, injections))
                tasks = [(topology, injections[part]) for topology, part in zip(elsewhere, parts, strict=True)]
                for done, (index, solved) in enumerate(self._executor.map(self._solve, tasks), 1):
                    if isinstance(solved, Exception):
                        raise solved
                    part, (there, phasors_there) = parts[index], solved
                    with np.errstate(all="ignore"):
                        factor, turn = phasors_here[part] / phasors_there, np.angle(here[part] / there)
                    factors[rows[part]] = np.where(np.abs(factor) < _LARGEST_FACTOR, factor, np.nan)
                    change = np.hstack([np.abs(here[part]) - np.abs(there), wrap(turn)])
                    changes[rows[part]] = np.where(np.tile(there == 0, 2), np.nan, change)
                    report(number * len(parts) + done)
        return factors, changes

    def _solve(self, task: tuple[Topology, Injections]) -> tuple[Array, Array]:
        """The voltages at the model's buses, and its phasors."""
        (topology, injections), simulation = task, self._simulation
        voltages = solve_in(simulation.grid, topology, injections, simulation.power_flow)
        if np.isnan(voltages).all():
            return voltages[:, self._nodes], np.full((len(voltages), len(simulation.positions)), np.nan)
        equipment = Equipment.of_case(apply_topology(simulation.grid, topology))
        return voltages[:, self._nodes], equipment.phasors(voltages, simulation.positions)
