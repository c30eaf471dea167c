"""A table's time column, as nanoseconds since 1970 in UTC."""

import copy
import datetime
import re
from typing import Literal

import numpy as np
import pandas as pd

from dense_ml.arrays import Array
from dense_ml.errors import InputError
from dense_ml.files.date_order import find_date_order
from dense_ml.files.dates import NS_PER_DAY, is_stamp, needs_order, offset_of_abbreviation, parse_date, split_stamp
from dense_ml.files.names import clean
from dense_ml.files.tables import Chunk, Table
from dense_ml.files.time_columns import (
    NUMBER,
    PART_NAMES,
    SUBSECONDS,
    find_time_columns,
    is_time_name,
    with_zone_column,
)
from dense_ml.files.time_numbers import Evidence, Scale, find_scale
from dense_ml.files.time_parts import NS_PER_HOUR
from dense_ml.files.vocabulary import names
from dense_ml.files.zones import first_zone, is_named_zone, stated_zone, time_zone, zone_in

# A column of whole times may have these beside it.
_ADDED = frozenset({*names("time_zone"), *names("fracsec"), *(name for each in SUBSECONDS.values() for name in each)})
_PLAIN_ISO = re.compile(r"(19|20|21)\d\d-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?Z?", re.ASCII)


def format_times(times_ns: Array) -> Array:
    return np.char.add(np.datetime_as_string(times_ns.astype("datetime64[ns]"), unit="us"), "Z")


def _as_iso(texts: list[str]) -> tuple[Array, Array] | None:
    """Return what `Clock._one_by_one` does, but several times faster, or None unless all are plain ISO times."""
    if not all(map(_PLAIN_ISO.fullmatch, texts)):
        return None
    try:
        times = np.array([text.removesuffix("Z") for text in texts], "datetime64[ns]")
    except ValueError:  # such as 24:00, or a day that does not exist
        return None
    return times.view(np.int64), np.array([text[-1] != "Z" for text in texts])


class Clock:
    """It reads a table's times, chunk by chunk in order.

    Attributes:
        columns: Those that the times come from.
        zone: Of the times that name none. None is UTC.
        has_offsets: Whether the times say for themselves how far they are from UTC.
        is_sure_of_zone: Whether the table itself settles the zone, so that nothing else in it could.
        from_zero: Whether the times count from the file's own zero.
    """

    def __init__(
        self,
        table: Table,
        evidence: Evidence,
        *,
        date_order: str | None = None,
        regular: bool = True,
        repeated_hour: Literal["by order", "first", "refuse"] = "by order",
    ) -> None:
        """Find the table's time columns.

        Args:
            date_order: What the exporter is known to write.
            regular: Whether the table has rows at even steps. Only then can its days be taken as consecutive.
            repeated_hour: How the hour that clocks repeat is read. Order tells only if each row is one instant.
        """
        self._table = table
        self._regular = regular
        self._repeated_hour = repeated_hour
        self._layout = find_time_columns(table, table.first)
        sample = self._layout.texts(table.first.take(np.arange(len(table.first)) == 0))[0]
        self._scale: Scale | None = None
        if NUMBER.fullmatch(sample):
            self._scale = find_scale(table, self._layout, self._layout.texts(table.first), evidence)
        self.from_zero = self._scale is not None and self._scale.origin_ns is None

        stamp = None if self._scale else split_stamp(sample)
        self.has_offsets = has_offsets = (
            stamp.utc_offset_ns is not None if stamp else bool(self._scale and not self._counts_local_days)
        )
        self.zone = time_zone(table.reading.timezone) if has_offsets else stated_zone(table, self._layout.columns)
        in_names = zone_in(" ".join(table.names[column] for column in self._layout.columns))
        self.is_sure_of_zone = has_offsets or in_names is not None
        zone_column = table.find(*names("time_zone"))
        if zone_column is not None and stamp and in_names != datetime.UTC:
            self._layout = with_zone_column(self._layout, zone_column)
            self.is_sure_of_zone = True
            self.has_offsets |= not is_named_zone(first_zone(table, zone_column))
        self.columns = self._layout.columns

        self.date_order: str | None = None
        if stamp and needs_order(stamp.date):
            chunks = map(self._layout.texts, table.chunks())
            self.date_order = table.reading.date_order or find_date_order(
                table.path, chunks, date_order, is_regular=regular
            )
        self._direction = 0  # 1 if the oldest row is first, and −1 if the newest is
        self._latest_wall_ns: int | None = None
        self._repeating_near_ns: int | None = None

    @property
    def _counts_local_days(self) -> bool:
        """Whether the times are a spreadsheet's, which are as a wall clock shows them."""
        return self._scale is not None and self._scale.unit_ns == NS_PER_DAY and not self.from_zero

    @property
    def roles(self) -> dict[int, str]:
        """What each of its columns holds, by the names that `reading.columns` takes."""
        table = self._table

        def role(column: int) -> str:
            key = table.keys[column]
            if key in names("time_zone"):
                return "time_zone"
            sample = table.first.text(column)[0]
            if is_stamp(sample):
                return "date" if any(c != column and table.keys[c] not in _ADDED for c in self.columns) else "timestamp"
            return key if key in PART_NAMES or (is_time_name(key) and ":" not in sample) else "time"

        return {column: role(column) for column in self.columns}

    def afresh(self) -> "Clock":
        """Return one for another pass over the rows."""
        other = copy.copy(self)
        other._latest_wall_ns = other._repeating_near_ns = None
        return other

    def read(self, chunk: Chunk) -> Array:
        texts = self._layout.texts(chunk)
        times, is_wall_time = (not self._scale and _as_iso(texts)) or self._one_by_one(texts, chunk)
        on_the_clock, elapsed = (
            sum(part.read(self._table, chunk) for part in self._layout.parts if part.is_elapsed == kind)
            for kind in (False, True)
        )
        times += on_the_clock
        if self.zone and is_wall_time.any():
            times[is_wall_time > 0] = self._from_wall_time(times[is_wall_time > 0])
        return times + elapsed

    def _one_by_one(self, texts: list[str], chunk: Chunk) -> tuple[Array, Array]:
        """Return the nanoseconds of texts in any form, and whether each is local wall time."""
        parsed = {text: self._parse(text) for text in set(texts)}
        results = [parsed[text] for text in texts]
        for line, text, result in zip(chunk.lines, texts, results, strict=True):
            if isinstance(result, str):
                raise InputError(f"{self._table.place(line)}: the time {text[:40]!r} {result}")
        times, is_wall_time = np.array(results, dtype=np.int64).T
        return times, is_wall_time

    def _parse(self, text: str) -> tuple[int, bool] | str:
        """Nanoseconds and whether they are local wall time, or what is wrong."""
        if self._scale:
            if not NUMBER.fullmatch(text):
                return "is not a number, as the first one is. Correct it or delete the row."
            if not self._scale.is_plausible(time := self._scale.read(text)):
                return "is not in the unit of the first one. Correct it or delete the row."
            return time, self._counts_local_days
        stamp = split_stamp(text if text.isascii() else clean(text))
        days = parse_date(stamp.date, self.date_order) if stamp else None
        if stamp is None or days is None:
            order = " or check reading.date_order" if stamp and needs_order(stamp.date) else ""
            return f"cannot be read. Write it like 2026-03-02T14:00:00.033Z{order}, or delete the row."
        offset = stamp.utc_offset_ns
        if stamp.zone_name:
            offset = offset_of_abbreviation(stamp.zone_name, self.zone, days) if self.zone else None
            if offset is None:
                return f"needs the zone that has {stamp.zone_name}, as in --set reading.timezone=America/Chicago."
        return days * NS_PER_DAY + stamp.time_of_day_ns - (offset or 0), offset is None

    def _from_wall_time(self, wall_ns: Array) -> Array:
        """When clocks go back, an hour comes twice. It is the other once the file's times have turned round."""
        index = pd.DatetimeIndex(wall_ns)
        summer, winter = (
            index.tz_localize(self.zone, np.full(len(index), is_summer), nonexistent=pd.Timedelta(hours=1)).asi8
            for is_summer in (True, False)
        )
        self._direction = self._direction or int(np.sign(wall_ns[-1] - wall_ns[0]))
        rows = np.flatnonzero(summer != winter)
        if len(rows) and self._repeated_hour == "refuse":
            raise InputError(
                f"{self._table.path}: {index[rows[0]]} comes twice as clocks go back, and this table's order cannot "
                "say which is meant. Export it in UTC, or with offsets."
            )
        if len(rows) and not self._regular:
            self._table.warn_once(f"{index[rows[0]]} comes twice as clocks go back, and may be taken an hour wrong")
        if self._repeated_hour == "first":
            return summer

        is_newest_first = self._direction < 0
        met_first, met_next = (winter, summer) if is_newest_first else (summer, winter)
        for row in rows:
            wall = int(wall_ns[row])
            back_ns = -1 if self._latest_wall_ns is None else (self._latest_wall_ns - wall) * (self._direction or 1)
            # Hourly data repeats its hour with no step back.
            if 0 < back_ns < NS_PER_DAY or (back_ns == 0 and self._regular and wall % NS_PER_HOUR == 0):
                self._repeating_near_ns = wall
            self._latest_wall_ns = wall
            if self._repeating_near_ns is not None and abs(wall - self._repeating_near_ns) < NS_PER_DAY:
                met_first[row] = met_next[row]
        return met_first
