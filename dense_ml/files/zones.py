"""The time zone that a table states: in a time column's name, above its header, or in a column of its own."""

import datetime
import re
import zoneinfo
from functools import cache

from dense_ml.errors import InputError
from dense_ml.files.tables import Table

ZONE_COLUMNS = ("time_zone", "timezone", "tz", "utc_offset", "zeitzone", "fuseau")

# These say that the clocks change, and where. A lone EST or CET may stand for a fixed offset or for the local time.
_PREVAILING = {
    "America/New_York": "EPT EST/EDT",
    "America/Chicago": "CPT CST/CDT",
    "America/Denver": "MPT MST/MDT",
    "America/Los_Angeles": "PPT PST/PDT",
    "Europe/London": "GMT/BST",
    "Europe/Lisbon": "WET/WEST",
    "Europe/Brussels": "CET/CEST MEZ/MESZ",
    "Europe/Helsinki": "EET/EEST",
}
_ABBREVIATION = re.compile(
    r"(?<![A-Z])([ECMP][SD]T|[CEW]ES?T|MES?Z|BST|[IJKA]ST|A[ECW][SD]T|NZ[SD]T|MSK|ET|CT|PT)(?![A-Z])"
)
_OFFSET = re.compile(r"(?:UTC|GMT)\s*([-+])\s*(\d\d?)(?::?(\d\d))?")
_ABOVE = re.compile(r"time[ _]?zone|zeitzone|times? (are )?in\b", re.IGNORECASE)


def stated_zone(table: Table, columns: list[int]) -> datetime.tzinfo | None:
    """Of the times in these columns that name none themselves. None is UTC."""
    setting = time_zone(table.reading.timezone)
    texts = [" ".join(row[column] for row in (table.names, *table.extra_headers)) for column in columns]
    texts += [text for text in table.titles if _ABOVE.search(text)]
    if (column := table.find(*ZONE_COLUMNS)) is not None and "/" in (cell := next(table.chunks()).text(column)[0]):
        texts.append(cell)
    for text in texts:
        if zone := _zone_in(text):
            return None if zone == datetime.UTC else zone
    for text in () if setting else texts:
        if found := _ABBREVIATION.search(text.upper()):
            raise InputError(
                f"{table.path}: its times are in {found[0]} ('{text[:40]}'), which does not say whether the clocks "
                "change. Name the zone, as in --set reading.timezone=Europe/Paris, or Etc/GMT+5 for a fixed UTC-5."
            )
    return setting


def _zone_in(text: str) -> datetime.tzinfo | None:
    capitals = re.sub(r"\s*/\s*", "/", text.upper())
    for name, marks in _PREVAILING.items():
        for mark in marks.split():
            if re.search(rf"(?<![A-Z])({mark}|{'/'.join(mark.split('/')[::-1])})(?![A-Z])", capitals):
                return zoneinfo.ZoneInfo(name)
    for name in re.findall(r"[A-Z][a-z]+(?:/[A-Z][\w+-]+)+", text):
        if name in _known_zones():
            return zoneinfo.ZoneInfo(name)
    if offset := _OFFSET.search(capitals):
        minutes = int(offset[1] + "1") * (60 * int(offset[2]) + int(offset[3] or 0))
        return datetime.timezone(datetime.timedelta(minutes=minutes)) if abs(minutes) < 900 else None
    return datetime.UTC if re.search("UTC|GMT", capitals) else None


@cache
def _known_zones() -> set[str]:
    return zoneinfo.available_timezones()


def time_zone(name: str | None) -> zoneinfo.ZoneInfo | None:
    try:
        return zoneinfo.ZoneInfo(name) if name else None
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"reading.timezone: '{name}' is unknown. Use a name such as America/Chicago.") from None
