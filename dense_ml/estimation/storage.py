"""An estimator on disk: safetensors and JSON, so that loading runs no code."""

import json
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from dense_ml.arrays import Array
from dense_ml.bad_data.conditional import ConditionalTest
from dense_ml.bad_data.paper import TrainingFrames
from dense_ml.errors import InputError
from dense_ml.estimation.estimator import Estimator
from dense_ml.files.versions import check_format
from dense_ml.models.linear import LinearModel
from dense_ml.models.network import Network
from dense_ml.models.reference import AngleReference
from dense_ml.pmu.placement import Placement
from dense_ml.settings import BadDataSettings, ModelSettings

FORMAT_VERSION = 2
FOLDER_IN_MLFLOW_MODEL = Path("data", "estimator")


def save_estimator(estimator: Estimator, folder: Path) -> None:
    """Write into a new folder."""
    test = estimator.test
    groups = {
        "network": estimator.network.weights,
        "ordinary": _arrays_of(test.ordinary),
        "wide": _arrays_of(test.wide),
        "reference": _arrays_of(test.reference),
        "training_frames": _arrays_of(estimator.training_frames),
        "std": {"ordinary": estimator.ordinary_std, "event": estimator.event_std},
    }
    about = {
        "format_version": FORMAT_VERSION,
        "placement": estimator.placement.model_dump(),
        "model": estimator.network.settings.model_dump(),
        "bad_data": estimator.bad_data.model_dump(),
        "test": {
            name: np.asarray(getattr(test, name)).tolist() for name in ("noise_per_square", "threshold", "fewest_good")
        },
    }
    folder.mkdir(parents=True)
    arrays = {
        f"{group}/{name}": np.array(value, order="C") for group in groups for name, value in groups[group].items()
    }
    save_file(arrays, folder / "arrays.safetensors")
    (folder / "estimator.json").write_text(json.dumps(about))
    (folder / "expectations.json").write_text(json.dumps(estimator.suite, indent=1))


def load_estimator(folder: str | PathLike[str]) -> Estimator:
    path = Path(folder)
    if (path / "MLmodel").exists():
        path /= FOLDER_IN_MLFLOW_MODEL
    try:
        about = json.loads((path / "estimator.json").read_text())
        check_format(about["format_version"], FORMAT_VERSION, f"The model in {folder}")
        groups: dict[str, dict[str, Array]] = {}
        with safe_open(path / "arrays.safetensors", "numpy") as file:
            for key in file.keys():  # noqa: SIM118 - the handle is no mapping
                group, name = key.split("/")
                groups.setdefault(group, {})[name] = file.get_tensor(key)
        test = ConditionalTest(
            ordinary=LinearModel(**groups["ordinary"]),
            wide=LinearModel(**groups["wide"]),
            reference=AngleReference(**groups["reference"]),
            **about["test"] | {"noise_per_square": np.array(about["test"]["noise_per_square"])},
        )
        return Estimator(
            placement=Placement(**about["placement"]),
            network=Network(ModelSettings(**about["model"]), groups["network"]),
            test=test,
            training_frames=TrainingFrames(**groups["training_frames"]),
            bad_data=BadDataSettings(**about["bad_data"]),
            ordinary_std=groups["std"]["ordinary"],
            event_std=groups["std"]["event"],
            suite=json.loads((path / "expectations.json").read_text()),
        )
    except (OSError, ValueError, KeyError, TypeError, SafetensorError) as error:
        raise InputError(f"{folder} holds no readable DeNSE model ({error}). Restore it, or train again.") from error


def _arrays_of(part: Any) -> dict[str, Array]:
    return {field.name: getattr(part, field.name) for field in fields(part)}
