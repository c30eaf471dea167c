"""The residual family, with a module that the user wrote in place of its hidden layers."""

import numpy as np
import torch
from torch import Tensor, nn

from dense_ml.arrays import Array
from dense_ml.models.families import ResidualModel
from dense_ml.models.graph import COLUMNS
from dense_ml.models.linear import LinearModel
from dense_ml.models.network import Network
from dense_ml.models.own_module import OwnModule
from dense_ml.settings import ModelSettings

_BESIDE_THE_MODULE = ("output.weight", "output.bias", "input_scale", "output_scale")


class _Body(nn.Module):
    """The user's module, reading these columns of the features as `graph.Graph` does."""

    columns: Tensor

    def __init__(self, own: OwnModule, module: nn.Module, columns: Array) -> None:
        super().__init__()
        self.own = own
        self.module = module
        self.register_buffer("columns", torch.tensor(columns, dtype=torch.int64))

    def forward(self, features: Tensor) -> Tensor:
        return self.own.call(self.module, torch.where(self.columns < 0, 0, features[:, self.columns]))


class OwnModel(ResidualModel):
    """The linear part and the last layer stay ours, so that they can be fitted afresh in another topology."""

    hidden: _Body

    def __init__(
        self, own: OwnModule, settings: ModelSettings, linear: LinearModel, features: Array, states: Array
    ) -> None:
        self._own = own
        super().__init__(settings, linear, features, states)

    def new_hidden(self, inputs: int) -> nn.Module:
        return _Body(self._own, self._own.build(inputs), np.arange(inputs))

    def export(self) -> Network:
        state = self.cpu().state_dict()
        ours = {name: state[name].numpy().copy() for name in _BESIDE_THE_MODULE}
        return Network(self.settings, ours | self._own.stored(self.hidden.module, self.hidden.columns.numpy()))

    def inherit(self, parent: Network) -> None:
        self.hidden = _Body(self._own, self._own.restored(parent.weights), parent.weights[COLUMNS])
        self.load_state_dict({name: torch.tensor(parent.weights[name]) for name in _BESIDE_THE_MODULE}, strict=False)
