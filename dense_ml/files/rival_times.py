"""Whether a time column that is not used says something else than the one that is."""

import re

import numpy as np
import pandas as pd

from dense_ml.arrays import Array
from dense_ml.files.dates import NS_PER_DAY, NS_PER_SECOND, ORDERS, Stamp, is_stamp, parse_date, split_stamp
from dense_ml.files.tables import Table
from dense_ml.files.time_columns import LONGEST_RECORDING_S, NUMBER, SUBSECONDS
from dense_ml.files.time_parts import NS_PER_HOUR, NS_PER_MINUTE
from dense_ml.files.timestamps import Clock
from dense_ml.files.vocabulary import words_in

_OF_AN_INTERVAL = re.compile(r"start|begin|end|stop|\b(from|to|von|bis)\b")
_SUBSECOND_WORDS = frozenset(name for each in SUBSECONDS.values() for name in each)
_TIME_OF_DAY_WORDS = frozenset({"time", "hour", "he", "minute"})
_FURTHEST_ZONE_NS = 14 * NS_PER_HOUR


def disagrees(table: Table, column: int, clock: Clock, *, may_end_interval: bool = True) -> bool:
    """Say whether in some row the column has another time than the clock reads, or tells its instant more finely.

    It may be the same instant in another zone if the clock is sure of its own, or the other end of the row's interval.
    """
    clock = clock.afresh()
    name = words_in(table.names[column])
    is_an_end = may_end_interval and bool(_OF_AN_INTERVAL.search(" ".join(name)))
    for chunk in table.chunks():
        texts = np.array([text.strip() for text in chunk.text(column)], dtype=object)
        is_filled = np.array([any(map(str.isdigit, text)) for text in texts])
        times_ns = clock.read(chunk)[is_filled]
        texts = texts[is_filled]
        if not len(texts):
            continue
        if NUMBER.fullmatch(texts[0]) and not is_stamp(texts[0]):
            if _numbers_disagree(texts, times_ns, _on_the_wall(times_ns, clock), set(name)):
                return True
        elif not clock.from_zero and _stamps_disagree(texts, times_ns, clock, is_an_end):
            return True
    return False


def _on_the_wall(times_ns: Array, clock: Clock) -> Array:
    return pd.to_datetime(times_ns, utc=True).tz_convert(clock.zone).tz_localize(None).asi8 if clock.zone else times_ns


def _numbers_disagree(texts: Array, times_ns: Array, wall_ns: Array, name: set[str]) -> bool:
    numbers = pd.to_numeric(pd.Series(texts).str.replace(",", "."), errors="coerce").to_numpy()
    if abs(numbers[0]) >= LONGEST_RECORDING_S and times_ns[0] > LONGEST_RECORDING_S * NS_PER_SECOND:
        # It counts since some epoch in some unit, so only its steps can be compared.
        unit_ns = 10.0 ** (3 * round(np.log10(times_ns[0] / abs(numbers[0])) / 3))
        return bool(np.ptp(numbers * unit_ns - times_ns) > NS_PER_SECOND)
    for finer_words, unit_ns in ((_SUBSECOND_WORDS, NS_PER_SECOND), (_TIME_OF_DAY_WORDS, NS_PER_DAY)):
        if finer_words & name and not (wall_ns % unit_ns).any() and numbers.any():
            return True
    return len(set(zip(times_ns.tolist(), texts, strict=True))) > len(set(times_ns.tolist()))


def _stamps_disagree(texts: Array, times_ns: Array, clock: Clock, is_an_end: bool) -> bool:
    stamps = [split_stamp(text) for text in texts]
    known = [stamp for stamp in stamps if stamp]
    if len(known) < len(stamps):
        return len(set(zip(times_ns.tolist(), texts, strict=True))) > len(set(times_ns.tolist()))
    wall_ns = _on_the_wall(times_ns, clock)
    # Each is compared as finely as it is written.
    of_day_ns = np.array([stamp.time_of_day_ns for stamp in known])
    unit_ns = next(
        unit for unit in (NS_PER_DAY, NS_PER_MINUTE, NS_PER_SECOND, 10**6, 1) if not (of_day_ns % unit).any()
    )
    unit_ns = min(unit_ns, NS_PER_MINUTE) if ":" in texts[0] and len(set(of_day_ns)) > 1 else unit_ns
    has_offset = np.array([stamp.utc_offset_ns is not None for stamp in known])
    for order in dict.fromkeys((clock.date_order, *ORDERS)):
        apart_ns = _apart_ns(known, order, np.where(has_offset, times_ns, wall_ns))
        if apart_ns is None:
            continue
        # An hour that ends at midnight belongs to the day before, and a date may be of another zone.
        if (np.abs(apart_ns) < (2 * NS_PER_DAY if unit_ns == NS_PER_DAY else max(unit_ns, 10**6))).all():
            return False
        quarter_ns = NS_PER_HOUR // 4
        off_quarter_ns = np.abs((apart_ns + quarter_ns // 2) % quarter_ns - quarter_ns // 2)
        is_even = np.ptp(apart_ns) <= NS_PER_HOUR + unit_ns
        is_other_zone = is_even and (off_quarter_ns < unit_ns).all() and np.abs(apart_ns).max() <= _FURTHEST_ZONE_NS
        if is_other_zone and clock.is_sure_of_zone and not has_offset.any():
            return False
        is_one_range = len(set(texts)) == 1 and len(set(times_ns.tolist())) > 1
        if is_an_end and (is_one_range or (len(set(apart_ns.tolist())) <= 3 and np.abs(apart_ns).max() <= NS_PER_DAY)):
            return False
    return True


def _apart_ns(stamps: list[Stamp], order: str | None, times_ns: Array) -> Array | None:
    """Return how far each stamp is after its time, or None if they are no dates in this order."""
    of_day_ns = np.array([stamp.time_of_day_ns - (stamp.utc_offset_ns or 0) for stamp in stamps])
    if not stamps[0].date:
        return (of_day_ns - times_ns + NS_PER_DAY // 2) % NS_PER_DAY - NS_PER_DAY // 2
    days = [parse_date(stamp.date, order) for stamp in stamps]
    return None if None in days else np.array(days) * NS_PER_DAY + of_day_ns - times_ns
