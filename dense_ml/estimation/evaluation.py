"""Scoring estimators on held-out frames, through the whole path that users' frames take."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dense_ml.arrays import Array, random_stream, to_polar, wrap
from dense_ml.bad_data.injection import inject_bad_values, lose_pmus
from dense_ml.bad_data.paper import TrainingFrames
from dense_ml.dataset.data import Split
from dense_ml.estimation.estimates import OK, Estimates
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.executor import ThreadExecutor, in_order
from dense_ml.models.metrics import Errors, bus_errors
from dense_ml.models.problem import Problem
from dense_ml.pmu.placement import Placement
from dense_ml.settings import BadDataMethod

BAD_SHARE = 0.1
LOST_PMU_SHARE = 0.2
# Spoilt frames cost more with the square of their width, so wide grids use fewer of them.
SPOILT_VALUES = 100_000


@dataclass(frozen=True)
class Evaluation:
    clean: Errors
    bad_data: Errors
    pmu_loss: Errors
    va_coverage: float  # share of true angles within 1.96 reported standard deviations
    vm_coverage: float
    false_alarms: float  # share of clean frames whose status is not ok
    by_bus: tuple[Array, Array]


def lost_pmu_count(placement: Placement) -> int:
    return min(max(round(LOST_PMU_SHARE * len(placement.pmus)), 1), len(placement.pmus) - 1)


def coverage(estimates: Estimates, true: Array) -> tuple[float, float]:
    """The shares of true magnitudes and of true angles within 1.96 reported standard deviations."""
    magnitudes, angles = np.hsplit(np.abs(wrap(estimates.states - true)) <= 1.96 * estimates.std, 2)
    return float(magnitudes.mean()), float(angles.mean())


@dataclass(frozen=True, eq=False)
class HeldOut:
    """A dataset's test frames. They, and how they are spoilt, depend on the dataset alone."""

    problem: Problem

    @property
    def test(self) -> Split:
        return self.problem.dataset.test

    @cached_property
    def baseline_states(self) -> dict[str, Array]:
        """The constant is the training mean. Both see clean frames only, and take their angles' reference from them."""
        linear = self.problem.linear
        features, common = self.problem.reference.features(self.test.measured)
        turn = np.outer(common, np.repeat([0, 1], len(linear.state_mean) // 2))
        return {"constant": linear.state_mean + turn, "linear": linear.predict(features) + turn}

    @cached_property
    def baselines(self) -> dict[str, Errors]:
        return {name: Errors.of(states, self.test.states) for name, states in self.baseline_states.items()}

    def with_bad_values(self, split: Split, share: float | Array, severity: float = 3.0) -> Array:
        """The split's frames in polar form, spoilt as the paper spoils them."""
        reference, channels = self.problem.reference.of(split.measured)[:, None], self._channels
        polar = to_polar(split.measured * np.exp(-1j * reference))
        spoilt = inject_bad_values(polar, channels.mean, channels.std, share, random_stream(0, "bad values"), severity)
        spoilt[:, 1::2] += reference
        return spoilt

    def errors(
        self, estimator: PmuEstimator, polar: Array, split: Split, method: BadDataMethod | None = None
    ) -> Errors:
        return Errors.of(estimator.run(estimator.as_read(polar), method).states, split.states)

    def evaluate(self, estimator: PmuEstimator) -> Evaluation:
        test, placement = self.test, estimator.placement
        clean = estimator.run(estimator.as_read(to_polar(test.measured)))
        vm_coverage, va_coverage = coverage(clean, test.states)
        some = test[: max(SPOILT_VALUES // len(placement.channels), 50)]
        without_pmus = lose_pmus(
            to_polar(some.measured), placement, lost_pmu_count(placement), random_stream(0, "lost PMUs")
        )
        spoilt = [self.with_bad_values(some, BAD_SHARE), without_pmus]
        # Each takes seconds on a large grid, most of them without the interpreter's lock.
        bad_data, pmu_loss = in_order(ThreadExecutor(2), lambda polar: self.errors(estimator, polar, some), spoilt)
        return Evaluation(
            clean=Errors.of(clean.states, test.states),
            bad_data=bad_data,
            pmu_loss=pmu_loss,
            va_coverage=va_coverage,
            vm_coverage=vm_coverage,
            false_alarms=float(np.mean(clean.status != OK)),
            by_bus=bus_errors(clean.states, test.states),
        )

    def stale_errors(self, estimator: PmuEstimator, method: BadDataMethod | None = None) -> Errors:
        """Another topology's model at the buses that both have, on what it would be given: zero from an open branch."""
        placement, test = self.problem.dataset.placement, self.test[:1000]
        polar, column_of = (
            np.c_[to_polar(test.measured), np.zeros(len(test))],
            {c: i for i, c in enumerate(placement.channels)},
        )
        polar = polar[:, [column_of.get(c, -1) for c in estimator.placement.channels]]
        states = estimator.run(estimator.as_read(polar), method).states
        shared = placement.states_among(estimator.placement.buses)
        return Errors.of(states[:, shared[shared >= 0]], test.states[:, shared >= 0])

    @cached_property
    def _channels(self) -> TrainingFrames:
        return TrainingFrames.fit(self.problem.reference.features(self.problem.dataset.train.measured)[0].view(complex))
