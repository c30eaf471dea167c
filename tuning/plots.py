"""Optuna's plots of a study."""

import warnings
from typing import Any

import matplotlib
import optuna
from optuna.trial import TrialState, create_trial

from tuning.objective import Judge


def study_figures(study: optuna.Study, judge: Judge) -> dict[str, Any]:
    """History, parallel coordinates, and importance, which needs a scored trial for each setting to mean anything."""
    matplotlib.use("Agg")
    from matplotlib import pyplot
    from optuna.visualization import matplotlib as plots

    scored = _with_pruned_trials(study) if judge.scores_pruned_trials else study
    label: dict[str, Any] = {"target_name": f"Validation: {judge.unit}"}
    with warnings.catch_warnings(), matplotlib.rc_context({"figure.figsize": (11, 5)}):
        warnings.simplefilter("ignore")
        axes: dict[str, Any] = {
            "history": plots.plot_optimization_history(scored, **label),
            "parallel_coordinates": plots.plot_parallel_coordinate(scored, **label),
        }
        if len({trial.value for trial in scored.get_trials(states=[TrialState.COMPLETE])}) >= len(study.best_params):
            axes["importance"] = plots.plot_param_importances(scored, **label)
        for panel in axes.values():
            panel.figure.tight_layout()
            pyplot.close(panel.figure)
    return {name: panel.figure for name, panel in axes.items()}


def _with_pruned_trials(study: optuna.Study) -> optuna.Study:
    """A copy in which a pruned trial counts with its best score so far. Optuna would leave most of a search out."""
    copy = optuna.create_study(direction="minimize")
    for trial in study.trials:
        if trial.state in (TrialState.COMPLETE, TrialState.PRUNED):
            score = min(trial.intermediate_values.values())
            copy.add_trial(create_trial(params=trial.params, distributions=trial.distributions, value=score))
        else:
            copy.add_trial(create_trial(state=TrialState.FAIL))
    return copy
