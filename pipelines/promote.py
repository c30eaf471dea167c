"""`dense promote`: move a version through the gate."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from dense_ml.arrays import random_stream
from dense_ml.errors import DenseError, InputError
from dense_ml.estimation.evaluation import HeldOut
from dense_ml.executor import ThreadExecutor, usable_cores
from dense_ml.grid.topology import BASE, Topology, apply_topology, single_outages
from dense_ml.progress import progress
from dense_ml.scoring.evidence import Bench
from pipelines.common.archives import measurements_of
from pipelines.common.project import Project
from pipelines.common.served import events_to_test
from pipelines.common.telemetry import open_telemetry
from pipelines.common.topology_use import most_used
from pipelines.generate import ensemble_of, prepare
from registry import promotion
from registry.promotion import Promotion
from registry.versions import PRODUCTION, STAGING, Version

log = logging.getLogger(__name__)

_MOST_CONSIDERED = 50
_BRANCHES_AN_OUTAGE, _MOST_OUT = 50, 5


def promote(
    project: Project,
    topology: Topology,
    stage: str,
    number: int | None = None,
    *,
    force: bool = False,
    reason: str | None = None,
    scada: Path | None = None,
) -> Promotion:
    promotion.check_reason(reason, force=force)
    registry = project.registry
    version = promotion.candidate_for(registry, topology, stage, number)
    if there := promotion.is_there(registry, version, stage):
        return there
    promotion.check_may_promote(registry, version, stage)
    if scada and not registry.archive(version):
        raise InputError(
            f"{version} has no archive of measurements to try {scada} on. Calibrate it with snapshots first."
        )
    telemetry = open_telemetry(project, scada) if scada else None
    prepared = prepare(project, project.dataset_spec(topology), ThreadExecutor(usable_cores()))
    bench = replace(bench_of(project, HeldOut(prepared.problem)), telemetry=telemetry)
    return promotion.promote(registry, version, stage, bench, project.config.gate, force=force, reason=reason)


def promote_up_to(project: Project, version: Version, stage: str, held_out: HeldOut) -> Promotion:
    """Through staging, and on to production if that is `stage`."""
    bench = bench_of(project, held_out)
    for step in (STAGING, PRODUCTION)[: 1 + (stage == PRODUCTION)]:
        result = promotion.promote(project.registry, version, step, bench, project.config.gate)
    return result


def promote_all(project: Project, stage: str, reason: str | None) -> Iterator[tuple[Topology, Promotion | DenseError]]:
    """Each topology's default candidate. One refusal does not stop the others."""
    models = project.registry.models()
    if not models:
        raise InputError(f"{project.config.name} has no model yet. {project.registry.how_to_make()}")
    with progress("Promoting", len(models)) as report:
        for done, model in enumerate(models, 1):
            try:
                yield model.topology, promote(project, model.topology, stage, reason=reason)
            except DenseError as error:
                yield model.topology, error
            report(done)


def bench_of(project: Project, held_out: HeldOut) -> Bench:
    config = project.config
    own = held_out.problem.dataset.placement.switching
    count = config.gate.topologies
    executor = ThreadExecutor(usable_cores())
    return Bench(
        held_out=held_out,
        ensemble=ensemble_of(project, executor),
        ensemble_digest=project.small_spec(BASE).digest,
        topologies=_other_topologies(project, own, count) if count else [],
        count=count if own == BASE else min(count, 1),
        measurements=measurements_of(project),
        executor=executor,
        history=project.history,
        ages_minutes=config.drift.ages_minutes,
        event_count=events_to_test(config) * (own == BASE),
    )


def _other_topologies(project: Project, own: Topology, count: int) -> list[Topology]:
    """The topologies most used that a version of `own` would answer for, and then some with more branches out."""
    others = [model.topology for model in project.registry.models() if PRODUCTION in model.aliases]
    used = (use.topology for use in most_used(project)[:_MOST_CONSIDERED] if use.topology != own)
    nearest = [each for each in used if all(each.distance(own) <= each.distance(other) for other in others)]
    grid, random, drawn = project.grid, random_stream(0, "the gate's outages"), []
    outages = [outage.opened[0] for outage in single_outages(apply_topology(grid, own))]
    for _ in range(2 * count if outages else 0):
        size = min(1 + len(outages) // _BRANCHES_AN_OUTAGE, _MOST_OUT)
        drawn.append(own.opening(random.choice(outages, size, replace=False).tolist()))
    return list(dict.fromkeys([*nearest[: 2 * count], *drawn]))
