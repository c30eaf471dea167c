"""What `mlflow.pyfunc.load_model` loads. Every stored model names this module, so it must keep its name."""

from typing import Any

import pandas as pd

from dense_ml.estimation.estimator import Estimator


class DensePyfunc:
    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator

    def predict(self, frames: pd.DataFrame, params: dict[str, Any] | None = None) -> pd.DataFrame:
        return self._estimator.estimate(frames, bddc=(params or {}).get("bddc"))

    def get_raw_model(self) -> Estimator:
        return self._estimator


def _load_pyfunc(data_path: str) -> DensePyfunc:
    return DensePyfunc(Estimator.load(data_path))
