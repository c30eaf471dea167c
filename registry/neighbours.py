"""The models of the topologies that are one branch away, against which frames are watched for an unreported outage."""

import logging
from collections.abc import Callable, Iterable, Iterator

from dense_ml.errors import InputError
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.grid.topology import Topology
from registry.versions import PRODUCTION, Registry

log = logging.getLogger(__name__)

_MODELS_IN_MEMORY_BYTES = 500_000_000


def other_models(registry: Registry, topology: Topology) -> Iterator[PmuEstimator]:
    """The released or staged model of each topology that is one branch away. A damaged one is passed over."""
    wanted = {
        model.name: model.aliases.get(PRODUCTION) or max(model.aliases.values(), default=None)
        for model in registry.models()
        if model.topology.distance(topology) == 1
    }
    for version in registry.versions():
        if wanted.get(version.model) == version.number:
            try:
                yield registry.load(version)
            except InputError as error:
                log.warning("%s", error)


def remembered_others(registry: Registry, topology: Topology) -> Callable[[], Iterable[PmuEstimator]]:
    """As `other_models`, but kept in memory after the first call if they are small enough."""
    kept: list[list[PmuEstimator]] = []

    def load() -> Iterator[PmuEstimator]:
        if kept:
            yield from kept[0]
            return
        models: list[PmuEstimator] = []
        size = 0
        for model in other_models(registry, topology):
            size += model.training_frames.deviations.nbytes + 4 * model.test.ordinary.gain.nbytes
            models = [*models, model] if size <= _MODELS_IN_MEMORY_BYTES else []
            yield model
        if size <= _MODELS_IN_MEMORY_BYTES:
            kept.append(models)

    return load
