"""A solution as the text of a PSS/E RAW case."""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from dense_ml.arrays import Array
from dense_ml.cases import matpower as mp
from dense_ml.cases.export.as_matpower import one_line
from dense_ml.cases.export.own_raw import rewritten_raw
from dense_ml.cases.export.solution import Solution
from dense_ml.cases.export.tables import Tables, tables_of

# Version 33 has these after the transformers.
_EMPTY_SECTIONS = (
    *("AREA", "TWO-TERMINAL DC", "VSC DC LINE", "IMPEDANCE CORRECTION", "MULTI-TERMINAL DC", "MULTI-SECTION LINE"),
    *("ZONE", "INTER-AREA TRANSFER", "OWNER", "FACTS DEVICE", "SWITCHED SHUNT", "GNE", "INDUCTION MACHINE"),
)
_LONGEST_NAME = 12
_LONGEST_ID = 2


def as_raw(solution: Solution, notes: Sequence[str]) -> str:
    """A RAW case is written back in its own version, record for record. Any other becomes one of version 33."""
    titles = [one_line(note) for note in (*notes[:1], " ".join(notes[1:]), "")][:2]
    if isinstance(original := solution.particulars.original, str):
        return rewritten_raw(original, solution, titles)
    tables = tables_of(solution)
    is_transformer = (tables.branch[:, mp.TAP] != 0) | (tables.branch[:, mp.SHIFT] != 0)
    tables = _without_bus_zero(tables.without_charging_of(is_transformer))
    sections = _of_buses(tables) | {"GENERATOR": _generators(tables)} | _branches(tables, is_transformer)
    # Readers insist on a frequency. No other form gives one, and no power flow depends on it.
    lines = [f"0, {tables.base_mva:.15g}, 33, 0, 1, 60", *titles]
    for name in (*sections, *_EMPTY_SECTIONS):
        records = sections.get(name, [])
        lines += [*(",".join(map(_field, record)) for record in records), f"0 / END OF {name} DATA"]
    return "\n".join([*lines, "Q", ""])


def _field(value: object) -> str:
    if isinstance(value, str):
        return "'" + one_line(value).replace("'", " ").replace('"', " ") + "'"
    return f"{value:.12g}"


def _without_bus_zero(tables: Tables) -> Tables:
    """A zero ends a section, so pandapower's first bus is numbered after the last."""
    spare = tables.bus[:, mp.BUS_I].max() + 1
    for numbers in (tables.bus[:, :1], tables.gen[:, :1], tables.branch[:, :2]):
        numbers[numbers == 0] = spare
    return tables


def _of_buses(tables: Tables) -> dict[str, list[list[object]]]:
    sections: dict[str, list[list[object]]] = {"BUS": [], "LOAD": [], "FIXED SHUNT": []}
    for row, name in zip(tables.bus.tolist(), tables.bus_names or itertools.repeat(""), strict=False):
        number = row[mp.BUS_I]
        place = [row[mp.BUS_AREA], row[mp.ZONE]]
        state = [row[mp.VM], row[mp.VA], *[row[mp.VMAX], row[mp.VMIN]] * 2]
        sections["BUS"].append([number, name[:_LONGEST_NAME], row[mp.BASE_KV], row[mp.BUS_TYPE], *place, 1, *state])
        if row[mp.PD] or row[mp.QD]:
            sections["LOAD"].append([number, "1", 1, *place, row[mp.PD], row[mp.QD], 0, 0, 0, 0, 1, 1])
        if row[mp.GS] or row[mp.BS]:
            sections["FIXED SHUNT"].append([number, "1", 1, row[mp.GS], row[mp.BS]])
    return sections


def _generators(tables: Tables) -> list[list[object]]:
    rows = tables.gen.tolist()
    ids = _short_ids(tables.unit_ids or [""] * len(rows), (row[mp.GEN_BUS] for row in rows))
    return [
        [
            *(row[mp.GEN_BUS], unit, row[mp.PG], row[mp.QG], *np.clip(row[mp.QMAX : mp.VG], -9999, 9999), row[mp.VG]),
            *(0, row[mp.MBASE], 0, 1, 0, 0, 1, int(row[mp.GEN_STATUS] > 0), 100),
            *(*np.clip(row[mp.PMAX : mp.PMIN + 1], -99999, 99999), 1, 1),
        ]
        for row, unit in zip(rows, ids, strict=True)
    ]


def _branches(tables: Tables, is_transformer: Array) -> dict[str, list[list[object]]]:
    rows = tables.branch.tolist()
    circuits = tables.circuit_ids or [(*name.split("-"), "1")[2] for name in tables.branch_names]
    ids = _short_ids(circuits, (frozenset(row[:2]) for row in rows))
    sections: dict[str, list[list[object]]] = {"BRANCH": [], "TRANSFORMER": []}
    for row, circuit, has_ratio in zip(rows, ids, is_transformer, strict=True):
        impedance = row[mp.BR_R : mp.BR_B]
        ratings = np.nan_to_num(row[mp.RATE_A : mp.TAP], posinf=0).tolist()
        state = int(row[mp.BR_STATUS] > 0)
        if has_ratio:
            sections["TRANSFORMER"] += [
                [*row[:2], 0, circuit, 1, 1, 1, 0, 0, 2, "", state, 1, 1],
                [*impedance, tables.base_mva],
                [row[mp.TAP] or 1, 0, row[mp.SHIFT], *ratings, 0, 0, 1.1, 0.9, 1.1, 0.9, 33, 0, 0, 0],
                [1, 0],
            ]
        else:
            sections["BRANCH"].append(
                [*row[:2], circuit, *impedance, row[mp.BR_B], *ratings, 0, 0, 0, 0, state, 1, 0, 1, 1]
            )
    return sections


def _short_ids(wanted: Sequence[str], places: Iterable[Hashable]) -> list[str]:
    """Return ids of two characters, each its own at its place. One that does not fit gets the first free number."""
    taken = defaultdict[Hashable, set[str]](set)
    ids = []
    for text, place in zip(wanted, places, strict=True):
        choices = itertools.chain([text] * (0 < len(text) <= _LONGEST_ID), map(str, itertools.count(1)))
        ids.append(next(each for each in choices if each not in taken[place]))
        taken[place].add(ids[-1])
    return ids
