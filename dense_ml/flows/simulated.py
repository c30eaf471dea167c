"""An ensemble's scenarios as a model's PMUs would report them, with their true states and flows."""

from dataclasses import dataclass, replace

import numpy as np

from dense_ml.arrays import Array, random_stream, to_polar
from dense_ml.dataset.data import Split
from dense_ml.dataset.ensemble import Ensemble
from dense_ml.dataset.generation import instrument_errors
from dense_ml.executor import Executor
from dense_ml.field.calibration import Calibration
from dense_ml.flows.blending import Blending
from dense_ml.grid.flows import flows_of
from dense_ml.pmu.noise import add_noise
from dense_ml.pmu.placement import Placement
from dense_ml.settings import NoiseSettings


@dataclass(frozen=True, eq=False)
class Simulated:
    """Of the scenarios that have a power flow."""

    polar: Array
    states: Array
    flows: Array  # as `flows_of` gives them
    is_solved: Array  # by scenario of the ensemble

    @property
    def solved_share(self) -> float:
        return float(self.is_solved.mean())


def simulate(
    ensemble: Ensemble, placement: Placement, calibration: Calibration | None, split: str, executor: Executor | None
) -> Simulated:
    """With a `calibration`, the grid and the instruments are as it found them, faults and all."""
    simulation, blending = (
        replace(ensemble.simulation, topology=placement.switching),
        Blending(ensemble.grid, placement),
    )
    solved = ensemble.flows(simulation.seen_everywhere, split, executor)
    everything, voltages = (
        solved.phasors[solved.solved],
        solved.voltages[solved.solved][:, blending.grid.live_bus_nodes],
    )
    true, states = everything[:, blending.positions], np.hstack([np.abs(voltages), np.angle(voltages)])
    noise, spread = simulation.noise, instrument_errors(simulation, len(placement.pmus), len(placement.phasors))
    if calibration:
        moved = calibration.moved(split, Split(true, true, states, np.flatnonzero(solved.solved)), placement)
        # A current changes as its reading does, or failing one, as the voltages at its ends do.
        everything = everything + blending.phasors(moved.states, moved.true, 1) - blending.phasors(states, true, 1)
        true, states, noise, spread = moved.true, moved.states, NoiseSettings(scale=0), calibration.spread
    polar = to_polar(add_noise(true, noise, random_stream(simulation.seed, f"{split} flows"), spread))
    polar = calibration.uncorrected(polar) if calibration else polar
    return Simulated(polar, states, flows_of(blending.grid, everything), solved.solved)
