"""A calibration as the arrays and the JSON of a stored model."""

from dataclasses import asdict, fields
from typing import Any

from dense_ml.arrays import Array, rectangular
from dense_ml.dataset.data import SPLITS
from dense_ml.field.calibration import Calibration, Fault, Moves
from dense_ml.field.older_corrections import Corrections
from dense_ml.models.linear import LinearModel
from dense_ml.pmu.placement import Placement

_INSTRUMENTS = ("gains", "noise", "spread", "spread_elsewhere")
_COMPLEX = {"gains", "doubts", "shift", "excess"}


def pack_calibration(calibration: Calibration, older: Corrections | None) -> tuple[dict[str, Array], dict[str, Any]]:
    arrays = {name: getattr(calibration, name) for name in _INSTRUMENTS} | (vars(older) if older else {})
    about: dict[str, Any] = {"source": calibration.source, "faults": list(map(asdict, calibration.faults))}
    about["cautions"] = list(calibration.cautions)
    if (moves := calibration.moves) and not older:
        arrays |= {f"moves_{split}": table for split, table in moves.tables.items()}
        about |= {"moved_buses": list(moves.buses), "moved_phasors": list(moves.phasors)}
    return {name: rectangular(values) if name in _COMPLEX else values for name, values in arrays.items()}, about


def unpack_calibration(
    arrays: dict[str, Array], about: dict[str, Any], placement: Placement, linear: LinearModel
) -> tuple[Calibration, Corrections | None]:
    arrays = arrays | {name: arrays[name][..., 0::2] + 1j * arrays[name][..., 1::2] for name in _COMPLEX & set(arrays)}
    older = moves = None
    if "state_offset" in arrays:
        older = Corrections(*(arrays[field.name] for field in fields(Corrections)))
        moves = older.as_moves(placement, linear)
    elif "moved_buses" in about:
        tables = {split: arrays[f"moves_{split}"] for split in SPLITS}
        moves = Moves(tuple(about["moved_buses"]), tuple(about["moved_phasors"]), tables)
    faults = tuple(Fault(**fault | {"phasors": tuple(fault["phasors"])}) for fault in about["faults"])
    instruments = {name: arrays[name] for name in _INSTRUMENTS}
    cautions = tuple(about.get("cautions", ()))
    return Calibration(about["source"], placement.phasors, faults, **instruments, moves=moves, cautions=cautions), older
