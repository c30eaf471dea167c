"""The production models, as the engine asks for them while it goes through one file."""

import itertools
import logging
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache, partial

from dense_ml.dataset.ensemble import EXACT_UP_TO_NODES
from dense_ml.engine.serving import Served
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.events.fit_watch import Suspicion, diagnose
from dense_ml.executor import ThreadExecutor, usable_cores
from dense_ml.grid.topology import Topology
from dense_ml.pmu.frames import Frames
from pipelines.common.project import Project
from registry.neighbours import remembered_others
from registry.released import Released, ServedVersion
from registry.versions import Version

log = logging.getLogger(__name__)

_MOST_WARNINGS = 5


class FileModels:
    """With a `pinned` version, that answers for every topology."""

    def __init__(self, project: Project, pinned: Version | None) -> None:
        self._project = project
        self.released = Released(project.registry, ThreadExecutor(usable_cores()), pinned)
        # It is asked once, so that a release in the middle of a file does not change a topology's model.
        self.source: Callable[[Topology], Version] = lru_cache(4096)(self.released.source)
        self._remembered: Callable[[Topology], ServedVersion] = lru_cache(4)(self._load)
        self._neighbours: Callable[[Topology], Callable[[], Iterable[PmuEstimator]]] = lru_cache(1)(
            partial(remembered_others, project.registry)
        )
        self._stale: set[Topology] = set()
        self._after: dict[Topology, Topology] = {}
        self._ahead: dict[Topology, Future[ServedVersion]] = {}
        self._threads = ThreadPoolExecutor(2, "derives ahead")

    def expect(self, topologies: Sequence[Topology]) -> None:
        """Take the order in which the next frames meet topologies, so that each is derived while the last is in use."""
        self._after = dict(itertools.pairwise(topologies))

    def served(self, topology: Topology) -> ServedVersion:
        return self._remembered(topology)

    def at_once(self, topology: Topology) -> ServedVersion:
        return self._remembered(topology)

    def diagnose(self, served: Served, frames: Frames) -> Suspicion | None:
        return diagnose(frames, served.estimator, self._neighbours(served.topology)())

    def _load(self, topology: Topology) -> ServedVersion:
        version = self.source(topology)
        case = None if version.topology == topology else self._project.grid
        ahead = self._ahead.get(topology)
        self._derive_ahead(self._after.get(topology))
        served = ahead.result() if ahead else self.released.derived(version, topology, case)
        if served.is_stale and topology not in self._stale:
            self._stale.add(topology)
            self._warn_of_stale(served)
        return served

    def _derive_ahead(self, topology: Topology | None) -> None:
        """Use the cores that one derivation leaves idle. Two at once would take too much memory on a large grid."""
        self._ahead = {}
        if topology is None or (version := self.source(topology)).topology == topology:
            return
        ensemble = self.released.load(version).ensemble
        if ensemble and ensemble.grid.node_count <= EXACT_UP_TO_NODES:
            self._ahead[topology] = self._threads.submit(self.released.derived, version, topology)

    def _warn_of_stale(self, served: ServedVersion) -> None:
        if len(self._stale) <= _MOST_WARNINGS:
            log.warning(
                "%s has no production model, and none can be derived, so its frames are estimated with %s and marked "
                "stale. %s To give it one, run `%s`.%s",
                *(served.topology.name, served.version, served.problem),
                self._project.registry.command("finetune --to production", served.topology),
                " Further such topologies are not named." * (len(self._stale) == _MOST_WARNINGS),
            )
