"""What `mlflow.pyfunc.load_model` loads. Every stored model names this module, so it must keep its name."""

from typing import Any

import numpy as np
import pandas as pd

from dense_ml.errors import InputError, listing
from dense_ml.estimator import Estimator

_OUTPUTS = ("states", "flows", "events")


class DensePyfunc:
    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator

    def predict(self, frames: Any, params: dict[str, Any] | None = None) -> pd.DataFrame:
        """Return the `output` that `params` names; by default the states.

        Args:
            frames: A table, its records, or a mapping of channels to one frame's values or to columns. MLflow passes
                one table only, so snapshots and switching come in it too: in columns that begin with `snapshot_` and
                `switching_`, which are empty in most rows.
        """
        if not isinstance(frames, pd.DataFrame):
            is_one_frame = isinstance(frames, dict) and all(np.ndim(value) == 0 for value in frames.values())
            frames = pd.DataFrame([frames] if is_one_frame else frames)
        params = params or {}
        if (output := params.get("output", "states")) not in _OUTPUTS:
            raise InputError(f"output: '{output}' is not one of {listing(_OUTPUTS)}.")
        results = self._estimator.follow(
            frames,
            bddc=params.get("bddc"),
            topology=params.get("topology"),
            anchor=_table_within(frames, "snapshot_", ("vm_", "va_")),
            switching=_table_within(frames, "switching_", ("branch", "state", "bus")),
            flows=output == "flows",
        )
        return getattr(results, output)

    def get_raw_model(self) -> Estimator:
        return self._estimator


def _table_within(frames: pd.DataFrame, prefix: str, kinds: tuple[str, ...]) -> pd.DataFrame | None:
    """Return the rows that have a value in these columns, or None if none has.

    Each is of its frame's time, unless there is a column such as `snapshot_timestamp`. Then it may be repeated.
    """
    beginnings = tuple(prefix + kind for kind in kinds)
    table = frames[[name for name in frames if str(name).startswith(beginnings)]]
    is_given = (table.notna() & (table != "")).any(axis=1).to_numpy()
    if not is_given.any():
        return None
    times = frames.get(f"{prefix}timestamp", frames.get("timestamp"))
    table = table.rename(columns=lambda name: name.removeprefix(prefix))
    return table[is_given] if times is None else table.assign(timestamp=times)[is_given].drop_duplicates()


def _load_pyfunc(data_path: str) -> DensePyfunc:
    return DensePyfunc(Estimator.load(data_path))
