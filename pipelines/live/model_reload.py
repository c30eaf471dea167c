"""Keeping the right model at hand: the production version of the topology in force, or one derived for it."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from cachetools import LRUCache

from dense_ml.engine.serving import Served
from dense_ml.engine.warm_up import warm_up
from dense_ml.errors import CheckError, InputError
from dense_ml.estimation.estimates import DERIVED
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.estimation.revised import serves_alike
from dense_ml.events.fit_watch import Suspicion, diagnose
from dense_ml.grid.topology import BASE, Topology
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import Placement, with_closable_phasors
from pipelines.common.executors import ProcessExecutor
from pipelines.common.project import Project
from pipelines.live.helper_process import Helper, in_short
from pipelines.live.scheduling import yield_the_processor
from registry.neighbours import other_models
from registry.released import Released, ServedVersion, released_in, version_of
from registry.releases import is_withdrawn
from registry.usage import count_frames
from registry.versions import PRODUCTION, Registry, Version

log = logging.getLogger(__name__)

_MODELS_KEPT = 4
_COUNTED_EVERY_S = 60


def _finetune_and_release(project: Project, topology: Topology) -> None:
    yield_the_processor()
    from pipelines.finetune import finetune
    from pipelines.promote import promote_up_to

    registered = finetune(project, topology)
    promote_up_to(project, registered.version, PRODUCTION, registered.scored.held_out)


def _diagnose(registry: Registry, version: Version, topology: Topology, frames: Frames) -> Suspicion | None:
    """This runs in a helper process, so a derived estimator is derived there again."""
    return diagnose(
        frames, released_in(registry).derived(version, topology).estimator, other_models(registry, topology)
    )


class _Revised(CheckError):
    """The version has another network, or other PMUs, than the one that is running."""


class LiveModels:
    """The engine's models for a stream. `run` follows the registry, and loads or derives beside the frames.

    Attributes:
        in_force: What answers the frames. It is replaced whole.
        reported: It gives the topology that has been reported.
        revised: The release that is due, if it has another network or other PMUs. This cannot bring that in.
        on_ready: It is called when another model has come into force.
        without_version: The frames in topologies with no version of their own that have not been recorded yet.
    """

    def __init__(self, project: Project, topology: Topology) -> None:
        self.reported: Callable[[], Topology] = lambda: topology
        self.revised: Version | None = None
        self._project = project
        # It asks again soon anyway, and /health should say at once that the registry is away.
        self._registry = replace(project.registry, workspace=replace(project.workspace, patience_s=0))
        self._released = Released(self._registry)
        self._lock = threading.Lock()
        self._preparing = threading.Lock()
        self._wake = threading.Event()
        self._helper = Helper()
        self._tried: set[Topology] = set()
        self._announced = topology
        self._kept: LRUCache[Topology, ServedVersion] = LRUCache(_MODELS_KEPT)
        self._counted_at_s = time.monotonic()
        self.on_ready: Callable[[], None] = lambda: None
        self.without_version: Counter[Topology] = Counter()
        self.finetuning: Topology | None = None
        self.problems: dict[str, str] = {}
        self.in_force = self._kept[topology] = self._prepare(self._released.source(topology), topology, None)
        self.placement = self._with_every_channel(self.in_force.estimator.placement)

    def at_once(self, topology: Topology) -> ServedVersion:
        """Put this topology in force. Until its estimator is loaded or derived, the last one answers, and is stale."""
        if topology != self.in_force.topology:
            with self._lock:
                self.in_force = self._kept.get(topology) or self._stale_in(topology)
                self._tried.discard(topology)
                self.problems.pop("finetune", None)
            self._wake.set()
        return self.in_force

    def served(self, topology: Topology) -> ServedVersion:
        with self._lock:
            kept = self._kept.get(topology)
        if kept:
            return kept
        try:
            return self._bring_in(self._released.source(topology), topology)
        except Exception:  # `run` reports what is wrong. The version in force is in memory, and needs no registry
            return self._bring_in(self.in_force.version, topology)

    def diagnose(self, served: Served, frames: Frames) -> Suspicion | None:
        try:
            suspicion = None
            if any(
                model.aliases and model.topology.distance(served.topology) == 1 for model in self._registry.models()
            ):
                suspicion = self._helper.call(_diagnose, self._registry, version_of(served), served.topology, frames)
        except Exception as error:  # the diagnosis may fail; the estimator may not
            self.report("diagnosis", f"the frames could not be set beside other topologies' models: {error}")
            return None
        self.problems.pop("diagnosis", None)
        return suspicion

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            self._wake.clear()
            try:
                self._follow()
                self.problems.pop("registry", None)
            except Exception as error:  # whatever is wrong with the registry, frames must go on being answered
                self.report("registry", f"keeping {self.in_force.version}: {error}")
            if time.monotonic() - self._counted_at_s > _COUNTED_EVERY_S:
                self.record_usage()
            self._wake.wait(self._project.config.live.poll_s)

    def record_usage(self) -> None:
        frames = self.without_version
        self.without_version = Counter()
        self._counted_at_s = time.monotonic()
        count_frames(self._registry, frames)

    def _with_every_channel(self, placement: Placement) -> Placement:
        """A model serves without its case file, until a breaker changes."""
        try:
            return with_closable_phasors(placement, self._project.grid)
        except InputError as error:
            log.warning("%s Until it can be read, no breaker can change.", error)
            return placement

    def _stale_in(self, topology: Topology) -> ServedVersion:
        now = self.in_force
        case = None if now.estimator.ensemble else self._project.grid
        return ServedVersion.of(Served.by(now.estimator, topology, case), now.version)

    def _follow(self) -> None:
        topology = self.in_force.topology
        if topology != self._announced:
            self._announced = topology
            log.info("The topology is now %s.", topology.name)
        try:
            version = self._released.source(topology)
        except Exception:
            # The version in force is in memory, and deriving from it needs no registry.
            self._bring_in(self.in_force.version, topology)
            raise
        try:
            self._bring_in(version, topology)
        except _Revised:
            self.revised = version
            self._bring_in(self.in_force.version, topology)
            return
        self.revised = None
        # A trip that nobody has reported may yet be withdrawn, so it gets no version in the registry.
        if version.topology != topology == self.reported():
            self._start_finetuning(topology)

    def _bring_in(self, version: Version, topology: Topology) -> ServedVersion:
        """Return the version at work in this topology, and put it in force if that topology is."""
        with self._preparing:
            with self._lock:
                prepared = self._kept.get(topology)
            if prepared and prepared.version == version:
                return prepared
            prepared = self._prepare(version, topology, self.in_force.estimator)
            with self._lock:
                self._kept[topology] = prepared
                if self.in_force.topology == topology:
                    self.in_force = prepared
        self.on_ready()
        if prepared.is_stale:
            log.warning("Estimates in %s are stale. %s", topology.name, prepared.problem)
        else:
            log.info("Estimating with %s%s.", version, DERIVED * prepared.estimator.is_derived)
        return prepared

    def _prepare(self, version: Version, topology: Topology, running: PmuEstimator | None) -> ServedVersion:
        """Load or derive an estimator and try it, which also leaves nothing slow for its first real frame."""
        if running and not serves_alike(self._released.load(version), running):
            raise _Revised(f"{version} has another network or other PMUs.")
        case = None if version.topology == topology else self._project.grid
        served = self._released.derived(version, topology, case)
        estimator = served.estimator
        estimator.test.wide.predict(estimator.test.wide.feature_mean)
        result = estimator.run(estimator.usual_frame)
        if not (np.isfinite(result.states).all() and np.isfinite(result.std).all()):
            raise CheckError(f"{version} gives estimates that are not finite. Roll it back.")
        _ = served.anchor_key  # it is worked out on first use
        if running is None:
            warm_up(estimator)
        return served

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
            self.report("finetune", f"no model for {topology.name}: {error}")
        self.finetuning = None
        self._wake.set()

    def report(self, kind: str, text: str) -> None:
        text = in_short(text)
        if kind not in self.problems:
            log.warning("%s", text)
        self.problems[kind] = text
