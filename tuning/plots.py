"""Plots of a study: its history, and the score against each setting that varied."""

import math
import warnings
from typing import Any

import matplotlib
import optuna
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from optuna.distributions import CategoricalDistribution
from optuna.trial import FrozenTrial, TrialState, create_trial

from tuning.objective import Judge

_PANELS_ACROSS = 4


def study_figures(study: optuna.Study, judge: Judge) -> dict[str, Figure]:
    """Return the plots by name. That of importance needs a scored trial for each setting that varied."""
    matplotlib.use("Agg")
    from matplotlib import pyplot
    from optuna.visualization import matplotlib as plots

    scored = _with_pruned_trials(study) if judge.scores_pruned_trials else study
    trials = scored.get_trials(states=[TrialState.COMPLETE])
    varied = [name for name in study.best_params if len({trial.params[name] for trial in trials}) > 1]
    label: dict[str, Any] = {"target_name": f"Validation: {judge.unit}"}
    with warnings.catch_warnings(), matplotlib.rc_context({"figure.figsize": (11, 5)}):
        warnings.simplefilter("ignore")
        axes: dict[str, Any] = {"history": plots.plot_optimization_history(scored, **label)}
        if 0 < len(varied) <= len({trial.value for trial in trials}):
            axes["importance"] = plots.plot_param_importances(scored, params=varied, **label)
        for panel in axes.values():
            panel.figure.tight_layout()
            pyplot.close(panel.figure)
    figures = {name: panel.figure for name, panel in axes.items()}
    return figures | ({"settings": _by_setting(trials, varied, judge.unit)} if varied else {})


def _by_setting(trials: list[FrozenTrial], names: list[str], unit: str) -> Figure:
    across = min(len(names), _PANELS_ACROSS)
    down = math.ceil(len(names) / across)
    figure = Figure(figsize=(max(3 * across, 7), 0.6 + 2.4 * down), layout="constrained")
    panels = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    for panel, name in zip(panels, names, strict=False):
        _draw(panel, trials, name)
    for panel in panels[len(names) :]:
        panel.remove()
    figure.suptitle(f"Each trial's validation score, in {unit}. The star is the best.")
    return figure


def _draw(panel: Axes, trials: list[FrozenTrial], name: str) -> None:
    best = min(trials, key=lambda trial: trial.values[0])
    distribution = best.distributions[name]
    shown: Any = str if isinstance(distribution, CategoricalDistribution) else float
    panel.scatter([shown(trial.params[name]) for trial in trials], [trial.values[0] for trial in trials], alpha=0.6)
    panel.scatter([shown(best.params[name])], best.values, marker="*", s=160, color="tab:orange")
    if getattr(distribution, "log", False):
        panel.set_xscale("log")
        values = [trial.params[name] for trial in trials]
        ticks = [min(values), math.sqrt(min(values) * max(values)), max(values)]
        panel.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
        panel.minorticks_off()
    panel.margins(x=0.15)
    panel.set_xlabel(name)
    panel.grid(alpha=0.3)


def _with_pruned_trials(study: optuna.Study) -> optuna.Study:
    """Return a copy in which a pruned trial counts with its best score so far. Optuna would leave those out."""
    copy = optuna.create_study(direction="minimize")
    for trial in study.trials:
        if trial.state in (TrialState.COMPLETE, TrialState.PRUNED):
            score = trial.value if trial.state == TrialState.COMPLETE else min(trial.intermediate_values.values())
            copy.add_trial(create_trial(params=trial.params, distributions=trial.distributions, value=score))
        else:
            copy.add_trial(create_trial(state=TrialState.FAIL))
    return copy
