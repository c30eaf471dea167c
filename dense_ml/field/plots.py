"""Tables and plots of what a calibration learned."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dense_ml.field.calibration import Calibration
from dense_ml.field.checks import Checks

_MOST_LABELS = 90


def instrument_table(calibration: Calibration, checks: Checks) -> pd.DataFrame:
    """A row for each phasor. A reading is multiplied by its gain, and turned by its turn."""
    findings = {name: fault.finding for fault in calibration.faults for name in fault.phasors}
    columns = {
        "gain": np.abs(calibration.gains),
        "turn_deg": np.rad2deg(np.angle(calibration.gains)),
        "noise_pct": 100 * calibration.noise[:, 0],
        "noise_deg": np.rad2deg(calibration.noise[:, 1]),
        "checked_by_others": checks.vouched,
        "fault": [findings.get(name, "") for name in calibration.phasors],
    }
    return pd.DataFrame(columns, pd.Index(calibration.phasors, name="phasor")).round(6)


def plot_instruments(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(10, 7), layout="constrained")
    figure.suptitle("Each phasor's instruments; red lines are faults, whose corrections are off this scale")
    fixed, noise = figure.subplots(2, 1, sharex=True)
    sound, positions = (table["fault"] == "").to_numpy(), np.arange(len(table))
    series = {
        fixed: (
            "Correction of the fixed error",
            100 * (table["gain"] - 1).where(sound),
            table["turn_deg"].where(sound),
        ),
        noise: ("Random noise", table["noise_pct"], table["noise_deg"]),
    }
    for panel, (label, magnitudes, angles) in series.items():
        panel.vlines(positions[~sound], 0, 1, transform=panel.get_xaxis_transform(), color="#f2b8b0")
        panel.plot(positions, magnitudes, "o", label="magnitude (%)", markersize=4)
        panel.plot(positions, angles, "x", label="angle (°)", markersize=4)
        panel.set_ylabel(label)
        panel.grid(alpha=0.3)
    ticks = positions[:: 1 + len(table) // _MOST_LABELS]
    noise.set_xticks(ticks, table.index[ticks], rotation=90, fontsize=7)
    noise.set_yscale("log")
    fixed.legend()
    return figure
