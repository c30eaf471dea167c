"""A dataset with what every model on it shares: the angle reference and the linear estimator."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from dense_ml.arrays import Array
from dense_ml.dataset.data import Dataset
from dense_ml.dataset.generation import with_noise
from dense_ml.models.linear import LinearModel
from dense_ml.models.reference import AngleReference
from dense_ml.settings import NoiseSettings


@dataclass(frozen=True, eq=False)
class Problem:
    dataset: Dataset

    @cached_property
    def reference(self) -> AngleReference:
        return AngleReference.fit(self.dataset.train, len(self.dataset.placement.pmus))

    @cached_property
    def linear(self) -> LinearModel:
        return LinearModel.fit(self.dataset.train, self.reference, self.dataset.noise, spread=self.dataset.error_spread)

    @cached_property
    def validation(self) -> tuple[Array, Array]:
        return self.reference.pair(self.dataset.validation.measured, self.dataset.validation.states)

    def with_splits(self, **splits: Any) -> "Problem":
        """Other frames for the same reference and linear estimator."""
        other = Problem(replace(self.dataset, **splits))
        vars(other).update(reference=self.reference, linear=self.linear)
        return other


def with_instruments(problem: Problem, spread: Array) -> Problem:
    """The same power flows, read by instruments whose errors have these standard deviations (phasors, 2)."""
    return Problem(with_noise(replace(problem.dataset, error_spread=spread), NoiseSettings(scale=0), seed=0))
