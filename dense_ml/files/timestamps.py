"""A table's time column, as nanoseconds since 1970 in UTC."""

import itertools
import re
import zoneinfo
from collections.abc import Callable
from decimal import Decimal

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
from dense_ml.files.time_columns import LONGEST_RECORDING_S, NUMBER, find_time_columns

_PLAUSIBLE_NS = (315_532_800 * NS_PER_SECOND, 4_102_444_800 * NS_PER_SECOND)  # 1980 to 2100
# (nanoseconds in a unit, the origin in nanoseconds since 1970)
_DOTNET_TICKS = (100, -62_135_596_800 * NS_PER_SECOND)
_EPOCH_UNITS = (_DOTNET_TICKS, (NS_PER_SECOND, 0), (10**6, 0), (10**3, 0), (1, 0))
_SPREADSHEET_DAYS = (NS_PER_DAY, -25_569 * NS_PER_DAY)


def format_times(times_ns: Array) -> Array:
    return np.char.add(np.datetime_as_string(times_ns.astype("datetime64[ns]"), unit="us"), "Z")


class Clock:
    """Reads a table's times, chunk by chunk in order. A time without a zone is in `reading.timezone`, or else UTC."""

    def __init__(
        self,
        table: Table,
        *,
        prefers_days: Callable[[float], bool],
        date_order: str | None = None,
        regular: bool = True,
        one_row_an_instant: bool = True,
    ) -> None:
        """Numbers near 45,000 may be a spreadsheet's days or seconds; `prefers_days` settles that from their step.

        `date_order` is what the exporter is known to write. Only a `regular` table's days are taken to be consecutive.
        """
        self._regular, self._one_row_an_instant = regular, one_row_an_instant
        self._table, first = table, next(table.chunks())
        self._layout = find_time_columns(table, first)
        self.columns = self._layout.columns
        says_utc = re.search(r"(?<![a-z])(utc|gmt)(?![-+a-z])", table.keys[self.columns[-1]])
        self._zone = None if says_utc else time_zone(table.reading.timezone)
        self._latest_wall_ns, self._repeating_until_ns = np.iinfo(np.int64).min, np.iinfo(np.int64).min
        self._unit: tuple[int, int] | None = None
        self.date_order: str | None = None
        self.from_zero = False
        texts = self._layout.texts(first)
        if NUMBER.fullmatch(texts[0]):
            self._unit = self._find_unit(texts, prefers_days)
        elif (stamp := split_stamp(texts[0])) and needs_order(stamp.date):
            self.date_order = table.reading.date_order or self._find_date_order(date_order)

    def read(self, chunk: Chunk) -> Array:
        texts = self._layout.texts(chunk)
        parsed = {text: self._parse(text) for text in set(texts)}
        results = [parsed[text] for text in texts]
        for line, text, result in zip(chunk.lines, texts, results, strict=True):
            if isinstance(result, str):
                raise InputError(f"{self._table.place(line)}: the time {text[:40]!r} {result}")
        times, is_wall_time = np.array(results, dtype=np.int64).T
        if self._zone and is_wall_time.any():
            times[is_wall_time > 0] = self._from_wall_time(times[is_wall_time > 0])
        return np.ascontiguousarray(times)

    def _parse(self, text: str) -> tuple[int, bool] | str:
        """Nanoseconds and whether they are local wall time, or what is wrong."""
        if self._unit:
            if not NUMBER.fullmatch(text):
                return "is not a number, as the first one is. Correct it or delete the row."
            time = _scaled(text, self._unit)
            low, high = (-_PLAUSIBLE_NS[0], _PLAUSIBLE_NS[0]) if self.from_zero else _PLAUSIBLE_NS
            if not low <= time <= high:
                return "is not in the unit of the first one. Correct it or delete the row."
            return time, self._unit == _SPREADSHEET_DAYS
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

    def _find_unit(self, texts: list[str], prefers_days: Callable[[float], bool]) -> tuple[int, int]:
        def plausible(unit: tuple[int, int]) -> bool:
            return _PLAUSIBLE_NS[0] <= _scaled(texts[0], unit) <= _PLAUSIBLE_NS[1]

        values = np.unique([float(text.replace(",", ".")) for text in texts if NUMBER.fullmatch(text)])
        if plausible(_SPREADSHEET_DAYS) and prefers_days(float(np.median(np.diff(values))) if len(values) > 1 else 0):
            return _SPREADSHEET_DAYS
        self.from_zero = abs(values[0]) < LONGEST_RECORDING_S
        if self.from_zero and self._table.keys[self.columns[0]].rstrip(")]").endswith("ms"):
            return 10**6, 0
        unit = (NS_PER_SECOND, 0) if self.from_zero else next(filter(plausible, _EPOCH_UNITS), None)
        if unit is None:
            raise InputError(f"{self._table.path}: {texts[0]} is not a time. Use ISO dates or seconds since 1970.")
        return unit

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
        for row in np.flatnonzero(first != second):
            wall = int(wall_ns[row])
            if not self._one_row_an_instant:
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


def _scaled(text: str, unit: tuple[int, int]) -> int:
    """To the microsecond, which is all that a float holds of a present-day time."""
    return round((Decimal(text.replace(",", ".")) * unit[0] + unit[1]) / 1000) * 1000


def time_zone(name: str | None) -> zoneinfo.ZoneInfo | None:
    try:
        return zoneinfo.ZoneInfo(name) if name else None
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"reading.timezone: '{name}' is unknown. Use a name such as America/Chicago.") from None
