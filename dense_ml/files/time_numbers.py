"""What a time that is a bare number means: a date in digits, a count since some epoch, or a count from zero."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from dense_ml.errors import InputError
from dense_ml.files.dates import NS_PER_DAY, NS_PER_SECOND, duration_ns, is_stamp
from dense_ml.files.tables import Table
from dense_ml.files.time_columns import LONGEST_RECORDING_S, NUMBER, TimeColumns

# 1980 to 2070. Seconds since 1900 or 1904, as NTP and LabVIEW count them, would read as later.
_PLAUSIBLE_NS = (315_532_800 * NS_PER_SECOND, 3_155_760_000 * NS_PER_SECOND)


@dataclass(frozen=True)
class Evidence:
    """What a kind of table's usual step between rows, as a number, says of its unit."""

    # Numbers near 45,000 may be a spreadsheet's days, or seconds.
    of_days: Callable[[float], bool]
    of_seconds: Callable[[float], bool]


@dataclass(frozen=True)
class Scale:
    unit_ns: int
    origin_ns: int | None  # since 1970; None for a count from the file's own zero

    def read(self, text: str) -> int:
        """To the microsecond, which is all that a float holds of a present-day time."""
        number = Decimal(text.replace(",", "."))
        time_ns = number * self.unit_ns + (self.origin_ns or 0)
        # Days and hours are written to a few digits, so a whole second within the last of them is what was meant.
        whole_ns = round(time_ns / NS_PER_SECOND) * NS_PER_SECOND
        last_digit_ns = Decimal(self.unit_ns).scaleb(int(number.as_tuple().exponent))
        return whole_ns if 2 * abs(time_ns - whole_ns) <= last_digit_ns else round(time_ns / 1000) * 1000

    def is_plausible(self, time_ns: int) -> bool:
        low, high = (-_PLAUSIBLE_NS[0], _PLAUSIBLE_NS[1]) if self.origin_ns is None else _PLAUSIBLE_NS
        return low <= time_ns <= high


_SPREADSHEET_DAYS = Scale(NS_PER_DAY, -25_569 * NS_PER_DAY)
_MATLAB_DAYS = Scale(NS_PER_DAY, -719_529 * NS_PER_DAY)
_DOTNET_TICKS = Scale(100, -62_135_596_800 * NS_PER_SECOND)
_EPOCHS = (_DOTNET_TICKS, *(Scale(unit_ns, 0) for unit_ns in (NS_PER_SECOND, 10**6, 10**3, 1)))


def find_scale(table: Table, layout: TimeColumns, texts: list[str], evidence: Evidence) -> Scale | None:
    """None if the numbers are dates whose digits run together, such as 2025013014."""
    numbers = [text for text in dict.fromkeys(texts) if NUMBER.fullmatch(text)]
    if all(re.match(r"(19[89]|20\d)\d{5}", text) and is_stamp(text) for text in numbers):
        return None
    values = np.unique([float(text.replace(",", ".")) for text in numbers])
    steps = np.diff(values)
    # A long table's tags may be a little apart, which is no step.
    step = float(np.median(steps[steps >= np.quantile(steps, 0.99, method="lower") / 100])) if len(steps) else 0
    if abs(values[0]) >= LONGEST_RECORDING_S:
        for scale in _EPOCHS:
            if scale.is_plausible(scale.read(numbers[0])):
                return scale
        raise InputError(f"{table.path}: {numbers[0]} is not a time. Use ISO dates or seconds since 1970.")
    unit_ns = layout.unit_ns or (None if layout.parts else duration_ns(table.reading.time_unit or ""))
    if unit_ns == NS_PER_DAY or (unit_ns is None and evidence.of_days(step)):
        for scale in (_SPREADSHEET_DAYS, _MATLAB_DAYS):
            if scale.is_plausible(scale.read(numbers[0])):
                return scale
    if unit_ns is None and not evidence.of_seconds(step):
        raise InputError(
            f"{table.path}: '{table.names[layout.columns[0]]}' counts in steps of {step:g}, and nothing says of what. "
            "Name the unit, as in --set reading.time_unit=h (or ms, s, min, 15min, d), or give each row a date."
        )
    return Scale(unit_ns or NS_PER_SECOND, None)
