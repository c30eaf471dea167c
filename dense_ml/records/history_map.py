"""A map from a historian's tags to the columns of a history, or of telemetry."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from dense_ml.errors import InputError, listing
from dense_ml.files.maps import map_rows
from dense_ml.files.names import name_key
from dense_ml.files.numbers import NO_DATA_CODES, parse_number
from dense_ml.grid.network import Grid
from dense_ml.records.telemetry_points import POINT_NAME
from dense_ml.records.units import STATE_COLUMN, units_of
from dense_ml.settings import ReadingSettings


@dataclass(frozen=True)
class Mapped:
    name: str  # the tag, as the map writes it
    column: str
    factor: float


def read_history_map(
    path: Path, grid: Grid, is_column: Callable[[str], bool], reading: ReadingSettings
) -> dict[str, Mapped]:
    """By each tag's key, from rows of `source,column`, and optionally `unit` and `sign`."""
    result: dict[str, Mapped] = {}
    states: set[str] = set()
    for place, (source, text, unit, sign) in map_rows(path, "history_map", reading):
        if not (column := name_key(text)):
            continue
        if not (source and (is_column(column) or POINT_NAME.fullmatch(column))):
            raise InputError(f"{place}: '{source}', '{text}' is not a tag and a zone or a column like load_p_mw_5.")
        if name_key(source) in result or column in states:
            raise InputError(f"{place}: {source} or {text} is mapped twice. Keep one row.")
        states |= {column} if STATE_COLUMN.fullmatch(column) else set()
        units = _units(column, grid)
        factor = next((factor for name, factor in units.items() if unit.casefold() in ("", name.casefold())), None)
        direction = {"": 1, "+": 1, "-": -1}.get(sign) or parse_number(sign, ".")
        if factor is None or direction is None or abs(direction) != 1:
            raise InputError(f"{place}: the unit of {text} is one of {listing(units)}, and its sign is -1 or empty.")
        result[name_key(source)] = Mapped(source, column, direction * factor)
    return result


def renamed(values: pd.DataFrame, mapped: dict[str, Mapped]) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return the values in DeNSE's units, and the key of the column that each of the file's names stands for."""
    tags = {name: mapped.get(name_key(name)) or Mapped(name, name_key(name), 1) for name in values}
    if mapped:
        # A code for no data must stay one.
        values = values.where(values.isin(NO_DATA_CODES), values * [tag.factor for tag in tags.values()])
    return values, {name: tag.column for name, tag in tags.items()}


def _units(column: str, grid: Grid) -> dict[str, float]:
    """The default comes first."""
    if not (state := STATE_COLUMN.fullmatch(column)) or state[1] == "va":
        return units_of(column)
    base_kv = grid.base_kv[grid.node_of[int(state[2])]] if int(state[2]) in grid.node_of else 0
    return {"pu": 1} | ({"kV-LL": 1 / base_kv, "kV": np.sqrt(3) / base_kv} if base_kv else {})
