"""What a search gained over the config, beside what chance alone gives."""

from dataclasses import dataclass

OTHER_SEEDS = 2


@dataclass(frozen=True)
class Gain:
    """Validation scores, of which lower is better."""

    best: float
    config: float | None  # None if it diverged
    other_seeds: list[float]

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
