"""`dense tune`: search, then register the best model unless it is a version already, and stage it through the gate."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dense_ml.errors import InputError
from dense_ml.estimation.evaluation import HeldOut
from dense_ml.executor import Executor
from dense_ml.files.atomic import write_text
from dense_ml.grid.topology import BASE
from dense_ml.models.curves import Trained
from dense_ml.models.problem import Problem
from pipelines.common.anchored_search import with_trial_params
from pipelines.common.config_file import dump_config
from pipelines.common.executors import open_workers, require_server
from pipelines.common.fitting import check_families, keeping_calibration
from pipelines.common.project import Project
from pipelines.common.served import can_simulate_validation, shows_drift
from pipelines.generate import Prepared, generate, prepare
from pipelines.promote import promote_up_to
from pipelines.train import TRAINED_TAG, Registered, Scored, log_inputs, register, score, trained_digest
from pipelines.tune_served import ServedJudge, gain_on_test_time
from registry.promotion import GateRefusal
from registry.releases import is_withdrawn
from registry.reporting import epoch_metrics
from registry.versions import STAGING, Version
from tuning.gain import Gain
from tuning.objective import Judge
from tuning.search import Outcome, search
from tuning.trial import StudySpec


@dataclass(frozen=True)
class Staged:
    """A search's best version, which is in staging unless the gate refused it or it is past that."""

    version: Version
    is_new: bool  # or else the best was a version already
    best: str  # its trial
    config_path: Path
    refusal: GateRefusal | None


@dataclass(frozen=True)
class Tuned:
    registered: Registered
    gain: str  # a sentence
    staged: Staged


class ProblemLoader:
    """Gives a trial its dataset. A worker reads it from its cache or generates it, once."""

    def __init__(self, project: Project, problem: Problem | None) -> None:
        self._project, self._problem = project, problem

    def __call__(self) -> Problem:
        if self._problem is None:
            self._problem = prepare(self._project, self._project.dataset_spec()).problem
        return self._problem


def tune(project: Project, trials: int | None = None, jobs: int = 1, scheduler: str | None = None) -> Tuned:
    config = project.config
    check_search(project, scheduler)
    with open_workers(project, jobs, scheduler) as workers:
        prepared = generate(project, project.dataset_spec(), workers.shards)
        loader = ProblemLoader(workers.project, prepared.problem if workers.project is project else None)
        is_anchored = can_simulate_validation(project) and config.tuning.anchored_weight > 0
        judge = ServedJudge(workers.project, loader) if is_anchored else Judge()
        digest = prepared.dataset.digest
        spec = StudySpec(project.tracker, digest, config.model, config.training, config.tuning, config.seed, judge)
        with search(spec, workers.project.tracker, loader, trials, workers.tasks) as outcome:
            if is_anchored:
                gain = gain_on_test_time(project, prepared.problem, spec, outcome)
            else:
                gain = _gain_beside_seeds(spec, loader, workers.tasks, outcome)
            best = with_trial_params(project, outcome.best.params)
            prepared.log_to(outcome.run)
            digest = trained_digest(best, prepared, outcome.trained)
            held_out = HeldOut(prepared.problem)
            twin = _twin(best, digest, outcome.trained, held_out)
            registered = twin or _register(best, prepared, outcome, digest, spec.name)
            staged = conclude(best, outcome, registered.version, held_out, gain, is_new=twin is None)
    return Tuned(registered, gain, staged)


def _gain_beside_seeds(spec: StudySpec, loader: ProblemLoader, executor: Executor, outcome: Outcome) -> str:
    gain = Gain.measured(spec, loader, executor)
    outcome.run.metrics({"gain_pct": 100 * gain.share, "seeds_spread_pct": 100 * gain.by_chance})
    return str(gain)


def check_search(project: Project, scheduler: str | None) -> None:
    """Raise InputError if a search could not store its trials or its result."""
    require_server(project, scheduler)
    if scheduler and not project.config.tuning.storage:
        raise InputError("A cluster's workers share no disk, so the study needs a database. Set DENSE_STUDY_STORAGE.")
    project.check_may_write(BASE)
    check_families(project, BASE, project.config.tuning.space.family)


def conclude(
    best: Project, outcome: Outcome, version: Version, held_out: HeldOut, findings: str, *, is_new: bool
) -> Staged:
    """Save the best config, link the search to its version, and put that through the gate."""
    run, path, refusal = outcome.run, best.workspace.home / "studies" / f"{outcome.study}-best.yaml", None
    write_text(path, dump_config(best.config))
    run.text("best.yaml", dump_config(best.config))
    run.record.tag("version", f"models:/{version.model}/{version.number}")
    run.record.describe(f"The best is {version.link}: {outcome.description}, on validation. {findings}")
    if is_new or _awaits_staging(best, version):
        try:
            promote_up_to(best, version, STAGING, held_out)
        except GateRefusal as error:
            refusal = error
    run.record.tag("outcome", f"v{version.number}{', refused' * bool(refusal)}")
    return Staged(version, is_new, outcome.description, path, refusal)


def _register(best: Project, prepared: Prepared, outcome: Outcome, digest: str, study: str) -> Registered:
    with best.tracker.run(f"train base: best of tune (trial {outcome.best.number})", "train") as run:
        log_inputs(run, best, prepared)
        run.record.tag("trial_run_id", outcome.best.user_attrs["run_id"])
        for epoch in outcome.trained.epochs:
            run.metrics(epoch_metrics(epoch), epoch.number)
        scored = score(run, keeping_calibration(best, prepared.problem, outcome.trained))
        origin = f"Trial {outcome.best.number} of study {study}"
        return register(run, best, scored, origin, {TRAINED_TAG: digest})


def _twin(project: Project, digest: str, trained: Trained, held_out: HeldOut) -> Registered | None:
    """A version of this very network. One that has no tag is known by its weights."""
    registry, weights = project.registry, trained.network.weights
    holders = registry.model(BASE).aliases.values()
    for version in sorted(registry.versions(BASE), key=lambda version: version.number not in holders):
        is_tagged = version.tags.get(TRAINED_TAG) == digest
        if is_tagged or (TRAINED_TAG not in version.tags and not shows_drift(project)):
            with suppress(InputError):
                estimator = registry.load(version)
                own = estimator.network.weights
                if is_tagged or all(np.array_equal(own.get(name, ()), weights[name]) for name in weights):
                    return Registered(version, Scored(estimator, held_out.evaluate(estimator), held_out))
    return None


def _awaits_staging(project: Project, version: Version) -> bool:
    """It is newer than all that hold an alias, and was never rolled back."""
    holders = project.registry.model(BASE).aliases.values()
    return not is_withdrawn(project.registry, version) and all(number < version.number for number in holders)
