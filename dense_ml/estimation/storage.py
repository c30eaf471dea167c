"""An estimator on disk: safetensors and JSON, so that loading runs no code."""

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict, fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from dense_ml.arrays import Array
from dense_ml.bad_data.conditional import ConditionalTest
from dense_ml.bad_data.envelope import Envelope
from dense_ml.bad_data.paper import TrainingFrames
from dense_ml.bad_data.second_look import SecondLook
from dense_ml.dataset.ensemble_file import load_ensemble, save_ensemble
from dense_ml.errors import InputError
from dense_ml.estimation.compression import packed, unpacked
from dense_ml.estimation.flow_errors import FlowErrors
from dense_ml.estimation.parts import Parts
from dense_ml.field.calibration_file import pack_calibration, unpack_calibration
from dense_ml.files.digests import digest_of
from dense_ml.files.versions import check_format
from dense_ml.models.drift.model import ASSUMED_DRIFT
from dense_ml.models.drift.packing import pack_drift, unpack_drift
from dense_ml.models.linear import LinearModel
from dense_ml.models.network import Network
from dense_ml.models.reference import AngleReference
from dense_ml.pmu.placement import Placement
from dense_ml.settings import BadDataSettings, ModelSettings, SnapshotSettings

FORMAT_VERSION = 7
FOLDER_IN_MLFLOW_MODEL = Path("data", "estimator")

# Beside MLflow's own file. It is added once the version has its number.
VERSION_FILE = "version.txt"
_ENSEMBLE_FILE = "ensemble.safetensors"
_TEST_FIGURES = ("noise_per_square", "threshold", "fewest_good", "at_times_idle")


def save_estimator(estimator: Parts, folder: Path) -> None:
    """Write into a new folder."""
    test = estimator.test
    groups = {
        "network": estimator.network.weights,
        "ordinary": _arrays_of(test.ordinary),
        "wide": _arrays_of(test.wide),
        "reference": _arrays_of(test.reference),
        "training_frames": _arrays_of(estimator.training_frames),
        "std": {"ordinary": estimator.ordinary_std, "event": estimator.event_std, "modes": estimator.error_modes},
    }
    calibration = estimator.calibration
    about_calibration = None
    if estimator.flow_errors:
        groups["flow_errors"] = _arrays_of(estimator.flow_errors)
    if test.envelope:
        groups["envelope"] = _arrays_of(test.envelope)
    if calibration:
        groups["calibration"], about_calibration = pack_calibration(calibration, estimator.corrections)
    drift_groups, about_drift = pack_drift(estimator.drift)
    groups |= drift_groups
    about = {
        "format_version": FORMAT_VERSION,
        "placement": estimator.placement.model_dump(),
        "model": estimator.network.settings.model_dump(),
        "bad_data": estimator.bad_data.model_dump(),
        "snapshots": estimator.snapshots.model_dump(),
        "test": {name: np.asarray(getattr(test, name)).tolist() for name in _TEST_FIGURES},
        "second_look": asdict(test.second_look) if test.second_look else None,
        "has_ensemble": estimator.ensemble is not None,
        "calibration": about_calibration,
        "drift": about_drift,
    }
    folder.mkdir(parents=True)
    arrays = {
        f"{group}/{key}": np.asarray(piece, order="C")
        for group in groups
        for name, value in groups[group].items()
        for key, piece in packed(name, value).items()
    }
    save_file(arrays, folder / "arrays.safetensors")
    if estimator.ensemble:
        save_ensemble(estimator.ensemble, folder / _ENSEMBLE_FILE)
    (folder / "estimator.json").write_text(json.dumps(about))
    (folder / "expectations.json").write_text(json.dumps(estimator.suite, indent=1))


def load_parts(folder: str | PathLike[str]) -> Parts:
    path = _own_folder(Path(folder))
    try:
        about = json.loads((path / "estimator.json").read_text())
        check_format(about["format_version"], FORMAT_VERSION, f"The model in {folder}")
        groups: dict[str, dict[str, Array]] = {}
        with safe_open(path / "arrays.safetensors", "numpy") as file:
            for key in file.keys():  # noqa: SIM118 - the handle is no mapping
                group, name = key.split("/")
                groups.setdefault(group, {})[name] = file.get_tensor(key)
        steps: list[Any] = [groups["ordinary"].get(f"gain.{piece}") for piece in ("steps", "by_row", "by_column")]
        groups = {group: unpacked(arrays) for group, arrays in groups.items()}
        placement, ordinary = Placement(**about["placement"]), LinearModel(**groups["ordinary"])
        if steps[0] is not None:
            ordinary.keep_steps(*steps)
        calibration = corrections = None
        if about.get("calibration"):
            calibration, corrections = unpack_calibration(
                groups["calibration"], about["calibration"], placement, ordinary
            )
        test = ConditionalTest(
            ordinary=ordinary,
            wide=LinearModel(**groups["wide"]),
            reference=AngleReference(**groups["reference"]),
            shift=corrections.shift if corrections else 0.0,
            envelope=Envelope(**groups["envelope"]) if "envelope" in groups else None,
            second_look=SecondLook(**about["second_look"]) if about.get("second_look") else None,
            **about["test"] | {"noise_per_square": np.array(about["test"]["noise_per_square"])},
        )
        return Parts(
            placement=placement,
            network=Network(ModelSettings(**about["model"]), groups["network"]),
            test=test,
            training_frames=TrainingFrames(**groups["training_frames"]),
            bad_data=BadDataSettings(**about["bad_data"]),
            ordinary_std=groups["std"]["ordinary"],
            event_std=groups["std"]["event"],
            suite=json.loads((path / "expectations.json").read_text()),
            calibration=calibration,
            error_modes=groups["std"].get("modes", np.empty((0, 0))),
            ensemble=load_ensemble(path / _ENSEMBLE_FILE) if about.get("has_ensemble") else None,
            corrections=corrections,
            flow_errors=FlowErrors(**groups["flow_errors"]) if "flow_errors" in groups else None,
            snapshots=SnapshotSettings(**about.get("snapshots", {})),
            drift=unpack_drift(groups, about["drift"]) if "drift" in about else ASSUMED_DRIFT,
            origin=_origin(path),
        )
    except (OSError, ValueError, KeyError, TypeError, SafetensorError) as error:
        raise InputError(f"{folder} holds no readable DeNSE model ({error}). Restore it, or train again.") from error


def fingerprint(folder: Path) -> str:
    """A hash of the files that decide a stored model's estimates."""
    digests = []
    for path in (_own_folder(folder) / "estimator.json", *sorted(_own_folder(folder).glob("*.safetensors"))):
        with path.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return digest_of(digests)


def _origin(path: Path) -> str:
    """The version that it was registered as. An older model, or a run's copy, does not say."""
    with suppress(OSError, ValueError):
        return (path.parent.parent / VERSION_FILE).read_text(encoding="utf-8").strip()[:300]
    return Parts.origin


def _own_folder(folder: Path) -> Path:
    return folder / FOLDER_IN_MLFLOW_MODEL if (folder / "MLmodel").exists() else folder


def _arrays_of(part: Any) -> dict[str, Array]:
    return {field.name: getattr(part, field.name) for field in fields(part)}
