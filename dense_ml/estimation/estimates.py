"""What an estimator returns, and the table that users see."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dense_ml.arrays import Array, wrap
from dense_ml.pmu.placement import Placement

OK, CORRECTED, EXTREME, UNRELIABLE = "ok", "corrected", "extreme", "unreliable"
# The model is not of the topology that the frames come from, so its error bars do not hold.
STALE = "stale"
STATUSES = (OK, CORRECTED, EXTREME, STALE, UNRELIABLE)


@dataclass(frozen=True)
class Estimates:
    """Arrays run over frames. States are every magnitude in pu, then every angle in radians."""

    placement: Placement
    topology: str  # the one in force, which for a stale estimate is not the model's
    states: Array
    std: Array
    status: Array
    flagged: Array  # (frames, channels)
    misfit: Array  # the chi-square of the phasors kept, less its degrees of freedom
    anchor_age_s: Array | None = None  # None if they were not anchored at all; NaN for a frame with no anchor
    dead: tuple[int, ...] | None = None  # the buses cut off in the topology in force; None leaves the column out
    # The states before a calibration or an anchor moved them, if one did. Only these fit the case's impedances.
    unmoved: Array | None = None
    phasors: Array | None = None  # complex: those that the states come from, repaired, and turned back by the next
    reference_rad: Array | None = None

    @classmethod
    def joined(cls, parts: Sequence["Estimates"]) -> "Estimates":
        """All must be from one model, under one topology."""
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in parts[0]._arrays()}
        return replace(parts[0], **arrays)  # type: ignore[arg-type]

    def __getitem__(self, rows: Array) -> "Estimates":
        return replace(self, **{name: values[rows] for name, values in self._arrays().items()})

    def _arrays(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def mark_stale(self, rows: slice = slice(None)) -> None:
        self.status[rows] = np.where(self.status[rows] == UNRELIABLE, UNRELIABLE, STALE)

    def flagged_names(self) -> list[str]:
        names = np.array(self.placement.channels)
        return [" ".join(names[row]) for row in self.flagged]

    def of_every_bus(self) -> tuple[Array, Array]:
        """The states and their deviations, with the buses that the model lacks. A dead bus has 0 pu and no angle."""
        buses = self.placement.every_bus
        if not (self.dead or self.placement.case_buses):
            return self.states, self.std
        both = np.full((2, len(self.states), 2 * len(buses)), np.nan)
        both[:, :, self.placement.live_states] = self.states, self.std
        dead = np.flatnonzero(np.isin(buses, self.dead or ()))
        both[:, :, dead], both[:, :, dead + len(buses)] = 0, np.nan
        return both[0], both[1]

    def in_user_units(self) -> dict[str, Array]:
        """`vm`, `va`, `vm_std` and `va_std`, each (frames, every bus), in per unit and degrees."""
        (vm, va), (vm_std, va_std) = (np.hsplit(values, 2) for values in self.of_every_bus())
        parts = {"vm": vm, "va": np.rad2deg(wrap(va)), "vm_std": vm_std, "va_std": np.rad2deg(va_std)}
        # Far below any error, and it halves the size of a CSV file.
        return {name: values.round(9) for name, values in parts.items()}

    def table(self) -> pd.DataFrame:
        parts = self.in_user_units()
        columns = [f"{part}_{bus}" for part in parts for bus in self.placement.every_bus]
        labels = {"topology": self.topology, "status": self.status, "flagged": self.flagged_names()}
        if self.dead is not None:
            labels["dead"] = " ".join(map(str, self.dead))
        numbers = pd.DataFrame(np.hstack(list(parts.values())), columns=columns)
        if self.anchor_age_s is not None:
            numbers.insert(0, "anchor_age_s", self.anchor_age_s.round(6))
        return pd.concat([pd.DataFrame(labels, dtype=object), numbers], axis=1)
