"""What `mlflow.pyfunc.load_model` loads. Every stored model names this module, so it must keep its name."""

from typing import Any

import numpy as np
import pandas as pd

from dense_ml.estimation.estimator import Estimator


class DensePyfunc:
    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator

    def predict(self, frames: Any, params: dict[str, Any] | None = None) -> pd.DataFrame:
        """Frames are a table, its records, or a mapping of channels to one frame's values or to columns."""
        if not isinstance(frames, pd.DataFrame):
            is_one_frame = isinstance(frames, dict) and all(np.ndim(value) == 0 for value in frames.values())
            frames = pd.DataFrame([frames] if is_one_frame else frames)
        params = params or {}
        return self._estimator.estimate(frames, bddc=params.get("bddc"), topology=params.get("topology"))

    def get_raw_model(self) -> Estimator:
        return self._estimator


def _load_pyfunc(data_path: str) -> DensePyfunc:
    return DensePyfunc(Estimator.load(data_path))
