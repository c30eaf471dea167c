"""A trained network as plain arrays. Estimating needs no PyTorch, which is slow to load and slow on one frame."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from dense_ml.arrays import Array, compact, times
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
        output_weight, output_bias = self._layers[-1]
        start = linear.predict(features) if self.settings.family == "residual" else linear.state_mean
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
        weights = {name: array.astype(np.float64) for name, array in self.weights.items()}
        layers = []
        for index in range(self.settings.depth):
            weight, bias = weights[f"hidden.{index}.linear.weight"].T, weights[f"hidden.{index}.linear.bias"]
            if index == 0:
                weight = weight / weights["input_scale"][:, None]
            if self.settings.batch_norm:
                gain, shift, mean, variance = (
                    weights[f"hidden.{index}.norm.{name}"] for name in ("weight", "bias", "running_mean", "running_var")
                )
                scale = gain / np.sqrt(variance + BATCH_NORM_EPSILON)
                weight, bias = weight * scale, (bias - mean) * scale + shift
            layers.append((compact(weight), bias))
        scale = weights["output_scale"]
        return [*layers, (compact(weights["output.weight"].T * scale), weights["output.bias"] * scale)]
