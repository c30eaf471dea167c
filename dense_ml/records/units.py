"""The units that a table states for its series, in their names or in a row below those."""

import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from dense_ml.errors import InputError, listing
from dense_ml.files.names import name_key
from dense_ml.files.tables import Table
from dense_ml.files.time_parts import NS_PER_HOUR

STATE_COLUMN = re.compile(r"(vm|va)_(\d{1,18})")
# The first of each is DeNSE's own.
ACTIVE, REACTIVE = {"MW": 1, "kW": 1e-3, "W": 1e-6, "GW": 1e3}, {"Mvar": 1, "kvar": 1e-3, "var": 1e-6}
MAGNITUDE, ANGLE = {"pu": 1, "%": 0.01}, {"deg": 1, "rad": 180 / math.pi}

_SPELLINGS = {"p.u.": "pu", "p.u": "pu", "per_unit": "pu", "°": "deg", "degree": "deg", "degrees": "deg"}
_SPELLINGS |= {"radian": "rad", "radians": "rad", "mvars": "mvar", "mwh/h": "mw"}
POWER_WORDS = ("kw", "mw", "gw", "wh", "kwh", "mwh", "gwh", "mwh/h")
_KNOWN = {
    unit.casefold() for unit in (*ACTIVE, *REACTIVE, *MAGNITUDE, *ANGLE, *_SPELLINGS, *POWER_WORDS, "kv", "v", "mvarh")
}
_PER_STEP = re.compile(r"(?<=wh)_?(/|per)_?(\d+_?min\w*|interval|period)$")
_IN_A_TITLE = re.compile(r"(?:units?\W+|\bin |[(\[])([kmg]wh?)(?![\w/])")
_MOST_GAPS = 0.1
_WITH_UNIT = re.compile(r"(.+?)(?:_?[(\[]_?([^()\[\]]+?)_?[)\]]|_(?:in_)?([^_]+))")


def without_unit(key: str) -> tuple[str, str]:
    """`va_4_(deg)` as `va_4` and `deg`. A name that ends in no unit comes with an empty one."""
    found = _WITH_UNIT.fullmatch(key)
    return (found[1], found[2] or found[3]) if found and (found[2] or found[3] in _KNOWN) else (key, "")


def units_of(series: str) -> dict[str, float]:
    if series.startswith(("vm_", "va_")):
        return dict(ANGLE if series.startswith("va_") else MAGNITUDE)
    return dict(REACTIVE if "q_mvar" in series else ACTIVE)


class Unit(NamedTuple):
    factor: float = 1.0  # to DeNSE's own
    is_energy: bool = False  # whether the values are then MWh in each step, and not MW


def unit_named(word: str, series: str) -> Unit | None:
    """Return what a unit means for such a `series`, or None if it cannot be in that."""
    word = _SPELLINGS.get(word, word)
    units = {name.casefold(): factor for name, factor in units_of(series).items()}
    if word in ("", *units):
        return Unit(units.get(word, 1))
    return Unit(units[word[:-1]], is_energy=True) if word.endswith(("wh", "varh")) and word[:-1] in units else None


def unit_of(table: Table, column: int, series: str, word: str) -> Unit:
    """Return the unit that the `word` names, or else the column's own name, the row below it, or a history's title."""
    stated = [without_unit(name_key(table.names[column]))[1], *(name_key(each[column]) for each in table.extra_headers)]
    stated = [_PER_STEP.sub("", cell.strip("()[]")) for cell in stated]
    if table.kind == "history":
        in_titles = _IN_A_TITLE.findall(" ".join(table.titles).casefold())
        stated += [each for each in in_titles if unit_named(each, series)]
    word = _PER_STEP.sub("", word) or next((cell for cell in stated if cell in _KNOWN), "")
    if unit := unit_named(word, series):
        return unit
    raise InputError(
        f"{table.path}, column '{table.names[column]}': its unit is '{word}', and it can be read in "
        f"{listing(units_of(series))}. Convert it."
    )


def unit_of_all(table: Table, column: int) -> str:
    """Return the unit of power or energy that a wide table's column of units has, or nothing if it has none."""
    said = {name_key(cell) for chunk in table.chunks() for cell in set(chunk.text(column))} - {""}
    if len(said) > 1 and said.intersection(POWER_WORDS):
        raise InputError(
            f"{table.path}: '{table.label(column)}' has several units ({listing(sorted(said))}), and a row's series "
            f"are read in one. Convert them, or pass the column over with {table.setting(column, 'ignore')}."
        )
    return next(iter(said.intersection(POWER_WORDS)), "")


def as_power(energy: pd.Series, source: object) -> pd.Series:
    """Return the mean power in each step, from the energy in it. The index is the time in nanoseconds."""
    steps = np.diff(np.unique(energy.dropna().index))
    step_ns = np.median(steps) if len(steps) else 0
    # A longer step is a gap. Many of those, or any shorter one, may as well be steps of another length.
    if not step_ns or np.mean(steps != step_ns) > _MOST_GAPS or steps.min() < step_ns:
        raise InputError(f"{source}: {energy.name} is an energy such as MWh, and has no even step. Convert it to MW.")
    return energy * (NS_PER_HOUR / step_ns)
