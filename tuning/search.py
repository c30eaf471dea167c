"""A search: some number of trials on a stored study, under one parent run. A killed search resumes."""

import logging
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial

import optuna
from mlflow.exceptions import MlflowException
from optuna.trial import FrozenTrial, TrialState

from dense_ml.errors import CheckError
from dense_ml.executor import Executor
from dense_ml.files.digests import digest_of
from dense_ml.files.versions import check_format
from dense_ml.models.curves import Trained
from dense_ml.models.problem import Problem
from dense_ml.models.training import train_network
from registry.reporting import flattened
from registry.tracking import Run, Tracker
from tuning.objective import SCORE
from tuning.plots import study_figures
from tuning.sampler import is_done
from tuning.space import with_params
from tuning.trial import StudySpec, network_of, run_trial

log = logging.getLogger(__name__)

FORMAT_VERSION = 2


@dataclass(frozen=True)
class Outcome:
    run: Run
    study: str
    best: FrozenTrial
    description: str  # of the best
    trained: Trained


@contextmanager
def search(
    spec: StudySpec,
    workers_tracker: Tracker,
    load_problem: Callable[[], Problem],
    trials: int | None,
    executor: Executor,
) -> Iterator[Outcome]:
    """Run the trials, and yield the study's best while the parent run is still open.

    The search counts as finished only when the block ends. `workers_tracker` and `load_problem` are used where
    each trial runs.
    """
    workspace = spec.tracker.workspace
    with workspace.lock(spec.name, "another search on this study"):
        study = spec.open()
        check_format(study.user_attrs.get("format_version", 1), FORMAT_VERSION, f"The study {spec.name}")
        study.set_user_attr("format_version", FORMAT_VERSION)
        # With the lock held, an unfinished search from this workspace is a dead one. Others' are left alone.
        key = "unfinished " + digest_of([socket.gethostname(), str(workspace.home)], 12)
        earlier = study.user_attrs.get(key) or {}
        wanted = trials or earlier.get("trials") or spec.tuning.trials
        resume = earlier["run_id"] if earlier and _can_reopen(spec, earlier["run_id"]) else None
        with spec.tracker.run("tune", "tune", resume=resume) as run:
            study.set_user_attr(key, {"run_id": run.id, "trials": wanted})
            run.params({"study": spec.name, **flattened(spec.tuning.space.model_dump(), "tuning.space.")})
            _close_interrupted(study, run, earlier.get("run_id"))
            try:
                task = partial(_run_one, replace(spec, tracker=workers_tracker), load_problem, run.id)
                _run_trials(spec, study, run, wanted, task, executor)
            finally:
                _close_interrupted(study, run, run.id)
            if not study.get_trials(states=[TrialState.COMPLETE]):
                study.set_user_attr(key, None)
                raise CheckError("Every trial diverged. Lower training.learning_rate and tuning.space.learning_rate.")
            yield _conclude(spec, study, run, load_problem)
            study.set_user_attr(key, None)


def _run_one(spec: StudySpec, load_problem: Callable[[], Problem], run_id: str, ticket: int) -> int | None:
    return run_trial(spec, load_problem(), run_id, ticket)


def _can_reopen(spec: StudySpec, run_id: str) -> bool:
    try:
        return bool(spec.tracker.workspace.client.get_run(run_id).info.lifecycle_stage == "active")
    except MlflowException:
        return False


def _close_interrupted(study: optuna.Study, run: Run, search_run_id: str | None) -> None:
    for trial in study.get_trials(states=[TrialState.RUNNING]):
        if search_run_id and trial.user_attrs.get("search", search_run_id) == search_run_id:
            study.tell(trial.number, state=TrialState.FAIL, skip_if_finished=True)
    run.record.close_children()


def _run_trials(
    spec: StudySpec, study: optuna.Study, run: Run, wanted: int, task: Callable[[int], int | None], executor: Executor
) -> None:
    def current_config_is_due() -> bool:
        tries = [trial for trial in study.trials if trial.user_attrs.get("current_config")]
        if all(trial.state == TrialState.FAIL and not is_done(trial) for trial in tries):
            study.enqueue_trial(spec.current_params, {"current_config": True})
        return bool(study.get_trials(states=[TrialState.WAITING]))

    done = sum(is_done(trial) for trial in study.trials if trial.user_attrs.get("search") == run.id)
    exhausted = False
    if done:
        log.info("Resuming the search: %d of %d trials are done.", done, wanted)
    # A second round is needed only if the current config's trial lost its worker.
    while count := max(wanted - done, current_config_is_due()):
        for _, number in executor.map(task, range(count)):
            if isinstance(number, Exception):
                raise number
            if number is None:
                wanted -= 1
                exhausted = True
                continue
            done += 1
            log.info("%s (%d of %d)", describe(study.trials[number], spec.judge.unit), done, max(wanted, done))
        _close_interrupted(study, run, run.id)
    if exhausted:
        log.warning("Every setting in tuning.space has been tried, so the search stops. Widen it to go on.")


def describe(trial: FrozenTrial, unit: str) -> str:
    # A trial of an earlier release does not say what it varied.
    what = trial.user_attrs.get("varied") or "{family} {depth}x{width} {activation}".format(**trial.params)
    states = {
        TrialState.PRUNED: f"pruned after epoch {trial.user_attrs.get('last_epoch')}",
        TrialState.FAIL: "refused by the module" if "refused" in trial.user_attrs else "diverged",
    }
    return f"Trial {trial.number}, {what}: {states.get(trial.state) or f'{trial.value:.4f} {unit}'}"


def trained_in(trial: FrozenTrial, spec: StudySpec, load_problem: Callable[[], Problem]) -> Trained:
    """Return a finished trial's network."""
    if trained := network_of(trial, spec):
        return trained
    log.info("MLflow no longer has the network of trial %d, so it is trained again.", trial.number)
    return train_network(load_problem(), *with_params(trial.params, spec.training), seed=spec.seed)


def _conclude(spec: StudySpec, study: optuna.Study, run: Run, load_problem: Callable[[], Problem]) -> Outcome:
    best = study.best_trial
    run.metrics({spec.judge.metric: study.best_value, SCORE: study.best_value})
    for name, figure in study_figures(study, spec.judge).items():
        run.figure(name, figure)
    _mark_the_winner(spec, study)
    return Outcome(run, spec.name, best, describe(best, spec.judge.unit), trained_in(best, spec, load_problem))


def _mark_the_winner(spec: StudySpec, study: optuna.Study) -> None:
    """Tag the best trial's run. The winner of an earlier search on the study may have been beaten."""
    winner = study.best_trial.user_attrs.get("run_id")
    for run_id, outcome in {study.user_attrs.get("winner"): "best until beaten", winner: "best"}.items():
        if run_id:
            with suppress(MlflowException):  # the run may have been deleted, or be a teammate's
                spec.tracker.workspace.client.set_tag(run_id, "outcome", outcome)
    study.set_user_attr("winner", winner)
