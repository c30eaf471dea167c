"""The production versions at work: for any topology, the one that answers."""

from dataclasses import dataclass
from functools import lru_cache

from dense_ml.engine.serving import Derivations, Served
from dense_ml.estimation.revised import serves_alike
from dense_ml.executor import Executor
from dense_ml.grid.network import Grid
from dense_ml.grid.topology import BASE, Topology
from registry.versions import NETWORK_TAG, PRODUCTION, Registry, Version

_VERSIONS_KEPT = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class ServedVersion(Served):
    version: Version  # that answers, or that was derived from

    @classmethod
    def of(cls, served: Served, version: Version) -> "ServedVersion":
        return cls(served.topology, served.estimator, served.cut_off, served.problem, version=version)


def version_of(served: Served) -> Version:
    """Return the version behind what an engine has answered with, if its models came from the registry."""
    assert isinstance(served, ServedVersion)
    return served.version


class Released:
    """Models are kept within bounds, so its memory does not grow with the topologies that it has seen."""

    def __init__(self, registry: Registry, executor: Executor | None = None, pinned: Version | None = None) -> None:
        """A `pinned` version answers for every topology, whatever is released."""
        self._pinned = pinned
        self._registry = registry
        self._executor = executor
        self._derivations = Derivations()
        self.load = lru_cache(_VERSIONS_KEPT)(registry.load)

    def source(self, topology: Topology) -> Version:
        """Return the version that answers for a topology: its own release, or else its `stand_in`."""
        if self._pinned:
            return self._pinned
        if own := self._registry.model(topology).aliases.get(PRODUCTION):
            version = self._registry.version(topology, own)
            if self._is_current(version):
                return version
        # With no release at all, `holder` raises the error that says how to make one.
        return self.stand_in(topology) or self._registry.holder(BASE, PRODUCTION)

    def stand_in(self, topology: Topology) -> Version | None:
        """Return the release of another topology from which this one's estimator is derived, if there is any.

        It is the one that differs in the fewest branches. If that is too old to derive from, and the base topology's is
        not, it is the base topology's.
        """
        registry = self._registry
        others = [
            each.topology for each in registry.models() if PRODUCTION in each.aliases and each.topology != topology
        ]
        if not others:
            return None
        nearest = registry.nearest_production(topology)
        if not self._is_current(nearest):
            return registry.holder(BASE, PRODUCTION)
        if nearest.topology == BASE or BASE not in others or self.load(nearest).ensemble:
            return nearest
        base = registry.holder(BASE, PRODUCTION)
        return base if self.load(base).ensemble else nearest

    def _is_current(self, version: Version) -> bool:
        """Say whether it has the network and the PMUs of the base topology's release. A revision outdates the rest."""
        if version.topology == BASE or not (number := self._registry.model(BASE).aliases.get(PRODUCTION)):
            return True
        base = self._registry.version(BASE, number)
        is_tagged_alike = version.tags.get(NETWORK_TAG) == base.tags.get(NETWORK_TAG)
        return is_tagged_alike or serves_alike(self.load(version), self.load(base))

    def derived(self, version: Version, topology: Topology, case: Grid | None = None) -> ServedVersion:
        """Return the version at work in a topology. `case` is for a model that holds none."""
        return ServedVersion.of(self._derivations.serve(self.load(version), topology, self._executor, case), version)


@lru_cache(1)
def released_in(registry: Registry) -> Released:
    """Return the same `Released` from call to call, for a helper process that would otherwise load its models anew."""
    return Released(registry)
