"""Learning from save cases how far each set-point, bank and tap moves in an hour."""

from collections.abc import Callable

import numpy as np

from dense_ml.arrays import Array, quietly
from dense_ml.models.drift.changes import successive
from dense_ml.models.drift.from_history import FEWEST_CHANGES
from dense_ml.models.drift.model import EquipmentDrift
from dense_ml.records.history import History

_MOST_CHANGES = 2000


def equipment_drift(history: History, rows: Array) -> EquipmentDrift | None:
    """Learn from the save cases in these rows of a history. It is None if there are none, or too few in succession."""
    if history.snapshots is None or (cases := history.snapshots.cases) is None:
        return None
    # A history of save cases has one for each row.
    starts = successive(history.hours)
    starts = starts[np.isin(starts, rows) & np.isin(starts + 1, rows)]
    if len(starts) < FEWEST_CHANGES:
        return None
    starts = starts[:: 1 + len(starts) // _MOST_CHANGES]
    hours = np.diff(history.hours)[starts, None]

    def hourly_std(name: str, of: Callable[[Array], Array]) -> Array:
        before, after = (of(np.array([getattr(each, name) for each in cases[starts + step]])) for step in (0, 1))
        # σ² = mean(Δ² / t), as for a random walk.
        return np.sqrt(quietly(np.nanmean, (after - before) ** 2 / hours, axis=0)).astype(np.float32)

    return EquipmentDrift(
        set_points_pu=hourly_std("set_point_pu", lambda held: np.where(held > 0, held, np.nan)),
        shunts_pu=hourly_std("shunt_pu", np.imag),
        taps=hourly_std("ratio", lambda ratios: np.log(np.abs(ratios))),
    )
