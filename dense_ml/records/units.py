"""The units that a table states for its series, in their names or in a row below those."""

import math
import re

from dense_ml.errors import InputError, listing
from dense_ml.files.names import name_key
from dense_ml.files.tables import Table

STATE_COLUMN = re.compile(r"(vm|va)_(\d{1,18})")
# The first of each is DeNSE's own.
ACTIVE, REACTIVE = {"MW": 1, "kW": 1e-3, "W": 1e-6, "GW": 1e3}, {"Mvar": 1, "kvar": 1e-3, "var": 1e-6}
MAGNITUDE, ANGLE = {"pu": 1, "%": 0.01}, {"deg": 1, "rad": 180 / math.pi}

_SPELLINGS = {"p.u.": "pu", "p.u": "pu", "per_unit": "pu", "°": "deg", "degree": "deg", "degrees": "deg"}
_SPELLINGS |= {"radian": "rad", "radians": "rad", "mvars": "mvar", "mwh/h": "mw"}
_KNOWN = {unit.casefold() for unit in (*ACTIVE, *REACTIVE, *MAGNITUDE, *ANGLE, *_SPELLINGS, "kv", "v", "mwh", "kwh")}
_WITH_UNIT = re.compile(r"(.+?)(?:_?[(\[]_?([^()\[\]]+?)_?[)\]]|_(?:in_)?([^_]+))")


def without_unit(key: str) -> tuple[str, str]:
    """`va_4_(deg)` as `va_4` and `deg`. A name that ends in no unit comes with an empty one."""
    found = _WITH_UNIT.fullmatch(key)
    return (found[1], found[2] or found[3]) if found and (found[2] or found[3] in _KNOWN) else (key, "")


def units_of(series: str) -> dict[str, float]:
    if series.startswith(("vm_", "va_")):
        return dict(ANGLE if series.startswith("va_") else MAGNITUDE)
    return dict(REACTIVE if "q_mvar" in series else ACTIVE)


def factor_of(table: Table, column: int, series: str, unit: str) -> float:
    """What turns a column's values into DeNSE's unit for such a `series`."""
    below = (name_key(header[column]).strip("()[]") for header in table.extra_headers)
    unit, units = unit or next((cell for cell in below if cell in _KNOWN), ""), units_of(series)
    for name, factor in units.items():
        if _SPELLINGS.get(unit, unit) in ("", name.casefold()):
            return factor
    raise InputError(
        f"{table.path}, column '{table.names[column]}': its unit is '{unit}', and it can be read in {listing(units)}. "
        "Convert it."
    )
