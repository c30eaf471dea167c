"""Which columns of a list of outages hold their starts, their ends or their durations."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dense_ml.arrays import Array
from dense_ml.errors import InputError
from dense_ml.files.dates import NS_PER_SECOND, duration_ns, is_stamp
from dense_ml.files.looks import Look, is_harmless, look_of_name
from dense_ml.files.names import name_key
from dense_ml.files.numbers import parse_number
from dense_ml.files.vocabulary import section, squeezed, words, words_in
from dense_ml.records.switching.rows import LogRows

ACTUAL, PLAIN, PLANNED = range(3)

_PARTS = section("outage_times")
_ANY = "|".join(sorted({*_PARTS["others"], *_PARTS["actual"], *_PARTS["planned"]}, key=len, reverse=True))
_NAMES = {role: re.compile(rf"({_ANY})*({'|'.join(_PARTS[role])})({_ANY})*") for role in ("start", "end")}
_HOLDS_TIME = re.compile(r"\d[-/.:]\w|\d{6}|\d [A-Za-z]{3}|[A-Za-z]{3} \d")
_IN_WORDS = re.compile(r"([\d.,]+)\s*([a-z]*)")
_BY_THE_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?")


class TimeColumn(NamedTuple):
    column: int
    part: str  # timestamp, date or time
    rank: int  # ACTUAL, PLAIN or PLANNED


def time_columns(rows: LogRows, role: str) -> list[TimeColumn]:
    """Return the columns of the `start` or of the `end`, with those that the config names and the actual ones first."""
    table = rows.table
    found = []
    for column in range(len(table.keys)):
        name = re.sub(r"[(\[].*", "", table.name_of(column))
        if column in rows.roles or _role_of(name) != role:
            continue
        cells = [cell for cell in rows.cells(column)[:1000] if cell and table.word(cell) not in words("no_end")]
        holds_times = 2 * sum(bool(_HOLDS_TIME.search(cell)) for cell in cells) >= len(cells)
        # An empty column of a name such as `end` could be anything, but a log of changes has no such times.
        if column in table.stated or (holds_times and (cells or role == "start" or _has_start(rows))):
            found.append(TimeColumn(column, _part_of(name, cells), _rank_of(name)))
    return sorted(found, key=lambda each: (each.column not in table.stated, each.rank))


def _has_start(rows: LogRows) -> bool:
    return bool(time_columns(rows, "start"))


def _role_of(name: str) -> str | None:
    """Return `start` or `end`. Any one word may stand before the rest, as in `Line out`."""
    parts = words_in(name)
    if is_harmless(name):
        return None
    for text in ("".join(parts), "".join(parts[1:])):
        for role, pattern in _NAMES.items():
            # `On` and `to` are ends only where they are the name's whole meaning, unlike in `Tripped on`.
            if pattern.fullmatch(text) and not (
                text == "on" and len(parts) > 1 and parts[0] not in ("switched", "back")
            ):
                return role
    return "start" if re.fullmatch(r"outage(date|time|datetime)", squeezed(name)) else None


def _part_of(name: str, cells: list[str]) -> str:
    if not cells:
        return "timestamp"
    if not is_stamp(cells[0]):
        return "time" if ":" in cells[0] or "time" in squeezed(name) else "timestamp"
    return "date" if "date" in squeezed(name) and "time" not in squeezed(name) else "timestamp"


def _rank_of(name: str) -> int:
    text = squeezed(name)
    is_actual, is_planned = (
        any(text.startswith(each) or each in words_in(name) for each in _PARTS[key]) for key in ("actual", "planned")
    )
    return ACTUAL if is_actual else PLANNED if is_planned else PLAIN


def duration_column(rows: LogRows) -> int | None:
    table = rows.table
    columns = (column for column in range(len(table.keys)) if column not in rows.roles)
    return next((c for c in columns if look_of_name(table.name_of(c)) is Look.DURATION and any(rows.cells(c))), None)


def durations_ns(rows: LogRows, column: int, keep: Array) -> Array:
    """Return each row's duration, or −1 where it has none. A bare number is in the unit that the column's name has."""
    table = rows.table
    in_name = [
        *words_in(table.name_of(column)),
        *(name_key(header[column]).strip("()[]") for header in table.extra_headers),
    ]
    unit_ns = next(filter(None, map(_unit_ns, in_name)), None)
    cells = np.where(keep, rows.cells(column), "")
    found = {
        cell: -1 if not cell or table.word(cell) in words("no_end") else _duration_ns(cell, unit_ns)
        for cell in set(cells)
    }
    for row in np.flatnonzero([found[cell] is None for cell in cells]):
        raise InputError(
            f"{table.place(rows.lines[row])}: the duration {cells[row][:40]!r} in '{table.label(column)}' cannot be "
            f"read. Name its unit, as in {table.setting(column, 'duration_min')} (or _s, _h, _d). {table.inspect_hint}"
        )
    return np.array([found[cell] for cell in cells], dtype=np.int64)


def _duration_ns(cell: str, unit_ns: int | None) -> int | None:
    """Return that of `15`, `1 h 30 min`, `PT15M` or `0:15`."""
    if clock := _BY_THE_CLOCK.fullmatch(cell):
        return round((3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3] or 0)) * NS_PER_SECOND)
    text = re.sub(r"^p(?=[\dt])|(?<=[pd])t(?=\d)|^pt", "", cell.casefold()).removeprefix("t")
    parts = list(_parts_ns(text, unit_ns))
    is_whole = parts and None not in parts and not _IN_WORDS.sub("", text).strip()
    return sum(part for part in parts if part) if is_whole else None


def _parts_ns(text: str, unit_ns: int | None) -> Iterator[int | None]:
    for number, unit in _IN_WORDS.findall(text):
        value = parse_number(number, "," if "," in number else ".")
        size_ns = _unit_ns(unit) if unit else unit_ns
        yield round(value * size_ns) if size_ns and value is not None and 0 <= value * size_ns < 2**62 else None


def _unit_ns(word: str) -> int | None:
    return duration_ns("min" if word == "m" else word)
