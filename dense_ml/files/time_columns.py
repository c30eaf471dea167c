"""Which columns hold a table's time, and how their cells make one text for each row."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from dense_ml.errors import InputError, listing
from dense_ml.files.dates import is_stamp, split_stamp
from dense_ml.files.names import name_key
from dense_ml.files.tables import Chunk, Table

NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d{1,2})?")
LONGEST_RECORDING_S = 3e8

_TIME_NAME = re.compile(
    r"(time_?stamp|date[_/]?time|time|ts|t|hour_?ending|interval_(ending|start|end)|seconds|epoch)"
    r"(_?\(.*\)|_?\[.*\]|_(utc|gmt|local|s|sec|ms))?"
)
_DATE_PARTS = (("year", "yr", "yyyy"), ("month", "mo", "mon"), ("day", "dy", "dd"))
_HOUR, _MINUTE, _SECOND = ("hour", "hr", "he", "hour_ending", "hh"), ("minute", "min"), ("second", "sec")
_PERIOD = ("period", "settlement_period", "interval")
_PERIODS_IN_A_DAY = (24, 48, 96, 144, 288, 1440)


@dataclass(frozen=True)
class TimeColumns:
    columns: list[int]
    join: Callable[..., str] = str  # takes a row's cells in these columns

    def texts(self, chunk: Chunk) -> list[str]:
        cells = ([text.strip() for text in chunk.text(column)] for column in self.columns)
        return list(map(self.join, *cells))


def is_time_name(cell: str) -> bool:
    key = name_key(cell)
    return key in ("date", "year", "month") or _TIME_NAME.fullmatch(key) is not None


def find_time_columns(table: Table, first: Chunk) -> TimeColumns:
    named = [column for column, key in enumerate(table.keys) if _TIME_NAME.fullmatch(key)]
    named.sort(key=lambda column: "stamp" not in table.keys[column])
    parts = [column for names in _DATE_PARTS if (column := table.find(*names)) is not None]
    whole = bool(named) and (is_stamp(sample := first.text(named[0])[0]) or len(sample.strip().partition(".")[0]) > 8)
    if len(parts) == len(_DATE_PARTS) and not whole:
        return _from_parts(table, parts, [column for column in named if ":" in first.text(column)[0]])

    date = table.find("date", "day", "operday", "oper_day", "delivery_date")
    time = named[0] if named else table.find("hour", "he")
    if date is not None and time is not None:
        sample = first.text(time)[0].strip()
        stamp = split_stamp(sample)
        if (stamp and not stamp.date) or (sample.isdigit() and len(sample) <= 2):
            return TimeColumns([date, time], _date_and_time)
        if NUMBER.fullmatch(sample) and float(sample.replace(",", ".")) < LONGEST_RECORDING_S:
            raise InputError(
                f"{table.place(first.lines[0])}: beside a date, the time '{sample}' could be several things. "
                "Write it like 14:00:05."
            )
    for column in (time, date):
        if column is not None:
            return TimeColumns([column])
    # pandas saves an unnamed index first in a CSV file, and last in Parquet.
    for column in (0, len(table.keys) - 1):
        if is_stamp(first.text(column)[0]):
            return TimeColumns([column])
    raise InputError(f"{table.path} has no time column. Name one 'timestamp'; the header is {listing(table.names)}.")


def _date_and_time(date: str, time: str) -> str:
    # A workbook gives a date its midnight, and a market file gives the hour as a bare number.
    return f"{re.sub(r'[T ]00:00:00[.0]*$', '', date)} {time}{':00' * time.isdigit()}"


def _whole(cell: str) -> str:
    """A spreadsheet or a float column writes 7 as 7.0."""
    return re.sub(r"[.,]0*$", "", cell)


def _date(year: str, month: str, day: str) -> str:
    return "-".join(map(_whole, (year, month, day)))


def _from_parts(table: Table, date: list[int], clocks: list[int]) -> TimeColumns:
    """A year, a month and a day, then a time of day, or an hour with its minute and second, or a period."""
    if clocks:
        return TimeColumns([*date, clocks[0]], lambda *cells: f"{_date(*cells[:3])} {cells[3]}")
    hour, period = table.find(*_HOUR), table.find(*_PERIOD)
    if hour is None and period is not None:
        clock = _period_clock(table, date[-1], period)
        return TimeColumns([*date, period], lambda *cells: f"{_date(*cells[:3])} {clock(cells[3])}")
    if period is not None:
        raise InputError(f"{table.path} has both hours and periods. Keep one, or give each row a timestamp.")
    columns = [hour, table.find(*_MINUTE), table.find(*_SECOND), None]

    def join(*cells: str) -> str:
        hour, minute, second = (*cells[3:], "0", "0", "0")[:3]
        seconds, mark, fraction = second.replace(",", ".").partition(".")
        return f"{_date(*cells[:3])} {_whole(hour)}:{_whole(minute):0>2}:{seconds:0>2}{mark}{fraction}"

    return TimeColumns([*date, *(column for column in columns[: columns.index(None)] if column is not None)], join)


def _period_clock(table: Table, day: int, period: int) -> Callable[[str], str]:
    """Turns a period of the day into the time at which it starts. A day's highest period says how long they are."""
    numbers, days = set(), set()
    for chunk in table.chunks():
        numbers |= {int(text) for text in map(_whole, map(str.strip, set(chunk.text(period)))) if text.isdecimal()}
        days |= set(chunk.text(day))
    first = 0 if 0 in numbers else 1
    count = max(numbers, default=0) + 1 - first
    if count not in _PERIODS_IN_A_DAY or len(days) < 2:
        raise InputError(
            f"{table.path}: '{table.names[period]}' counts to {count}, which does not show how long a period is. "
            f"Give whole days of {listing(_PERIODS_IN_A_DAY)} periods, or give each row a timestamp."
        )

    def clock(cell: str) -> str:
        if not _whole(cell).isdecimal():
            return f"period {cell}"
        hour, minute = divmod((int(_whole(cell)) - first) * 1440 // count, 60)
        return f"{hour}:{minute:02}"

    return clock
