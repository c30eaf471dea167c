"""What a search gained over the config, beside what chance alone gives."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from optuna.trial import TrialState

from dense_ml.errors import DivergedError
from dense_ml.executor import Executor
from dense_ml.models.problem import Problem
from dense_ml.models.training import train_network
from dense_ml.settings import ModelSettings, TrainingSettings
from tuning.trial import StudySpec

log = logging.getLogger(__name__)

OTHER_SEEDS = 2


@dataclass(frozen=True)
class Gain:
    """Validation scores, of which lower is better."""

    best: float
    config: float | None  # None if it diverged
    other_seeds: list[float]

    @classmethod
    def measured(cls, spec: StudySpec, load_problem: Callable[[], Problem], executor: Executor) -> "Gain":
        """The config is trained with other seeds once for each study."""
        study = spec.open()
        complete = study.get_trials(states=[TrialState.COMPLETE])
        own = next((trial.value for trial in complete if "current_config" in trial.user_attrs), None)
        if own is not None and "other_seeds" not in study.user_attrs:
            log.info("Training your config with %d other seeds, to see what chance alone gives.", OTHER_SEEDS)
            scores, score_with = [], partial(_score_of_config, spec.model, spec.training, load_problem)
            for _, result in executor.map(score_with, [(spec.seed + 1 + n) % 2**32 for n in range(OTHER_SEEDS)]):
                if not isinstance(result, Exception):
                    scores.append(result)
                elif not isinstance(result, DivergedError):
                    raise result
            study.set_user_attr("other_seeds", sorted(scores))
        return cls(float(study.best_value), own, study.user_attrs.get("other_seeds", []))

    @property
    def share(self) -> float:
        return 1 - self.best / self.config if self.config else 0.0

    @property
    def by_chance(self) -> float:
        scores = [self.config or self.best, *self.other_seeds]
        return 1 - min(scores) / max(scores)

    def __str__(self) -> str:
        if self.config is None:
            return "Your config diverged, so there is nothing to compare the best with."
        seeds = f"{self.by_chance:.2%}, over {1 + len(self.other_seeds)} seeds"
        if self.best >= self.config:
            return f"The search gained nothing over your config. A change of seed moves that by {seeds}."
        # The best of many trials is itself a lucky draw, so it must clear the luckiest seed by their spread.
        is_real = self.best < min([self.config, *self.other_seeds]) * (1 - self.by_chance)
        verdict = "more" if is_real else "not clearly more"
        return f"The search gained {self.share:.2%} over your config: {verdict} than a change of seed gives ({seeds})."


def _score_of_config(
    model: ModelSettings, training: TrainingSettings, load_problem: Callable[[], Problem], seed: int
) -> float:
    return train_network(load_problem(), model, training, seed=seed).best.score
