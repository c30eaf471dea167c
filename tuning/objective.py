"""What a trial is scored by. This judge goes by the PMU-only error on simulated frames, and others extend it."""

import math
from typing import Any

from optuna.distributions import BaseDistribution

from dense_ml.models.curves import Trained

# The metric that every scored trial has, whatever its judge. Lower is better.
SCORE = "score"


class Judge:
    """A judge may search further settings. They leave the network as it is, so their trials do not train it again."""

    unit = "times the linear error"
    metric = "best/ratio_to_linear"
    # Whether a pruned trial's score so far is on the same scale.
    scores_pruned_trials = True

    @property
    def pmu_only_margin(self) -> float:
        """How much worse than the config's a network may be in either error, and still be scored."""
        return math.inf

    @property
    def facts(self) -> list[Any]:
        """Whatever else makes trials comparable."""
        return []

    @property
    def current(self) -> dict[str, Any]:
        """The config's values of the further settings, by their dotted names."""
        return {}

    @property
    def space(self) -> dict[str, BaseDistribution]:
        return {}

    @property
    def hunches(self) -> list[dict[str, Any]]:
        """Changes of the further settings that are tried first, each on the best trial so far."""
        return []

    def score(self, trained: Trained, params: dict[str, Any]) -> dict[str, float]:
        """Return the trial's metrics. The one that is named `metric` is its score."""
        return {self.metric: trained.best.score}
