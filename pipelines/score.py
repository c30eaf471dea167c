"""`dense score`: the production and staged versions on field data, and whether production has drifted."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dense_ml.estimation.estimator import Estimator
from dense_ml.grid.topology import Topology
from dense_ml.records.snapshot_file import refuse_radians
from dense_ml.records.snapshots import Snapshots, in_radians_by_mistake
from dense_ml.scoring.drift import Drift, find_drift
from dense_ml.scoring.plots import errors_by_bus, plot_field_errors
from dense_ml.scoring.trials import Score, Trial
from pipelines.plumbing.archives import measurements_of, open_archive, open_snapshots
from pipelines.plumbing.project import Project
from pipelines.plumbing.tally import Tally
from registry.reporting import field_metrics
from registry.versions import PRODUCTION, STAGING, Version


@dataclass(frozen=True)
class FieldScores:
    versions: dict[str, Version]  # by stage
    test: Trial | None
    scores: dict[str, Score]  # by stage, or by baseline
    tallies: dict[str, Tally]
    held_age_s: float | None
    drift: Drift
    run_id: str


def score_on_field(
    project: Project, path: Path, topology: Topology, snapshots_path: Path | None = None, channels: Path | None = None
) -> FieldScores:
    registry, config = project.registry, project.config
    versions = {PRODUCTION: registry.holder(topology, PRODUCTION)}
    if registry.model(topology).aliases.get(STAGING) not in (None, versions[PRODUCTION].number):
        versions[STAGING] = registry.holder(topology, STAGING)
    models = {stage: registry.load(version) for stage, version in versions.items()}
    production = models[PRODUCTION]
    models = {stage: model for stage, model in models.items() if _reads_alike(model, production)}
    snapshots = open_snapshots(project, snapshots_path, production) if snapshots_path else None
    archive = open_archive(project, path, production, channels, snapshots, must_meet=True)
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
    tallies = {stage: Tally.of(each) for stage, each in estimates.items()}
    at_release = None
    if test and (released_on := registry.archive(versions[PRODUCTION])):
        at_release = (
            measurements.against_pmus(released_on.held_out, judges)
            if test.against == "PMUs"
            else measurements.against_snapshots(released_on.held_out, production)
        )
    drift = find_drift(
        scores.get(PRODUCTION),
        at_release.score(production) if at_release else None,
        estimates[PRODUCTION],
        production.readings(archive.frames.polar),
        config.score.drift_margin,
    )

    with project.tracker.run(f"score {topology.name}: {path.name}"[:250], "score") as run:
        files = {"file": path.resolve(), "snapshots": snapshots_path and snapshots_path.resolve()}
        run.params(files | {stage: f"models:/{v.model}/{v.number}" for stage, v in versions.items()})
        run.record.measurements(archive, path, "evaluation")
        shares = {
            f"{stage}/{name}_pct": 100 * part for stage in tallies for name, part in tallies[stage].shares.items()
        }
        run.metrics(field_metrics(scores) | shares | {"drifted": bool(drift.signs)})
        run.record.describe(f"{test.description if test else 'Statuses only'}. {drift}")
        if test:
            run.text("errors_by_bus.csv", errors_by_bus(test, scores).to_csv())
            run.figure("field_error_by_bus", plot_field_errors(test, scores))
    return FieldScores(versions, test, scores, tallies, held_age_s, drift, run.id)


def _reads_alike(model: Estimator, other: Estimator) -> bool:
    return (model.placement.phasors, model.placement.buses) == (other.placement.phasors, other.placement.buses)


def _held(test: Trial, paired: Snapshots, snapshots: Snapshots) -> tuple[Score, float]:
    """Each snapshot as the estimate of the next, and how old it then usually is."""
    before = np.searchsorted(snapshots.times_ns, paired.times_ns) - 1
    # The test's snapshots may have been carried to the model's topology, and then the held ones move with them.
    carried_by = paired.states - snapshots.states[before + 1]
    held = np.where(before[:, None] >= 0, snapshots.states[before] + carried_by, np.nan)
    ages_ns = (paired.times_ns - snapshots.times_ns[before])[before >= 0]
    return test.score_of(held), float(np.median(ages_ns)) / 1e9
