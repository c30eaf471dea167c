"""Keeping the right model at hand: the production version of the topology in force, or one derived for it."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import psutil
from cachetools import LRUCache

from dense_ml.anchoring.stage import warm_up
from dense_ml.errors import CheckError, InputError
from dense_ml.estimation.estimates import DERIVED
from dense_ml.estimation.serving import Served
from dense_ml.grid.switching import switch
from dense_ml.grid.topology import BASE, Topology, find_branch
from dense_ml.pmu.placement import Placement, with_closable_phasors
from pipelines.plumbing.executors import ProcessExecutor
from pipelines.plumbing.project import Project
from registry.released import InForce, Released
from registry.usage import count_frames
from registry.versions import PRODUCTION, Version
from registry.workspace import without_password

log = logging.getLogger(__name__)

_MODELS_KEPT = 4
_COUNTED_EVERY_S = 60


def yield_the_processor() -> None:
    """For helper processes, which must not delay frames. The lowest priority would starve them on a busy machine."""
    with suppress(psutil.AccessDenied):
        psutil.Process().nice(getattr(psutil, "BELOW_NORMAL_PRIORITY_CLASS", 5))


def _finetune_and_release(project: Project, topology: Topology) -> None:
    yield_the_processor()
    from pipelines.finetune import finetune
    from pipelines.promote import promote_up_to

    registered = finetune(project, topology)
    promote_up_to(project, registered.version, PRODUCTION, registered.scored.held_out)


class ModelFollower:
    def __init__(self, project: Project, start: Topology) -> None:
        """`start` is switched on top of what the config's switching log has in force now."""
        # It asks again soon anyway, and /health should say at once that the registry is away.
        self._project, self._switching = project, project.switching()
        self._registry = replace(project.registry, workspace=replace(project.workspace, patience_s=0))
        self._released, self._lock, self._wake = Released(self._registry), threading.Lock(), threading.Event()
        self._tried: set[Topology] = set()
        self._kept: LRUCache[Topology, InForce] = LRUCache(_MODELS_KEPT)
        self._logged = logged = self._switching.at(time.time_ns())
        topology = Topology.of(logged.opened + start.opened, logged.closed + start.closed)
        self._counted_at_s = time.monotonic()
        self.without_version: Counter[Topology] = Counter()  # frames that have not been recorded yet
        self.finetuning: Topology | None = None
        self.problems: dict[str, str] = {}
        self.in_force = self._kept[topology] = self._prepare(self._released.source(topology), topology, None)
        self.placement = self._with_every_channel(self.in_force.estimator.placement)

    def set_breaker(self, branch: str, is_open: bool) -> InForce:
        """The topology changes at once. Until its estimator is loaded or derived, estimates are stale."""
        grid = self._project.grid
        return self._change(lambda topology: switch(grid, topology, find_branch(grid, branch), is_open))

    def follow_log(self, time_ns: int) -> None:
        """Switch what the log has switched by a frame's time. What was posted for other branches stays."""
        if not len(self._switching.times_ns) or (logged := self._switching.at(time_ns)) == self._logged:
            return
        changed, self._logged = logged.switched ^ self._logged.switched, logged
        self._change(
            lambda now: Topology.of(
                {*now.opened} - changed | changed & {*logged.opened},
                {*now.closed} - changed | changed & {*logged.closed},
            )
        )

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

    def _change(self, switched: Callable[[Topology], Topology]) -> InForce:
        with self._lock:
            now = self.in_force
            topology = switched(now.topology)
            stand_in = InForce(now.version, Served.by(now.estimator, topology, self._project.grid))
            self.in_force = self._kept.get(topology, stand_in)
            self._tried.discard(topology)
            self.problems.pop("finetune", None)
        log.info("The topology is now %s.", topology.name)
        self._wake.set()
        return self.in_force

    def _with_every_channel(self, placement: Placement) -> Placement:
        """A model serves without its case file, until a breaker changes."""
        try:
            return with_closable_phasors(placement, self._project.grid)
        except InputError as error:
            log.warning("%s Until it can be read, no breaker can change.", error)
            return placement

    def _follow(self) -> None:
        current = self.in_force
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
        if (
            self._project.config.live.finetune
            and topology != BASE
            and not self.finetuning
            and topology not in self._tried
        ):
            self._tried.add(topology)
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
        text = without_password(" ".join(text.split())[:400])
        if kind not in self.problems:
            log.warning("%s", text)
        self.problems[kind] = text
