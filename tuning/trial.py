"""One trial, which may run in another process or on another machine."""

import logging
import tempfile
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import optuna
from mlflow.exceptions import MlflowException
from optuna.trial import FrozenTrial, TrialState

from dense_ml.errors import DivergedError, InputError
from dense_ml.files.digests import digest_of
from dense_ml.models.curves import Epoch, Trained
from dense_ml.models.module_file import ModuleError, source_facts
from dense_ml.models.problem import Problem
from dense_ml.models.training import train_network
from dense_ml.settings import ModelSettings, TrainingSettings
from registry.reporting import epoch_metrics, flattened
from registry.tracking import Run, Tracker
from tuning.names import varied
from tuning.objective import SCORE, Judge
from tuning.pruning import pruner, step_reached
from tuning.sampler import best_params, propose
from tuning.settings import TuningSettings
from tuning.space import distributions, params_of, with_params
from tuning.storage import open_storage

log = logging.getLogger(__name__)

NETWORK_FILE = "network.safetensors"


@dataclass(frozen=True)
class StudySpec:
    """All that makes trials comparable. A change to any of it starts another study."""

    tracker: Tracker
    dataset_digest: str
    model: ModelSettings
    training: TrainingSettings
    tuning: TuningSettings
    seed: int
    judge: Judge = field(default_factory=Judge)
    source: list[str] = field(default_factory=list)  # of the user's own modules, as they were when the search began

    def __post_init__(self) -> None:
        object.__setattr__(self, "source", self.source or self._source_now())

    def _source_now(self) -> list[str]:
        return source_facts(self.training.module_file, [self.model.family, *self.tuning.space.family])

    @property
    def name(self) -> str:
        training = self.training.model_dump(exclude={"device", "threads", "module_file"})
        facts = [self.dataset_digest, self.model.model_dump(), training, self.tuning.space.model_dump(), self.seed]
        return f"{self.tracker.experiment}-{digest_of(facts + self.judge.facts + self.source, 10)}"

    @property
    def current_params(self) -> dict[str, Any]:
        return params_of(self.model, self.training) | self.judge.current

    def open(self) -> optuna.Study:
        if self.source != self._source_now():
            raise InputError(f"{self.training.module_file} has changed since the search began. Start the search again.")
        storage = open_storage(self.tuning.storage, self.tracker.workspace, self.name)
        return optuna.create_study(
            storage=storage, study_name=self.name, direction="minimize", load_if_exists=True, pruner=pruner()
        )


def run_trial(spec: StudySpec, problem: Problem, search_run_id: str, ticket: int) -> int | None:
    """Run the study's next trial, and return its number, or None if every setting has been tried.

    One that diverges is marked as failed, and that is all. `ticket` differs between trials that run at once.
    """
    study = spec.open()
    space = distributions(spec.tuning.space, spec.current_params) | spec.judge.space
    with spec.tracker.workspace.lock(f"{spec.name}-asking", "another trial that is choosing its settings"):
        if not study.get_trials(states=[TrialState.WAITING]):
            seed = int(digest_of([spec.seed, len(study.trials), ticket], 8), 16)
            if (params := propose(study, space, seed, spec.judge, spec.current_params)) is None:
                return None
            study.enqueue_trial(params)
        trial = study.ask(space)
        # With further settings, a trial is a variation on the best so far.
        before = (spec.judge.space and best_params(study)) or spec.current_params
    what = varied({name: trial.params[name] for name in space}, before)
    trial.set_user_attr("search", search_run_id)
    trial.set_user_attr("varied", what)
    model, training = with_params(trial.params, spec.training)
    try:
        with spec.tracker.run(f"trial {trial.number}: {what}", "trial", parent=search_run_id) as run:
            trial.set_user_attr("run_id", run.id)
            run.params(flattened({"model": model.model_dump(), "training": training.model_dump()}))
            run.params({name: trial.params[name] for name in spec.judge.space})
            score = _score(trial, run, problem, spec)
    except (DivergedError, ModuleError) as error:
        if isinstance(error, ModuleError):
            # The user's module may refuse some of the sizes in the space, and still be the best at others.
            log.warning("Trial %d failed. %s", trial.number, error)
            trial.set_user_attr("refused", True)
        trial.set_user_attr("diverged", str(error))
        study.tell(trial, state=TrialState.FAIL, skip_if_finished=True)
    else:
        study.tell(trial, score, TrialState.PRUNED if score is None else TrialState.COMPLETE, skip_if_finished=True)
    return trial.number


def network_of(trial: FrozenTrial, spec: StudySpec) -> Trained | None:
    """Return the network that a finished trial has logged, or None if MLflow no longer has it."""
    with suppress(MlflowException, OSError, InputError), tempfile.TemporaryDirectory() as scratch:
        path = spec.tracker.workspace.client.download_artifacts(trial.user_attrs["run_id"], NETWORK_FILE, scratch)
        return Trained.load(Path(path))
    return None


def _score(trial: optuna.Trial, run: Run, problem: Problem, spec: StudySpec) -> float | None:
    """Log the trial's network and its metrics, and return its score. None means that it was pruned."""
    settings = with_params(trial.params, spec.training)
    finished = trial.study.get_trials(states=[TrialState.COMPLETE])
    twin = next((other for other in finished if with_params(other.params, spec.training) == settings), None)
    try:
        trained = (twin and network_of(twin, spec)) or _train(trial, run, problem, spec)
    except optuna.TrialPruned:
        run.record.tag("outcome", "pruned")
        return None
    errors = list(vars(trained.best.validation).values())
    trial.set_user_attr("errors", errors)
    of_config = next(
        (other.user_attrs.get("errors") for other in finished if "current_config" in other.user_attrs), None
    )
    if of_config and max(np.divide(errors, of_config)) > 1 + spec.judge.pmu_only_margin:
        trial.set_user_attr("last_epoch", trained.epochs[-1].number)
        run.metrics({Judge.metric: trained.best.score})
        run.record.tag("outcome", "worse than the config")
        return None
    with tempfile.TemporaryDirectory() as scratch:
        trained.save(Path(scratch, NETWORK_FILE))
        run.file(Path(scratch, NETWORK_FILE))
    metrics = spec.judge.score(trained, trial.params)
    score = metrics[spec.judge.metric]
    run.metrics(metrics | {SCORE: score, Judge.metric: trained.best.score})
    return score


def _train(trial: optuna.Trial, run: Run, problem: Problem, spec: StudySpec) -> Trained:
    model, training = with_params(trial.params, spec.training)
    scores: list[float] = []
    is_configs_network = params_of(model, training) == params_of(spec.model, spec.training)

    def on_epoch(epoch: Epoch) -> None:
        run.metrics(epoch_metrics(epoch), epoch.number)
        scores.append(epoch.score)
        step = step_reached(epoch.number, training.epochs)
        if epoch.number and step == step_reached(epoch.number - 1, training.epochs):
            return
        trial.report(min(scores), step)
        # The current config always runs to its end, since it is what the search must not fall behind.
        if trial.should_prune() and not is_configs_network and epoch.number < training.epochs:
            trial.set_user_attr("last_epoch", epoch.number)
            run.metrics(dict.fromkeys([Judge.metric, *[SCORE] * spec.judge.scores_pruned_trials], min(scores)))
            raise optuna.TrialPruned

    return train_network(problem, model, training, seed=spec.seed, on_epoch=on_epoch)
