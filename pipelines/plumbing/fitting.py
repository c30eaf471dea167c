"""From a trained network to the estimator that is registered, with whatever the field has taught."""

import itertools
import logging
from dataclasses import dataclass, replace

from dense_ml.errors import InputError
from dense_ml.estimation.estimator import Estimator
from dense_ml.estimation.fitting import assemble_estimator, carried_calibration, with_calibration
from dense_ml.field.archive import Archive
from dense_ml.field.calibration import Calibration
from dense_ml.field.checks import Checks
from dense_ml.field.learning import learn_from_frames
from dense_ml.grid.topology import BASE, Topology, apply_topology
from dense_ml.models.curves import Trained
from dense_ml.models.problem import Problem, with_instruments
from dense_ml.models.training import train_network
from dense_ml.models.transfer import rescaled, transferred
from dense_ml.pmu.noise import fixed_error_spread
from dense_ml.scenarios.uncertainty import has_taps
from dense_ml.scoring.lone_voltages import trust_lone_voltages
from dense_ml.scoring.pairs import learn_from_pairs
from pipelines.plumbing.config import Config
from pipelines.plumbing.project import Project
from registry.versions import PRODUCTION, STAGING, Version

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Fitted:
    estimator: Estimator
    problem: Problem  # read by the instruments that the estimator expects
    trained: Trained
    # Only for an estimator that learned from an archive itself.
    archive: Archive | None = None
    checks: Checks | None = None


def adapt(problem: Problem, parent: Estimator, config: Config) -> Trained:
    """The parent's network, trained briefly. In another topology a residual one starts as the derived estimator's."""
    placement = problem.dataset.placement
    if parent.placement.every_bus != placement.every_bus:
        raise InputError("The production model is of a grid with other buses. Train and promote one for this grid.")
    training = config.training.model_copy(update=config.finetune.model_dump(include={"epochs", "learning_rate"}))
    settings, is_residual = parent.network.settings, parent.network.settings.family == "residual"
    carry = transferred if is_residual and placement.topology != parent.placement.topology else rescaled
    start = carry(parent.network, parent.placement, problem)
    trained = train_network(problem, settings, training, seed=config.seed, parent=start)
    if is_residual and trained.best.score > 1 + 1e-4:
        # What it inherited does harm here, and a fresh one starts as the linear estimator.
        return train_network(problem, settings, training, seed=config.seed)
    return trained


def fit_from(parent: Estimator, problem: Problem, config: Config, calibration: Calibration | None) -> Fitted:
    learned = with_instruments(problem, calibration.spread) if calibration else problem
    trained = adapt(learned, parent, config)
    estimator = assemble_estimator(learned, trained.network, config.bad_data)
    if calibration:
        estimator = with_calibration(estimator, calibration, problem, learned)
    return Fitted(estimator, learned, trained)


def fit_to_archive(project: Project, parent: Estimator, problem: Problem, archive: Archive) -> Fitted:
    """Whatever the parent's own calibration holds, this one starts from the raw readings."""
    config, grid, placement = project.config, project.grid, problem.dataset.placement
    fixed = fixed_error_spread(len(placement.pmus), len(placement.phasors), config.uncertainty.instruments_pct)
    tapped = has_taps(apply_topology(grid, placement.switching))
    transformers = frozenset(itertools.compress(grid.branches.names, tapped))
    calibration, checks = learn_from_frames(problem, archive, fixed, transformers, config.bad_data)
    fitted = replace(fit_from(parent, problem, config, calibration), archive=archive, checks=checks)
    estimator = fitted.estimator
    if len(archive.paired):
        estimator = learn_from_pairs(estimator, fitted.problem, archive.learning, config.snapshots)
    return replace(fitted, estimator=trust_lone_voltages(estimator, archive.learning, checks, fixed))


def inherited_calibration(project: Project, problem: Problem, parent: Estimator | None = None) -> Calibration | None:
    """An outage's: that of the base topology's production model, or else its parent's."""
    base = _calibrated_holder(project, BASE, (PRODUCTION,))
    source = project.registry.load(base) if base else parent
    return carried_calibration(source, problem) if source else None


def keeping_calibration(project: Project, problem: Problem, trained: Trained) -> Fitted:
    """A newly trained network, calibrated as the staged or released version was, if that can be done."""
    estimator = assemble_estimator(problem, trained.network, project.config.bad_data)
    placement = estimator.placement
    topology = placement.switching
    holder = _calibrated_holder(project, topology, (STAGING, PRODUCTION))
    try:
        if holder and (archive := project.registry.archive(holder)):
            if (archive.frames.channels, archive.buses) != (placement.channels, placement.buses):
                raise InputError("It has other channels or buses.")
            log.info("Calibrating it as %s was, on the stored sample of %s.", holder, archive.name)
            return fit_to_archive(project, estimator, problem, archive)
        if topology != BASE and (calibration := inherited_calibration(project, problem)):
            return fit_from(estimator, problem, project.config, calibration)
    except InputError as error:
        again = project.registry.command("calibrate FILE --version N", topology)
        log.warning(
            "The new version is not calibrated, as %s is. %s It must be done again: `%s`.", holder, error, again
        )
    return Fitted(estimator, problem, trained)


def _calibrated_holder(project: Project, topology: Topology, stages: tuple[str, ...]) -> Version | None:
    aliases = project.registry.model(topology).aliases
    holders = (project.registry.version(topology, aliases[stage]) for stage in stages if stage in aliases)
    return next((version for version in holders if _is_calibrated(project, version)), None)


def _is_calibrated(project: Project, version: Version) -> bool:
    try:
        return project.registry.load(version).calibration is not None
    except InputError as error:
        log.warning("%s Any calibration that it had must be done again.", error)
        return False
