"""SCADA's measurements, as rows in time."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dense_ml.arrays import Array
from dense_ml.errors import InputError, listing
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.files.digests import digest_of_arrays
from dense_ml.files.numbers import NO_DATA_CODES
from dense_ml.files.timestamps import format_times
from dense_ml.records.snapshots import PLAUSIBLE_PU
from dense_ml.records.telemetry_points import Points

log = logging.getLogger(__name__)

# No meter of a grid reads this much, in any of the units.
_LARGEST_VALUE = 1e7
# A point that has sent nothing for this long has no value.
LONGEST_SILENCE_NS = 900 * NS_PER_SECOND


@dataclass(frozen=True, eq=False)
class Telemetry:
    """The rows are in order of time. A value is NaN where its point sent nothing new, or nothing good."""

    points: Points
    times_ns: Array
    positions: Array  # of the columns, among the points
    values: Array  # (rows, columns), in per unit, MW and Mvar. A breaker has 1 if its branch is closed, and 0 if open
    source: str = "telemetry"
    from_zero: bool = False
    strangers: tuple[str, ...] = ()  # the names that were given, and are of nothing in the grid

    @classmethod
    def of(
        cls, points: Points, times_ns: Array, names: Sequence[str], values: Array, source: str, *, from_zero: bool
    ) -> "Telemetry":
        """Return the columns whose bus or branch the case has. Raises InputError if that is none, or one is unsound."""
        positions, strangers = _positions(points, names, source)
        values = values[:, list(positions.values())]
        values = np.where(np.isin(values, NO_DATA_CODES) | (np.abs(values) > _LARGEST_VALUE), np.nan, values)
        order = np.argsort(times_ns, kind="stable")
        order = order[~np.isnan(values[order]).all(axis=1)]
        found = cls(points, times_ns[order], np.array(list(positions)), values[order].astype(np.float32), source)
        found._refuse_other_units()
        return replace(found, from_zero=from_zero, strangers=strangers)

    def __len__(self) -> int:
        return len(self.times_ns)

    def __getitem__(self, rows: slice | Array) -> "Telemetry":
        return replace(self, times_ns=self.times_ns[rows], values=self.values[rows])

    def between(self, after_ns: int, until_ns: int) -> "Telemetry":
        first, end = np.searchsorted(self.times_ns, [after_ns, until_ns], side="right")
        return self[first:end]

    def as_of(self, time_ns: int, reach_ns: int) -> "Telemetry":
        """Return one row with each point's latest value in the `reach_ns` up to a time, or no row if there is none."""
        rows = self.between(time_ns - reach_ns, time_ns)
        latest = pd.DataFrame(rows.values).ffill().to_numpy()[-1:]
        return replace(rows, times_ns=np.full(len(latest), time_ns), values=latest)

    def warn_of_strangers(self) -> None:
        if self.strangers:
            names = listing(self.strangers)
            log.warning("%s: the grid has nothing in service for %s, so those are not used.", self.source, names)

    @property
    def digest(self) -> str:
        return digest_of_arrays(self.times_ns, self.positions, self.values)

    def table(self) -> pd.DataFrame:
        """Return it as a user's wide file has it."""
        names = [self.points.name(position) for position in self.positions.tolist()]
        table = pd.DataFrame(self.values.astype(float).round(4), columns=names)
        table.insert(0, "timestamp", format_times(self.times_ns))
        return table

    @property
    def has_breakers(self) -> bool:
        return bool(self.points.are("closed")[self.positions].any())

    def at_most(self, count: int) -> "Telemetry":
        """Return the last `count` rows. The first of them also has each point's latest value from the rows before."""
        if len(self) <= count:
            return self
        first_ns = int(self.times_ns[-count])
        values = self.values[-count:].copy()
        values[0] = self.as_of(first_ns, LONGEST_SILENCE_NS).values[0]
        return replace(self, times_ns=self.times_ns[-count:], values=values)

    def _refuse_other_units(self) -> None:
        name = self.points.name
        breakers = np.flatnonzero(self.points.are("closed")[self.positions])
        rows, columns = np.nonzero(~np.isin(np.nan_to_num(self.values[:, breakers]), (0, 1)))
        if len(rows):
            column = breakers[columns[0]]
            raise InputError(
                f"{self.source}: {name(self.positions[column])} is {self.values[rows[0], column]:g} at "
                f"{format_times(self.times_ns[rows[:1]])[0]}. Write 1 for closed, 0 for open, and nothing if unknown."
            )
        magnitudes = self.values[:, self.points.are("vm")[self.positions]]
        # One wild voltage is a bad point, and a dead bus reads zero. Only most of them together show a wrong unit.
        live = magnitudes[magnitudes > 0]
        if len(live) > 2 and not PLAUSIBLE_PU[0] < np.median(live) < PLAUSIBLE_PU[1]:
            raise InputError(
                f"{self.source}: its voltages are usually {np.median(live):.4g}. Give them in per unit, or give their "
                "unit in `history_map`."
            )


def _positions(points: Points, names: Sequence[str], source: str) -> tuple[dict[int, int], tuple[str, ...]]:
    """Return the column of each point that the case has, and the other names."""
    columns: dict[int, int] = {}
    strangers: dict[str, InputError] = {}
    for column, name in enumerate(names):
        try:
            position = points.position(name)
        except InputError as error:
            strangers[name[:60]] = error
            continue
        if columns.setdefault(position, column) != column:
            raise InputError(f"{source}: {names[columns[position]]} and {name} are the same point. Keep one.")
    if not columns:
        why = next((f" As for {name!r}: {error}" for name, error in strangers.items()), "")
        raise InputError(f"{source} has no point of this grid.{why}")
    return columns, tuple(strangers)
