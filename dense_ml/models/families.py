"""The two built-in model families, behind one interface."""

from abc import ABC, abstractmethod
from collections import OrderedDict

import numpy as np
import torch
from torch import Tensor, nn

from dense_ml.arrays import Array
from dense_ml.models.layers import BATCH_NORM_EPSILON
from dense_ml.models.linear import LinearModel
from dense_ml.models.network import Network
from dense_ml.settings import ModelSettings

_ACTIVATIONS = {"relu": nn.ReLU, "silu": nn.SiLU, "tanh": nn.Tanh}


class StateModel(nn.Module, ABC):
    """Maps features (frames, 2 * phasors) to states (frames, 2 * buses), each less its training mean.

    Features are the phasors' real and imaginary parts in per unit, in the frame's own angle reference. States are every
    magnitude in per unit, then every angle in radians. A family gives its `loss`, and may give other hidden layers.
    Estimating runs without PyTorch, in a `models.network.Network` of the arrays that `export` gives it.
    """

    input_scale: Tensor
    output_scale: Tensor

    def __init__(self, settings: ModelSettings, linear: LinearModel, features: Array, states: Array) -> None:
        """`features` and `states` are noisy training frames, from which the scalers are taken."""
        super().__init__()
        self.settings = settings
        self.hidden = self.new_hidden(features.shape[1])
        self.output = nn.Linear(settings.width, states.shape[1])
        self.register_buffer("input_scale", _tensor(linear.feature_scale))
        self.register_buffer("output_scale", _tensor(linear.state_spread))

    def new_hidden(self, inputs: int) -> nn.Module:
        """Return untrained layers from scaled features (frames, inputs) to signals (frames, width)."""
        sizes = [inputs] + [self.settings.width] * (self.settings.depth - 1)
        return nn.Sequential(*(_hidden_layer(size, self.settings) for size in sizes))

    def forward(self, features: Tensor) -> Tensor:
        return self.output(self.hidden(features / self.input_scale)) * self.output_scale

    @abstractmethod
    def loss(self, error: Tensor) -> Tensor:
        """What training minimises, from the errors (frames, states)."""

    def export(self) -> Network:
        return Network(self.settings, {name: value.cpu().numpy().copy() for name, value in self.state_dict().items()})

    def inherit(self, parent: Network) -> None:
        """Start from a network that has these inputs and outputs."""
        self.load_state_dict({name: torch.tensor(value) for name, value in parent.weights.items()})


class PaperModel(StateModel):
    """The paper's network: it predicts the standardised states itself, under a squared loss."""

    def loss(self, error: Tensor) -> Tensor:
        return (error / self.output_scale.clamp(min=1e-6)).square().mean()


class ResidualModel(StateModel):
    """The linear conditional mean, plus a network for what that misses, such as generators reaching their limits.

    It starts as the linear estimator. Its absolute loss is the error that is reported.
    """

    gain: Tensor
    loss_weight: Tensor

    def __init__(self, settings: ModelSettings, linear: LinearModel, features: Array, states: Array) -> None:
        super().__init__(settings, linear, features, states)
        residual = linear.mean_misses(features, states)
        typical = np.repeat([part.mean() for part in np.split(residual, 2)], len(residual) // 2)
        self.output_scale = _tensor(residual)
        self.register_buffer("gain", _tensor(linear.gain), persistent=False)
        self.register_buffer("loss_weight", _tensor(1 / np.maximum(typical, 1e-9)), persistent=False)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, features: Tensor) -> Tensor:
        return features @ self.gain + super().forward(features)

    def loss(self, error: Tensor) -> Tensor:
        return (error.abs() * self.loss_weight).mean()


FAMILIES: dict[str, type[PaperModel | ResidualModel]] = {"residual": ResidualModel, "paper": PaperModel}


def _tensor(values: Array) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)


def _hidden_layer(inputs: int, settings: ModelSettings) -> nn.Module:
    parts: OrderedDict[str, nn.Module] = OrderedDict(linear=nn.Linear(inputs, settings.width))
    if settings.batch_norm:
        parts["norm"] = nn.BatchNorm1d(settings.width, eps=BATCH_NORM_EPSILON)
    parts["activation"] = _ACTIVATIONS[settings.activation]()
    if settings.dropout:
        parts["dropout"] = nn.Dropout(settings.dropout)
    return nn.Sequential(parts)
