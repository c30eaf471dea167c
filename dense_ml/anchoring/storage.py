"""What anchoring needs to go on after a restart, as one file."""

import json
from dataclasses import asdict, dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dense_ml.anchoring.anchor import Anchor, Setting
from dense_ml.anchoring.comparison import Correction
from dense_ml.anchoring.events import Event, FlowChange
from dense_ml.estimation.estimator import Estimator
from dense_ml.files.atomic import replacing
from dense_ml.files.versions import check_format
from dense_ml.grid.topology import Topology
from dense_ml.models.metrics import Errors

FORMAT_VERSION = 1

# The classes that a file may name.
_STORED = {kind.__name__: kind for kind in (Correction, Errors, Event, FlowChange, Topology)}


@dataclass(frozen=True)
class Instruments:
    """Readings through two models can be compared only if these agree."""

    grid: str  # its digest
    pmus: tuple[int, ...]
    gains: dict[str, tuple[float, float]]  # by phasor

    @classmethod
    def of(cls, model: Estimator) -> "Instruments":
        assert model.ensemble
        gains = zip(model.placement.phasors, model.gains.astype(complex).tolist(), strict=True)
        pmus = tuple(model.ensemble.simulation.pmus)
        return cls(model.ensemble.grid.digest, pmus, {name: (gain.real, gain.imag) for name, gain in gains})

    def agree_with(self, other: "Instruments") -> bool:
        same_gains = all(other.gains.get(name, gain) == gain for name, gain in self.gains.items())
        return (self.grid, self.pmus) == (other.grid, other.pmus) and same_gains


@dataclass(frozen=True)
class Kept:
    correction: Correction
    corrected: tuple[str, Topology] | None  # the version and the topology that it is of
    # Only of a model that is followed. The anchor is without what its model's case gives again.
    instruments: Instruments | None
    anchor: dict[str, Any] | None
    events: tuple[Event, ...]  # those that the anchor rests on

    @staticmethod
    def parts_of(anchor: Anchor) -> dict[str, Any]:
        return {
            each.name: getattr(anchor, each.name) for each in fields(anchor) if each.name not in ("setting", "grid")
        }

    def anchor_in(self, setting: Setting) -> Anchor:
        assert self.anchor
        return Anchor(setting=setting, grid=setting.grid_in(self.anchor["topology"]), **self.anchor)

    def save(self, path: Path) -> None:
        arrays: dict[str, Any] = {}

        def as_json(value: Any) -> Any:
            if isinstance(value, np.ndarray):
                arrays[name := str(len(arrays))] = value
                return {"array": name}
            if is_dataclass(value):
                return {"class": type(value).__name__} | {
                    each.name: getattr(value, each.name) for each in fields(value)
                }
            return value.item()

        content = vars(self) | {"instruments": self.instruments and asdict(self.instruments)}
        text = json.dumps(content, default=as_json)
        with replacing(path) as scratch, scratch.open("wb") as file:
            np.savez(file, format_version=FORMAT_VERSION, content=np.frombuffer(text.encode(), np.uint8), **arrays)

    @classmethod
    def load(cls, path: Path) -> "Kept":
        with np.load(path) as arrays:
            check_format(int(arrays["format_version"]), FORMAT_VERSION, str(path))

            def from_json(found: dict[str, Any]) -> Any:
                found = {key: tuple(value) if isinstance(value, list) else value for key, value in found.items()}
                if "array" in found:
                    return arrays[found["array"]]
                return _STORED[found.pop("class")](**found) if "class" in found else found

            content = json.loads(arrays["content"].tobytes(), object_hook=from_json)
        return cls(**content | {"instruments": content["instruments"] and Instruments(**content["instruments"])})
