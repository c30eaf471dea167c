"""`dense promote`: move a version through the gate."""

import logging
from collections.abc import Iterator

from dense_ml.errors import DenseError, InputError
from dense_ml.estimation.evaluation import HeldOut
from dense_ml.executor import ThreadExecutor, usable_cores
from dense_ml.grid.topology import Topology
from dense_ml.progress import progress
from pipelines.generate import prepare
from pipelines.plumbing.project import Project
from registry import promotion
from registry.promotion import Promotion
from registry.versions import PRODUCTION, STAGING, Version

log = logging.getLogger(__name__)


def promote(
    project: Project,
    topology: Topology,
    stage: str,
    number: int | None = None,
    *,
    force: bool = False,
    reason: str | None = None,
) -> Promotion:
    promotion.check_reason(reason, force=force)
    registry = project.registry
    version = promotion.candidate_for(registry, topology, stage, number)
    if registry.model(topology).aliases.get(stage) == version.number:
        return Promotion(version, stage, None)
    prepared = prepare(project, project.dataset_spec(topology), ThreadExecutor(usable_cores()))
    held_out = HeldOut(prepared.problem)
    return promotion.promote(registry, version, stage, held_out, project.config.gate, force=force, reason=reason)


def promote_up_to(project: Project, version: Version, stage: str, held_out: HeldOut) -> Promotion:
    """Through staging, and on to production if that is `stage`."""
    for step in (STAGING, PRODUCTION)[: 1 + (stage == PRODUCTION)]:
        result = promotion.promote(project.registry, version, step, held_out, project.config.gate)
    return result


def promote_all(project: Project, stage: str, reason: str | None) -> Iterator[tuple[Topology, Promotion | DenseError]]:
    """Each topology's default candidate. One refusal does not stop the others."""
    models = project.registry.models()
    if not models:
        raise InputError(f"The registry has no model yet. Run `{project.registry.command('train')}`.")
    with progress("Promoting", len(models)) as report:
        for done, model in enumerate(models, 1):
            try:
                yield model.topology, promote(project, model.topology, stage, reason=reason)
            except DenseError as error:
                yield model.topology, error
            report(done)
