"""Which columns hold a table's time: one text for each row, and parts that are added to it."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dense_ml.errors import InputError, listing
from dense_ml.files.dates import (
    NS_PER_DAY,
    NS_PER_SECOND,
    duration_ns,
    interval_start,
    is_stamp,
    parse_date,
    split_stamp,
)
from dense_ml.files.names import name_key
from dense_ml.files.tables import HIDDEN, Chunk, Table
from dense_ml.files.time_parts import (
    NS_PER_HOUR,
    NS_PER_MINUTE,
    Part,
    counts_in,
    fraction_of_second,
    period_of_day,
    period_of_hour,
)
from dense_ml.files.vocabulary import names
from dense_ml.files.zones import is_named_zone

NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d{1,2})?")
LONGEST_RECORDING_S = 3e8
_MIDNIGHT = re.compile(r"[T ]0?0:00(:00[.0]*)?$")
_CLOCK, _HOURS = re.compile(r"\d\d?:\d\d"), re.compile(r"(\d\d?)h?\s*[-–]\s*(\d\d?)h?")

_TIME_NAME = re.compile(
    rf"((utc|local)_?)?({'|'.join(names('timestamp'))}|time_stamp|date_time)"
    r"(_(beginning|ending))?(_?\(.*\)|_?\[.*\]|_?(utc|gmt|local)|_([ecmp][psd]?t|[cew]es?t|s|sec|ms|min|h|hr|hours))?"
)
_YEAR, _MONTH, _DAY, _DAY_OF_YEAR, _DATE = map(names, ("year", "month", "day", "day_of_year", "date"))
_HOUR, _MINUTE, _SECOND, _PERIOD, _STEP, _FRACSEC = map(
    names, ("hour", "minute", "second", "period", "step", "fracsec")
)
SUBSECONDS = {10**6: names("ms"), 10**3: names("us"), 1: names("ns")}
_OTHER_NAMES = {*_DATE, *_YEAR, *_MONTH, *_DAY, *_DAY_OF_YEAR, *_HOUR, *_PERIOD, *_STEP, *_FRACSEC}
PART_NAMES = frozenset({*_OTHER_NAMES, *_MINUTE, *_SECOND, *(name for each in SUBSECONDS.values() for name in each)})


@dataclass(frozen=True)
class TimeColumns:
    text_columns: list[int]
    join: Callable[..., str] = str  # takes a row's cells in those columns
    parts: tuple[Part, ...] = ()
    unit_ns: int | None = None  # of a text that is a count, if the layout settles that

    @property
    def columns(self) -> list[int]:
        return [*self.text_columns, *(part.column for part in self.parts)]

    def texts(self, chunk: Chunk) -> list[str]:
        cells = ([text.strip() for text in chunk.text(column)] for column in self.text_columns)
        return list(map(self.join, *cells))


def with_zone_column(layout: TimeColumns, column: int) -> TimeColumns:
    """Each row's abbreviation or offset goes after its time."""

    def join(*cells: str) -> str:
        text, zone = layout.join(*cells[:-1]), re.sub(r"^(?=\d)", "+", cells[-1])
        stamp = split_stamp(text)
        if not (zone and stamp) or is_named_zone(cells[-1]) or stamp.utc_offset_ns is not None or stamp.zone_name:
            return text
        return f"{text}{' 00:00' * (':' not in text)} {zone}"

    return replace(layout, text_columns=[*layout.text_columns, column], join=join)


def is_time_name(cell: str) -> bool:
    key = name_key(cell)
    return key in _OTHER_NAMES or _TIME_NAME.fullmatch(key) is not None


def find_time_columns(table: Table, first: Chunk) -> TimeColumns:
    named = [column for column, key in enumerate(table.keys) if _TIME_NAME.fullmatch(key)]
    named.sort(key=lambda column: _rank(table, first, column))
    others = [column for each in (_DATE, _PERIOD, _DAY) if (column := table.find(*each)) is not None]
    # pandas saves an unnamed index first in a CSV file, and last in Parquet.
    index = [column for column, key in enumerate(table.keys) if key in ("", "index", "index_level_0")]
    # Other columns may hold any time, such as that of publishing, so they come last.
    rest = [column for column in _outer_columns(table) if is_stamp(first.text(column)[0])]
    rest.sort(key=lambda column: "utc" not in table.keys[column])
    stated = [column for column in (*named, *others) if column in table.stated]
    for candidates in (stated, [*named, *others, *(column for column in index if column in rest)], rest):
        for column in candidates:
            if _holds_whole_times(first.text(column)):
                return _with_fraction(table, first, _whole(first, column))
        if candidates is stated and not any(is_stamp(first.text(column)[0]) for column in stated):
            continue
        if (days := _find_days(table, first, candidates)) is not None:
            return _with_time_of_day(table, first, days, [column for column in named if column not in days.columns])
    for column in (*named, *(table.find(*each) for each in (_HOUR, _MINUTE, _SECOND, _DATE, _PERIOD, _STEP))):
        if column is not None:
            return _counter(table, first, column)
    raise InputError(
        f"{table.path} has no time column: its header is {listing(table.names)}. Name one 'timestamp', or say which it "
        f"is, as in {table.setting(None, 'timestamp')}."
    )


def _rank(table: Table, first: Chunk, column: int) -> tuple[bool, ...]:
    """Of several time columns, the one that says the most comes first. The others must then agree with it."""
    texts = first.text(column)
    stamp = split_stamp(texts[0]) if is_stamp(texts[0]) else None
    key = table.keys[column]
    says_zone = bool(stamp) and bool((stamp and stamp.utc_offset_ns is not None) or re.search("utc|gmt", key))
    return (
        column not in table.stated,
        len(set(texts)) == 1,
        not says_zone,
        "stamp" not in key,
        "end" in key,
        "start" in key,
    )


def _outer_columns(table: Table) -> list[int]:
    shown = [column for column, key in enumerate(table.keys) if key != HIDDEN]
    return [*shown[:20], *shown[-1:]]


def _holds_whole_times(texts: list[str]) -> bool:
    """Dates that have their times of day, or numbers that are large enough to."""
    if NUMBER.fullmatch(sample := texts[0].strip()):
        return abs(float(sample.replace(",", "."))) >= LONGEST_RECORDING_S
    stamps = map(split_stamp, dict.fromkeys(texts))
    return is_stamp(sample) and any(stamp and stamp.time_of_day_ns for stamp in stamps)


def _whole(first: Chunk, column: int) -> TimeColumns:
    """`00:00-01:00` is an interval and no offset from UTC if what follows the dash keeps changing."""
    dashed = (text for text in first.text(column) if "-" in text[-6:])
    ends = {match[1] for text in dashed if (match := re.search(r"(?<!:)\d\d:\d\d-(\d\d?:\d\d)$", text))}
    return TimeColumns([column], interval_start if len(ends) > 2 else str)


def _find_days(table: Table, first: Chunk, candidates: list[int]) -> TimeColumns | None:
    """Each row's day: a date, a date in parts, or a count of days."""
    year, month, day, of_year = (table.find(*each) for each in (_YEAR, _MONTH, _DAY, _DAY_OF_YEAR))
    for column in candidates:
        if is_stamp(first.text(column)[0]):
            return TimeColumns([column])
    if year is not None and month is not None and day is not None:
        return TimeColumns([year, month, day], _date)
    if year is not None and (of_year := day if of_year is None else of_year) is not None:
        return TimeColumns([year], lambda cell: _date(cell, "1", "1"), (Part(of_year, NS_PER_DAY, 367, 1),))
    if month is not None and day is not None:
        return _days_of_any_year(table, month, day)
    if (count := day if of_year is None else of_year) is not None and NUMBER.fullmatch(first.text(count)[0].strip()):
        return TimeColumns([count], unit_ns=NS_PER_DAY)
    date = table.find(*_DATE)
    return None if date is None else TimeColumns([date])


def _date(year: str, month: str, day: str) -> str:
    # A spreadsheet or a float column writes 7 as 7.0.
    return (" " if month.isalpha() else "-").join(re.sub(r"[.,]0*$", "", cell) for cell in (year, month, day))


def _days_of_any_year(table: Table, month: int, day: int) -> TimeColumns:
    """A typical year has no number, so its days count from zero."""
    is_leap = any(((counts_in(chunk, month) == 2) & (counts_in(chunk, day) == 29)).any() for chunk in table.chunks())
    year = "1972" if is_leap else "1970"

    def count(month: str, day: str) -> str:
        days = parse_date(_date(year, month, day))
        return f"{month}/{day}" if days is None else str(days - 730 * is_leap)

    return TimeColumns([month, day], count, unit_ns=NS_PER_DAY)


def _with_time_of_day(table: Table, first: Chunk, days: TimeColumns, named: list[int]) -> TimeColumns:
    hour, period = table.find(*_HOUR), table.find(*_PERIOD)
    for column in (*named, hour, period):
        if column is not None and ":" in (sample := first.text(column)[0]) and not is_stamp(sample):
            return _with_fraction(table, first, _with_clock(days, _whole(first, column)))
    for column in (*named, hour, period, *_outer_columns(table)):
        if column is not None and _holds_ranges_of_hours(first.text(column), column in (*named, hour, period)):
            return _with_clock(days, TimeColumns([column], lambda cell: re.split(r"\D", cell)[0] + ":00"))
    if hour is None and period is None and not named:
        # Whatever it is called, a column of times of day goes with the date.
        for column in _outer_columns(table):
            if _CLOCK.match(sample := first.text(column)[0].strip()) and split_stamp(sample):
                return _with_fraction(table, first, _with_clock(days, _whole(first, column)))
    if hour is None and (bare := [column for column in named if table.keys[column] not in _SECOND]):
        hour = bare[0]
    if hour is not None and (digits := _clock_digits(first, hour)):
        return _with_fraction(table, first, _with_clock(days, digits))
    minutes = [] if hour is None else _minute_and_second(table, first, [*days.columns, hour])
    if hour is not None and period is not None and not minutes and _refines(first, [*days.columns, hour], period):
        parts = period_of_hour(table, days.columns, hour, period)
    elif hour is not None:
        if table.keys[hour] not in _HOUR and (counts_in(first, hour) % 1).any():
            raise InputError(
                f"{table.path}: beside a date, the numbers in '{table.names[hour]}' could be several things. "
                "Write the time like 14:00:05."
            )
        parts = [Part(hour, NS_PER_HOUR, 26), *minutes]
    elif period is not None:
        parts = [period_of_day(table, days.columns, period, duration_ns(table.reading.time_unit or ""))]
    else:
        second = table.find(*_SECOND)
        parts = [] if second is None else [Part(second, NS_PER_SECOND, 86_401)]
    return _with_fraction(table, first, replace(days, parts=(*days.parts, *parts)))


def _holds_ranges_of_hours(texts: list[str], is_named_so: bool) -> bool:
    """Such as `00 - 01`. Under another name, a few of those could be branches."""
    ranges = [_HOURS.fullmatch(text.strip()) for text in set(texts)]
    return all(each and (int(each[2]) - int(each[1])) % 24 == 1 for each in ranges) and (
        is_named_so or len(ranges) > 22
    )


def _refines(first: Chunk, columns: list[int], column: int) -> bool:
    """Whether it tells rows apart that the others do not. If not it may be no time, but a tariff's period, say."""
    coarse = list(zip(*map(first.text, columns), strict=True))
    return len(set(zip(coarse, first.text(column), strict=True))) > len(set(coarse))


def _minute_and_second(table: Table, first: Chunk, hours: list[int]) -> list[Part]:
    minute, second = table.find(*_MINUTE), table.find(*_SECOND)
    if minute is None or (table.keys[minute] == "min" and second is None and not _refines(first, hours, minute)):
        return []
    return [Part(minute, NS_PER_MINUTE, 61), *([] if second is None else [Part(second, NS_PER_SECOND, 61)])]


def _clock_digits(first: Chunk, column: int) -> TimeColumns | None:
    """Times of day such as 0030, 1330 or 133005, which may have lost their leading zeros."""
    counts, widest = np.nan_to_num(counts_in(first, column)), max(len(text.strip()) for text in first.text(column))
    if (counts % 1).any() or (counts % 100 > 59).any() or not (counts.max() >= 100 or widest in (4, 6)):
        return None
    width = 6 if counts.max() > 2400 or widest == 6 else 4
    if counts.max() < 100 and not first.text(column)[0].strip().isdecimal():
        return None
    return TimeColumns([column], lambda cell: ":".join(re.findall("..", re.sub(r"[.,]0*$", "", cell).zfill(width))))


def _with_clock(days: TimeColumns, clock: TimeColumns) -> TimeColumns:
    def join(*cells: str) -> str:
        date, time = days.join(*cells[:-1]), clock.join(cells[-1])
        if days.unit_ns and NUMBER.fullmatch(date) and (stamp := split_stamp(time)):
            return f"{float(date.replace(',', '.')) + stamp.time_of_day_ns / NS_PER_DAY:.12f}"
        # A workbook gives a date its midnight.
        return f"{_MIDNIGHT.sub('', date) if ':' in date else date} {time}"

    return replace(days, text_columns=[*days.text_columns, *clock.text_columns], join=join)


def _with_fraction(table: Table, first: Chunk, layout: TimeColumns) -> TimeColumns:
    """A column for the fraction of a second counts unless the time has one already."""
    if not any(key in _FRACSEC or any(key in each for each in SUBSECONDS.values()) for key in table.keys):
        return layout
    seconds = (part for part in layout.parts if part.unit_ns == NS_PER_SECOND)
    if any(re.search(r":\d\d[.,]\d*[1-9]|^\d+[.,]\d*[1-9]\d*$|\de-", text) for text in layout.texts(first)) or any(
        (counts_in(first, part.column) % 1).any() for part in seconds
    ):
        return layout
    if (column := table.find(*_FRACSEC)) is not None:
        return replace(layout, parts=(*layout.parts, fraction_of_second(table, first, column)))
    for unit_ns, known in SUBSECONDS.items():
        if (column := table.find(*known)) is None:
            continue
        # Two letters could mean anything, unless they stand after the time or tell its rows apart.
        is_plain = len(table.keys[column]) > 2 or column in table.stated or column == max(layout.columns) + 1
        if is_plain or _refines(first, layout.columns, column):
            return replace(layout, parts=(*layout.parts, Part(column, unit_ns, NS_PER_SECOND / unit_ns)))
    return layout


def _counter(table: Table, first: Chunk, column: int) -> TimeColumns:
    """A column of numbers, in the unit that its name or the row below gives, if any."""
    key, below = table.keys[column], [name_key(header[column]) for header in table.extra_headers]
    if key in _HOUR:
        return TimeColumns([column], parts=tuple(_minute_and_second(table, first, [column])), unit_ns=NS_PER_HOUR)
    words = (re.split(r"[_(\[]", name.rstrip(")]"))[-1] for name in (key.replace("soc", "s"), *below))
    return _with_fraction(
        table, first, TimeColumns([column], unit_ns=next(filter(None, map(duration_ns, words)), None))
    )
