"""What answers for a topology: a model of it, one derived for it, or failing both, another topology's."""

import threading
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

from cachetools import LRUCache

from dense_ml.anchoring.instruments import Instruments
from dense_ml.errors import CheckError
from dense_ml.estimation.estimates import Estimates
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.executor import Executor
from dense_ml.grid.network import Grid
from dense_ml.grid.topology import CutOff, Topology, cut_off
from dense_ml.pmu.frames import Frames
from dense_ml.settings import BadDataMethod

MOST_DERIVED = 16
MOST_DERIVED_BYTES = 1_000_000_000
# One for all, since an estimator must stay fit to copy. It is never held while deriving.
_cache_lock = threading.Lock()


@dataclass(frozen=True, eq=False)
class Served:
    topology: Topology
    estimator: PmuEstimator
    cut_off: CutOff
    problem: str = ""  # why it is stale, once that is settled

    @classmethod
    def by(cls, estimator: PmuEstimator, topology: Topology, case: Grid | None = None, problem: str = "") -> "Served":
        """Serve with the estimator as it is. `case` tells what a topology cuts off, if the estimator holds none."""
        placement = estimator.placement
        case = estimator.ensemble.grid if estimator.ensemble else case
        if topology == placement.switching:
            return cls(topology, estimator, CutOff(placement.dead_buses, placement.unseen_buses))
        return cls(topology, estimator, cut_off(case, topology) if case else CutOff(), problem)

    @cached_property
    def is_stale(self) -> bool:
        return self.topology != self.estimator.placement.switching

    @cached_property
    def instruments(self) -> Instruments | None:
        """What anchoring reads the frames through. A model of formats 1 to 3 has none: see `older_models.py`."""
        return Instruments.of(self.estimator) if self.estimator.ensemble else None

    @property
    def anchor_key(self) -> Hashable:
        """An anchor serves every model that has the same key. An older model's correction serves that model alone."""
        return self.instruments.known.identity if self.instruments else self.estimator.origin

    def run(self, frames: Frames, bddc: BadDataMethod | None = None) -> Estimates:
        """Estimate frames from the PMUs alone. If it is stale, the channels of the branches that differ are ignored."""
        estimates = self.test_frames(frames, bddc)
        self.estimator.fill_in_states(estimates)
        return estimates

    def test_frames(self, frames: Frames, bddc: BadDataMethod | None = None) -> Estimates:
        """Return all that `run` does but the states."""
        estimates = self.estimator.test_frames_for(frames, self.topology, bddc)
        if self.is_stale:
            return replace(estimates, dead=self.cut_off.dead or None, unseen=self.cut_off.unseen or None)
        return estimates


class Derivations:
    """Derived estimators, of which those used last are kept. So is the news that one cannot be had."""

    def __init__(self) -> None:
        self._kept: LRUCache[tuple[PmuEstimator, Topology], Served] = LRUCache(MOST_DERIVED_BYTES, _room)

    def ready(self, parent: PmuEstimator, topology: Topology) -> Served | None:
        """None if it would have to be derived first."""
        if topology == parent.placement.switching:
            return Served.by(parent, topology)
        with _cache_lock:
            return self._kept.get((parent, topology))

    def serve(
        self, parent: PmuEstimator, topology: Topology, executor: Executor | None = None, case: Grid | None = None
    ) -> Served:
        if served := self.ready(parent, topology):
            return served
        # Loaded here, since it brings scikit-learn and the solver, which estimating alone does not need.
        from dense_ml.estimation.derivation import derive

        try:
            served = Served.by(derive(parent, topology, executor), topology)
        except CheckError as error:
            served = Served.by(parent, topology, case, str(error))
        with _cache_lock:
            self._kept[parent, topology] = served
        return served


def _room(served: Served) -> int:
    """About what it takes at work, with both priors in two precisions. Two always fit."""
    prior = served.estimator.test.ordinary
    size = 0 if served.is_stale else 3 * prior.gain.nbytes + 6 * prior.precision.nbytes
    return min(max(size, MOST_DERIVED_BYTES // MOST_DERIVED), MOST_DERIVED_BYTES // 2)
