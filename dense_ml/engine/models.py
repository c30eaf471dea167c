"""Where the engine gets its models from."""

import logging
from collections.abc import Callable
from functools import lru_cache
from typing import Protocol

from dense_ml.engine.serving import Derivations, Served
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.events.fit_watch import Suspicion, diagnose
from dense_ml.executor import ThreadExecutor, usable_cores
from dense_ml.grid.topology import Topology
from dense_ml.pmu.frames import Frames

log = logging.getLogger(__name__)


class Models(Protocol):
    """One model in Python, the registry's releases for a file, or those with hot reloading for a stream."""

    def served(self, topology: Topology) -> Served:
        """Return what answers for this topology, however long it takes to load or derive. Slow jobs call this."""

    def at_once(self, topology: Topology) -> Served:
        """Return what answers the next frame, which is in this topology.

        A file waits for the right model. A stream starts to prepare it, and gives a stale one meanwhile. The same
        object comes back for as long as nothing changes.
        """

    def diagnose(self, served: Served, frames: Frames) -> Suspicion | None:
        """Return the neighbouring topologies whose models explain these frames far better. It is a slow job."""


class OneModel:
    """One model, and the estimators that are derived from it."""

    def __init__(self, model: PmuEstimator, derivations: Derivations) -> None:
        self._model = model
        self._derivations = derivations
        self._remembered: Callable[[Topology], Served] = lru_cache(4)(self._derive)

    def served(self, topology: Topology) -> Served:
        return self._remembered(topology)

    def at_once(self, topology: Topology) -> Served:
        return self._remembered(topology)

    def diagnose(self, served: Served, frames: Frames) -> Suspicion | None:
        is_neighbour = served.topology.distance(self._model.placement.switching) == 1
        return diagnose(frames, served.estimator, [self._model] if is_neighbour else [])

    def _derive(self, topology: Topology) -> Served:
        served = self._derivations.serve(self._model, topology, ThreadExecutor(usable_cores()))
        if served.is_stale:
            log.warning("The frames in %s are marked stale. %s", topology.name, served.problem)
        return served
