"""Keeping the right model at hand: the production version of the topology in force, or one derived for it."""

import logging
import threading
import time
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
from cachetools import LRUCache

from dense_ml.anchoring.stage import warm_up
from dense_ml.errors import CheckError, InputError
from dense_ml.estimation.estimates import DERIVED
from dense_ml.estimation.serving import Served
from dense_ml.grid.topology import BASE, Topology
from dense_ml.pmu.placement import Placement, with_closable_phasors
from pipelines.common.executors import ProcessExecutor
from pipelines.common.project import Project
from pipelines.live.helper_process import in_short
from pipelines.live.scheduling import yield_the_processor
from registry.released import InForce, Released
from registry.releases import is_withdrawn
from registry.usage import count_frames
from registry.versions import PRODUCTION, Version

log = logging.getLogger(__name__)

_MODELS_KEPT = 4
_COUNTED_EVERY_S = 60


def _finetune_and_release(project: Project, topology: Topology) -> None:
    yield_the_processor()
    from pipelines.finetune import finetune
    from pipelines.promote import promote_up_to

    registered = finetune(project, topology)
    promote_up_to(project, registered.version, PRODUCTION, registered.scored.held_out)


class ModelFollower:
    def __init__(self, project: Project, topology: Topology) -> None:
        # It asks again soon anyway, and /health should say at once that the registry is away.
        self._project = project
        self._registry = replace(project.registry, workspace=replace(project.workspace, patience_s=0))
        self._released, self._lock, self._wake = Released(self._registry), threading.Lock(), threading.Event()
        self._tried, self._announced = set[Topology](), topology
        self._kept: LRUCache[Topology, InForce] = LRUCache(_MODELS_KEPT)
        self._counted_at_s = time.monotonic()
        self.without_version: Counter[Topology] = Counter()  # frames that have not been recorded yet
        self.finetuning: Topology | None = None
        self.problems: dict[str, str] = {}
        self.in_force = self._kept[topology] = self._prepare(self._released.source(topology), topology, None)
        self.placement = self._with_every_channel(self.in_force.estimator.placement)

    def switch_to(self, topology: Topology) -> None:
        """At once. Until its estimator is loaded or derived, estimates are stale."""
        with self._lock:
            now = self.in_force
            self.in_force = self._kept.get(topology) or InForce(
                now.version, Served.by(now.estimator, topology, self._project.grid)
            )
            self._tried.discard(topology)
            self.problems.pop("finetune", None)
        self._wake.set()

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            self._wake.clear()
            try:
                self._follow()
                self.problems.pop("registry", None)
            except Exception as error:  # whatever is wrong with the registry, frames must go on being answered
                self._report("registry", f"keeping {self.in_force.version}: {error}")
            if time.monotonic() - self._counted_at_s > _COUNTED_EVERY_S:
                self.record_usage()
            self._wake.wait(self._project.config.live.poll_s)

    def record_usage(self) -> None:
        frames, self.without_version, self._counted_at_s = self.without_version, Counter(), time.monotonic()
        count_frames(self._registry, frames)

    def _with_every_channel(self, placement: Placement) -> Placement:
        """A model serves without its case file, until a breaker changes."""
        try:
            return with_closable_phasors(placement, self._project.grid)
        except InputError as error:
            log.warning("%s Until it can be read, no breaker can change.", error)
            return placement

    def _follow(self) -> None:
        current = self.in_force
        if current.topology != self._announced:
            self._announced = current.topology
            log.info("The topology is now %s.", current.topology.name)
        try:
            version = self._released.source(current.topology)
        except Exception:
            # The version in force is in memory, and deriving from it needs no registry.
            self._bring_in(current.version, current)
            raise
        self._bring_in(version, current)
        if version.topology != current.topology == self.in_force.topology:
            self._start_finetuning(current.topology)

    def _bring_in(self, version: Version, current: InForce) -> None:
        topology, served = current.topology, current.served
        if version == current.version and not (served.is_stale and not served.problem):
            return
        prepared = self._prepare(version, topology, current.estimator.placement)
        with self._lock:
            self._kept[topology] = prepared
            if self.in_force.topology == topology:
                self.in_force = prepared
        if prepared.served.is_stale:
            log.warning("Estimates in %s are stale. %s", topology.name, prepared.served.problem)
        else:
            log.info("Estimating with %s%s.", version, DERIVED * prepared.estimator.is_derived)

    def _prepare(self, version: Version, topology: Topology, running: Placement | None) -> InForce:
        """Load or derive an estimator and try it, which also leaves nothing slow for its first real frame."""
        own = self._released.load(version).placement
        if running and (own.every_bus, list(own.kv_of_pmu)) != (running.every_bus, list(running.kv_of_pmu)):
            raise CheckError(f"{version} has other buses or PMUs. Restart the server to use it.")
        case = None if version.topology == topology else self._project.grid
        in_force = self._released.derived(version, topology, case)
        estimator = in_force.estimator
        estimator.test.wide.predict(estimator.test.wide.feature_mean)
        result = estimator.run(estimator.usual_frame)
        if not (np.isfinite(result.states).all() and np.isfinite(result.std).all()):
            raise CheckError(f"{version} gives estimates that are not finite. Roll it back.")
        if running is None:
            warm_up(estimator)
        return in_force

    def _start_finetuning(self, topology: Topology) -> None:
        if not self._project.config.live.finetune or topology == BASE or self.finetuning or topology in self._tried:
            return
        self._tried.add(topology)
        # Fine-tuning again would release the twin of a version that somebody has rolled back.
        versions = self._registry.versions(topology)
        if versions and is_withdrawn(self._registry, versions[-1]):
            return
        self.finetuning = topology
        threading.Thread(target=self._finetune, args=(topology,), daemon=True).start()

    def _finetune(self, topology: Topology) -> None:
        log.info("Fine-tuning for %s. It takes over once it passes the gate.", topology.name)
        try:
            task = partial(_finetune_and_release, self._project.for_workers(shared_disk=True))
            for _, error in ProcessExecutor(1).map(task, [topology]):
                if error:
                    raise error
        except Exception as error:
            self._report("finetune", f"no model for {topology.name}: {error}")
        self.finetuning = None
        self._wake.set()

    def _report(self, kind: str, text: str) -> None:
        text = in_short(text)
        if kind not in self.problems:
            log.warning("%s", text)
        self.problems[kind] = text
