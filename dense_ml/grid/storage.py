"""A grid as named arrays and plain JSON, so that a model can carry its case."""

from dataclasses import fields
from typing import Any

import numpy as np

from dense_ml.arrays import Array
from dense_ml.grid.network import Branches, Grid
from dense_ml.grid.units import Units

_PARTS = {"branches": Branches, "units": Units}
# A model's case has no use for these.
_NOT_STORED = {*_PARTS, "moves", "particulars"}


def pack_grid(grid: Grid) -> tuple[dict[str, Array], dict[str, Any]]:
    """Its real arrays, and all else. Names are `grid.<field>`, `branches.<field>` or `units.<field>`."""
    arrays, others = {}, {}
    for owner, part in {"grid": grid, "branches": grid.branches, "units": grid.units}.items():
        for name in (field.name for field in fields(part) if field.name not in _NOT_STORED):  # type: ignore[arg-type]
            if not isinstance(value := getattr(part, name), np.ndarray):
                others[f"{owner}.{name}"] = value
            elif np.iscomplexobj(value):
                arrays[f"{owner}.{name}.complex"] = np.stack([value.real, value.imag])
            else:
                arrays[f"{owner}.{name}"] = value
    return arrays, others


def unpack_grid(arrays: dict[str, Array], others: dict[str, Any]) -> Grid:
    """Arrays of other names are passed over."""
    values: dict[str, dict[str, Any]] = {owner: {} for owner in ("grid", *_PARTS)}
    for key, value in (arrays | others).items():
        owner, name, *is_complex = key.split(".")
        if owner in values:
            value = tuple(value) if isinstance(value, list) else value
            values[owner][name] = value[0] + 1j * value[1] if is_complex else value
    return Grid(**values["grid"], **{owner: kind(**values[owner]) for owner, kind in _PARTS.items()})
