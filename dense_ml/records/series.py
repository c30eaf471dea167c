"""A table as series in time, whether it is wide (a column each) or long (rows of time, name and value)."""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from dense_ml.arrays import Array
from dense_ml.errors import InputError, listing
from dense_ml.files import vocabulary
from dense_ml.files.account import account_for_values
from dense_ml.files.dates import NS_PER_DAY
from dense_ml.files.hours_across import with_hours_down
from dense_ml.files.names import clean, name_key
from dense_ml.files.own_times import own_time_columns
from dense_ml.files.quality import Quality
from dense_ml.files.tables import Chunk, Table
from dense_ml.files.text import MB
from dense_ml.files.time_columns import is_time_name
from dense_ml.files.time_numbers import Evidence
from dense_ml.files.time_parts import NS_PER_HOUR
from dense_ml.files.timestamps import Clock, format_times
from dense_ml.records.long_history import LongLayout, ValueColumn, find_long_layout, is_long_name, on_one_step
from dense_ml.records.series_cells import Cells, too_long
from dense_ml.records.units import Unit, as_power, unit_named, unit_of, unit_of_all, without_unit
from dense_ml.settings import ReadingSettings

log = logging.getLogger(__name__)

MAX_BYTES = 2000 * MB
MAX_VALUES = 100_000_000  # rows times the grid's buses, or the file's series if they are more

_OWN_NAME = re.compile(r"((load_|gen_|net_)?(p_mw|q_mvar)|vm|va)_[-_\d]+")


@dataclass(frozen=True)
class Wanted:
    """What one kind of table holds."""

    kind: str  # its key under `reading.columns`
    is_series: Callable[[str], bool]  # takes a name's key
    evidence: Evidence
    what: str  # for a message about a table that has none
    advice: str
    is_regular: bool = True  # whether rows that share a time must be several series
    # If it is set, series that have times of their own keep them, rounded up to this. Otherwise they get one step.
    resolution_ns: int | None = None
    meaning: Callable[[str], str] = str  # DeNSE's own name for a key, where that is a tag's


@dataclass(frozen=True)
class Series:
    values: pd.DataFrame  # by time in nanoseconds, under the file's own names, less any unit
    from_zero: bool


class SeriesTable:
    """It finds what each column is, and gives that as its `account`. `read` then reads the values."""

    def __init__(self, path: Path, reading: ReadingSettings, wanted: Wanted) -> None:
        self._wanted = wanted
        table = Table(path, wanted.kind, reading, self._is_known, max_bytes=MAX_BYTES)
        self._wide = {table.require(key): series for key in table.keys if (series := self._named(key))}
        self._table = table = table if self._wide else with_hours_down(table)
        self._own_times = own_time_columns(table, list(self._wide)) if self._wide else {}
        self._long: LongLayout | None = None
        if self._wide:
            with_one_time = [table.with_only({column: "timestamp"}) for column in self._own_times] or [table]
            self._clocks = [Clock(each, wanted.evidence) for each in with_one_time]
            roles = {column: series for column, (series, _) in self._wide.items()}
            roles |= self._take_unit_column()
            self._quality = Quality.of(table, list(self._wide))
        else:
            self._clocks = [Clock(table, wanted.evidence, repeated_hour="first")]
            self._long = find_long_layout(table, self._clocks[0].columns, wanted.is_series)
            if not self._long:
                raise InputError(
                    f"{path} has no {wanted.what}: its header is {listing(table.names, 5)}. {wanted.advice}"
                )
            roles = self._long.roles
            self._quality = Quality.of(table, list(self._long.values), but=list(roles))
        for clock in self._clocks:
            roles |= clock.roles
        has_branches = wanted.kind == "telemetry"
        self.account = account_for_values(
            table, roles | self._quality.roles, self._clocks[0], has_branches=has_branches
        )

    def read(self, buses: int) -> Series:
        """Return the values. Every column is used, or named in a message."""
        self.account.settle()
        wanted = self._wanted
        table = self._table
        cells = Cells(table, self._quality)
        values, energies = self._read_long(cells, self._long, buses) if self._long else self._read_wide(cells, buses)
        cells.report()
        if wanted.is_regular or self._long:
            copies = pd.util.hash_pandas_object(values).duplicated().to_numpy() & bool(self._wide)
            _refuse_several_series(table, self._clocks[0], values[~copies], self.account.unused)
        if (self._long or self._own_times) and not wanted.resolution_ns:
            values = on_one_step(values, str(table.path))
        for name in energies:
            values[name] = as_power(values[name], table.path)
        if energies:
            log.info(
                "%s: %s are energies, and are read as the mean power in each step.", table.path, listing(energies, 3)
            )
        return Series(values, self._clocks[0].from_zero)

    def _take_unit_column(self) -> dict[int, str]:
        """Give a wide table's series the unit that a column states for them all, and return that column's role."""
        column = self._table.find(*vocabulary.names("unit"))
        if column is None or not (unit := unit_of_all(self._table, column)):
            return {}
        for place, (series, own) in self._wide.items():
            if not own and self._wanted.meaning(series) == series and unit_named(unit, series):
                self._wide[place] = series, unit
        return {column: "unit"}

    def _named(self, key: str) -> tuple[str, str] | None:
        """Return the series that a key names, and its unit."""
        return next((each for each in ((key, ""), without_unit(key)) if self._wanted.is_series(each[0])), None)

    def _is_known(self, cell: str) -> bool:
        return is_time_name(cell) or is_long_name(cell) or bool(self._named(name_key(cell)))

    def _read_wide(self, cells: Cells, buses: int) -> tuple[pd.DataFrame, list[str]]:
        """Return the values, and the names of the series that are energies."""
        table = self._table
        wide = self._wide
        names = {c: series if unit or c in table.stated else table.names[c] for c, (series, unit) in wide.items()}
        # A map gives its tags' units, so only DeNSE's own names take theirs from the row below.
        units = {
            c: unit_of(table, c, *each) if each[1] or _OWN_NAME.fullmatch(each[0]) else Unit()
            for c, each in wide.items()
        }
        groups = list(self._own_times.values()) or [list(wide)]
        parts: list[list[pd.DataFrame]] = [[] for _ in groups]
        for whole in cells.chunks(MAX_VALUES // max(buses, len(wide))):
            for own, clock, columns in zip(parts, self._clocks, groups, strict=True):
                # A tag that has fewer readings ends early.
                chunk = (
                    whole.take(np.array([bool(t.strip()) for t in whole.text(clock.columns[0])]))
                    if self._own_times
                    else whole
                )
                if len(chunk):
                    series = [self._wanted.meaning(wide[column][0]) for column in columns]
                    values = cells.numbers(chunk, columns, [units[column].factor for column in columns], series)
                    own.append(pd.DataFrame(values, clock.read(chunk), [names[column] for column in columns]))
        energies = [names[column] for column in wide if units[column].is_energy]
        tables = [pd.concat(own) for own in parts if own]
        if len(tables) == 1:
            return tables[0], energies
        if step_ns := self._wanted.resolution_ns:
            tables = [each.sort_index().groupby(lambda ns: _rounded_up(ns, step_ns)).last() for each in tables]
        numbered = [each.set_index(each.groupby(level=0).cumcount(), append=True) for each in tables]
        return pd.concat(numbered, axis=1).sort_index().droplevel(1), energies

    def _read_long(self, cells: Cells, layout: LongLayout, buses: int) -> tuple[pd.DataFrame, list[str]]:
        """Return the same of a long table. A name that has several values at one time gives that time several rows."""
        table = self._table
        found = _LongRows(table, cells, layout, self._wanted)
        for chunk in cells.chunks(MAX_VALUES // len(layout.values)):
            found.add(chunk, self._clocks[0].read(chunk))
        if found.strangers:
            log.info("%s: these series are not used: %s.", table.path, listing(found.strangers.values()))
        rows = pd.concat(found.parts, ignore_index=True).drop_duplicates()
        rows = rows[rows["value"].notna() | ~rows.duplicated(["time", "slot"], keep=False)]
        if step_ns := self._wanted.resolution_ns:
            # Several values at one instant are several series, and stay so. Of those within one step, the last counts.
            rows = rows.sort_values("time", kind="stable")
            is_repeat = rows.duplicated(["time", "slot"])
            rows["time"] = _rounded_up(rows["time"].to_numpy(), step_ns)
            rows = pd.concat([rows[~is_repeat].drop_duplicates(["time", "slot"], keep="last"), rows[is_repeat]])
        rows["repeat"] = rows.groupby(["time", "slot"]).cumcount()
        if rows["time"].nunique() > (most_rows := MAX_VALUES // max(buses, len(found.names))):
            raise too_long(table, most_rows)
        wide = rows.pivot(index=["time", "repeat"], columns="slot", values="value").droplevel("repeat")
        wide = wide.reindex(columns=range(len(found.names))).set_axis(found.names, axis=1)
        return wide, [name for slot, name in enumerate(found.names) if found.is_energy[slot]]


class _LongRows:
    """It gathers a long table's values. Each series gets a number, its slot, when it is first met."""

    def __init__(self, table: Table, cells: Cells, layout: LongLayout, wanted: Wanted) -> None:
        self.parts: list[pd.DataFrame] = []
        self.names: list[str] = []  # by slot
        self.is_energy: dict[int, bool] = {}
        self.strangers: dict[str, str] = {}  # by key
        self._slots: dict[str, int] = {}
        self._table = table
        self._cells = cells
        self._layout = layout
        self._wanted = wanted

    def add(self, chunk: Chunk, times_ns: Array) -> None:
        layout = self._layout
        stated = [""] * len(chunk) if layout.unit is None else chunk.text(layout.unit)
        labels = list(zip(chunk.text(layout.name), stated, strict=True))
        # Equal values are one reading only if all else in their rows is equal too.
        whole_rows = np.array(list(map(hash, zip(*map(chunk.text, range(len(self._table.names))), strict=True))))
        for column, of_column in layout.values.items():
            known = {label: self._slot_and_factor(*label, of_column) for label in dict.fromkeys(labels)}
            slots, factors = np.array([known[label] for label in labels]).T
            slots = slots.astype(np.int32)
            breakers = [slot for key, slot in self._slots.items() if self._wanted.meaning(key).startswith("closed_")]
            is_breaker = np.isin(slots, breakers)
            for kept, series in ((is_breaker, "closed_"), ((slots >= 0) & ~is_breaker, f"{of_column.prefix}0")):
                if kept.any():
                    values = self._cells.numbers(chunk.take(kept), [column], factors[kept, None], [series])[:, 0]
                    rows = {"time": times_ns[kept], "slot": slots[kept], "value": values, "row": whole_rows[kept]}
                    self.parts.append(pd.DataFrame(rows))

    def _slot_and_factor(self, text: str, stated_unit: str, column: ValueColumn) -> tuple[int, float]:
        """Return −1 for a series that is not wanted."""
        name = LongLayout.series_name(column.prefix, text)
        key = name_key(name)
        if not self._wanted.is_series(key):
            self.strangers.setdefault(key, name)
            return -1, 1
        if key not in self._slots:
            self._slots[key] = len(self.names)
            self.names.append(name)
        slot = self._slots[key]
        # A map gives its tags' units.
        is_by_row = stated_unit.strip() and len(self._layout.values) == 1 and self._wanted.meaning(key) == key
        unit = unit_named(name_key(stated_unit), key) if is_by_row and not key.startswith("closed_") else column.unit
        if not unit or self.is_energy.setdefault(slot, unit.is_energy) != unit.is_energy:
            raise InputError(
                f"{self._table.path}: {name} is in '{clean(stated_unit)[:20]}', which it cannot be read in. Convert it."
            )
        return slot, unit.factor


def _rounded_up(times_ns: Array, step_ns: int) -> Array:
    return -(-times_ns // step_ns) * step_ns


def _refuse_several_series(table: Table, clock: Clock, values: pd.DataFrame, unused: list[int]) -> None:
    """Different rows may share a time only as when clocks change: within an hour, on two days a year."""
    times = values.index[values.notna().any(axis=1)]
    if not len(repeats := np.sort(times[times.duplicated()].to_numpy())):
        return
    hours = 1 + np.sum(np.diff(repeats) >= NS_PER_HOUR)
    steps = np.diff(np.unique(times))
    step_ns = np.median(steps) if len(steps) else NS_PER_HOUR
    allowed = 2 * (1 + np.ptp(times.to_numpy()) // (365 * NS_PER_DAY))
    if hours <= allowed and len(repeats) <= hours * max(NS_PER_HOUR / step_ns, 1) and step_ns <= NS_PER_DAY:
        return
    first = table.first
    kinds = {column: list(dict.fromkeys(map(clean, first.text(column)))) for column in unused}
    telling = [column for column, cells in kinds.items() if 1 < len(cells) <= len(first) / 4]
    hint = f" Its column '{table.names[telling[0]]}' has {listing(kinds[telling[0]], 4)}." if telling else ""
    when = f"hour {repeats[0] / NS_PER_HOUR:g}" if clock.from_zero else format_times(repeats[:1])[0][:19]
    raise InputError(
        f"{table.path} has several series under one time: {len(repeats):,} rows repeat a time, "
        f"first {when}.{hint} They are never merged. Keep one, or give each a name of its own that the config's "
        "`zones` or `history_map` lists."
    )
