"""From a trained network to the estimator that is registered, with whatever the field has taught."""

import itertools
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from dense_ml.cases.matching import revision_between
from dense_ml.dataset.ensemble import Ensemble
from dense_ml.errors import InputError
from dense_ml.estimation.derivation import problem_in
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.estimation.fitting import assemble_estimator
from dense_ml.executor import ThreadExecutor, usable_cores
from dense_ml.field.archive import Archive
from dense_ml.field.calibration import Calibration
from dense_ml.field.learning import Learned, Learner
from dense_ml.field.revised_archive import revised_archive
from dense_ml.grid.revision import network_digest
from dense_ml.grid.topology import BASE, Topology, apply_topology
from dense_ml.models.curves import Trained
from dense_ml.models.problem import Problem
from dense_ml.models.training import check_new, train_network
from dense_ml.models.transfer import rescaled, transferred
from dense_ml.pmu.noise import fixed_error_spread
from dense_ml.pmu.placement import place_pmus
from dense_ml.scenarios.uncertainty import has_taps
from pipelines.common.config import Config
from pipelines.common.project import Project
from pipelines.generate import ensemble_of, prepare
from registry.versions import PRODUCTION, STAGING, Version

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Fitted:
    estimator: PmuEstimator
    problem: Problem  # read by the instruments that the estimator expects
    trained: Trained
    # Only for an estimator that learned from an archive itself.
    archive: Archive | None = None
    learned: Learned | None = None


@dataclass(frozen=True)
class Taught:
    """A calibrated model's scenarios, in another topology."""

    problem: Problem
    calibration: Calibration | None
    ensemble: Ensemble


def check_families(project: Project, topology: Topology, others: Sequence[str] = ()) -> None:
    """Before long work, raise InputError if the config's family, or one of the `others`, cannot be trained."""
    config = project.config
    for family in dict.fromkeys([config.model.family, *others]):
        settings = config.model.model_copy(update={"family": family})
        if settings.is_own:
            placement = place_pmus(project.grid, config.pmus, topology)[0]
            check_new(settings, config.training, 2 * len(placement.phasors))


def adapt(problem: Problem, parent: PmuEstimator, config: Config) -> Trained:
    """The parent's network, trained briefly. In another topology a residual one starts as the derived estimator's."""
    placement = problem.dataset.placement
    if parent.placement.every_bus != placement.every_bus:
        raise InputError("The production model is of a grid with other buses. Train and promote one for this grid.")
    training = config.training.model_copy(update=config.finetune.model_dump(include={"epochs", "learning_rate"}))
    settings = parent.network.settings
    carry = transferred if settings.is_residual and placement.topology != parent.placement.topology else rescaled
    start = carry(parent.network, parent.placement, problem)
    trained = train_network(problem, settings, training, seed=config.seed, parent=start)
    if settings.is_residual and trained.best.score > 1 + 1e-4:
        # What it inherited does harm here, and a fresh one starts as the linear estimator.
        return train_network(problem, settings, training, seed=config.seed)
    return trained


def fit_from(parent: PmuEstimator, problem: Problem, config: Config) -> Fitted:
    trained = adapt(problem, parent, config)
    return Fitted(assemble_estimator(problem, trained.network, config.bad_data), problem, trained)


def fit_as_taught(parent: PmuEstimator, taught: Taught, config: Config) -> Fitted:
    problem, trained = taught.problem, adapt(taught.problem, parent, config)
    estimator = assemble_estimator(problem, trained.network, config.bad_data, taught.calibration)
    return Fitted(replace(estimator, ensemble=taught.ensemble), problem, trained)


def fit_to_archive(project: Project, problem: Problem, archive: Archive, start: PmuEstimator | None) -> Fitted:
    """It learns from the raw readings. `start` must have learned from this problem, and from nothing else."""
    config, placement, executor = project.config, problem.dataset.placement, ThreadExecutor(usable_cores())
    archive, history = archive.split_beside(project.history)
    if history is not project.history:
        log.info(
            "%s has past states of the archive's held-out time, so it is solved again without them.", history.source
        )
        project, start = project.with_history(history), None
        problem = prepare(project, project.dataset_spec(placement.switching), executor).problem
    if start is None:
        network = train_network(problem, config.model, config.training, seed=config.seed).network
        start = assemble_estimator(problem, network, config.bad_data)
    return learn_from(project, problem, archive, start)


def learn_from(project: Project, problem: Problem, archive: Archive, start: PmuEstimator) -> Fitted:
    """With the archive's time split as it is, and the project's history already without what that holds out."""
    config, placement, executor = project.config, problem.dataset.placement, ThreadExecutor(usable_cores())
    ensemble, tapped = ensemble_of(project, executor), has_taps(apply_topology(project.grid, placement.switching))
    further = config.training.model_copy(update={"learning_rate": config.finetune.learning_rate})
    learner = Learner(
        problem=problem,
        kept=ensemble.dataset(placement.switching, executor),
        network=start.network,
        fixed=fixed_error_spread(len(placement.pmus), len(placement.phasors), config.uncertainty.instruments_pct),
        fixed_share=config.calibration.fixed_share,
        transformers=frozenset(itertools.compress(project.grid.branches.names, tapped)),
        bad_data=config.bad_data,
        snapshots=config.snapshots,
        fine_tune=partial(adapt, parent=start, config=config),
        train_further=lambda pairs, net: train_network(pairs, net.settings, further, seed=config.seed, parent=net),
    )
    learned = learner.learn(archive)
    estimator = assemble_estimator(learned.problem, learned.trained.network, config.bad_data, learned.calibration)
    return Fitted(replace(estimator, ensemble=ensemble), learned.problem, learned.trained, archive, learned)


def taught_in(project: Project, topology: Topology, parent: PmuEstimator | None = None) -> Taught | None:
    """What the base topology's production model has learned, or else the parent. None if neither is calibrated.

    The scenarios are that model's own, since its calibration corrects what those get wrong, and no others.
    """
    base = _calibrated_holder(project, BASE, (PRODUCTION,))
    source, executor = project.registry.load(base) if base else parent, ThreadExecutor(usable_cores())
    if not (source and (calibration := source.calibration)):
        return None
    if source.ensemble is None and project.dataset_spec().uses_past_states:
        # It kept no scenarios, and the config's are mended already.
        calibration = replace(calibration, moves=None)
    ensemble = source.ensemble or ensemble_of(project, executor)
    problem, carried = problem_in(topology, ensemble, calibration, executor)
    if problem.dataset.placement != place_pmus(project.grid, project.config.pmus, topology)[0]:
        raise InputError(
            f"{source.origin} is calibrated for other buses or channels than the config gives. Train, calibrate and "
            "release a base version with this config first."
        )
    return Taught(problem, carried, ensemble)


def keeping_calibration(project: Project, problem: Problem, trained: Trained) -> Fitted:
    """A newly trained network, calibrated as the staged or released version was, if that can be done."""
    estimator = assemble_estimator(problem, trained.network, project.config.bad_data)
    topology = estimator.placement.switching
    holder = _calibrated_holder(project, topology, (STAGING, PRODUCTION))
    try:
        if holder and (archive := project.registry.archive(holder)):
            archive = _for_this_case(project, archive, project.registry.load(holder), estimator)
            log.info("Calibrating it as %s was, on the stored sample of %s.", holder, archive.name)
            return fit_to_archive(project, problem, archive, estimator)
        if topology != BASE and (taught := taught_in(project, topology)):
            return fit_as_taught(estimator, taught, project.config)
    except InputError as error:
        again = project.registry.command("calibrate FILE --version N", topology)
        log.warning(
            "The new version is not calibrated, as %s is. %s It must be done again: `%s`.",
            holder or "the base topology's",
            error,
            again,
        )
    return Fitted(estimator, problem, trained)


def _for_this_case(project: Project, archive: Archive, before: PmuEstimator, model: PmuEstimator) -> Archive:
    """Return the sample that an earlier model stored, for a model whose case or whose PMUs may differ."""
    # A model before format 4 holds no case, so only its names can say that it is the same.
    case = before.ensemble.grid if before.ensemble else project.grid
    is_named_alike = (archive.frames.channels, archive.buses) == (model.placement.channels, model.placement.buses)
    if is_named_alike and network_digest(case) == network_digest(project.grid):
        return archive
    is_known = before.placement.every_bus == tuple(case.node_of)
    if not (is_known and (revision := revision_between(case, project.grid))):
        raise InputError("It is of another grid.")
    return revised_archive(archive, before.placement, revision, model, ensemble_of(project), project.history)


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
