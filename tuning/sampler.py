"""Choosing a trial's settings, so that none is tried twice."""

import warnings
from collections.abc import Iterator
from typing import Any

import optuna
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState

from tuning.objective import Judge

_ATTEMPTS = 200
# Training a network takes longest and gains least, so only one trial in so many does it.
_TRIALS_A_NETWORK = 3


def is_done(trial: FrozenTrial) -> bool:
    return trial.state in (TrialState.COMPLETE, TrialState.PRUNED) or "diverged" in trial.user_attrs


def propose(
    study: optuna.Study, space: dict[str, BaseDistribution], seed: int, judge: Judge, current: dict[str, Any]
) -> dict[str, Any] | None:
    """Return settings that have not been tried, or None if there are none.

    If the judge has further settings, trials take turns: they vary either those or the network's, and keep the rest
    as the best trial has them. The judge's hunches go before TPE's choices.
    """
    trials = study.trials
    tried = [t.params or t.system_attrs.get("fixed_params") for t in trials if is_done(t) or not t.state.is_finished()]
    best = best_params(study) or current
    network_names = set(space) - set(judge.space)
    turns = [network_names, set(judge.space)]
    if len(trials) % _TRIALS_A_NETWORK:
        turns.reverse()
        for hunch in judge.hunches:
            if not any(hunch.items() <= (params or {}).items() for params in tried):
                return best | hunch
    for varied in filter(None, turns):
        for drawn in _draws(trials, space, seed):
            if (params := best | {name: drawn[name] for name in varied}) not in tried:
                return params
    return None


def best_params(study: optuna.Study) -> dict[str, Any] | None:
    return study.best_params if study.get_trials(states=[TrialState.COMPLETE]) else None


def _draws(trials: list[FrozenTrial], space: dict[str, BaseDistribution], seed: int) -> Iterator[dict[str, Any]]:
    """Yield TPE's choice, and then random ones."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
        # Asking the study itself would put a repeat on its record.
        scratch = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed, n_startup_trials=5))
    scratch.add_trials([trial for trial in trials if trial.state in (TrialState.COMPLETE, TrialState.PRUNED)])
    yield scratch.ask(space).params
    scratch.sampler = optuna.samplers.RandomSampler(seed)
    for _ in range(_ATTEMPTS):
        yield scratch.ask(space).params
