"""Long histories: which column names a row's series, which hold values, and bringing all series onto one step."""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dense_ml.errors import InputError, listing
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.files.names import clean, name_key
from dense_ml.files.numbers import parse_number
from dense_ml.files.tables import HIDDEN, Chunk, Table
from dense_ml.files.vocabulary import names
from dense_ml.records.units import POWER_WORDS, Unit, unit_of, without_unit

log = logging.getLogger(__name__)

_BUS = names("bus")
_SERIES = (*names("series"), *_BUS)
_VALUE = re.compile(
    rf"(integrated_|total_?|actual_)?({'|'.join(names('value'))}|load|demand|mw|mwh)(_?[(\[]?mwh?[)\]]?)?"
)
_BY_BUS = {kind: names(kind) for kind in ("load_p_mw", "load_q_mvar", "gen_p_mw", "vm", "va")}
_STEPS_S = np.array([1, 2, 4, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14_400, 86_400])


class ValueColumn(NamedTuple):
    prefix: str  # what it puts before a row's name to make that of a series
    unit: Unit


@dataclass(frozen=True)
class LongLayout:
    name: int
    values: dict[int, ValueColumn]
    unit: int | None = None  # the column in which each row states its own

    @property
    def roles(self) -> dict[int, str]:
        roles = {column: each.prefix.rstrip("_") or "value" for column, each in self.values.items()}
        roles[self.name] = "name" if "value" in roles.values() else "bus"
        return roles | ({} if self.unit is None else {self.unit: "unit"})

    @staticmethod
    def series_name(prefix: str, cell: str) -> str:
        return prefix + re.sub(r"^(\d+)\.0+$", r"\1", clean(cell))


def is_long_name(cell: str) -> bool:
    return (key := name_key(cell)) in _SERIES or _VALUE.fullmatch(key) is not None


def find_long_layout(table: Table, times: list[int], is_wanted: Callable[[str], bool]) -> LongLayout | None:
    """The names' column is the one that holds the most wanted names, whatever it is called."""
    others = [column for column, key in enumerate(table.keys) if column not in times and key != HIDDEN]
    unit = table.find(*names("unit"))
    for chunk in table.chunks():
        cells = {column: {LongLayout.series_name("", text) for text in set(chunk.text(column))} for column in others}
        wanted = {column: sum(is_wanted(name_key(cell)) for cell in cells[column]) for column in others}
        if any(wanted.values()):
            name = max(
                others,
                key=lambda c: (c in table.stated and table.keys[c] in _SERIES, wanted[c], table.keys[c] in _SERIES),
            )
            column = _value_column(table, chunk, name, [column for column in others if column != name])
            return LongLayout(name, {column: ValueColumn("", _unit_of_values(table, column))}, unit)
        if (bus := table.find(*_BUS)) is not None and (layout := _by_bus(table, chunk, bus, others, is_wanted)):
            return replace(layout, unit=unit)
        if len(others) > len(_BY_BUS) + 20:
            break
    return None


def _by_bus(
    table: Table, chunk: Chunk, bus: int, others: list[int], is_wanted: Callable[[str], bool]
) -> LongLayout | None:
    cells, values = {LongLayout.series_name("", text) for text in set(chunk.text(bus))}, {}
    wanted = [kind for kind in _BY_BUS if any(is_wanted(f"{kind}_{cell}") for cell in cells)]
    for kind in wanted:
        # A name that is whole goes before one that has a unit after it.
        splits = [(column, (table.keys[column], "")) for column in others]
        splits += [(column, without_unit(table.keys[column])) for column in others]
        named = [(c, unit) for key in _BY_BUS[kind] for c, (name, unit) in splits if name == key and c not in values]
        for column, unit in sorted(named, key=lambda each: each[0] not in table.stated)[:1]:
            if kind == "vm" and unit in ("kv", "v") and "load_p_mw" in wanted:
                continue  # a history is whole without it, and it is named as not used
            values[column] = ValueColumn(f"{kind}_", unit_of(table, column, f"{kind}_", unit))
    if "load_p_mw" in wanted and "load_p_mw_" not in (each.prefix for each in values.values()):
        rest = [column for column in others if column not in (bus, *values)]
        column = _value_column(table, chunk, bus, rest)
        values[column] = ValueColumn("load_p_mw_", _unit_of_values(table, column))
    return LongLayout(bus, values) if values else None


def _unit_of_values(table: Table, column: int) -> Unit:
    """Return the unit of power or energy that a column's name has anywhere in it, or that stands below it."""
    stated = [word for word in re.findall(r"[a-z]+(?:/h)?", table.names[column].casefold()) if word in POWER_WORDS]
    return unit_of(table, column, "", stated[-1] if stated else "")


def _value_column(table: Table, chunk: Chunk, name: int, columns: list[int]) -> int:
    """The only one whose numbers change within a series, or the only one of those that is plainly named."""
    if table.reading.value_column:
        return table.require(name_key(table.reading.value_column))

    for column in table.stated.intersection(columns):
        if table.keys[column] == "value":
            return column

    def holds_numbers(column: int) -> bool:
        numbers = (parse_number(text, mark) for text in chunk.text(column)[:500] for mark in ".,")
        return any(number is not None and not np.isnan(number) for number in numbers)

    def changes(column: int) -> bool:
        return len(set(zip(chunk.text(name), chunk.text(column), strict=True))) > len(set(chunk.text(name)))

    numeric = [c for c in filter(holds_numbers, columns) if not re.search("quality|status", table.keys[c])]
    numeric = [column for column in numeric if changes(column) or _VALUE.fullmatch(table.keys[column])] or numeric
    named = [column for column in numeric or columns if _VALUE.fullmatch(table.keys[column])]
    if len(likeliest := named or numeric) != 1:
        raise InputError(
            f"{table.path}: its values could be in {listing(table.names[i] for i in likeliest) or 'no column'}. "
            "Name the column with --set reading.value_column=NAME."
        )
    return likeliest[0]


def on_one_step(values: pd.DataFrame, source: str) -> pd.DataFrame:
    """A historian stamps each tag when it is scanned. Where few share a time, each goes to the nearest whole step."""
    present = values.notna()
    steps = [np.median(np.diff(values.index[present[name]])) for name in values if present[name].sum() > 1]
    if not steps or present.to_numpy()[:, present.any()].mean() > 0.6:
        return values
    step_s = _STEPS_S[np.abs(np.log(_STEPS_S * NS_PER_SECOND / max(np.median(steps), 1))).argmin()]
    log.info("%s: its series have times of their own, so each is read at the nearest step of %d s.", source, step_s)
    times, step_ns = values.index.to_numpy(), int(step_s) * NS_PER_SECOND
    nearest = (times + step_ns // 2) // step_ns * step_ns
    order = np.argsort(np.abs(times - nearest), kind="stable")
    return values.iloc[order].groupby(nearest[order]).first()
