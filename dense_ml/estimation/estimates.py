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
DERIVED = " (derived)"  # ends `answered_by`
STATUSES = (OK, CORRECTED, EXTREME, STALE, UNRELIABLE)


@dataclass
class Estimates:
    """Arrays run over frames. States are every magnitude in pu, then every angle in radians."""

    placement: Placement
    topology: str  # the one that is believed, which for a stale estimate is not the model's
    states: Array
    std: Array
    status: Array
    flagged: Array  # (frames, channels)
    misfit: Array  # the chi-square of the phasors kept, less its degrees of freedom
    anchor_age_s: Array | None = None  # None if they were not anchored at all; NaN for a frame with no anchor
    dead: tuple[int, ...] | None = None  # the buses cut off in the topology in force; None leaves the column out
    unseen: tuple[int, ...] | None = None  # the same for those in an island that may live on
    answered_by: str = ""
    doubt: Array | None = None  # how far each frame's bands have gone towards an event's, from 0 to 1
    # The states before an older model's corrections moved them. Only these fit the case's impedances.
    unmoved: Array | None = None
    phasors: Array | None = None  # complex: those that the states come from, repaired, and turned back by the next
    reference_rad: Array | None = None
    # (frames, phasors). If it is given, the states at the PMUs' buses stay near the voltages that were not replaced.
    replaced: Array | None = None
    is_event: Array | None = None  # by frame: whether the wide prior has explained it
    bad_points: Array | None = None  # with telemetry: the points that are left out, with spaces between their names

    @classmethod
    def joined(cls, parts: Sequence["Estimates"]) -> "Estimates":
        """All must be from one model, under one topology."""
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in parts[0]._arrays()}
        return replace(parts[0], **arrays)  # type: ignore[arg-type]

    def __getitem__(self, rows: Array | slice) -> "Estimates":
        return Estimates(**vars(self) | {name: values[rows] for name, values in self._arrays().items()})

    def _arrays(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def mark_stale(self, rows: slice = slice(None)) -> None:
        self.status[rows] = np.where(self.status[rows] == UNRELIABLE, UNRELIABLE, STALE)

    def flagged_names(self) -> list[str]:
        names = np.array(self.placement.channels)
        return [" ".join(names[row]) for row in self.flagged]

    def of_every_bus(self) -> tuple[Array, Array]:
        """The states and their deviations, with those of every bus: 0 pu and no angle if dead, nothing if unseen."""
        buses = self.placement.every_bus
        if not (self.dead or self.unseen or self.placement.case_buses):
            return self.states, self.std
        both = np.full((2, len(self.states), 2 * len(buses)), np.nan)
        both[:, :, self.placement.live_states] = self.states, self.std
        both[:, :, np.tile(np.isin(buses, self.unseen or ()), 2)] = np.nan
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
        for name, buses in {"dead": self.dead, "unseen": self.unseen}.items():
            if buses is not None:
                labels[name] = " ".join(map(str, buses))
        numbers = pd.DataFrame(np.hstack(list(parts.values())), columns=columns)
        if self.anchor_age_s is not None:
            numbers.insert(0, "anchor_age_s", self.anchor_age_s.round(6))
        # These come last, so that programs which count columns find the others where they expect them.
        source = pd.DataFrame({"answered_by": self.answered_by}, numbers.index, dtype=object)
        if self.bad_points is not None:
            source["bad_points"] = pd.Series(self.bad_points, dtype=object)
        return pd.concat([pd.DataFrame(labels, dtype=object), numbers, source], axis=1)


def with_columns_for(estimates: Estimates, dead: bool, unseen: bool) -> Estimates:
    """With these columns even if they are empty, as in a table that has other topologies' rows too."""
    wanted = {"dead": dead, "unseen": unseen}
    empty: dict[str, Any] = {name: () for name in wanted if wanted[name] and getattr(estimates, name) is None}
    return replace(estimates, **empty)
