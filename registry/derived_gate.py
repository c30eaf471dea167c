"""The gate's trial in topologies that a version was not trained on, since releasing it releases those too."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from dense_ml.arrays import Array, from_polar, random_stream, to_polar
from dense_ml.dataset.ensemble import Ensemble
from dense_ml.dataset.generation import measure
from dense_ml.errors import CheckError, InputError
from dense_ml.estimation.estimator import Estimator
from dense_ml.estimation.serving import Derivations, Served
from dense_ml.executor import Executor
from dense_ml.grid.topology import Topology
from dense_ml.models.metrics import Errors
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.noise import add_noise
from dense_ml.pmu.placement import place_pmus
from dense_ml.settings import NoiseSettings
from registry.scores import Remembered, Scores

# In a topology that is harder than this, a refusal would say nothing of the version.
_FEWEST_SOLVED = 0.8


class Unfit(Exception):
    """The config's own scenarios do not solve in the topology."""


@dataclass(frozen=True)
class Elsewhere:
    """The first `count` of the `topologies` that have power flows are tried, on the config's held-out scenarios."""

    topologies: Sequence[Topology]
    count: int
    ensemble: Ensemble
    digest: str  # of that ensemble
    executor: Executor | None = None

    def scores(self, topology: Topology, models: Mapping[str, Estimator], remembered: Remembered) -> dict[str, Scores]:
        """Each model as it would be served there, and a constant. Raises CheckError if the candidate would be stale."""
        simulation, derivations = replace(self.ensemble.simulation, topology=topology), Derivations()

        @cache
        def truth() -> tuple[Frames, Array]:
            try:
                placement = place_pmus(simulation.grid, simulation.pmus, topology)[0]
            except InputError as error:
                raise Unfit from error
            flows = self.ensemble.flows(simulation, "test", self.executor)
            if flows.solved.mean() < _FEWEST_SOLVED:
                raise Unfit
            test, candidate = measure(simulation, "test", flows), serve("candidate")
            if candidate.is_stale:
                raise CheckError(candidate.problem)
            phasors = test.measured
            if calibration := candidate.estimator.calibration:
                phasors = add_noise(test.true, NoiseSettings(scale=0), random_stream(0, "gate"), calibration.spread)
            return Frames.evenly_spaced(placement.channels, to_polar(phasors)), test.states

        def serve(name: str) -> Served:
            return derivations.serve(models[name], topology, self.executor, simulation.grid)

        def work_out(name: str) -> Scores:
            (frames, true), own = truth(), serve("candidate").estimator
            served = serve(name).estimator.as_simulated()
            states = served.run_for(frames, topology).states
            shared = own.placement.states_among(served.placement.buses)
            turns = np.outer(own.test.reference.of(from_polar(frames.polar)), np.repeat([0, 1], true.shape[1] // 2))
            return {
                "clean": Errors.of(states[:, shared[shared >= 0]], true[:, shared >= 0]),
                "constant": Errors.of(own.test.ordinary.state_mean + turns, true),
            }

        frames = f"{self.digest} {topology.spelled} {remembered.fingerprints.get('candidate')}"
        found = {name: remembered.scores(name, frames, partial(work_out, name)) for name in models}
        scores = {name: {"clean": each["clean"]} for name, each in found.items()}
        return scores | {"constant": {"clean": found["candidate"]["constant"]}}
