"""The production versions at work: for any topology, the one that answers."""

from dataclasses import dataclass
from functools import lru_cache

from dense_ml.estimation.estimator import Estimator
from dense_ml.estimation.serving import Derivations, Served
from dense_ml.executor import Executor
from dense_ml.grid.network import Grid
from dense_ml.grid.topology import BASE, Topology
from registry.versions import PRODUCTION, Registry, Version

_VERSIONS_KEPT = 4


@dataclass(frozen=True)
class InForce:
    """Replaced whole, never changed, so that a frame path needs no lock."""

    version: Version  # that answers, or that was derived from
    served: Served

    @property
    def topology(self) -> Topology:
        return self.served.topology

    @property
    def estimator(self) -> Estimator:
        return self.served.estimator


class Released:
    """Models are kept within bounds, so its memory does not grow with the topologies that it has seen."""

    def __init__(self, registry: Registry, executor: Executor | None = None, pinned: Version | None = None) -> None:
        """A `pinned` version answers for every topology, whatever is released."""
        self._pinned = pinned
        self._registry, self._executor, self._derivations = registry, executor, Derivations()
        self.load = lru_cache(_VERSIONS_KEPT)(registry.load)

    def source(self, topology: Topology) -> Version:
        """The topology's own version, or else the nearest. The base's stands in for one that cannot derive."""
        if self._pinned:
            return self._pinned
        if own := self._registry.model(topology).aliases.get(PRODUCTION):
            return self._registry.version(topology, own)
        nearest = self._registry.nearest_production(topology)
        if nearest.topology == BASE or self.load(nearest).ensemble:
            return nearest
        base = self._registry.model(BASE).aliases.get(PRODUCTION)
        return version if base and self.load(version := self._registry.version(BASE, base)).ensemble else nearest

    def derived(self, version: Version, topology: Topology, case: Grid | None = None) -> InForce:
        return InForce(version, self._derivations.serve(self.load(version), topology, self._executor, case))
