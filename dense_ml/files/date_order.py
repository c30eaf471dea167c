"""Which part of a date such as 01/02/2024 or 26/03/16 is which."""

import logging
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from dense_ml.errors import InputError
from dense_ml.files.dates import ORDERS, needs_order, parse_date, split_stamp

log = logging.getLogger(__name__)

MONTH_FIRST, DAY_FIRST, YEAR_FIRST = ORDERS


def find_date_order(path: Path, chunks: Iterable[list[str]], exporters: str | None, *, is_regular: bool) -> str:
    """Return the only order that gives real dates, or the exporter's, or the only one that gives consecutive days.

    Args:
        chunks: The table's times as text. They are read only until the order is settled.
        is_regular: Whether the table has rows on every day of its span.
    """
    dates: dict[str, None] = {}
    days: dict[str, list[int]] = {}
    for texts in chunks:
        # Times that begin alike have the same date.
        stamps = map(split_stamp, {text[:10]: text for text in texts}.values())
        dates.update(dict.fromkeys(stamp.date for stamp in stamps if stamp and needs_order(stamp.date)))
        days = _possible_days(list(dates))
        if len(days) < 2:
            return next(iter(days), MONTH_FIRST)
    if exporters in days:
        return str(exporters)

    usual = {order: each for order, each in days.items() if order != YEAR_FIRST}
    if YEAR_FIRST in days and len(dates) == 1 and len(usual) == 1:
        order = next(iter(usual))
        as_read = np.datetime64(usual[order][0], "D")
        log.warning(
            "%s: %s is read as %s. If its year comes first, add --set reading.date_order=year-first.",
            *(path, next(iter(dates)), as_read),
        )
    # The year seldom comes first. It is considered only if the dates would otherwise lie much further apart.
    if YEAR_FIRST not in days or 10 * np.ptp(days[YEAR_FIRST]) >= min(map(np.ptp, usual.values())):
        days = usual
    if len(days) == 1:
        return next(iter(days))
    for order, numbers in days.items():
        if (is_regular or order == YEAR_FIRST) and len(numbers) > 1 and np.abs(np.diff(numbers)).max() == 1:
            return order
    options = " or ".join(f"--set reading.date_order={order}" for order in days)
    raise InputError(f"{path}: the date {next(iter(dates))} can be read two ways. Add {options}.")


def _possible_days(dates: list[str]) -> dict[str, list[int]]:
    """Return the days by each order in which all are real dates. Of orders that give the same days, one is kept."""
    found: dict[str, list[int]] = {}
    # A date with dots never has its month first.
    for order in ORDERS[any("." in date for date in dates) :]:
        days = [day for date in dates if (day := parse_date(date, order)) is not None]
        if len(days) == len(dates) and days not in found.values():
            found[order] = days
    return found
