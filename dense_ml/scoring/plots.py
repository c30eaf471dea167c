"""Errors on measurements, by bus."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dense_ml.estimation.plots import plot_error_by_bus
from dense_ml.scoring.trials import Score, Trial


def errors_by_bus(test: Trial, scores: Mapping[str, Score]) -> pd.DataFrame:
    columns = {
        f"{name} {unit}": part
        for name, score in scores.items()
        for unit, part in zip(("vm_mape_pct", "va_mae_rad"), np.split(score.by_state, 2), strict=True)
    }
    return pd.DataFrame(columns, pd.Index(test.placement.buses, name="bus")).dropna(how="all").round(6)


def plot_field_errors(test: Trial, scores: Mapping[str, Score]) -> Figure:
    halves = {name: np.split(score.by_state, 2) for name, score in scores.items()}
    figure = plot_error_by_bus(test.placement, {name: (vm, va) for name, (vm, va) in halves.items()})
    figure.suptitle(f"Error on {test.description}; grey lines are PMUs")
    return figure
