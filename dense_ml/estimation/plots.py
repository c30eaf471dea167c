"""Plots of a model's errors."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from dense_ml.arrays import Array
from dense_ml.pmu.placement import Placement

ERROR_LABELS = ("Magnitude MAPE (%)", "Angle MAE (rad)")
BusErrors = Mapping[str, tuple[Array, Array]]


def error_panels(title: str, x_label: str, *, stacked: bool = False) -> tuple[Figure, Sequence[Any]]:
    """A figure with one panel for magnitudes and one for angles."""
    figure = Figure(figsize=(10, 6) if stacked else (10, 3.8), layout="constrained")
    figure.suptitle(title)
    panels = figure.subplots(*((2, 1) if stacked else (1, 2)), sharex=True)
    for panel, label in zip(panels, ERROR_LABELS, strict=True):
        panel.set(ylabel=label, xlabel=x_label)
        panel.grid(alpha=0.3)
    return figure, panels


def plot_error_by_bus(placement: Placement, errors: BusErrors) -> Figure:
    figure, panels = error_panels(
        f"Test error by bus ({placement.topology_name[:50]}); grey lines are PMUs", "Bus", stacked=True
    )
    ticks = range(0, len(placement.buses), 1 + len(placement.buses) // 20)
    for part, panel in enumerate(panels):
        pmus = [placement.buses.index(bus) for bus in placement.pmus]
        panel.vlines(pmus, 0, 1, transform=panel.get_xaxis_transform(), color="0.85")
        for name, both in errors.items():
            panel.plot(both[part], ".", label=name, markersize=6 if len(placement.buses) < 400 else 2)
        panel.set_xticks(ticks, [str(placement.buses[tick]) for tick in ticks])
    panels[0].legend()
    return figure


def errors_by_hops(placement: Placement, both: tuple[Array, Array]) -> pd.DataFrame:
    return pd.DataFrame(dict(zip(ERROR_LABELS, both, strict=True))).groupby(list(placement.hops)).mean()


def plot_error_by_hops(placement: Placement, errors: BusErrors) -> Figure:
    figure, panels = error_panels(
        f"Test error by distance from a PMU ({placement.topology_name[:50]})", "Hops to the nearest PMU"
    )
    for name, both in errors.items():
        means = errors_by_hops(placement, both)
        for panel, label in zip(panels, ERROR_LABELS, strict=True):
            panel.plot(means[label], "o-", label=name)
            panel.set_xticks(means.index)
    panels[0].legend()
    return figure
