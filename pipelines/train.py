"""`dense train`: train a model, score it beside the baselines, and register it."""

import logging
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from dense_ml.arrays import to_polar
from dense_ml.drift_learning.events import learn_events
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.estimation.evaluation import Evaluation, HeldOut
from dense_ml.estimation.plots import plot_error_by_bus, plot_error_by_hops
from dense_ml.estimation.storage import VERSION_FILE
from dense_ml.executor import Executor
from dense_ml.field.archive import Archive
from dense_ml.field.plots import instrument_table, plot_instruments
from dense_ml.files.digests import digest_of, digest_of_arrays
from dense_ml.grid.topology import BASE, Topology
from dense_ml.models.curves import Trained
from dense_ml.models.drift.settings import DriftSettings
from dense_ml.models.metrics import bus_errors
from dense_ml.models.training import train_network
from dense_ml.pmu.frames import Frames
from dense_ml.scoring.events.scores import plot_reliability
from pipelines.common.config_choice import remember_choice
from pipelines.common.config_file import dump_config
from pipelines.common.fitting import Fitted, check_families, keeping_calibration
from pipelines.common.project import Project
from pipelines.common.revisions import network_tag, tell_of_revision
from pipelines.common.served import (
    VERSION,
    AnchoredScores,
    can_inherit_drift,
    completed,
    events_to_calibrate,
    held_out_trial,
    shows_drift,
    with_drift,
)
from pipelines.generate import Prepared, generate
from registry.packaging import package_model
from registry.reporting import anchored_metrics, epoch_metrics, evaluation_metrics, flattened
from registry.tracking import Run
from registry.versions import ARCHIVE_FILE, ARCHIVE_TAG, CALIBRATION_TAG, NETWORK_TAG, Version

log = logging.getLogger(__name__)

TRAINED_TAG = "trained"


@dataclass(frozen=True)
class Scored:
    estimator: PmuEstimator
    evaluation: Evaluation
    held_out: HeldOut
    archive: Archive | None = None


@dataclass(frozen=True)
class Registered:
    version: Version
    scored: Scored
    anchored: AnchoredScores | None = None


def train(project: Project, topology: Topology, executor: Executor) -> Registered:
    config = project.config
    tell_of_revision(project)
    spec = project.dataset_spec(topology, full_size=True)
    project.check_may_write(topology)
    check_families(project, topology)
    prepared = generate(project, spec, executor)
    with project.tracker.run(f"train {topology.name}: {config.model.family}", "train") as run:
        log_inputs(run, project, prepared)
        log.info("Training the %s model.", config.model.family)
        trained = train_network(
            prepared.problem,
            config.model,
            config.training,
            seed=config.seed,
            on_epoch=lambda epoch: run.metrics(epoch_metrics(epoch), epoch.number),
        )
        scored = score(run, keeping_calibration(project, prepared.problem, trained))
        tags = {TRAINED_TAG: trained_digest(project, prepared, trained)}
        return register(run, project, scored, "Trained from scratch", tags)


def trained_digest(project: Project, prepared: Prepared, trained: Trained) -> str:
    """The same for two versions that were made of the same network and data."""
    weights = digest_of_arrays(*(values for _, values in sorted(trained.network.weights.items())))
    config = project.config
    # With the assumed drift, the digest is that of a version from before the drift was learned.
    drift = [config.drift.model_dump()] if shows_drift(project) or config.drift != DriftSettings() else []
    return digest_of([weights, prepared.dataset.digest, config.bad_data.model_dump(), *drift])


def log_inputs(run: Run, project: Project, prepared: Prepared) -> None:
    """Log the dataset and the config. The run's parameters have the settings that really made the scenarios."""
    used = project.config.model_copy(update=prepared.settings)
    settings = {key: value for key, value in used.shareable().items() if key not in ("tuning", "wandb", "live")}
    run.params(flattened(settings) | {"topology": prepared.dataset.placement.topology_name})
    run.text("config.yaml", dump_config(used))
    prepared.log_to(run)


def score(run: Run, fitted: Fitted) -> Scored:
    """Log how an estimator does on simulated held-out time, and what it learned from an archive."""
    estimator, trained, held_out = fitted.estimator, fitted.trained, HeldOut(fitted.problem)
    evaluation = held_out.evaluate(estimator)
    run.metrics(evaluation_metrics(evaluation, held_out.baselines) | {"best/ratio_to_linear": trained.best.score})
    linear = bus_errors(held_out.baseline_states["linear"], held_out.test.states)
    by_bus = {"linear": linear, f"{trained.network.settings.family} model": evaluation.by_bus}
    run.figure("error_by_bus", plot_error_by_bus(estimator.placement, by_bus))
    run.figure("error_by_hops", plot_error_by_hops(estimator.placement, by_bus))
    _log_calibration(run, fitted)
    return Scored(estimator, evaluation, held_out, fitted.archive)


def _log_calibration(run: Run, fitted: Fitted) -> None:
    calibration = fitted.estimator.calibration
    if not (calibration and fitted.learned):
        return
    table = instrument_table(calibration, fitted.learned.checks)
    run.metrics({"faults": len(calibration.faults), "trained_on_pairs": fitted.learned.is_trained_on_pairs})
    run.text("faults.txt", "\n".join(map(str, calibration.faults + calibration.cautions)) or "No fault was found.")
    run.text("instruments.csv", table.to_csv())
    run.figure("instruments", plot_instruments(table))


def register(
    run: Run,
    project: Project,
    scored: Scored,
    origin: str,
    tags: dict[str, str] | None = None,
    *,
    parent: PmuEstimator | None = None,
) -> Registered:
    """Complete the model, log it, and make it a version.

    Args:
        tags: A `sweep` tag makes this happen once, however often a task is retried.
        parent: The model whose drift it inherits, if that has the same nodes and channels. Otherwise it learns its
            own, and is then scored from snapshots too.
    """
    estimator = completed(scored.estimator, project)
    anchored = None
    if parent and can_inherit_drift(estimator, parent):
        estimator = replace(estimator, drift=parent.drift)
    else:
        estimator = with_drift(estimator, project, scored.archive)
        log.info("The drift is %s.", estimator.drift)
        estimator = _with_events(run, estimator, project)
        anchored = AnchoredScores.of(held_out_trial(estimator, project, scored.archive), {VERSION: estimator})
    if anchored:
        run.metrics(anchored_metrics(anchored.scores, VERSION))
    scored = replace(scored, estimator=estimator)
    return Registered(_make_version(run, project, scored, origin, tags or {}), scored, anchored)


def _with_events(run: Run, estimator: PmuEstimator, project: Project) -> PmuEstimator:
    """Return the model with its events' priors and calibration, and log how honest its probabilities are."""
    switching = project.past_switching()
    learned = learn_events(estimator, project.history, switching, events_to_calibrate(project.config))
    if learned.claims:
        run.metrics({"events/temperature": learned.model.temperature, "events/tolerance": learned.model.tolerance})
        run.figure("event_reliability", plot_reliability(learned.claims, learned.event_count))
    return replace(estimator, drift=replace(estimator.drift, events=learned.model))


def _make_version(run: Run, project: Project, scored: Scored, origin: str, tags: dict[str, str]) -> Version:
    estimator = scored.estimator
    registry = project.registry
    placement = estimator.placement
    dataset = scored.held_out.problem.dataset
    topology = placement.switching
    errors = scored.evaluation.clean
    shape = estimator.network.settings
    example = Frames.evenly_spaced(placement.channels, to_polar(dataset.test.measured[:3])).table()
    tags = {
        "family": shape.family,
        "dataset": dataset.digest,
        NETWORK_TAG: network_tag(estimator),
        "vm_mape_pct": f"{errors.vm_mape_pct:.4g}",
        "va_mae_rad": f"{errors.va_mae_rad:.4g}",
        **({CALIBRATION_TAG: estimator.calibration.source} if estimator.calibration else {}),
        **({ARCHIVE_TAG: scored.archive.digest} if scored.archive else {}),
        **tags,
    }
    model_id = run.record.begin_model(
        registry.model_name(topology), {"family": shape.family, "topology": topology.name}
    )
    with tempfile.TemporaryDirectory() as scratch:
        package_model(estimator, example.drop(columns="timestamp"), Path(scratch, "model"), run.id, model_id)
        if scored.archive:
            scored.archive.save(Path(scratch, ARCHIVE_FILE))
            run.record.model_file(Path(scratch, ARCHIVE_FILE))
        run.model(registry.model_name(topology), Path(scratch, "model"))
    description = (
        f"{origin}: {shape.family} model, {shape.depth}x{shape.width}, on dataset {dataset.digest}. "
        f"Simulated errors (magnitude, angle): {errors}; linear baseline {scored.held_out.baselines['linear']}. "
        f"Its drift is {estimator.drift}.\n"
    )
    with registry.exclusive(topology):
        twins = [v for v in registry.versions(topology) if "sweep" in tags and v.tags.get("sweep") == tags["sweep"]]
        version = twins[0] if twins else registry.register(topology, run.id, model_id, tags, description)
    if topology == BASE:
        remember_choice(project.workspace, project.choice, project.config)
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, VERSION_FILE).write_text(str(version), encoding="utf-8")
        run.record.model_file(Path(scratch, VERSION_FILE))
    run.record.describe(f"Registered as {version}. {description}")
    return version
