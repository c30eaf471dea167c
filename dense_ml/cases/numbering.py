"""Numbers for buses that a file knows only by name, and the lists that tie DeNSE's names to the user's."""

import csv
import io
from collections.abc import Iterable, Sequence
from itertools import count
from pathlib import Path

from dense_ml.errors import InputError
from dense_ml.files.maps import map_rows
from dense_ml.files.names import as_spreadsheet_text, clean
from dense_ml.files.numbers import parse_number
from dense_ml.grid.network import Grid
from dense_ml.settings import ReadingSettings


def read_bus_numbers(path: Path, reading: ReadingSettings) -> dict[str, int]:
    """Numbers by the file's own identifiers, from rows of `bus,id`."""
    numbers: dict[str, int] = {}
    taken: set[int] = set()
    for place, (text, identifier) in map_rows(path, "buses", reading):
        bus = parse_number(text, ".")
        if bus is None or not (0 <= bus < 1e9 and bus % 1 == 0 and identifier) or identifier in numbers or bus in taken:
            raise InputError(f"{place}: '{text}', '{identifier}' is not a number and an id of their own. Correct it.")
        numbers[identifier] = int(bus)
        taken.add(int(bus))
    return numbers


def number_buses(identifiers: Sequence[str], names: Sequence[str], pinned: dict[str, int]) -> list[int]:
    """Pinned numbers first. Without any, names that are all numbers; or else 1, 2, … in order of name."""
    numbers = [int(name) for name in names if name.isdecimal() and len(name) < 10]
    if not pinned and len(set(numbers)) == len(names):
        return numbers
    unpinned = sorted((name, key) for name, key in zip(names, identifiers, strict=True) if clean(key) not in pinned)
    fresh = dict(zip((key for _, key in unpinned), count(max(pinned.values(), default=0) + 1)))
    return [fresh[key] if key in fresh else pinned[clean(key)] for key in identifiers]


def bus_list(grid: Grid) -> str:
    kv = (f"{value:g}" for value in grid.base_kv[grid.bus_nodes])
    rows = zip(grid.buses.tolist(), grid.bus_names, kv, grid.bus_ids or [""] * len(grid.buses), strict=True)
    return _as_csv(("bus", "name", "kv", "id"), sorted(rows))


def branch_list(grid: Grid) -> str:
    lines, name_of = grid.branches, dict(zip(grid.buses.tolist(), grid.bus_names, strict=True))
    ends = ([name_of.get(bus, "") for bus in buses.tolist()] for buses in (lines.from_bus, lines.to_bus))
    states = ("closed" if on else "open" for on in lines.in_service)
    return _as_csv(("branch", "from", "to", "id", "state"), zip(lines.names, *ends, lines.labels, states, strict=True))


def _as_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *([as_spreadsheet_text(str(c)) for c in r] for r in rows)])
    return text.getvalue()
