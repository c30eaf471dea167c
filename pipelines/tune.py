"""`dense tune`: search, then register the best model and stage it if it passes the gate."""

from dataclasses import dataclass
from pathlib import Path

from optuna.trial import FrozenTrial

from dense_ml.errors import InputError
from dense_ml.files.atomic import write_text
from dense_ml.models.problem import Problem
from pipelines.generate import generate, prepare
from pipelines.plumbing.config_file import dump_config
from pipelines.plumbing.executors import open_workers, require_server
from pipelines.plumbing.fitting import keeping_calibration
from pipelines.plumbing.project import Project
from pipelines.promote import promote_up_to
from pipelines.train import Registered, log_inputs, register, score
from registry.promotion import GateRefusal
from registry.reporting import epoch_metrics
from registry.versions import STAGING
from tuning.search import search
from tuning.space import with_params
from tuning.trial import StudySpec


@dataclass(frozen=True)
class Tuned:
    registered: Registered
    best: FrozenTrial
    current_config: FrozenTrial | None
    best_config_path: Path
    refusal: GateRefusal | None


class _ProblemLoader:
    """Gives a trial its dataset. A worker reads it from its cache or generates it, once."""

    def __init__(self, project: Project, problem: Problem | None) -> None:
        self._project, self._problem = project, problem

    def __call__(self) -> Problem:
        if self._problem is None:
            self._problem = prepare(self._project, self._project.dataset_spec()).problem
        return self._problem


def tune(project: Project, trials: int | None = None, jobs: int = 1, scheduler: str | None = None) -> Tuned:
    config = project.config
    require_server(project, scheduler)
    if scheduler and not config.tuning.storage:
        raise InputError("A cluster's workers share no disk, so the study needs a database. Set DENSE_STUDY_STORAGE.")
    with open_workers(project, jobs, scheduler) as workers:
        prepared = generate(project, project.dataset_spec(), workers.shards)
        loader = _ProblemLoader(workers.project, prepared.problem if workers.project is project else None)
        spec = StudySpec(
            project.tracker, prepared.dataset.digest, config.model, config.training, config.tuning, config.seed
        )
        with search(spec, workers.project.tracker, loader, trials, workers.tasks) as outcome:
            model, training = with_params(outcome.best.params, config.training)
            best = project.with_config(model=model, training=training)
            path = project.workspace.home / "studies" / f"{spec.name}-best.yaml"
            write_text(path, dump_config(best.config))
            outcome.run.text("best.yaml", dump_config(best.config))
            prepared.log_to(outcome.run)
            with project.tracker.run(f"train base: best of tune (trial {outcome.best.number})", "train") as run:
                log_inputs(run, best, prepared)
                run.record.tag("trial_run_id", outcome.best.user_attrs["run_id"])
                for epoch in outcome.trained.epochs:
                    run.metrics(epoch_metrics(epoch), epoch.number)
                scored = score(run, keeping_calibration(best, prepared.problem, outcome.trained))
                version = register(run, best, scored, f"Trial {outcome.best.number} of study {spec.name}")
    refusal = None
    try:
        promote_up_to(project, version, STAGING, scored.held_out)
    except GateRefusal as error:
        refusal = error
    return Tuned(Registered(version, scored), outcome.best, outcome.current_config, path, refusal)
