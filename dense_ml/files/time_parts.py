"""Columns that hold a part of each row's time as a number: hours, minutes, periods, fractions of a second."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array
from dense_ml.errors import InputError, listing
from dense_ml.files.dates import NS_PER_DAY, NS_PER_SECOND
from dense_ml.files.tables import Chunk, Table

NS_PER_MINUTE, NS_PER_HOUR = 60 * NS_PER_SECOND, 3600 * NS_PER_SECOND

_COUNT = re.compile(r"(?:he|h|p)?\s*(\d+(?:[.,]\d*)?(?:e[-+]?\d+)?)\s*[*xab]?", re.IGNORECASE)
_PERIODS_IN_A_DAY, _PERIODS_IN_AN_HOUR = (24, 48, 96, 144, 288, 1440), (2, 4, 6, 12, 60)
_TIME_BASES = (10**6, 2**24 - 1, 10**3, 10**4, 10**5, 10**7)
_FRAME_RATES = np.array([2, 4, 5, 6, 10, 12, 15, 20, 25, 30, 50, 60, 100, 120, 200, 240])


@dataclass(frozen=True)
class Part:
    column: int
    unit_ns: float
    limit: float  # no count reaches it
    first: int = 0
    # Counted from midnight whatever the clocks do, as periods are. Other parts are as a clock shows them.
    is_elapsed: bool = False
    modulus: int | None = None

    def read(self, table: Table, chunk: Chunk) -> Array:
        counts = counts_in(chunk, self.column) % (self.modulus or np.inf)
        for row in np.flatnonzero(~((counts >= self.first) & (counts < self.limit))):
            raise InputError(
                f"{table.place(chunk.lines[row])}, column '{table.names[self.column]}': "
                f"{chunk.text(self.column)[row][:40]!r} is no count from {self.first} to under {self.limit:,.0f}. "
                "Correct it, or give each row a timestamp."
            )
        return np.round((counts - self.first) * self.unit_ns / 1000).astype(np.int64) * 1000


def counts_in(chunk: Chunk, column: int) -> Array:
    """NaN where a cell is none. Market files write an hour as `HE02`, and its repeat as `2X` or `02*`."""
    texts = chunk.text(column)
    found = {text: _COUNT.fullmatch(text.strip()) for text in set(texts)}
    counts = {text: float(match[1].replace(",", ".")) if match else np.nan for text, match in found.items()}
    return np.array([counts[text] for text in texts])


def period_of_day(table: Table, days: list[int], period: int, stated_ns: int | None) -> Part:
    """The commonest last period says how long they are, since the days on which clocks change have others."""
    first, count = _periods(table, days, period, None if stated_ns else _PERIODS_IN_A_DAY, "days")
    unit_ns = stated_ns or NS_PER_DAY // count
    return Part(period, unit_ns, first + (NS_PER_DAY + NS_PER_HOUR) / unit_ns, first, is_elapsed=True)


def period_of_hour(table: Table, days: list[int], hour: int, period: int) -> list[Part]:
    """Periods within the hour; or, if they run on through the day, those alone."""
    first, count = _periods(table, days, period, None, "")
    if count not in _PERIODS_IN_AN_HOUR and count > 1:
        return [period_of_day(table, days, period, None)]
    first, count = _periods(table, [*days, hour], period, _PERIODS_IN_AN_HOUR, "hours")
    hours = Part(hour, NS_PER_HOUR, 26, _periods(table, days, hour, None, "")[0])
    return [hours, Part(period, NS_PER_HOUR // count, first + count, first)]


def _periods(
    table: Table, within: list[int], column: int, allowed: tuple[int, ...] | None, wholes: str
) -> tuple[int, int]:
    """The first period's number, and how many there usually are for one value of the columns `within`."""
    first, highest = 1, dict[tuple[str, ...], float]()
    for chunk in table.chunks():
        counts = np.nan_to_num(counts_in(chunk, column), nan=1)
        first = min(first, int(counts.min()))
        for count, key in zip(counts.tolist(), zip(*map(chunk.text, within), strict=True), strict=True):
            highest[key] = max(highest.get(key, 0), count)
    votes = Counter(int(last) + 1 - first for last in highest.values())
    count = max(votes, key=lambda count: (votes[count], count))
    if allowed and (count not in allowed or len(highest) < 2):
        other = "name the length, as in --set reading.time_unit=15min" if wholes == "days" else "a timestamp"
        raise InputError(
            f"{table.path}: '{table.names[column]}' counts to {count}, which does not show how long a period is. Give "
            f"whole {wholes} of {listing(allowed)} periods, or {other}."
        )
    return first, count


def fraction_of_second(table: Table, first: Chunk, column: int) -> Part:
    """C37.118's FRACSEC, whose top byte is the time's quality. Its base is the one that gives a usual frame rate."""
    counts = np.unique(np.nan_to_num(counts_in(first, column)) % 2**24)
    if counts[-1] < 1 and not table.reading.time_base:
        return Part(column, NS_PER_SECOND, 1)

    def fits(base: int) -> bool:
        # Smaller steps are jitter between PMUs.
        steps = np.diff(counts)[np.diff(counts) > base / 1000]
        is_usual = len(steps) > 0 and np.abs(base / np.median(steps) / _FRAME_RATES - 1).min() < 0.02 + 30 / base
        return bool(counts[-1] < base and is_usual)

    if not (base := table.reading.time_base or next(filter(fits, _TIME_BASES), None)):
        raise InputError(
            f"{table.path}: '{table.names[column]}' does not show how many of it make a second. Name the stream's "
            "TIME_BASE, as in --set reading.time_base=1000000."
        )
    return Part(column, NS_PER_SECOND / base, base + 1, modulus=2**24)
