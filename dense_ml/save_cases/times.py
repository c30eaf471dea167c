"""The time in a save case's name, or in its title."""

import re
from datetime import UTC, datetime, timedelta, timezone

from dense_ml.errors import InputError
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.files.zones import time_zone

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR = r"(?P<year>(?:19|20)\d\d)"
_CLOCK = r"(?P<hour>\d\d|\d(?=:))[-_.:h]?(?P<minute>\d\d)(?:[-_.:]?(?P<second>[0-5]\d)(?:\.\d+)?)?(?!\d)"
_ZONE = r"(?:[ _]?(?P<utc>Z|UTC)(?![a-z])|(?P<sign>\+|-(?=\d\d:))(?P<zone_hours>[01]\d):?(?P<zone_minutes>[0-5]\d))?"
# The year comes first, or the month is a word. So no date can be read in two ways.
_DATES = (
    rf"(?<!\d){_YEAR}[-_./]?(?P<month>\d\d)[-_./]?(?P<day>\d\d)",
    rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*[-_ ]+(?P<day>\d\d?),?[-_ ]+{_YEAR}",
    rf"(?<!\d)(?P<day>\d\d?)[-_ ]?(?P<month>{'|'.join(_MONTHS)})[a-z]*[-_ ]?{_YEAR}",
)
_TIMES = [re.compile(rf"{date}[-_.T /]*{_CLOCK}{_ZONE}", re.IGNORECASE) for date in _DATES]


def time_in(text: str, zone: str | None) -> int | None:
    """Return the first date and time of day in a text, in nanoseconds. One that names no zone is in `zone`, or UTC."""
    for found in sorted((each for pattern in _TIMES for each in pattern.finditer(text)), key=re.Match.start):
        month = found["month"].lower()
        date = int(found["year"]), _MONTHS.index(month) + 1 if month in _MONTHS else int(month), int(found["day"])
        try:
            time = datetime(*date, int(found["hour"]), int(found["minute"]), int(found["second"] or 0))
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
