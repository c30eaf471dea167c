"""`dense score`: the production and staged versions on field data, and whether production has drifted."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.field.archive import Archive
from dense_ml.grid.topology import Topology
from dense_ml.records.snapshot_file import refuse_radians
from dense_ml.records.snapshots import Snapshots, in_radians_by_mistake
from dense_ml.scoring.anchored.trial import AnchoredTrial
from dense_ml.scoring.drift import Drift, find_drift
from dense_ml.scoring.evidence import CANDIDATE, Evidence
from dense_ml.scoring.trials import Score, Trial
from pipelines.calibrate import log_field_scores
from pipelines.common.archives import FieldFiles, measurements_of
from pipelines.common.field_events import FieldEvents, count_events
from pipelines.common.frame_counts import FrameCounts
from pipelines.common.project import Project
from pipelines.common.served import AnchoredScores, events_to_test
from registry.field_record import field_tags, last_time
from registry.reporting import anchored_metrics
from registry.tracking import Run
from registry.version_record import plain
from registry.versions import DRIFT_TAG, EVENTS_TAG, PRODUCTION, STAGING, Registry, Version


@dataclass(frozen=True)
class FieldScores:
    versions: dict[str, Version]  # by stage
    test: Trial | None
    scores: dict[str, Score]  # by stage, or by baseline
    tallies: dict[str, FrameCounts]
    held_age_s: float | None
    drifts: dict[str, Drift]
    archive: Archive
    anchored: AnchoredScores | None  # if there are snapshots that follow each other
    events: dict[str, FieldEvents]  # by stage, if there are snapshots and frames that follow each other
    named: Evidence | None = None  # how production names simulated events

    @property
    def drift(self) -> Drift:
        return self.drifts[PRODUCTION]


def score_on_field(project: Project, files: FieldFiles, topology: Topology) -> tuple[FieldScores, str]:
    """Return the scores, and the id of their run."""
    scores = measure(project, files, topology)
    production = project.registry.load(scores.versions[PRODUCTION])
    scores = replace(scores, named=Evidence.of_events(production, events_to_test(project.config)))
    with project.tracker.run(f"score {topology.name}: {files.archive.name}"[:250], "score") as run:
        log_scores(run, project.registry, files, scores)
    return scores, run.id


def measure(project: Project, files: FieldFiles, topology: Topology) -> FieldScores:
    registry, config = project.registry, project.config
    versions = {PRODUCTION: registry.holder(topology, PRODUCTION)}
    if registry.model(topology).aliases.get(STAGING) not in (None, versions[PRODUCTION].number):
        versions[STAGING] = registry.holder(topology, STAGING)
    project.check_may_write(topology)
    models = {stage: registry.load(version) for stage, version in versions.items()}
    production = models[PRODUCTION]
    models = {stage: model for stage, model in models.items() if _reads_alike(model, production)}
    archive, snapshots = files.open(project, production)
    if snapshots is not None:
        estimated = production.run(archive.paired.polar).states
        refuse_radians(snapshots, in_radians_by_mistake(archive.snapshots.states, estimated))

    measurements, judges = measurements_of(project), list(models.values())
    test, scores, held_age_s = measurements.best_trial(archive, judges), {}, None
    if test:
        scores["constant"] = test.constant(production)
        if test.against == "snapshots" and snapshots is not None:
            scores["held snapshot"], held_age_s = _held(test, archive.snapshots, snapshots)
        scores |= {stage: test.score(model) for stage, model in models.items()}
    estimates = {stage: model.run(archive.frames.polar) for stage, model in models.items()}
    tallies = {stage: FrameCounts.of(each) for stage, each in estimates.items()}
    anchored = _anchored(project, archive, registry.archive(versions[PRODUCTION]), models)
    drifts = {}
    for stage, model in models.items():
        at_release = None
        if test and (released_on := registry.archive(versions[stage])):
            at_release = (
                measurements.against_pmus(released_on.held_out, judges)
                if test.against == "PMUs"
                else measurements.against_snapshots(released_on.held_out, model)
            )
        then, readings = at_release.score(model) if at_release else None, model.readings(archive.frames.polar)
        drifts[stage] = find_drift(scores.get(stage), then, estimates[stage], readings, config.score.drift_margin)
    counted = {stage: count_events(project, files, archive, snapshots, model) for stage, model in models.items()}
    events = {stage: each for stage, each in counted.items() if each}
    return FieldScores(versions, test, scores, tallies, held_age_s, drifts, archive, anchored, events)


def log_scores(run: Run, registry: Registry, files: FieldFiles, found: FieldScores) -> None:
    """In the run, and on the versions."""
    test, tallies, archive = found.test, found.tallies, found.archive
    run.params(files.params | {stage: f"models:/{v.model}/{v.number}" for stage, v in found.versions.items()})
    run.record.measurements(archive, files.archive, "evaluation")
    shares = {f"{stage}/{name}_pct": 100 * part for stage in tallies for name, part in tallies[stage].shares.items()}
    run.metrics(shares | {"drifted": bool(found.drift.signs)})
    run.record.describe(f"{test.description if test else 'Statuses only'}. {plain(str(found.drift))}")
    run.record.tag("outcome", "drifted" if found.drift.signs else "no drift")
    if test:
        log_field_scores(run, test, found.scores, PRODUCTION)
    if found.anchored:
        run.metrics(anchored_metrics(found.anchored.scores, PRODUCTION))
    if found.named:
        run.metrics({f"events/{name}_pct": 100 * share for name, share in found.named.scores[CANDIDATE].items()})
    if PRODUCTION in found.events:
        run.metrics(found.events[PRODUCTION].metrics)
    for stage, events in found.events.items():
        registry.tag(found.versions[stage], {EVENTS_TAG: str(events)})
    until = last_time(archive)
    for stage, drift in found.drifts.items():
        verdict = f"drifted, to {until}: {'; '.join(drift.signs)}" if drift.signs else f"none, to {until}"
        figures = field_tags(found.scores[stage], test, archive, is_held_out=False) if test else {}
        registry.tag(found.versions[stage], {DRIFT_TAG: verdict} | figures)


def _anchored(
    project: Project, archive: Archive, calibrated_on: Archive | None, models: Mapping[str, PmuEstimator]
) -> AnchoredScores | None:
    """Run the engine from each snapshot to the next. The regression learns from what production has learned from."""
    served = {stage: replace(model, snapshots=project.config.snapshots) for stage, model in models.items()}
    trial = AnchoredTrial.measured(archive, calibrated_on.learning if calibrated_on else None, served[PRODUCTION])
    return AnchoredScores.of(trial, served)


def _reads_alike(model: PmuEstimator, other: PmuEstimator) -> bool:
    return (model.placement.phasors, model.placement.buses) == (other.placement.phasors, other.placement.buses)


def _held(test: Trial, paired: Snapshots, snapshots: Snapshots) -> tuple[Score, float]:
    """Each snapshot as the estimate of the next, and how old it then usually is."""
    before = np.searchsorted(snapshots.times_ns, paired.times_ns) - 1
    # The test's snapshots may have been carried to the model's topology, and then the held ones move with them.
    carried_by = paired.states - snapshots.states[before + 1]
    held = np.where(before[:, None] >= 0, snapshots.states[before] + carried_by, np.nan)
    ages_ns = (paired.times_ns - snapshots.times_ns[before])[before >= 0]
    return test.score_of(held), float(np.median(ages_ns)) / 1e9
