"""The time zone that a table states: in a time column's name, above its header, or in a column of its own."""

import datetime
import re
import zoneinfo
from functools import cache, lru_cache

from dense_ml.errors import InputError, listing
from dense_ml.files.names import clean
from dense_ml.files.tables import Table
from dense_ml.files.vocabulary import names, section, words_in

_BY_MARK = {mark: name for name, marks in section("zones").items() for mark in marks if mark.isupper()}
_BY_WORDS = {mark: name for name, marks in section("zones").items() for mark in marks if mark.islower()}
_ABBREVIATION = re.compile(rf"(?<![A-Z])({'|'.join(section('other')['abbreviations'])})(?![A-Z])")
# Such as SGT. Those in the lookahead are other things.
_OTHER_ABBREVIATION = re.compile(r"(?<=[(\[])(?!(?:GMT|DST|DT|LT|UT|INT|TEXT|OUT|ACT)\b)[A-Z]{1,3}T(?=[)\]])")
_OFFSET = re.compile(
    r"(?:(?:UTC|GMT)(?: OFFSET\W?)?\s*|[(\[](?=[-+]\d\d:?\d\d[)\]]))([-+])\s*(\d\d?(?:\.\d+)?)(?::?(\d\d))?"
)
_BARE_OFFSET = re.compile(r"[-+]\d\d?:?\d\d")
# Windows writes a zone's winter offset before its name, as in (UTC-08:00) Pacific Time (US & Canada).
_AS_WINDOWS = re.compile(r"\((UTC|GMT)[-+]\d\d:\d\d\) [A-Z][a-z]{3}")
_ABOVE = re.compile(
    r"time[ _]?zone|zeitzone|\btz\s*[:=]|utc offset|(?<!real.)(times?|stamps?) (are |is )?(in|shown|given)\b",
    re.IGNORECASE,
)
_TIME_OF_DAY = re.compile(r"(?<![-+\d])\d\d?:\d\d")
# These say nothing of which zone it is.
_BESIDE = frozenset({"time", "times", "timestamp", "timestamps", "stamp", "date", "datetime", "zone", "timezone", "tz"})
_BESIDE |= {
    "are",
    "is",
    "in",
    "all",
    "shown",
    "given",
    "prevailing",
    "local",
    "hour",
    "ending",
    "beginning",
    "interval",
}
_BESIDE |= {"start", "end", "actual", "planned", "scheduled", "out", "and", "canada"}
# A name that has one of these speaks of a zone, whether or not that is known.
_OF_A_ZONE = re.compile(
    r"\b(standard|daylight|summer|winter|eastern|western|central|pacific|mountain|atlantic|european)\b"
    r"|[(\[] ?(?!local|prevailing|start|end|date|elapsed|relative|epoch|unix|sample|wall)[a-z][a-z .]+ time ?[)\]]"
    r"|[(\[][a-z]{4,}/[a-z_]{4,}[)\]]"
)


def stated_zone(table: Table, columns: list[int]) -> datetime.tzinfo | None:
    """Return the zone of the times in these columns that name none themselves. None is UTC.

    Raises:
        InputError: If the table speaks of a zone that is not known, and `reading.timezone` does not settle it.
    """
    setting = time_zone(table.reading.timezone)
    in_names = [" ".join(row[column] for row in (table.names, *table.extra_headers)) for column in columns]
    outright = [text for text in table.titles if _speaks_of_the_zone(text)] + _in_zone_column(table)
    for text in (*in_names, *outright):
        if zone := zone_in(text):
            return None if zone == datetime.UTC else zone
    if setting:
        return setting
    for text in (*in_names, *outright):
        if found := _ABBREVIATION.search(text.upper()) or _OTHER_ABBREVIATION.search(text):
            problem = f"in {found[0]} ('{text[:40]}'), which does not say whether the clocks change"
        elif _names_an_unknown_zone(text) or (text in outright and _zone_words(text)):
            problem = f"in a zone that is not known ('{text[:60]}')"
        else:
            continue
        raise InputError(
            f"{table.path}: its times are {problem}. Name the zone, as in --set reading.timezone=Europe/Paris, or "
            f"Etc/GMT+5 for a fixed UTC-5. {table.inspect_hint}"
        )
    if any("local" in words_in(text) for text in (*in_names, *outright)):
        table.warn_once("its times are local, and are taken for UTC. Name their zone with reading.timezone")
    return None


def _speaks_of_the_zone(title: str) -> bool:
    """Say whether a title is of the table's zone. One with a time of day only says when the table was made."""
    if _ABOVE.search(title):
        return True
    parts = [title] if "times" in words_in(title) else re.findall(r"[(\[][A-Z/]{3,9}[)\]]", title)
    return not _TIME_OF_DAY.search(title) and any(zone_in(part) or _ABBREVIATION.search(part) for part in parts)


def _names_an_unknown_zone(text: str) -> bool:
    in_words = text.lower() if "/" in text else text.lower().replace("_", " ")
    return bool(_OF_A_ZONE.search(in_words) or _AS_WINDOWS.search(text))


def first_zone(table: Table, column: int) -> str:
    """Return the first cell of a column of zones that is not empty. Raises InputError if it could be two offsets."""
    cells = [cell for cell in map(clean, dict.fromkeys(table.first.text(column))) if cell]
    for cell in cells:
        if re.fullmatch(r"[-+]?\d{2,3}", cell) and int(cell) and int(cell) % 15 == 0:
            raise InputError(
                f"{table.path}: the offset {cell} in '{table.label(column)}' may be in minutes, or in hours and "
                f"minutes. Write it like -04:00, or add {table.setting(column, 'ignore')} and set reading.timezone."
            )
    return next(iter(cells), "")


def _in_zone_column(table: Table) -> list[str]:
    """Return the zone that a column of zones names, if it is one whose offset the rows' own cells do not give."""
    if (column := table.find(*names("time_zone"))) is None or not is_named_zone(first_zone(table, column)):
        return []
    cells = sorted({clean(text) for chunk in table.chunks() for text in set(chunk.text(column))} - {""})
    if len({str(zone_in(cell) or cell) for cell in cells}) > 1:
        raise InputError(
            f"{table.path}: '{table.label(column)}' has several zones ({listing(map(repr, cells), 4)}), and a table is "
            "read in one. Export it in UTC, or with offsets."
        )
    return cells[:1]


@lru_cache(maxsize=256)
def is_named_zone(cell: str) -> bool:
    """Say whether a cell is the name of a zone, known or not, and no offset or lone abbreviation."""
    cell = clean(cell)
    if cell.upper() in ("", "Z", "UTC", "GMT") or re.fullmatch(r"(UTC|GMT)? ?[-+]?[\d:.]+", cell):
        return False
    return not _ABBREVIATION.fullmatch(cell.upper())


def is_zone(cell: str) -> bool:
    """Say whether a cell of any column is plainly a zone. A short word such as WEST or CT could be a region."""
    if _ABBREVIATION.fullmatch(cell):
        return len(cell) > 2 and cell not in ("WEST", "WET")
    is_one_word = cell.casefold() in _BY_WORDS
    return bool(_BARE_OFFSET.fullmatch(cell) and ":" in cell) or (
        len(cell) < 40 and not is_one_word and bool(zone_in(cell))
    )


@lru_cache(maxsize=256)
def zone_in(text: str) -> datetime.tzinfo | None:
    """Return the zone that a text names beyond doubt."""
    capitals = re.sub(r"\s*/\s*", "/", text.upper().replace("−", "-"))
    for mark, name in _BY_MARK.items():
        if re.search(rf"(?<![A-Z])({mark}|{'/'.join(mark.split('/')[::-1])})(?![A-Z])", capitals):
            return zoneinfo.ZoneInfo(name)
    for name in re.findall(r"[a-z]+(?:/[a-z][\w+-]+)+", text.lower()):
        if name in _known_zones():
            return zoneinfo.ZoneInfo(_known_zones()[name])
    in_words = [word for word in _zone_words(text) if word not in ("utc", "gmt", "us")]
    if "_".join(in_words) in _BY_WORDS:
        return zoneinfo.ZoneInfo(_BY_WORDS["_".join(in_words)])
    if in_words and _AS_WINDOWS.search(text):
        return None
    if offset := _OFFSET.search(capitals):
        minutes = int(offset[1] + "1") * (60 * float(offset[2]) + int(offset[3] or 0))
        return datetime.timezone(datetime.timedelta(minutes=minutes)) if abs(minutes) < 900 else None
    return datetime.UTC if re.search("UTC|GMT", capitals) else None


def _zone_words(text: str) -> list[str]:
    return [word for word in words_in(text) if word not in _BESIDE]


@cache
def _known_zones() -> dict[str, str]:
    return {name.lower(): name for name in zoneinfo.available_timezones()}


def time_zone(name: str | None) -> zoneinfo.ZoneInfo | None:
    try:
        return zoneinfo.ZoneInfo(name) if name else None
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"reading.timezone: '{name}' is unknown. Use a name such as America/Chicago.") from None
