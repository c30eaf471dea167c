"""How long each outage of a list lasts, where a column says that in place of its end."""

import re

import numpy as np

from dense_ml.arrays import Array
from dense_ml.errors import InputError
from dense_ml.files.dates import duration_ns
from dense_ml.files.looks import Look, look_of_name
from dense_ml.files.names import name_key
from dense_ml.files.numbers import parse_number
from dense_ml.files.time_columns import is_time_name
from dense_ml.files.vocabulary import section, words, words_in
from dense_ml.records.switching.outage_times import rank_of
from dense_ml.records.switching.rows import LogRows

_PARTS = section("outage_times")
_KNOWN = [word for key in ("length", "actual", "planned", "others") for word in _PARTS[key]]
_ONLY_KNOWN_WORDS = re.compile(f"({'|'.join(_KNOWN)})*")
_IN_WORDS = re.compile(r"([\d.,]+)\s*([a-z]*)")
_BY_THE_CLOCK = re.compile(r"\d+(:\d\d){1,3}(\.\d+)?")
_CLOCK_IN_A_NAME = re.compile(r"\b[dhm]+(?::[hms]+)+\b")
_THOUSANDS_OR_DECIMALS = re.compile(r"[1-9]\d{0,2},\d{3}")


def duration_column(rows: LogRows) -> int | None:
    """Return the column of the outages' lengths: the one that the config names, or else an actual before a planned."""
    table = rows.table
    found = [
        column
        for column in range(len(table.keys))
        if column not in rows.roles and _is_of_the_outage(table.name_of(column)) and any(rows.cells(column))
    ]
    return min(found, key=lambda column: (column not in table.stated, rank_of(table.names[column])), default=None)


def _is_of_the_outage(name: str) -> bool:
    """Say whether a name is that of the outage's own length, as `Recall Hours` and `Time (Hrs)` are not."""
    parts = words_in(name)
    if look_of_name(name) is not Look.DURATION or (is_time_name(name) and "time" in parts):
        return False
    return "duration" in parts or bool(_ONLY_KNOWN_WORDS.fullmatch("".join(w for w in parts if not _unit_ns(w))))


def durations_ns(rows: LogRows, column: int, keep: Array) -> Array:
    """Return each row's duration, or −1 where it has none. A bare number is in the unit that the column's name has."""
    table = rows.table
    headers = [table.name_of(column), *(name_key(header[column]) for header in table.extra_headers)]
    unit_ns = next(filter(None, map(_unit_ns, words_in(" ".join(headers)))), None)
    clock = _CLOCK_IN_A_NAME.search(" ".join([table.names[column], *headers]).casefold())
    clock_units = [part[0] for part in clock[0].split(":")] if clock else ["h", "m", "s"]

    def length_ns(cell: str) -> int | None:
        if not cell or table.word(cell) in words("no_end"):
            return -1
        if _BY_THE_CLOCK.fullmatch(cell):
            return _by_the_clock_ns(cell, clock_units)
        return _in_words_ns(cell, unit_ns, table.reading.decimal)

    cells = np.where(keep, rows.cells(column), "")
    found = {cell: length_ns(cell) for cell in set(cells)}
    for row in np.flatnonzero([found[cell] is None for cell in cells]):
        raise InputError(
            f"{table.place(rows.lines[row])}: the duration {cells[row][:40]!r} in '{table.label(column)}' cannot be "
            f"read. Name its unit, as in {table.setting(column, 'duration_min')} (or _s, _h, _d), and its decimal "
            f"mark with reading.decimal, or write it like 1 h 30 min. {table.inspect_hint}"
        )
    return np.array([found[cell] for cell in cells], dtype=np.int64)


def _by_the_clock_ns(cell: str, units: list[str]) -> int | None:
    """Return that of `0:15`, whose parts are in these units."""
    parts = cell.split(":")
    if len(parts) > len(units):
        return None
    return _in_words_ns(" ".join(map(str.__add__, parts, units)), None, ".")


def _in_words_ns(cell: str, unit_ns: int | None, decimal: str | None) -> int | None:
    """Return that of `15`, `1 h 30 min` or `PT15M`."""
    text = re.sub(r"^p(?=[\dt])|(?<=[pd])t(?=\d)|^pt", "", cell.casefold()).removeprefix("t")
    parts = _IN_WORDS.findall(text)
    if not parts or _IN_WORDS.sub("", text).strip():
        return None
    total_ns = 0
    for number, unit in parts:
        value = parse_number(number, decimal or ("," if "," in number else "."))
        # Among several parts, as in 1h30, one with no unit is not in the column's.
        size_ns = _unit_ns(unit) if unit or len(parts) > 1 else unit_ns
        is_unclear = not decimal and _THOUSANDS_OR_DECIMALS.fullmatch(number)
        if is_unclear or not size_ns or value is None or not 0 <= value * size_ns < 2**60:
            return None
        total_ns += round(value * size_ns)
    return total_ns


def _unit_ns(word: str) -> int | None:
    return duration_ns("min" if word == "m" else word)
