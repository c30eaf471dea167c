"""A trained network as plain arrays. Estimating needs no PyTorch, which is slow to load and slow on one frame."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from dense_ml.arrays import Array, compact, times
from dense_ml.models.graph import Graph
from dense_ml.models.layers import Layers, last_layer
from dense_ml.models.linear import LinearModel
from dense_ml.settings import ModelSettings


class Body(Protocol):
    """All of a network but its last layer."""

    def signals(self, centred: Array) -> Array:
        """Return the hidden signals (frames, width) of features (frames, 2 * phasors) less their mean."""

    def reading(self, phasors: Array) -> dict[str, Array]:
        """Return the weights that change if its inputs become these of its phasors. Each -1 is a new one."""

    def shortcut(self, features: Array, mean: Array, start: Array) -> Array | None:
        """Return `start` plus the whole network's output, if it has a faster way to that for these frames."""


@dataclass(frozen=True, eq=False)
class Network:
    """`weights` is what a `StateModel` exports: its body's arrays, its last layer and its scalers."""

    settings: ModelSettings
    weights: dict[str, Array]

    def predict(self, features: Array, linear: LinearModel) -> Array:
        """States (frames, 2 * buses) from features (frames, 2 * phasors)."""
        start = linear.predict(features) if self.settings.is_residual else linear.state_mean
        states = self._body.shortcut(features, linear.feature_mean, start)
        if states is not None:
            return states
        output_weight, output_bias = self._output
        return start + times(self.hidden(features, linear), output_weight) + output_bias

    def hidden(self, features: Array, linear: LinearModel) -> Array:
        """The last hidden layer's signals (frames, width)."""
        return self._body.signals(features - linear.feature_mean)

    @property
    def output_matrix(self) -> Array:
        """(width, states): from those signals to per unit and radians."""
        return self._output[0]

    def silenced(self) -> "Network":
        """A residual one that adds nothing to the linear estimator."""
        return Network(
            self.settings, self.weights | {name: 0 * self.weights[name] for name in ("output.weight", "output.bias")}
        )

    def for_phasors(self, own: Sequence[str], phasors: Sequence[str], linear: LinearModel) -> "Network":
        """Reading these phasors in place of its `own`, at `linear`'s scales. One that it lacks starts with no say."""
        position = {name: index for index, name in enumerate(own)}
        found = np.array([position.get(name, -1) for name in phasors])
        scale = linear.feature_scale.astype(np.float32)
        return Network(self.settings, self.weights | self._body.reading(found) | {"input_scale": scale})

    def for_states(self, states: Array) -> "Network":
        """With these of its outputs, and for each -1 a new one that gives zero."""
        outputs = {name: self.weights[name][states] for name in ("output.weight", "output.bias", "output_scale")}
        for values in outputs.values():
            values[states < 0] = 0
        return Network(self.settings, self.weights | outputs)

    @cached_property
    def _body(self) -> Body:
        return Graph(self.weights) if self.settings.is_own else Layers(self.settings, self.weights)

    @cached_property
    def _output(self) -> tuple[Array, Array]:
        """The last layer's matrix and bias, with the output's scale folded in."""
        weight, scale, bias = last_layer(self.weights)
        return compact(weight.astype(np.float64) * scale), bias
