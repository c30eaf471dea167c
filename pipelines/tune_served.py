"""Scoring a search's trials as they would be served, where a history shows the drift and there is no archive."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState

from dense_ml.arrays import to_polar
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.estimation.fitting import assemble_estimator
from dense_ml.models.curves import Trained
from dense_ml.models.problem import Problem
from dense_ml.scoring.trials import Trial
from pipelines.common.anchored_search import (
    THOROUGHNESS,
    DriftSpace,
    anchored_validation,
    gain_metrics,
    served_gain,
    served_score,
    values_in,
    with_trial_params,
)
from pipelines.common.project import Project
from pipelines.common.served import completed, held_out_trial, with_drift
from tuning.objective import Judge
from tuning.search import Outcome, trained_in
from tuning.trial import StudySpec

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class ServedJudge(Judge):
    """A trial learns the drift too, and is scored from the PMUs alone and from simulated snapshots."""

    project: Project
    load_problem: Callable[[], Problem]

    unit = "times the baselines' error"
    metric = "best/served_score"
    scores_pruned_trials = False

    @property
    def pmu_only_margin(self) -> float:
        """The anchored estimate hardly shows a worse network, but the gate would refuse it."""
        return self.project.config.gate.incumbent_margin

    @property
    def facts(self) -> list[Any]:
        config = self.project.config
        sections = config.drift, config.snapshots, config.bad_data, config.finetune
        return [config.tuning.anchored_weight, *(section.model_dump() for section in sections)]

    @property
    def current(self) -> dict[str, Any]:
        return values_in(self.project.config, self.space)

    @property
    def space(self) -> dict[str, BaseDistribution]:
        return DriftSpace(self.project.config, is_measured=False).distributions

    @property
    def hunches(self) -> list[dict[str, Any]]:
        return DriftSpace(self.project.config, is_measured=False).hunches

    def score(self, trained: Trained, params: dict[str, Any]) -> dict[str, float]:
        project = with_trial_params(self.project, params)
        model = assemble_estimator(self.load_problem(), trained.network, project.config.bad_data)
        anchored = anchored_validation(model, project, None)
        return (anchored or {}) | {self.metric: served_score(trained.best.score, anchored, project.config)}


def gain_on_test_time(project: Project, problem: Problem, spec: StudySpec, outcome: Outcome) -> str:
    """Serve the config's model and the best one on time that had no part in the search, and compare them."""
    finished = spec.open().get_trials(states=[TrialState.COMPLETE])
    own = next((trial for trial in finished if "current_config" in trial.user_attrs), None)
    if own is None:
        return "Your config diverged, so there is nothing to compare the best with."
    if own.number == outcome.best.number:
        outcome.run.metrics({"gain_pct": 0})
        return "The search gained nothing over your config."

    def served(trial: FrozenTrial) -> PmuEstimator:
        tried = with_trial_params(project, trial.params)
        model = assemble_estimator(problem, trained_in(trial, spec, lambda: problem).network, tried.config.bad_data)
        return with_drift(completed(model, tried), tried, None)

    log.info("Comparing the best with your config, on the test time.")
    theirs = served(own)
    test = problem.dataset.test
    pmu_only = Trial("", "simulation", problem.dataset.placement, to_polar(test.measured), test.states)
    anchored = held_out_trial(theirs, project, None, THOROUGHNESS)
    gain = served_gain(served(outcome.best), theirs, pmu_only, anchored, project.config)
    outcome.run.metrics(gain_metrics(gain))
    return f"On the test time, its gain over your config in errors and bands together (CRPS) is {gain}."
