"""What a trial's network is scored by. This one goes by simulated frames, and another may go by measurements."""

from typing import Any

from optuna.distributions import BaseDistribution

from dense_ml.models.curves import Trained


class Judge:
    unit, metric = "times the linear error", "best/ratio_to_linear"
    # Whether a pruned trial's score so far is on the same scale.
    scores_pruned_trials = True

    @property
    def facts(self) -> list[Any]:
        """Whatever else makes trials comparable."""
        return []

    @property
    def current(self) -> dict[str, Any]:
        """The config's values of the further settings that it searches, by their dotted names."""
        return {}

    @property
    def space(self) -> dict[str, BaseDistribution]:
        return {}

    @property
    def hunches(self) -> list[dict[str, Any]]:
        """Changes to the config that are tried next after it."""
        return []

    def score(self, trained: Trained, params: dict[str, Any]) -> float:
        return trained.best.score
