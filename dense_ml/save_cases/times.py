"""The time in a save case's name, or in its title."""

import re
from datetime import UTC, datetime, timedelta, timezone

from dense_ml.errors import InputError
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.files.zones import time_zone

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR = r"(?P<year>(?:19|20)\d\d)"
# The seconds are set off as the minutes are, so that an offset such as -0500 is not taken for them.
_CLOCK = (
    r"(?P<hour>\d\d|\d(?=:))(?P<mark>[-_.:h]?)(?P<minute>\d\d)"
    r"(?:(?:(?P=mark)|m|_)(?P<second>[0-5]\d)(?:\.\d+)?)?(?!\d)(?:[ _]?(?P<half>[ap])m(?![a-z]))?"
)
_OFFSET = r"(?P<sign>[-+])(?P<zone_hours>0\d|1[0-4]):?(?P<zone_minutes>00|30|45)(?!\d)"
_ZONE = rf"(?:[ _]?(?P<utc>Z|UTC)(?![a-z])|{_OFFSET})?"
# The year comes first, or the month is a word. So no date can be read in two ways.
_DATES = (
    rf"(?<!\d){_YEAR}[-_./]?(?P<month>\d\d)[-_./]?(?P<day>\d\d)",
    rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*[-_ ]+(?P<day>\d\d?),?[-_ ]+{_YEAR}",
    rf"(?<!\d)(?P<day>\d\d?)[-_ ]?(?P<month>{'|'.join(_MONTHS)})[a-z]*[-_ ]?{_YEAR}",
)
_TIMES = [re.compile(rf"{date}[-_.T /]*{_CLOCK}{_ZONE}", re.IGNORECASE) for date in _DATES]


def time_in_path(name: str, zone: str | None) -> int | None:
    """Return the time in a file's own name, or else in that with as few of its folders as give one."""
    parts = name.split("/")
    found = (time_in("/".join(parts[start:]), zone) for start in reversed(range(len(parts))))
    return next((time_ns for time_ns in found if time_ns is not None), None)


def time_in(text: str, zone: str | None) -> int | None:
    """Return the first date and time of day in a text, in nanoseconds. One that names no zone is in `zone`, or UTC."""
    for found in sorted((each for pattern in _TIMES for each in pattern.finditer(text)), key=re.Match.start):
        month = found["month"].lower()
        date = int(found["year"]), _MONTHS.index(month) + 1 if month in _MONTHS else int(month), int(found["day"])
        hour = int(found["hour"])
        if found["half"] and hour <= 12:
            hour = hour % 12 + 12 * (found["half"].lower() == "p")
        try:
            time = datetime(*date, hour, int(found["minute"]), int(found["second"] or 0))
        except ValueError:
            continue
        if found["sign"]:
            offset = timedelta(hours=int(found["zone_hours"]), minutes=int(found["zone_minutes"]))
            time = time.replace(tzinfo=timezone(offset if found["sign"] == "+" else -offset))
        else:
            time = time.replace(tzinfo=UTC if found["utc"] else time_zone(zone) or UTC)
        if time.utcoffset() != time.replace(fold=1).utcoffset():
            raise InputError(
                f"its time, {found[0]}, is in the hour in which the clocks change. Name it in UTC, with Z."
            )
        return round(time.timestamp()) * NS_PER_SECOND
    return None
