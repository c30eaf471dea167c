"""The outcome of training, and its file."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from safetensors import safe_open
from safetensors.numpy import load_file, save_file

from dense_ml.files.versions import check_format
from dense_ml.models.metrics import Errors
from dense_ml.models.network import Network
from dense_ml.settings import ModelSettings

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Epoch:
    number: int
    train_loss: float | None  # None before the first step
    validation: Errors
    score: float  # the validation errors as a ratio to the linear estimator's


@dataclass(frozen=True)
class Trained:
    network: Network  # as it was after its best epoch
    epochs: list[Epoch]

    @property
    def best(self) -> Epoch:
        return min(self.epochs, key=lambda epoch: epoch.score)

    def save(self, path: Path) -> None:
        about = {
            "format_version": FORMAT_VERSION,
            "model": self.network.settings.model_dump(),
            "epochs": [asdict(epoch) for epoch in self.epochs],
        }
        save_file(self.network.weights, path, {"dense": json.dumps(about)})

    @classmethod
    def load(cls, path: Path) -> "Trained":
        with safe_open(path, "numpy") as file:
            about = json.loads(file.metadata()["dense"])
        check_format(about["format_version"], FORMAT_VERSION, str(path))
        epochs = [Epoch(**epoch | {"validation": Errors(**epoch["validation"])}) for epoch in about["epochs"]]
        return cls(Network(ModelSettings(**about["model"]), load_file(path)), epochs)
