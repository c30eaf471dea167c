"""A trained network as plain arrays. Estimating needs no PyTorch, which is slow to load and slow on one frame."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit

from dense_ml.arrays import Array, compact, times
from dense_ml.compiling import compiled
from dense_ml.models.linear import LinearModel
from dense_ml.settings import ModelSettings

BATCH_NORM_EPSILON = 1e-5
_FIRST = "hidden.0.linear.weight"

_ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "relu": lambda x: np.maximum(x, 0),
    "silu": lambda x: x * expit(x),
    "tanh": np.tanh,
}


@dataclass(frozen=True, eq=False)
class Network:
    """`weights` is the state dictionary of a `StateModel`, scalers included."""

    settings: ModelSettings
    weights: dict[str, Array]

    def predict(self, features: Array, linear: LinearModel) -> Array:
        """States (frames, 2 * buses) from features (frames, 2 * phasors)."""
        start = linear.predict(features) if self.settings.family == "residual" else linear.state_mean
        if len(features) == 1 and self._as_stored:
            return _of_one_frame(features[0], linear.feature_mean, start.ravel(), *self._as_stored)
        output_weight, output_bias = self._layers[-1]
        return start + times(self.hidden(features, linear), output_weight) + output_bias

    def hidden(self, features: Array, linear: LinearModel) -> Array:
        """The last hidden layer's signals (frames, width)."""
        signal = features - linear.feature_mean
        for weight, bias in self._layers[:-1]:
            signal = _ACTIVATIONS[self.settings.activation](times(signal, weight) + bias)
        return signal

    @property
    def output_matrix(self) -> Array:
        """(width, states): from those signals to per unit and radians."""
        return self._layers[-1][0]

    def silenced(self) -> "Network":
        """A residual one that adds nothing to the linear estimator."""
        return Network(
            self.settings, self.weights | {name: 0 * self.weights[name] for name in ("output.weight", "output.bias")}
        )

    def for_phasors(self, own: Sequence[str], phasors: Sequence[str], linear: LinearModel) -> "Network":
        """Reading these phasors in place of its `own`, at `linear`'s scales. One that it lacks starts with no say."""
        position = {name: index for index, name in enumerate(own)}
        found = np.array([position.get(name, -1) for name in phasors])
        first = self.weights[_FIRST].reshape(self.settings.width, -1, 2)[:, found] * (found >= 0)[:, None]
        scale = linear.feature_scale.astype(np.float32)
        return Network(self.settings, self.weights | {_FIRST: first.reshape(len(first), -1), "input_scale": scale})

    def for_states(self, states: Array) -> "Network":
        """With these of its outputs, and for each -1 a new one that gives zero."""
        outputs = {name: self.weights[name][states] for name in ("output.weight", "output.bias", "output_scale")}
        for values in outputs.values():
            values[states < 0] = 0
        return Network(self.settings, self.weights | outputs)

    @cached_property
    def _layers(self) -> list[tuple[Array, Array]]:
        """Each layer's matrix and bias, with the scalers and batch normalisation folded in."""
        layers = [(weight.astype(np.float64), scale, bias) for weight, scale, bias in self._scaled_layers()]
        layers[0][0][:] /= self.weights["input_scale"][:, None]
        return [(compact(weight * scale), bias) for weight, scale, bias in layers]

    @cached_property
    def _as_stored(self) -> tuple[Any, ...]:
        """For one frame, whose time goes in reading the weights: these have half the bytes. Empty if they are many."""
        matrices, scales, biases = zip(*self._scaled_layers(), strict=True)
        if any(compact(np.empty(matrix.shape)).dtype != np.float64 for matrix in matrices):
            return ()
        hidden = np.concatenate(matrices[:-1]), np.array(scales[:-1]), np.array(biases[:-1])
        last = matrices[-1], scales[-1], biases[-1]
        arrays = map(np.ascontiguousarray, (self.weights["input_scale"], *hidden, *last))
        return *arrays, list(_ACTIVATIONS).index(self.settings.activation)

    def _scaled_layers(self) -> Iterator[tuple[Array, Array, Array]]:
        """Each layer's matrix as it is stored, and the scale and the bias that follow it."""

        def precise(name: str) -> Array:
            return self.weights[name].astype(np.float64)

        for index in range(self.settings.depth):
            bias = precise(f"hidden.{index}.linear.bias")
            scale = np.ones(len(bias))
            if self.settings.batch_norm:
                gain, shift, mean, variance = (
                    precise(f"hidden.{index}.norm.{name}") for name in ("weight", "bias", "running_mean", "running_var")
                )
                scale = gain / np.sqrt(variance + BATCH_NORM_EPSILON)
                bias = (bias - mean) * scale + shift
            yield self.weights[f"hidden.{index}.linear.weight"].T, scale, bias
        yield self.weights["output.weight"].T, precise("output_scale"), precise("output.bias") * precise("output_scale")


@compiled
def _of_one_frame(
    features: Array,
    mean: Array,
    start: Array,
    input_scale: Array,
    hidden: Array,  # the layers' matrices, one below another
    scales: Array,
    biases: Array,
    output: Array,
    output_scale: Array,
    output_bias: Array,
    activation: int,
) -> Array:
    signal, row = (features - mean) / input_scale, 0
    for layer in range(len(scales)):
        signal, row = _through(signal, hidden[row : row + len(signal)]), row + len(signal)
        for k in range(len(signal)):
            x = signal[k] * scales[layer, k] + biases[layer, k]
            signal[k] = max(x, 0) if activation == 0 else x / (1 + math.exp(-x)) if activation == 1 else math.tanh(x)
    return (start + _through(signal, output) * output_scale + output_bias).reshape(1, -1)


@compiled
def _through(signal: Array, matrix: Array) -> Array:
    total = np.zeros(matrix.shape[1])
    for row in range(0, len(signal) - 1, 2):
        x, y, first, second = signal[row], signal[row + 1], matrix[row], matrix[row + 1]
        for column in range(len(total)):
            total[column] += x * first[column] + y * second[column]
    return total + signal[-1] * matrix[-1] if len(signal) % 2 else total
