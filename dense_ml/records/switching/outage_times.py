"""Which columns of a list of outages hold their starts and their ends."""

import datetime
import re
from typing import NamedTuple

from dense_ml.files.dates import is_stamp
from dense_ml.files.looks import is_harmless
from dense_ml.files.vocabulary import section, squeezed, words, words_in
from dense_ml.files.zones import zone_in
from dense_ml.records.switching.rows import LogRows

ACTUAL, PLAIN, PLANNED, BOUND = range(4)

_PARTS = section("outage_times")
_ANY = "|".join(sorted({*_PARTS["others"], *_PARTS["actual"], *_PARTS["planned"]}, key=len, reverse=True))
_NAMES = {role: re.compile(rf"({_ANY})*({'|'.join(_PARTS[role])})({_ANY})*") for role in ("start", "end")}
_HOLDS_TIME = re.compile(r"\d[-/.:]\w|\d{6}|\d [A-Za-z]{3}|[A-Za-z]{3} \d")
_CLOCK_DIGITS = re.compile(r"\d{1,4}(\.0)?")


class TimeColumn(NamedTuple):
    column: int
    part: str  # timestamp, date or time
    rank: int  # from ACTUAL to BOUND


def time_columns(rows: LogRows, role: str) -> list[TimeColumn]:
    """Return the columns of the `start` or of the `end`, with those that the config names and the actual ones first."""
    table = rows.table
    found: list[TimeColumn] = []
    for column in range(len(table.keys)):
        name = re.sub(r"[(\[].*", "", table.name_of(column))
        if column in rows.roles or role_of(name) != role:
            continue
        cells = [cell for cell in rows.cells(column)[:1000] if cell and table.word(cell) not in words("no_end")]
        holds_times = 2 * sum(bool(_HOLDS_TIME.search(cell)) for cell in cells) >= len(cells)
        holds_times |= "time" in squeezed(name) and all(map(_CLOCK_DIGITS.fullmatch, cells))
        # An empty column of a name such as `end` could be anything, but a log of changes has no such times.
        if column in table.stated or (holds_times and (cells or role == "start" or _has_start(rows))):
            found.append(TimeColumn(column, _part_of(name, cells), rank_of(name)))

    def preference(each: TimeColumn) -> tuple[bool, int, bool]:
        return each.column not in table.stated, each.rank, zone_in(table.names[each.column]) != datetime.UTC

    return sorted(found, key=preference)


def _has_start(rows: LogRows) -> bool:
    return bool(time_columns(rows, "start"))


def role_of(name: str) -> str | None:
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


def rank_of(name: str) -> int:
    """Return how far a column of this name is from saying what really happened."""
    for key, rank in (("actual", ACTUAL), ("bound", BOUND), ("planned", PLANNED)):
        if any(squeezed(name).startswith(word) or word in words_in(name) for word in _PARTS[key]):
            return rank
    return PLAIN
