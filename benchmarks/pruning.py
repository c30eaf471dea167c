"""The pruner against trials that run to their end: how often it keeps the best, and how much work it saves."""

from itertools import accumulate

import numpy as np
import optuna

from benchmarks.common import report
from benchmarks.sizes import IEEE118, sized
from dense_ml.models.training import train_network
from pipelines.common.project import Project
from pipelines.reproduce.lab import Data
from tuning.pruning import pruner, step_reached
from tuning.space import distributions, params_of, with_params

TRIALS = sized(20, tiny=3)
SEARCH = 12
ORDERS = 100
MOST_LOSS = 0.002

Curve = tuple[int, list[float]]  # the epochs asked for, and the score after each from the 0th


def unpruned(preset: str) -> list[Curve]:
    """The config's own, then random trials."""
    config, problem = Project.open(preset).config, Data(preset).problem()
    own, study = params_of(config.model, config.training), optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    curves = []
    for params in [own, *(study.ask(distributions(config.tuning.space, own)).params for _ in range(TRIALS - 1))]:
        model, training = with_params(params, config.training)
        curves.append((training.epochs, [e.score for e in train_network(problem, model, training, seed=0).epochs]))
    return curves


def replay(curves: list[Curve]) -> tuple[float, float, int]:
    """The loss against the true best, the share of epochs run, and the trials pruned."""
    study, epochs_run = optuna.create_study(pruner=pruner()), 0
    for epochs, scores in curves:
        trial, reported = study.ask(), -1
        for epoch, best in enumerate(accumulate(scores, min)):
            epochs_run += 1
            if (step := step_reached(epoch, epochs)) > reported:
                trial.report(best, reported := step)
                if trial.should_prune() and trial.number and epoch < epochs:
                    study.tell(trial, state=optuna.trial.TrialState.PRUNED)
                    break
        else:
            study.tell(trial, best)
    loss = study.best_value / min(min(scores) for _, scores in curves) - 1
    pruned = len(study.get_trials(states=[optuna.trial.TrialState.PRUNED]))
    return loss, epochs_run / sum(len(scores) for _, scores in curves), pruned


def run() -> bool:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    (own, *others), random = unpruned(IEEE118), np.random.default_rng(0)
    searches = ([own, *(others[i] for i in random.permutation(len(others))[: SEARCH - 1])] for _ in range(ORDERS))
    losses, work, pruned = np.transpose([replay(curves) for curves in searches])
    return report(
        "pruning",
        f"over {ORDERS} searches of {SEARCH} from {TRIALS} unpruned trials, "
        f"it keeps the best in {np.mean(losses == 0):.0%}, loses {losses.mean():.2%} on average "
        f"(at most {MOST_LOSS:.1%}) and {losses.max():.2%} at worst, prunes {pruned.mean():.1f} "
        f"and runs {work.mean():.0%} of the epochs",
        met=losses.mean() <= MOST_LOSS,
    )
