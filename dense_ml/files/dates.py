"""Dates and times of day as people write them."""

import datetime
import re
from functools import lru_cache
from typing import NamedTuple

NS_PER_SECOND = 10**9
NS_PER_DAY = 86_400 * NS_PER_SECOND

_EPOCH = datetime.date(1970, 1, 1)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_STAMP = re.compile(
    r"(?P<date>.*?)(?:[T\s,_]*(?<!\d)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>[a-z]{1,5})?\s*(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?)?",
    re.IGNORECASE,
)
# Most times are like this, and are read several times faster for it.
_USUAL = re.compile(
    r"(\d+[-/.]\d+[-/.]\d+)[T ]([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d)(?:\.(\d{1,9}))?)?(Z| [AP]M)?", re.ASCII
)
_DATE_IN_DIGITS = r"\d{4}(?:\d{4}|-\d\d-\d\d)"
_RUN_TOGETHER = re.compile(
    rf"(?P<date>{_DATE_IN_DIGITS})[T\s_]?(?P<hour>\d\d)(?:(?P<minute>\d\d)(?:(?P<second>\d\d)[.,]?(?P<fraction>\d+)?)?)?"
    r"(?P<rest>\s*(?:[a-z]{1,5}|[-+]\d\d(?::?\d\d)?)?)",
    re.IGNORECASE,
)
# A dash with no spaces around it is an offset from UTC, unless a date follows it.
_INTERVAL_END = re.compile(
    r"(?<=:\d\d)(?P<tail>[^/]*?)(?:\s+(?:[-–—]|to)\s+|\s*[/–]\s*|-(?=\d{2,4}[-./]\d+[-./]))[\dP].*"
)
_OTHER_SPELLINGS = (
    (re.compile(r"\s*\((?!UTC|GMT)[A-Z]{3,4}\)"), ""),  # a zone that only marks the hour which comes twice
    (re.compile(r"(?<=\s)(\d\d?)\.(\d\d)\.(\d\d)(?=[.\s]|$)"), r"\1:\2:\3"),
    (re.compile(r"(?<=\s)(\d\d?)(?=\s*[ap]\.?m\b)", re.IGNORECASE), r"\1:00"),
    (re.compile(r"(?<=\d:\d\d:\d\d):(?=\d{3,9}$)"), "."),
)
_UNITS_NS = {
    **dict.fromkeys(("ms", "msec", "millisecond"), 10**6),
    **dict.fromkeys(("s", "sec", "second"), NS_PER_SECOND),
    **dict.fromkeys(("min", "minute"), 60 * NS_PER_SECOND),
    **dict.fromkeys(("h", "hr", "hour"), 3600 * NS_PER_SECOND),
    **dict.fromkeys(("d", "day"), NS_PER_DAY),
}
_UNORDERED = re.compile(r"\d\d?([-/])\d\d?\1(?:\d\d|\d{4})")
_SHORT_YEAR = re.compile(r"\d\d([-/.])\d\d?\1\d\d")
ORDERS = ("month-first", "day-first", "year-first")
_UTC = ("Z", "UTC", "GMT")


class Stamp(NamedTuple):
    date: str
    time_of_day_ns: int
    utc_offset_ns: int | None
    zone_name: str | None  # an abbreviation, which alone does not settle the offset


def split_stamp(text: str) -> Stamp | None:
    """A timestamp's parts. Hour-ending 24:00 is the next midnight; ERCOT's DST marks a repeat, as its order does.

    An interval counts as its start.
    """
    text = text.strip()
    if (plain := _USUAL.fullmatch(text)) and (int(plain[2]) <= 12 or text[-1] != "M"):
        date, hours, minutes, seconds, fraction, ending = plain.groups("")
        hour = int(hours) % 12 + 12 * (ending == " PM") if ending.endswith("M") else int(hours)
        seconds_ns = ((hour * 60 + int(minutes)) * 60 + int(seconds or 0)) * NS_PER_SECOND
        return Stamp(date, seconds_ns + int(fraction.ljust(9, "0")), 0 if ending == "Z" else None, None)
    if text.count(":") != 2 or "(" in text:
        for pattern, usual in _OTHER_SPELLINGS:
            text = pattern.sub(usual, text)
    if digits := _RUN_TOGETHER.fullmatch(text):
        text = "{date} {hour}:{minute}:{second}.{fraction}{rest}".format_map(digits.groupdict("00"))
    elif text.count(":") > 1 or "/P" in text:
        text = _INTERVAL_END.sub(r"\g<tail>", text)
    match = _STAMP.fullmatch(text)
    if match is None:
        return None
    hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    if hour > (12 if match["half"] else 24) or minute > 59 or second > 60:
        return None
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] in "pP")
    fraction_ns = int((match["fraction"] or "").ljust(9, "0")[:9])
    zone = (match["zone"] or "").upper()
    offset = 0 if zone in _UTC else None
    if match["sign"]:
        offset = int(match["sign"] + "1") * (int(match["hours"]) * 60 + int(match["minutes"] or 0)) * 60 * NS_PER_SECOND
    time_of_day = ((hour * 60 + minute) * 60 + second) * NS_PER_SECOND + fraction_ns
    return Stamp(match["date"], time_of_day, offset, zone if offset is None and zone not in ("", "DST") else None)


def interval_start(text: str) -> str:
    return re.sub(r"-\d\d?:\d\d$", "", text)


def duration_ns(text: str) -> int | None:
    """Of a unit such as `h`, `seconds` or `15min`."""
    count, unit = re.findall(r"^([1-9]\d{0,5})?\s*(.*)", text.strip().lower())[0]
    unit_ns = _UNITS_NS.get(unit) or _UNITS_NS.get(unit.removesuffix("s"))
    return int(count or 1) * unit_ns if unit_ns else None


def needs_order(date: str) -> bool:
    """Whether this is a date such as 01/02/2024 or 26.01.02, whose form does not say which part is which."""
    return bool(_UNORDERED.fullmatch(date) or _SHORT_YEAR.fullmatch(date))


@lru_cache(maxsize=4096)
def parse_date(text: str, order: str | None = None) -> int | None:
    """Return days since 1970. The `order` settles only the dates for which `needs_order` holds."""
    numbers = re.findall(r"\d+", text)
    months = [_MONTHS.index(word[:3]) + 1 for word in re.findall("[a-z]+", text.lower()) if word[:3] in _MONTHS]
    if len(months) == 1 and len(numbers) == 2:
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        month = str(months[0])
    elif compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        year, month, day = compact.groups()
    elif re.fullmatch(r"\d{4}([-/.])\d\d?\1\d\d?", text) or (order == "year-first" and _SHORT_YEAR.fullmatch(text)):
        year, month, day = numbers
    elif order == "year-first" and needs_order(text):
        return None
    elif re.fullmatch(r"\d\d?\.\d\d?\.(?:\d\d|\d{4})", text) or (order == "day-first" and needs_order(text)):
        day, month, year = numbers
    elif needs_order(text):
        month, day, year = numbers
    else:
        return None
    full_year = int(year) + (0 if len(year) == 4 else 2000 if int(year) < 70 else 1900)
    try:
        return (datetime.date(full_year, int(month), int(day)) - _EPOCH).days if 1900 <= full_year <= 2200 else None
    except (ValueError, OverflowError):
        return None


def is_stamp(text: str) -> bool:
    """Whether this is a date, with or without a time, in any order of day, month and year."""
    stamp = split_stamp(text) if len(text) < 80 else None
    return stamp is not None and any(parse_date(stamp.date, order) is not None for order in ORDERS)


@lru_cache(maxsize=64)
def offset_of_abbreviation(abbreviation: str, zone: datetime.tzinfo, days: int) -> int | None:
    """The offset in nanoseconds that a zone calls by this name, in its winter or its summer of that day's year."""
    year = (_EPOCH + datetime.timedelta(days)).year
    seasons = (datetime.datetime(year, month, 15, tzinfo=zone) for month in (1, 7))
    offset = next((season.utcoffset() for season in seasons if season.tzname() == abbreviation), None)
    return None if offset is None else int(offset.total_seconds()) * NS_PER_SECOND
