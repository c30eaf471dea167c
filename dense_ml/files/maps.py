"""Small tables that have no times: the maps of channels, tags and zones, and the list of buses."""

from collections.abc import Iterator
from pathlib import Path

from dense_ml.files.account import Account, account_for_map
from dense_ml.files.names import name_key
from dense_ml.files.tables import Table
from dense_ml.files.text import MB
from dense_ml.settings import ReadingSettings

MAX_MAP_BYTES = 10 * MB

# Each kind's columns, with the names that they go by. A name that ends in ? may be lacking.
MAP_COLUMNS = {
    "channels": ("source", "channel", "unit units", "sign?", "phase?", "note?"),
    "history_map": ("source tag", "column channel", "unit units?", "sign?"),
    "zones": ("zone", "bus"),
    "buses": ("bus", "id"),
}


def open_map(path: Path, kind: str, reading: ReadingSettings) -> tuple[Account, list[int | None]]:
    """Return how a map is understood, and where each of its kind's columns is."""
    known = [each.rstrip("?").split() for each in MAP_COLUMNS[kind]]
    every = {name for names in known for name in names}
    table = Table(path, kind, reading, lambda cell: name_key(cell) in every, max_bytes=MAX_MAP_BYTES, timed=False)
    columns = [
        table.find(*names) if written.endswith("?") else table.require(*names)
        for names, written in zip(known, MAP_COLUMNS[kind], strict=True)
    ]
    return account_for_map(table, {column: names[0] for column, names in zip(columns, known, strict=True)}), columns


def map_rows(path: Path, kind: str, reading: ReadingSettings) -> Iterator[tuple[str, list[str]]]:
    """Yield each row's place, and its cells in the order of `MAP_COLUMNS`."""
    account, columns = open_map(path, kind, reading)
    if account.unsettled or account.table.stated:
        account.settle()
    return account.table.records(columns)
