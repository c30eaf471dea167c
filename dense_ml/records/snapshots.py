"""What a SCADA state estimator leaves behind: magnitudes and angles at some buses, in an angle reference of its own."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dense_ml.arrays import Array, quietly, robust_spread, wrap
from dense_ml.files.timestamps import format_times
from dense_ml.records.saved_case import SavedCase
from dense_ml.settings import SnapshotSettings

PLAUSIBLE_PU = (0.5, 1.5)
DIVERGED, FROZEN = "diverged", "frozen"

# A lone rounded value repeats by chance. This many, over buses and rows together, do not.
_REPEATS_WHEN_FROZEN = 6
_FAR_DEVIATIONS = 10
# A tap step or a change of dispatch moves a quiet grid by several times its usual spread, so that has a floor.
_LEAST_SPREAD = (0.005, 0.02)
_ANGLE_ERROR_RAD = (1e-4, 5e-3)


@dataclass(frozen=True, eq=False)
class Snapshots:
    """In order of time."""

    times_ns: Array
    states: Array  # (rows, 2 * buses) in per unit and radians, NaN where not given
    source: str = ""
    from_zero: bool = False
    cases: Array | None = None  # if they come from save cases: a `SavedCase` for each row

    def __len__(self) -> int:
        return len(self.times_ns)

    def __getitem__(self, rows: Any) -> "Snapshots":
        cases = None if self.cases is None else self.cases[rows]
        return replace(self, times_ns=self.times_ns[rows], states=self.states[rows], cases=cases)

    @property
    def saved(self) -> SavedCase | None:
        """What the first row's save case says beyond its states."""
        return None if self.cases is None else self.cases[0]

    def of_states(self, states: Array) -> "Snapshots":
        return replace(self, states=self.states[:, states])

    def in_order(self) -> "Snapshots":
        """Sorted by time, and without the rows that hold nothing."""
        order = np.argsort(self.times_ns, kind="stable")
        return self[order[np.count_nonzero(~np.isnan(self.states), axis=1)[order] > 0]]

    def table(self, buses: Iterable[int]) -> pd.DataFrame:
        """As a file holds them: per unit and degrees."""
        magnitudes, angles = np.hsplit(self.states.astype(np.float64), 2)
        names = [f"{part}_{bus}" for part in ("vm", "va") for bus in buses]
        table = pd.DataFrame(np.hstack([magnitudes, np.rad2deg(angles)]).round(6), columns=names)
        table.insert(0, "timestamp", self.times_ns / 1e9 if self.from_zero else pd.to_datetime(self.times_ns, utc=True))
        return table

    def stamps(self) -> list[str]:
        if self.from_zero:
            return [f"{time_ns / 1e9:g} s" for time_ns in self.times_ns]
        return [stamp[:19] for stamp in format_times(self.times_ns)]


def misses(given: Array, expected: Array, weights: Array | float = 1.0) -> Array:
    """Given states less expected ones, after each row's angles are turned to agree on average.

    `weights` are by bus, for that average. A lone angle says nothing, so its miss is NaN.
    """
    magnitudes, angles = np.hsplit(given - expected, 2)
    shares = np.where(np.isnan(angles), 0, weights)
    rough = np.angle((shares * np.exp(1j * np.nan_to_num(angles))).sum(axis=1, keepdims=True))
    angles = wrap(angles - rough)
    angles -= np.nansum(shares * angles, axis=1, keepdims=True) / np.maximum(shares.sum(axis=1, keepdims=True), 1e-30)
    angles[(shares > 0).sum(axis=1) < 2] = np.nan
    return np.hstack([magnitudes, angles])


def snapshot_errors(settings: SnapshotSettings, usual: Array) -> Array:
    """The standard deviation of a snapshot's error in each state, on a grid whose usual states these are.

    Angles come from flows through the case's impedances, so their errors grow with how far apart they are.
    """
    angles = np.split(usual, 2)[1]
    apart = robust_spread(wrap(angles - np.angle(np.exp(1j * angles).mean())))
    sizes = settings.magnitude_pct / 100, float(np.clip(settings.angle_pct / 100 * apart, *_ANGLE_ERROR_RAD))
    return np.repeat(sizes, len(angles))


def in_radians_by_mistake(given: Array, expected: Array) -> Array:
    """The rows whose angles, read as degrees, would agree far better with the expected ones as radians."""
    scale = np.repeat([1, 180 / np.pi], given.shape[1] // 2)
    as_read, as_radians = (np.abs(np.hsplit(misses(states, expected), 2)[1]) for states in (given, given * scale))
    return quietly(np.nanmean, as_radians, axis=1) < quietly(np.nanmean, as_read, axis=1) / 3


def is_impossible(states: Array) -> Array:
    """The rows with a magnitude that no running grid has, or that are still a solver's flat start."""
    magnitudes, angles = np.hsplit(states, 2)
    given = ~np.isnan(magnitudes)
    outside = given & ~((magnitudes > PLAUSIBLE_PU[0]) & (magnitudes < PLAUSIBLE_PU[1]))
    flat = ((magnitudes == 1) | ~given).all(axis=1) & (given.sum(axis=1) >= 4) & ~(np.abs(angles) > 0).any(axis=1)
    return outside.any(axis=1) | np.isinf(angles).any(axis=1) | flat


def is_frozen(states: Array) -> Array:
    """The rows that only repeat the one before. It looks at no later row."""
    repeats = np.r_[False, ((states[1:] == states[:-1]) | np.isnan(states[1:])).all(axis=1)][: len(states)]
    rows = np.arange(len(states))
    run = rows - np.maximum.accumulate(np.where(repeats, 0, rows))
    return run * (~np.isnan(states)).sum(axis=1) >= _REPEATS_WHEN_FROZEN


def is_far_out(deviations: Array, least_spread: Array) -> Array:
    """The rows in which a tenth of the magnitudes, or of the angles, are far from all other rows'."""
    distances = np.abs(deviations - quietly(np.nanmedian, deviations, axis=0))
    distances /= np.fmax(robust_spread(deviations), least_spread)
    parts = (
        np.sum(part > _FAR_DEVIATIONS, axis=1) > 0.1 * np.sum(part >= 0, axis=1) for part in np.hsplit(distances, 2)
    )
    return np.logical_or(*parts)


def find_faults(states: Array) -> dict[str, Array]:
    """The rows that are `DIVERGED`, and those that are `FROZEN`, as the snapshots alone show."""
    diverged = is_impossible(states)
    if len(sound := states[~diverged]):
        given = ~np.isnan(sound)
        rough = misses(sound, np.nan_to_num(sound[given.sum(axis=1).argmax()]))
        # That row may itself be the odd one, so each angle is centred on where most rows have it.
        centred = misses(rough, np.nan_to_num(np.angle(np.nansum(np.exp(1j * rough), axis=0))))
        diverged[~diverged] = is_far_out(centred, np.repeat(_LEAST_SPREAD, states.shape[1] // 2))
    return {DIVERGED: diverged, FROZEN: is_frozen(states) & ~diverged}
