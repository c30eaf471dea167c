"""Snapshots from a table with the columns `vm_<bus>` and `va_<bus>`: a file of their own, or part of a history."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dense_ml.arrays import Array, quietly
from dense_ml.errors import InputError, listing
from dense_ml.files.names import name_key
from dense_ml.files.numbers import NO_DATA_CODES
from dense_ml.files.time_numbers import Evidence
from dense_ml.grid.revision import Revisions
from dense_ml.records.former_names import with_present_numbers
from dense_ml.records.series import SeriesTable, Wanted
from dense_ml.records.snapshots import PLAUSIBLE_PU, Snapshots, find_faults
from dense_ml.records.units import STATE_COLUMN
from dense_ml.settings import ReadingSettings

log = logging.getLogger(__name__)

# No state estimator runs more than once a second. A count from zero is only of use beside frames that count seconds.
_EVIDENCE = Evidence(of_days=lambda step: step <= 1, of_seconds=lambda _: True)


def state_positions(names: Sequence[str], buses: Sequence[int]) -> dict[str, int | None]:
    """Where each name that is a state's lies among the states; None if the grid has no such bus."""
    index = {bus: position for position, bus in enumerate(buses)}
    matches = filter(None, map(STATE_COLUMN.fullmatch, names))
    return {m[0]: index[int(m[2])] + len(buses) * (m[1] == "va") if int(m[2]) in index else None for m in matches}


def known_states(names: Sequence[str], buses: Sequence[int], source: Path) -> dict[str, int]:
    """As `state_positions`, with a warning of those that the grid lacks."""
    found = state_positions(names, buses)
    if strangers := [name for name, position in found.items() if position is None]:
        log.warning("%s: the grid has no bus in service for %s, so those are not used.", source, listing(strangers))
    return {name: position for name, position in found.items() if position is not None}


def as_states_of_buses(values: Array, positions: Sequence[int], bus_count: int) -> Array:
    """A user's (rows, columns) in per unit and degrees, as states. A bus whose magnitude is zero was not solved."""
    states = np.full((len(values), 2 * bus_count), np.nan, dtype=np.float32)
    in_radians = np.where(np.array(positions) >= bus_count, np.deg2rad(values), values)
    with np.errstate(over="ignore"):
        states[:, positions] = np.where(np.isin(values, NO_DATA_CODES), np.nan, in_radians)
    states[np.tile(states[:, :bus_count] == 0, 2)] = np.nan
    return states


def wanted_snapshots(some_bus: int) -> Wanted:
    return Wanted(
        kind="snapshots",
        is_series=lambda key: bool(STATE_COLUMN.fullmatch(key)),
        evidence=_EVIDENCE,
        what="state of this grid",
        advice=f"Give columns such as vm_{some_bus} and va_{some_bus}, in per unit and degrees.",
        is_regular=False,
    )


def read_snapshots(
    path: Path, buses: Sequence[int], reading: ReadingSettings, revisions: Revisions = tuple
) -> Snapshots:
    """Every row that holds a state, whether it is sound or not."""
    wanted = wanted_snapshots(buses[0])
    series = SeriesTable(path, reading, wanted).read(len(buses))
    values = series.values.rename(columns=name_key)
    values = with_present_numbers(values, {key: key for key in values}, buses, revisions, path)[0]
    known = known_states(list(values.columns), buses, path)
    states = as_states_of_buses(values[list(known)].to_numpy(), list(known.values()), len(buses))
    if not (snapshots := Snapshots(values.index.to_numpy(), states, str(path), series.from_zero).in_order()):
        raise InputError(f"{path} has no {wanted.what}: it has {listing(values.columns, 5)}. {wanted.advice}")
    return snapshots


def sound_snapshots(snapshots: Snapshots, buses: Sequence[int]) -> Snapshots:
    """Without those that are diverged or frozen, which are reported."""
    usual = quietly(np.nanmedian, snapshots.states[:, : len(buses)], axis=0)
    if odd := np.flatnonzero((usual <= PLAUSIBLE_PU[0]) | (usual >= PLAUSIBLE_PU[1])).tolist():
        raise InputError(
            f"{snapshots.source}: {listing((f'vm_{buses[i]} is usually {usual[i]:.4g}' for i in odd), 3)}. "
            "Give magnitudes in per unit of each bus's base voltage."
        )
    faults = find_faults(snapshots.states)
    for kind, rows in faults.items():
        report_dropped(snapshots, rows, f"are {kind}")
    return snapshots[~np.any(list(faults.values()), axis=0)]


def report_dropped(snapshots: Snapshots, rows: Array, because_they: str) -> None:
    if rows.any():
        stamps = listing(snapshots[rows].stamps(), 4)
        log.warning("%s: dropped %d snapshots that %s: %s.", snapshots.source, rows.sum(), because_they, stamps)


def refuse_radians(snapshots: Snapshots, in_radians: Array) -> None:
    if in_radians.mean() > 0.5:
        raise InputError(f"{snapshots.source}: its va_<bus> columns look like radians. Give them in degrees.")
