"""`dense tune --archive`: let measurements choose the uncertainty, and then the network and how it learns from them."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution

from dense_ml.arrays import Array
from dense_ml.errors import CheckError, InputError
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.estimation.evaluation import HeldOut
from dense_ml.estimation.fitting import assemble_estimator
from dense_ml.executor import Executor
from dense_ml.field.archive import Archive
from dense_ml.field.uncertainty_fit import KINDS, UncertaintyFit, fit_uncertainty
from dense_ml.grid.topology import BASE
from dense_ml.models.curves import Trained
from dense_ml.models.problem import Problem
from dense_ml.models.training import train_network
from dense_ml.scoring.crps import HeldOutGain, PairedScores, crps
from dense_ml.scoring.trials import Score, Trial
from pipelines.calibrate import log_field_scores
from pipelines.common.anchored_search import (
    THOROUGHNESS,
    DriftSpace,
    anchored_validation,
    gain_metrics,
    served_gain,
    served_score,
    state_weights,
    values_in,
    with_trial_params,
)
from pipelines.common.archives import FieldFiles, measurements_of
from pipelines.common.executors import open_workers
from pipelines.common.fitting import Fitted, fit_to_archive, learn_from
from pipelines.common.project import Project
from pipelines.common.served import AnchoredScores, completed, drift_learner, held_out_trial, with_drift
from pipelines.generate import generate, prepare
from pipelines.train import TRAINED_TAG, log_inputs, register, score, trained_digest
from pipelines.tune import ProblemLoader, Staged, check_search, conclude
from registry.field_record import field_tags
from registry.reporting import flattened
from registry.versions import ARCHIVE_TAG, Version
from tuning.objective import Judge
from tuning.search import search
from tuning.trial import StudySpec

log = logging.getLogger(__name__)

_RETREATS = 3
_FIXED_SHARE, _SHARES, _MOST_SHARE = "calibration.fixed_share", (0.12, 0.04), 0.8


@dataclass(frozen=True)
class TunedOnField:
    staged: Staged
    uncertainty: UncertaintyFit
    test: Trial
    scores: dict[str, Score]
    gain: HeldOutGain
    anchored: AnchoredScores | None


@dataclass(frozen=True, eq=False)
class FieldJudge(Judge):
    """A network is calibrated on the archive's training time, and scored as served on its validation time."""

    project: Project
    load_problem: Callable[[], Problem]
    archive: Archive
    validation: Trial
    reference: Array  # the config's scores there, before any learning
    reference_digest: str
    drift: DriftSpace | None  # None if there are no windows to score the anchored estimate in

    unit = "times the baselines' score"
    metric = "best/field_score"
    scores_pruned_trials = False

    @property
    def facts(self) -> list[Any]:
        config = self.project.config
        settings = (config.finetune, config.calibration, config.snapshots, config.bad_data)
        anchored = [config.drift.model_dump(), config.tuning.anchored_weight] if self.drift else []
        return [self.archive.digest, *(each.model_dump() for each in settings), self.reference_digest, *anchored]

    @property
    def current(self) -> dict[str, Any]:
        return values_in(self.project.config, self.space)

    @property
    def space(self) -> dict[str, BaseDistribution]:
        now, share = self.project.config.finetune, self.project.config.calibration.fixed_share
        space: dict[str, BaseDistribution] = {
            "finetune.epochs": IntDistribution(max(now.epochs // 2, 1), 2 * now.epochs, log=True),
            "finetune.learning_rate": FloatDistribution(now.learning_rate / 4, 4 * now.learning_rate, log=True),
        }
        # A hidden PMU has the same fixed errors that were learned, so only snapshots can show what is left of them.
        shares = FloatDistribution(min(share, *_SHARES), max(share, _MOST_SHARE), log=True)
        if self.validation.against == "snapshots":
            space[_FIXED_SHARE] = shares
        return space | (self.drift.distributions if self.drift else {})

    @property
    def hunches(self) -> list[dict[str, Any]]:
        shares = [{_FIXED_SHARE: share} for share in _SHARES if _FIXED_SHARE in self.space]
        return shares + (self.drift.hunches if self.drift else [])

    def score(self, trained: Trained, params: dict[str, Any]) -> dict[str, float]:
        project = with_trial_params(self.project, params)
        problem = self.load_problem()
        start = assemble_estimator(problem, trained.network, project.config.bad_data)
        model = learn_from(project, problem, self.archive, start).estimator
        pmu_only = PairedScores(crps(self.validation, model), self.reference, state_weights(project.config)).ratio
        anchored = anchored_validation(model, project, self.archive) if self.drift else None
        return (anchored or {}) | {self.metric: served_score(pmu_only, anchored, project.config)}


def tune_on_field(
    project: Project, files: FieldFiles, trials: int | None = None, jobs: int = 1, scheduler: str | None = None
) -> TunedOnField:
    check_search(project, scheduler)
    with open_workers(project, jobs, scheduler) as workers:
        problem = generate(project, project.dataset_spec(), workers.shards).problem
        log.info("Training your config, to compare with.")
        config = project.config
        network = train_network(problem, config.model, config.training, seed=config.seed).network
        untaught = assemble_estimator(problem, network, config.bad_data)
        whole = files.open(project, untaught, project.history.snapshots)[0]
        archive, history = whole.split_beside(project.history, always_choose=True)
        uncertainty, tuned = _find_uncertainty(project, archive, workers.shards)
        as_configured = fit_to_archive(project, problem, whole, untaught)
        configured = with_drift(completed(as_configured.estimator, project), project, as_configured.archive)
        validation = _trial(project, archive.choosing, [configured])

        # Trials must not have seen the validation time as past states either.
        searching = tuned if history is project.history else tuned.with_history(history)
        prepared = generate(searching, searching.dataset_spec(), workers.shards)
        is_here = workers.project is project
        sent = searching if is_here else searching.for_workers(shared_disk=scheduler is None)
        loader = ProblemLoader(sent, prepared.problem if is_here else None)
        drift = _drift_space(project, configured, archive)
        judge = FieldJudge(sent, loader, archive, validation, crps(validation, untaught), problem.dataset.digest, drift)
        spec = StudySpec(
            project.tracker, prepared.dataset.digest, config.model, config.training, config.tuning, config.seed, judge
        )
        with search(spec, sent.tracker, loader, trials, workers.tasks) as outcome:
            run = outcome.run
            best = with_trial_params(tuned, outcome.best.params)
            run.params(flattened(uncertainty.found.model_dump(), "uncertainty.") | files.params)
            run.record.measurements(archive, files.archive, "tuning")
            prepared = generate(best, best.dataset_spec(), workers.shards)
            start = assemble_estimator(prepared.problem, outcome.trained.network, config.bad_data)
            fitted = fit_to_archive(best, prepared.problem, whole, start if searching is tuned else None)
            test = _trial(project, archive.held_out, [as_configured.estimator, fitted.estimator], fitted.archive)
            scores = {"constant": test.constant(fitted.estimator), "config": test.score(as_configured.estimator)}
            scores["calibrated"] = test.score(fitted.estimator)
            served = with_drift(completed(fitted.estimator, best), best, fitted.archive)
            windows = held_out_trial(configured, project, as_configured.archive, THOROUGHNESS) if drift else None
            gain = served_gain(served, configured, test, windows, config)
            anchored = AnchoredScores.of(windows, {"config": configured, "calibrated": served})
            run.metrics(gain_metrics(gain))
            tags = {TRAINED_TAG: trained_digest(best, prepared, fitted.trained), ARCHIVE_TAG: whole.digest}
            twin = next((v for v in project.registry.versions(BASE) if tags.items() <= v.tags.items()), None)
            version = twin or _register(best, fitted, files, test, scores, tags, outcome.best.number)
            found = "".join(f"\n- {line}" for line in str(uncertainty).splitlines())
            findings = f"On the test time, its gain over the config is {gain}.\n{found}"
            staged = conclude(best, outcome, version, HeldOut(prepared.problem), findings, is_new=twin is None)
    return TunedOnField(staged, uncertainty, test, scores, gain, anchored)


def _find_uncertainty(project: Project, archive: Archive, executor: Executor) -> tuple[UncertaintyFit, Project]:
    """With the project that has it. Sizes at which too many power flows fail go back towards the config's."""
    rough = project.with_uncertainty(project.config.uncertainty.model_copy(update={"enabled": True}))
    log.info("Finding how far the grid is from its case.")
    spec = rough.small_spec(BASE)
    fit = fit_uncertainty(spec, prepare(rough, spec, executor).problem, archive, project.config.bad_data, executor)
    for retreats_left in range(_RETREATS, -1, -1):
        try:
            tuned = project.with_uncertainty(fit.found)
            generate(tuned, tuned.dataset_spec(), executor)
            break
        except CheckError:
            if not retreats_left:
                raise
            log.warning("Too many power flows fail with the sizes that were found, so smaller ones are used.")
            pairs = {kind: (getattr(fit.before, kind), getattr(fit.found, kind)) for kind in KINDS}
            halfway = {kind: float(f"{min(now, (was * now) ** 0.5):.2g}") for kind, (was, now) in pairs.items()}
            fit = replace(fit, found=fit.found.model_copy(update=halfway))
    return fit, tuned


def _drift_space(project: Project, model: PmuEstimator, archive: Archive) -> DriftSpace | None:
    """Return the drift's settings to search, or None if the anchored estimate has no part in the score."""
    if not (model.drift.is_learned and project.config.tuning.anchored_weight):
        return None
    windows = drift_learner(model, project, archive).validation
    return DriftSpace(project.config, windows.is_measured) if windows else None


def _trial(project: Project, archive: Archive, models: list[PmuEstimator], whole: Archive | None = None) -> Trial:
    """Return the trial on this part of an archive. The training time of the `whole` gives the constant."""
    if trial := measurements_of(project).best_trial(archive, models, whole.learning if whole else None):
        return trial
    raise InputError(f"With one PMU, nothing in {archive.name} can check an estimate. Give --snapshots too.")


def _register(
    best: Project,
    fitted: Fitted,
    files: FieldFiles,
    test: Trial,
    scores: dict[str, Score],
    tags: dict[str, str],
    trial: int,
) -> Version:
    assert fitted.archive
    with best.tracker.run(f"calibrate base: best of tune (trial {trial})", "calibrate") as run:
        log_inputs(run, best, prepare(best, best.dataset_spec()))
        run.record.measurements(fitted.archive, files.archive, "calibration")
        scored = score(run, fitted)
        log_field_scores(run, test, scores, "calibrated")
        tags = tags | field_tags(scores["calibrated"], test, fitted.archive, is_held_out=True)
        return register(run, best, scored, f"Trial {trial} of a search on measurements", tags).version
