"""Keeping the right model at hand: the production version of the topology in force."""

import logging
import os
import threading
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dense_ml.errors import CheckError, InputError
from dense_ml.estimation.anchoring import warm_up
from dense_ml.estimation.estimator import Estimator
from dense_ml.grid.switching import switch
from dense_ml.grid.topology import BASE, Topology, cut_off, find_branch
from dense_ml.pmu.placement import Placement, with_closable_phasors
from pipelines.plumbing.executors import ProcessExecutor
from pipelines.plumbing.project import Project
from registry.versions import PRODUCTION, Version
from registry.workspace import without_password

log = logging.getLogger(__name__)

_MODELS_KEPT = 4


@dataclass(frozen=True)
class InForce:
    """Replaced whole, never changed, so that the frame path needs no lock."""

    topology: Topology
    version: Version
    estimator: Estimator
    dead: tuple[int, ...] = ()  # the buses that the topology cuts off

    @property
    def is_stale(self) -> bool:
        return self.topology != self.version.topology


def yield_the_processor() -> None:
    """For helper processes, which must not delay frames. The lowest priority would starve them on a busy machine."""
    if hasattr(os, "nice"):
        os.nice(5)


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
        self._lock, self._wake = threading.Lock(), threading.Event()
        self._tried: set[Topology] = set()
        self.finetuning: Topology | None = None
        self.problems: dict[str, str] = {}
        version = self._registry.nearest_production(topology)
        estimator = self._load(version, None)
        self.in_force = InForce(
            topology, version, estimator, cut_off(project.grid, topology).dead if topology != BASE else ()
        )
        self._kept = {version.topology: self.in_force}
        self.placement = self._with_every_channel(estimator.placement)

    def set_breaker(self, branch: str, is_open: bool) -> InForce:
        """The topology changes at once. Until its own model is loaded, estimates are stale."""
        grid = self._project.grid
        with self._lock:
            topology = switch(grid, self.in_force.topology, find_branch(grid, branch), is_open)
            kept = self._kept.get(topology, self.in_force)
            self.in_force = replace(kept, topology=topology, dead=cut_off(grid, topology).dead)
            self._tried.discard(topology)
            self.problems.pop("finetune", None)
        log.info("The topology is now %s.", topology.name)
        self._wake.set()
        return self.in_force

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            self._wake.clear()
            try:
                self._follow()
                self.problems.pop("registry", None)
            except Exception as error:  # whatever is wrong with the registry, frames must go on being answered
                self._report("registry", f"keeping {self.in_force.version}: {error}")
            self._wake.wait(self._project.config.live.poll_s)

    def _with_every_channel(self, placement: Placement) -> Placement:
        """A model serves without its case file, until a breaker changes."""
        try:
            return with_closable_phasors(placement, self._project.grid)
        except InputError as error:
            log.warning("%s Until it can be read, no breaker can change.", error)
            return placement

    def _follow(self) -> None:
        current = self.in_force
        topology = current.topology
        number = self._registry.model(topology).aliases.get(PRODUCTION)
        if number is None:
            self._start_finetuning(topology)
        version = self._registry.version(topology, number) if number else self._registry.nearest_production(topology)
        if (version.topology, version.number, version.source) == (
            current.version.topology,
            current.version.number,
            current.version.source,
        ):
            return
        loaded = InForce(version.topology, version, self._load(version, current.estimator.placement))
        with self._lock:
            self._kept = dict([*self._kept.items(), (version.topology, loaded)][-_MODELS_KEPT:])
            if self.in_force.topology == topology:
                self.in_force = replace(loaded, topology=topology, dead=current.dead)
                log.info("Estimating with %s.", version)

    def _load(self, version: Version, running: Placement | None) -> Estimator:
        """Load a model and try it, which also leaves nothing slow for its first real frame."""
        estimator = self._registry.load(version)
        own = estimator.placement
        if running and (own.every_bus, list(own.kv_of_pmu)) != (running.every_bus, list(running.kv_of_pmu)):
            raise CheckError(f"{version} has other buses or PMUs. Restart the server to use it.")
        estimator.test.wide.predict(estimator.test.wide.feature_mean)
        result = estimator.run(estimator.usual_frame)
        if not (np.isfinite(result.states).all() and np.isfinite(result.std).all()):
            raise CheckError(f"{version} gives estimates that are not finite. Roll it back.")
        warm_up(result, estimator.error_modes)
        return estimator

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
        log.info("Fine-tuning for %s. Estimates are stale until it passes the gate.", topology.name)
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
