"""`dense score`: the production and staged versions on field data, and whether production has drifted."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dense_ml.errors import InputError
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.estimation.revised import renamed_for, serves_alike
from dense_ml.field.archive import Archive
from dense_ml.grid.topology import Topology
from dense_ml.pmu.placement import pmu_buses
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
from pipelines.common.revisions import Serving
from pipelines.common.served import AnchoredScores, events_to_test
from pipelines.common.telemetry import open_telemetry
from registry.field_record import field_tags, last_time
from registry.reporting import anchored_figures, anchored_metrics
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
    metered: AnchoredScores | None = None  # with telemetry, if that was given

    @property
    def drift(self) -> Drift:
        return self.drifts[PRODUCTION]


def score_on_field(
    project: Project, files: FieldFiles, topology: Topology, scada: Path | None = None
) -> tuple[FieldScores, str]:
    """Return the scores, and the id of their run."""
    scores = measure(project, files, topology, scada)
    production = project.registry.load(scores.versions[PRODUCTION])
    scores = replace(scores, named=Evidence.of_events(production, events_to_test(project.config)))
    with project.tracker.run(f"score {topology.name}: {files.archive.name}"[:250], "score") as run:
        log_scores(run, project.registry, files, scores)
    return scores, run.id


def measure(project: Project, files: FieldFiles, topology: Topology, scada: Path | None = None) -> FieldScores:
    registry, config = project.registry, project.config
    versions = {PRODUCTION: registry.holder(topology, PRODUCTION)}
    if registry.model(topology).aliases.get(STAGING) not in (None, versions[PRODUCTION].number):
        versions[STAGING] = registry.holder(topology, STAGING)
    project.check_may_write(topology)
    stored = {stage: registry.load(version) for stage, version in versions.items()}
    # The files are taken to be of the config's case. A version of another is scored on what it shares with that.
    servings = {stage: Serving.of(project, versions[stage], model) for stage, model in stored.items()}
    leading = next((stage for stage in stored if _fits(stored[stage], servings[stage])), PRODUCTION)
    servings[leading].warn()
    project = servings[leading].project
    reader = stored[leading]
    models = {stage: model for stage, model in stored.items() if _reads_alike(model, reader)}
    renamed = {stage: renamed_for(model, reader) for stage, model in stored.items() if stage not in models}
    judged = {stage: model for stage in stored if (model := models.get(stage) or renamed[stage])}
    if PRODUCTION not in judged:
        raise InputError(f"{versions[PRODUCTION]} is of another grid than the config's. Use its own config.")
    telemetry = open_telemetry(project, scada, has_anchor=bool(files.snapshots)) if scada else None
    archive, snapshots = files.open(project, reader)
    if snapshots is not None:
        refuse_radians(
            snapshots, in_radians_by_mistake(archive.snapshots.states, reader.run(archive.paired.polar).states)
        )

    scores: dict[str, Score] = {}
    held_age_s = None
    if test := measurements_of(project).best_trial(archive, list(models.values())):
        test = test.on_buses_of(judged.values())
        scores["constant"] = test.constant(reader)
        if test.against == "snapshots" and snapshots is not None:
            scores["held snapshot"], held_age_s = _held(test, archive.snapshots, snapshots)
        scores |= {stage: test.score(model) for stage, model in judged.items()}
    tallies = {}
    drifts = {}
    for stage, model in judged.items():
        polar = archive.frames.select(model.placement.channels)
        estimates = model.run(polar)
        tallies[stage] = FrameCounts.of(estimates)
        then = _at_release(project, versions[stage], models, stage, test) if test and stage in models else None
        drifts[stage] = find_drift(scores.get(stage), then, estimates, model.readings(polar), config.score.drift_margin)
    served = {stage: replace(model, snapshots=config.snapshots) for stage, model in models.items()}
    # The regression learns from what the leading stage was calibrated on.
    calibrated_on = registry.archive(versions[leading])
    trial_between = AnchoredTrial.measured(archive, calibrated_on.learning if calibrated_on else None, served[leading])
    with_telemetry = None if telemetry is None else AnchoredTrial.metered(archive, telemetry, served[leading])
    anchored, metered = (AnchoredScores.of(each, served) for each in (trial_between, with_telemetry))
    counted = {
        stage: count_events(project, files, archive, snapshots, telemetry, model) for stage, model in models.items()
    }
    events = {stage: each for stage, each in counted.items() if each}
    return FieldScores(versions, test, scores, tallies, held_age_s, drifts, archive, anchored, events, metered=metered)


def _fits(model: PmuEstimator, serving: Serving) -> bool:
    """Say whether a model has the config's network and PMUs."""
    project = serving.project
    with suppress(InputError):
        pmus = pmu_buses(project.grid, project.config.pmus)
        return project.configured_case is None and list(model.placement.kv_of_pmu) == pmus
    return False


def _at_release(
    project: Project, version: Version, models: Mapping[str, PmuEstimator], stage: str, test: Trial
) -> Score | None:
    """Return a version's score on the held-out time of its own archive, against the same kind of truth as `test`."""
    if not (released_on := project.registry.archive(version)):
        return None
    measurements = measurements_of(project)
    if test.against == "PMUs":
        trial = measurements.against_pmus(released_on.held_out, list(models.values()))
    else:
        trial = measurements.against_snapshots(released_on.held_out, models[stage])
    return trial.score(models[stage]) if trial else None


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
    if found.anchored and PRODUCTION in found.anchored.scores:
        run.metrics(anchored_metrics(found.anchored.scores, PRODUCTION))
    if found.metered and PRODUCTION in found.metered.scores:
        figures_with = anchored_figures(found.metered.scores[PRODUCTION])
        run.metrics({f"telemetry/{name}": value for name, value in figures_with.items()})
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


def _reads_alike(model: PmuEstimator, other: PmuEstimator) -> bool:
    return model.placement.phasors == other.placement.phasors and serves_alike(model, other)


def _held(test: Trial, paired: Snapshots, snapshots: Snapshots) -> tuple[Score, float]:
    """Each snapshot as the estimate of the next, and how old it then usually is."""
    before = np.searchsorted(snapshots.times_ns, paired.times_ns) - 1
    # The test's snapshots may have been carried to the model's topology, and then the held ones move with them.
    carried_by = paired.states - snapshots.states[before + 1]
    held = np.where(before[:, None] >= 0, snapshots.states[before] + carried_by, np.nan)
    ages_ns = (paired.times_ns - snapshots.times_ns[before])[before >= 0]
    return test.score_of(held), float(np.median(ages_ns)) / 1e9
