"""Choosing a trial's settings, so that none is tried twice."""

import warnings
from typing import Any

import optuna
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState

_ATTEMPTS = 200


def is_done(trial: FrozenTrial) -> bool:
    return trial.state in (TrialState.COMPLETE, TrialState.PRUNED) or "diverged" in trial.user_attrs


def propose(
    study: optuna.Study, space: dict[str, BaseDistribution], seed: int, hunches: list[dict[str, Any]]
) -> dict[str, Any] | None:
    """The `hunches`, and then TPE's choice, or a random one if that was tried. None if nothing new is left."""
    trials = study.trials
    tried = [t.params or t.system_attrs.get("fixed_params") for t in trials if is_done(t) or not t.state.is_finished()]
    if untried := [each for each in hunches if each not in tried]:
        return untried[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
        # Asking the study itself would put a repeat on its record.
        scratch = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed, n_startup_trials=5))
    scratch.add_trials([trial for trial in trials if trial.state in (TrialState.COMPLETE, TrialState.PRUNED)])
    for attempt in range(_ATTEMPTS):
        if attempt == 1:
            scratch.sampler = optuna.samplers.RandomSampler(seed)
        if (params := scratch.ask(space).params) not in tried:
            return params
    return None
