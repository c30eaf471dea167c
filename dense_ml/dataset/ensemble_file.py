"""An ensemble on disk: one safetensors file."""

import json
from pathlib import Path

import numpy as np
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

from dense_ml.arrays import Array
from dense_ml.dataset.data import SPLITS
from dense_ml.dataset.ensemble import ByteTable, Ensemble, Mending
from dense_ml.dataset.spec import Simulation
from dense_ml.files.versions import check_format
from dense_ml.grid.storage import pack_grid, unpack_grid
from dense_ml.settings import NoiseSettings, PowerFlowSettings, UncertaintySettings

FORMAT_VERSION = 1
_SETTINGS = {"power_flow": PowerFlowSettings, "noise": NoiseSettings, "uncertainty": UncertaintySettings}


def save_ensemble(ensemble: Ensemble, path: Path) -> None:
    simulation = ensemble.simulation
    arrays, grid = pack_grid(simulation.grid)
    for split, table in ensemble.scenarios.items():
        arrays |= {f"scenarios.{split}.{name}": values for name, values in vars(table).items()}
    for split, mending in ensemble.mending.items():
        parts = vars(mending.changes) | {"positions": mending.positions}
        arrays |= {f"mending.{split}.{name}": values for name, values in parts.items()}
    about = {"format_version": FORMAT_VERSION, "grid": grid, "pmus": simulation.pmus, "seed": simulation.seed}
    about |= {name: getattr(simulation, name).model_dump() for name in _SETTINGS}
    save_file(
        {name: np.array(values, order="C") for name, values in arrays.items()}, path, {"dense": json.dumps(about)}
    )


def load_ensemble(path: Path) -> Ensemble:
    with safe_open(path, "numpy") as file:
        about = json.loads(file.metadata()["dense"])
    check_format(about["format_version"], FORMAT_VERSION, str(path))
    arrays: dict[str, Array] = load_file(path)

    def table(name: str) -> ByteTable:
        return ByteTable(*(arrays[f"{name}.{part}"] for part in ("lowest", "step", "steps")))

    settings = {name: kind(**about[name]) for name, kind in _SETTINGS.items()}
    grid = unpack_grid(arrays, about["grid"])
    mended = [split for split in SPLITS if f"mending.{split}.positions" in arrays]
    return Ensemble(
        Simulation(grid=grid, pmus=tuple(about["pmus"]), seed=about["seed"], **settings),
        {split: table(f"scenarios.{split}") for split in SPLITS},
        {split: Mending(arrays[f"mending.{split}.positions"], table(f"mending.{split}")) for split in mended},
    )
