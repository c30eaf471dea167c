"""The built-in families' hidden layers, in NumPy and in compiled code."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit

from dense_ml.arrays import LARGE_MATRIX, Array, compact, times
from dense_ml.compiling import compiled
from dense_ml.inner_loops import times_matrix
from dense_ml.settings import ModelSettings

BATCH_NORM_EPSILON = 1e-5
_FIRST = "hidden.0.linear.weight"

_ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "relu": lambda x: np.maximum(x, 0),
    "silu": lambda x: x * expit(x),
    "tanh": np.tanh,
}


@dataclass(frozen=True, eq=False)
class Layers:
    """A `network.Body` of fully connected layers."""

    settings: ModelSettings
    weights: dict[str, Array]

    def signals(self, centred: Array) -> Array:
        signal = centred
        for weight, bias in self._folded:
            signal = _ACTIVATIONS[self.settings.activation](times(signal, weight) + bias)
        return signal

    def reading(self, phasors: Array) -> dict[str, Array]:
        first = self.weights[_FIRST].reshape(self.settings.width, -1, 2)[:, phasors] * (phasors >= 0)[:, None]
        return {_FIRST: first.reshape(len(first), -1)}

    def shortcut(self, features: Array, mean: Array, start: Array) -> Array | None:
        if len(features) == 1 and self._as_stored:
            return _of_one_frame(features[0], mean, start.ravel(), *self._as_stored)
        return None

    @cached_property
    def _folded(self) -> list[tuple[Array, Array]]:
        """Each layer's matrix and bias, with the input's scale and batch normalisation folded in."""
        layers = [(weight.astype(np.float64), scale, bias) for weight, scale, bias in self._scaled_layers()]
        layers[0][0][:] /= self.weights["input_scale"][:, None]
        return [(compact(weight * scale), bias) for weight, scale, bias in layers]

    @cached_property
    def _as_stored(self) -> tuple[Any, ...]:
        """For one frame, whose time goes in reading the weights: these have half the bytes. Empty if they are many."""
        matrices, scales, biases = zip(*self._scaled_layers(), last_layer(self.weights), strict=True)
        if any(matrix.size > LARGE_MATRIX for matrix in matrices):
            return ()
        hidden = np.concatenate(matrices[:-1]), np.array(scales[:-1]), np.array(biases[:-1])
        last = matrices[-1], scales[-1], biases[-1]
        arrays = map(np.ascontiguousarray, (self.weights["input_scale"], *hidden, *last))
        return *arrays, list(_ACTIVATIONS).index(self.settings.activation)

    def _scaled_layers(self) -> Iterator[tuple[Array, Array, Array]]:
        """Each hidden layer's matrix as it is stored, and the scale and the bias that follow it."""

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


def last_layer(weights: dict[str, Array]) -> tuple[Array, Array, Array]:
    """Return the output layer's matrix (width, states) as it is stored, and the scale and the bias that follow it."""
    scale = weights["output_scale"].astype(np.float64)
    return weights["output.weight"].T, scale, weights["output.bias"] * scale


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
    """Return the states (1, states) of one frame. `activation` is its position in `_ACTIVATIONS`."""
    signal = (features - mean) / input_scale
    row = 0
    for layer in range(len(scales)):
        matrix = hidden[row : row + len(signal)]
        row += len(signal)
        signal = times_matrix(signal, matrix)
        for k in range(len(signal)):
            x = signal[k] * scales[layer, k] + biases[layer, k]
            signal[k] = max(x, 0) if activation == 0 else x / (1 + math.exp(-x)) if activation == 1 else math.tanh(x)
    return (start + times_matrix(signal, output) * output_scale + output_bias).reshape(1, -1)
