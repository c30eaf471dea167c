"""A table's time column, as nanoseconds since 1970 in UTC."""

import itertools
import re
from typing import Literal

import numpy as np
import pandas as pd

from dense_ml.arrays import Array
from dense_ml.errors import InputError
from dense_ml.files.dates import (
    NS_PER_DAY,
    NS_PER_SECOND,
    needs_order,
    offset_of_abbreviation,
    parse_date,
    split_stamp,
)
from dense_ml.files.names import clean
from dense_ml.files.tables import Chunk, Table
from dense_ml.files.time_columns import NUMBER, find_time_columns, with_zone_column
from dense_ml.files.time_numbers import Evidence, Scale, find_scale
from dense_ml.files.zones import ZONE_COLUMNS, stated_zone


def format_times(times_ns: Array) -> Array:
    return np.char.add(np.datetime_as_string(times_ns.astype("datetime64[ns]"), unit="us"), "Z")


class Clock:
    """Reads a table's times, chunk by chunk in order. A time without a zone is in `reading.timezone`, or else UTC."""

    def __init__(
        self,
        table: Table,
        evidence: Evidence,
        *,
        date_order: str | None = None,
        regular: bool = True,
        repeated_hour: Literal["by order", "first", "refuse"] = "by order",
    ) -> None:
        """`date_order` is what the exporter is known to write. Only a `regular` table's days are taken as consecutive.

        The hour that clocks repeat can be told `by order` only in a table that has one row an instant.
        """
        self._regular, self._repeated_hour = regular, repeated_hour
        self._table, first = table, next(table.chunks())
        self._layout = find_time_columns(table, first)
        self._zone = stated_zone(table, self._layout.columns)
        is_dated = not NUMBER.fullmatch(self._layout.texts(first)[0])
        says_utc = re.search("utc|gmt", " ".join(table.names[i] for i in self._layout.columns), re.IGNORECASE)
        if (column := table.find(*ZONE_COLUMNS)) is not None and is_dated and not says_utc:
            self._layout = with_zone_column(self._layout, column)
        self.columns = self._layout.columns
        self._latest_wall_ns, self._repeating_until_ns = np.iinfo(np.int64).min, np.iinfo(np.int64).min
        self._scale: Scale | None = None
        self.date_order: str | None = None
        texts = self._layout.texts(first)
        if NUMBER.fullmatch(texts[0]):
            self._scale = find_scale(table, self._layout, texts, evidence)
        elif (stamp := split_stamp(texts[0])) and needs_order(stamp.date):
            self.date_order = table.reading.date_order or self._find_date_order(date_order)
        self.from_zero = self._scale is not None and self._scale.origin_ns is None

    def read(self, chunk: Chunk) -> Array:
        texts = self._layout.texts(chunk)
        parsed = {text: self._parse(text) for text in set(texts)}
        results = [parsed[text] for text in texts]
        for line, text, result in zip(chunk.lines, texts, results, strict=True):
            if isinstance(result, str):
                raise InputError(f"{self._table.place(line)}: the time {text[:40]!r} {result}")
        times, is_wall_time = np.array(results, dtype=np.int64).T
        on_the_clock, elapsed = (
            sum(part.read(self._table, chunk) for part in self._layout.parts if part.is_elapsed == kind)
            for kind in (False, True)
        )
        times += on_the_clock
        if self._zone and is_wall_time.any():
            times[is_wall_time > 0] = self._from_wall_time(times[is_wall_time > 0])
        return times + elapsed

    def _parse(self, text: str) -> tuple[int, bool] | str:
        """Nanoseconds and whether they are local wall time, or what is wrong."""
        if self._scale:
            if not NUMBER.fullmatch(text):
                return "is not a number, as the first one is. Correct it or delete the row."
            if not self._scale.is_plausible(time := self._scale.read(text)):
                return "is not in the unit of the first one. Correct it or delete the row."
            return time, self._scale.unit_ns == NS_PER_DAY and not self.from_zero
        stamp = split_stamp(text if text.isascii() else clean(text))
        days = parse_date(stamp.date, self.date_order == "day-first") if stamp else None
        if stamp is None or days is None:
            order = " or check reading.date_order" if stamp and needs_order(stamp.date) else ""
            return f"cannot be read. Write it like 2026-03-02T14:00:00.033Z{order}, or delete the row."
        offset = stamp.utc_offset_ns
        if stamp.zone_name:
            offset = offset_of_abbreviation(stamp.zone_name, self._zone, days) if self._zone else None
            if offset is None:
                return f"needs the zone that has {stamp.zone_name}, as in --set reading.timezone=America/Chicago."
        return days * NS_PER_DAY + stamp.time_of_day_ns - (offset or 0), offset is None

    def _find_date_order(self, exporters_order: str | None) -> str:
        """The only order that gives real dates, or the exporter's, or the only one that gives consecutive days."""
        dates: dict[str, None] = {}
        for chunk in self._table.chunks():
            stamps = (split_stamp(text) for text in self._layout.texts(chunk))
            dates.update(dict.fromkeys(stamp.date for stamp in stamps if stamp and needs_order(stamp.date)))
            days = {
                order: [parse_date(d, order == "day-first") for d in dates] for order in ("month-first", "day-first")
            }
            possible = [order for order in days if None not in days[order]]
            if len(possible) < 2:
                return (possible or ["month-first"])[0]
        if exporters_order or days["month-first"] == days["day-first"]:
            return exporters_order or "month-first"
        for order, numbers in days.items():
            steps = [abs(int(b or 0) - int(a or 0)) for a, b in itertools.pairwise(numbers)]
            if self._regular and steps and max(steps) == 1:
                return order
        raise InputError(
            f"{self._table.path}: the date {next(iter(dates))} can be read two ways. "
            "Add --set reading.date_order=month-first or --set reading.date_order=day-first."
        )

    def _from_wall_time(self, wall_ns: Array) -> Array:
        """When clocks go back, an hour comes twice. It is the second once the file's times have stepped back."""
        index = pd.DatetimeIndex(wall_ns)
        first, second = (
            index.tz_localize(self._zone, np.full(len(index), summer), nonexistent=pd.Timedelta(hours=1)).asi8
            for summer in (True, False)
        )
        for row in np.flatnonzero((first != second) & (self._repeated_hour != "first")):
            wall = int(wall_ns[row])
            if self._repeated_hour == "refuse":
                raise InputError(
                    f"{self._table.path}: {index[row]} comes twice as clocks go back, and this table's order cannot "
                    "say which is meant. Export it in UTC, or with offsets."
                )
            # Hourly data repeats its hour with no step back.
            repeats = wall == self._latest_wall_ns and wall % (3600 * NS_PER_SECOND) == 0
            if repeats or 0 < self._latest_wall_ns - wall < NS_PER_DAY:
                self._repeating_until_ns = wall + NS_PER_DAY
            self._latest_wall_ns = wall
            if wall < self._repeating_until_ns:
                first[row] = second[row]
        return first
