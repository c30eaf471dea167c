"""The operating range that a model was trained on. Its ordinary error bars hold only inside it.

The conditional test sums over every phasor, so it overlooks a frame that is far out in a few ways and fits in the rest.
"""

import cmath
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dense_ml.arrays import Array, wrap
from dense_ml.compiling import compiled
from dense_ml.inner_loops import dot, wrapped
from dense_ml.models.problem import Problem

_MOST_AXES, _MOST_FRAMES = 32, 5000
_LEAST_SIGNAL = 10  # an axis's variance over the noise's
_INSIDE_SHARE = 0.999
_OUTSIDE = 1.5  # times the edge
# Between these shares of the axes unseen, an event goes from being noticed to being missed.
_BLINDNESS = (0.2, 0.6)
_READING_DEVIATIONS = 3


@dataclass(frozen=True, eq=False)
class Envelope:
    axes: Array  # (features, any): the main ways in which operation moves the features, each in standard deviations
    edge: Array  # one number: the `distance` that hardly any scenario passes
    pmu_states: Array  # where the PMUs' magnitudes, and then their angles, are among the states
    leeway: Array  # (2, those): the least and the most that an estimate may be above its bus's reading

    @classmethod
    def fit(cls, problem: Problem) -> "Envelope":
        # Loaded here, since estimating needs none of scikit-learn, which takes a second.
        from sklearn.utils.extmath import randomized_svd

        linear, placement = problem.linear, problem.dataset.placement
        features = problem.reference.features(problem.dataset.train.measured[:_MOST_FRAMES])[0]
        noise = np.repeat(np.sqrt(linear.noise_variance), 2)
        standard = (features - linear.feature_mean) / noise / np.sqrt(len(features))
        _, sizes, modes = randomized_svd(standard, min(_MOST_AXES, len(noise)), random_state=0)
        kept = sizes**2 >= min(_LEAST_SIGNAL, sizes[0] ** 2)
        axes = np.ascontiguousarray(modes[kept].T / sizes[kept] / noise[:, None])
        distances = np.mean(((features - linear.feature_mean) @ axes) ** 2, axis=1)

        rows = np.array([placement.buses.index(bus) for bus in placement.pmus])
        pmu_states, features = np.r_[rows, rows + len(placement.buses)], problem.validation[0]
        above = _above_readings(linear.predict(features)[:, pmu_states], features.view(np.complex128))
        spread = np.maximum(above.std(axis=0), np.tile(noise[0 : 2 * len(rows) : 2], 2))
        leeway = above.mean(axis=0) + _READING_DEVIATIONS * np.outer([-1, 1], spread)
        return cls(axes, np.quantile(distances, [_INSIDE_SHARE]), pmu_states, leeway)

    def distance(self, deviations: Array) -> Array:
        """Of each frame's features from their mean, as a square. It is 1 on average."""
        return np.mean((deviations @ self.axes) ** 2, axis=1)

    def judge(self, phasors: Array, mean: Array, unseen: Array) -> tuple[Array, Array]:
        """Return how far each frame's bands go towards an event's, from 0 to 1, and whether it is wholly outside.

        Args:
            mean: That of the features.
            unseen: (frames, axes), the variance that was filled in, and not read.
        """
        return _judge(phasors, mean, unseen, self._axes_by_row, self.edge)

    def keep_near_readings(self, states: Array, phasors: Array, replaced: Array) -> None:
        """Bring the states at the PMUs' buses within their leeway of the voltages that were believed, in place."""
        _keep_near_readings(states, phasors, replaced, self.pmu_states, self.leeway)

    @cached_property
    def _axes_by_row(self) -> Array:
        return np.ascontiguousarray(self.axes.T)


@compiled
def _judge(phasors: Array, mean: Array, unseen: Array, axes: Array, edge: Array) -> tuple[Array, Array]:
    doubt = np.empty(len(phasors))
    is_outside = np.empty(len(phasors), np.bool_)
    deviation = np.empty(len(mean))
    for row in range(len(phasors)):
        for k in range(phasors.shape[1]):
            deviation[2 * k] = phasors[row, k].real - mean[2 * k]
            deviation[2 * k + 1] = phasors[row, k].imag - mean[2 * k + 1]
        distance = 0.0
        for axis in range(len(axes)):
            distance += dot(axes[axis], deviation) ** 2 / len(axes)
        lost = min(unseen[row].mean(), 0.99)
        remoteness = (distance / (1 - lost + (edge[0] - 1) * math.sqrt(1 - lost)) - 1) / (_OUTSIDE - 1)
        blindness = (lost - _BLINDNESS[0]) / (_BLINDNESS[1] - _BLINDNESS[0])
        doubt[row] = min(max(remoteness, blindness, 0.0), 1.0) ** 2
        is_outside[row] = remoteness >= 1
    return doubt, is_outside


@compiled
def _keep_near_readings(states: Array, phasors: Array, replaced: Array, at_pmus: Array, leeway: Array) -> None:
    pmus = len(at_pmus) // 2
    for row in range(len(states)):
        for k in range(2 * pmus):
            if not replaced[row, k % pmus]:
                reading = abs(phasors[row, k]) if k < pmus else cmath.phase(phasors[row, k - pmus])
                above = wrapped(states[row, at_pmus[k]] - reading)
                states[row, at_pmus[k]] -= above - min(max(above, leeway[0, k]), leeway[1, k])


def _above_readings(states: Array, phasors: Array) -> Array:
    voltages = phasors[:, : states.shape[1] // 2]
    return wrap(states - np.hstack([np.abs(voltages), np.angle(voltages)]))
