"""`dense calibrate`: learn from a PMU archive, and register a version made from the production one."""

import logging
from dataclasses import dataclass

from dense_ml.errors import InputError
from dense_ml.executor import Executor
from dense_ml.field.archive import Archive
from dense_ml.field.calibration import Fault
from dense_ml.field.learning import Learned
from dense_ml.grid.revision import network_digest
from dense_ml.grid.topology import BASE, Topology
from dense_ml.models.training import check_parent
from dense_ml.scoring.plots import errors_by_bus, plot_field_errors
from dense_ml.scoring.trials import Score, Trial
from pipelines.common.archives import FieldFiles, added_to_stored, measurements_of
from pipelines.common.fitting import fit_to_archive
from pipelines.common.project import Project
from pipelines.generate import generate
from pipelines.train import Registered, log_inputs, register, score
from registry.field_record import field_tags
from registry.reporting import field_metrics
from registry.tracking import Run
from registry.versions import PRODUCTION, Version

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Calibrated:
    registered: Registered
    parent: Version
    archive: Archive
    learned: Learned
    test: Trial | None  # on held-out time
    scores: dict[str, Score]
    outdated: list[str]  # the other topologies in production, which this calibration does not reach

    @property
    def faults(self) -> tuple[Fault, ...]:
        return self.learned.calibration.faults


def calibrate(
    project: Project,
    files: FieldFiles,
    topology: Topology,
    executor: Executor,
    number: int | None = None,
    *,
    keep_sample: bool = False,
) -> Calibrated:
    """Learn from the files, and register a version like the production one.

    Args:
        number: The version that stands in for the production one.
        keep_sample: Add the files to the sample that this version was calibrated on, in place of using them alone.
    """
    registry = project.registry
    parent = registry.version(topology, number) if number else registry.holder(topology, PRODUCTION)
    project.check_may_write(topology)
    before = registry.load(parent)
    if before.placement.every_bus != tuple(project.grid.node_of):
        raise _of_another_grid(parent, "buses")
    if before.ensemble and network_digest(before.ensemble.grid) != network_digest(project.grid):
        raise _of_another_grid(parent, "branches")
    check_parent(before.network, project.config.training)
    project = project.with_config(model=before.network.settings)
    path = files.archive
    archive = files.open(project, before, project.history.snapshots)[0]
    prepared = generate(project, project.dataset_spec(topology), executor)
    if before.placement.phasors != prepared.dataset.placement.phasors:
        raise _of_another_grid(parent, "channels")
    if keep_sample and (stored := registry.archive(parent)):
        archive = added_to_stored(project, stored, archive, before)

    with project.tracker.run(f"calibrate {topology.name}: {path.name}"[:250], "calibrate") as run:
        log_inputs(run, project, prepared)
        run.params({"parent": f"models:/{parent.model}/{parent.number}"} | files.params)
        run.record.measurements(archive, path, "calibration")
        log.info("Learning from %s.", path.name)
        # A network that has learned from any other measurements may have seen this archive's held-out time.
        is_unspoilt = not before.calibration and parent.tags.get("dataset") == prepared.dataset.digest
        fitted = fit_to_archive(project, prepared.problem, archive, before if is_unspoilt else None)
        scored = score(run, fitted)
        after = fitted.estimator
        archive = fitted.archive or archive
        test = measurements_of(project).best_trial(archive.held_out, [after, before], archive.learning)
        scores = {}
        tags = {"calibrated_from": str(parent.number)}
        if test:
            scores = {"constant": test.constant(after), "before": test.score(before), "calibrated": test.score(after)}
            log_field_scores(run, test, scores, "calibrated")
            tags |= field_tags(scores["calibrated"], test, archive, is_held_out=True)
        registered = register(run, project, scored, f"Calibrated from {parent.link}", tags)
    released = [model.topology for model in registry.models() if PRODUCTION in model.aliases]
    outdated = [other.name for other in released if other != BASE and topology == BASE]
    assert fitted.learned
    return Calibrated(registered, parent, archive, fitted.learned, test, scores, outdated)


def log_field_scores(run: Run, test: Trial, scores: dict[str, Score], main: str) -> None:
    run.metrics(field_metrics(scores, main))
    run.text("errors_by_bus.csv", errors_by_bus(test, scores).to_csv())
    run.figure("field_error_by_bus", plot_field_errors(test, scores))


def _of_another_grid(parent: Version, parts: str) -> InputError:
    return InputError(
        f"{parent} has other {parts} than the config gives. Train a version with this config, and name it with "
        "--version."
    )
