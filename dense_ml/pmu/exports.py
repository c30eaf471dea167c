"""What the exporters' layouts say about a table: its columns' other names, its date order, its status words."""

import logging
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from dense_ml.arrays import Array
from dense_ml.errors import InputError
from dense_ml.files.names import name_key
from dense_ml.files.numbers import MISSING
from dense_ml.files.tables import Chunk, Table

log = logging.getLogger(__name__)

# C37.118's STAT word: bits 15 and 14 mark invalid data, and bit 13 a PMU that has lost its time source.
UNUSABLE_STATUS = 0xE000

STATUS_NAME = re.compile(r"(.*?)[-_:.!]*(?<![a-z])(?:status|stat)(?:_?(?:word|flags?))?")
JSIS_TYPES = {"vpm": ("V", "mag"), "vpa": ("V", "ang"), "ipm": ("I", "mag"), "ipa": ("I", "ang")}
_GOOD = frozenset({"good", "ok"})
_POINT_ID = re.compile(r"\[([^\]]+)\]\s*(.+)")
_STATUS_WORD = re.compile(r"-?(0x)?[0-9a-f]{1,8}(\.0*)?")


def refuse_comtrade(path: Path) -> None:
    has_partner = path.suffix.lower() == ".dat" and any(path.with_suffix(end).exists() for end in (".cfg", ".CFG"))
    if has_partner or path.suffix.lower() in (".cfg", ".cff"):
        raise InputError(
            f"{path} is COMTRADE, which is not read. Export the phasors from the historian as CSV, or convert the "
            "record to CSV, as the Python package `comtrade` can. Waveforms must first be turned into phasors."
        )


def exporters_date_order(table: Table) -> str | None:
    """openHistorian and JSIS both write the month first."""
    open_historian = any(_POINT_ID.fullmatch(name) for name in table.names)
    jsis = bool(table.extra_headers) and any(cell.lower() in JSIS_TYPES for cell in table.extra_headers[0])
    return "month-first" if open_historian or jsis else None


def column_index(table: Table) -> dict[str, list[int]]:
    """Columns by name. Where no column has a name, a point's tag or id, its description, or its name and type do."""
    named, aliases = defaultdict(list), defaultdict(list)
    for column, name in enumerate(table.names):
        named[table.keys[column]].append(column)
        below = [header[column] for header in table.extra_headers]
        point = _POINT_ID.fullmatch(name)
        others = [*(point.groups() if point else ()), *below[-1:], *(f"{name} {cell}" for cell in below[:1])]
        for alias in set(map(name_key, others)):
            aliases[alias].append(column)
    return {**aliases, **named}


def guess_status_columns(table: Table, first: Chunk) -> dict[int, tuple[str, str]]:
    """Each column of status words, with the station that its name begins with and `hex` or `dec`."""
    found = {}
    for column, key in enumerate(table.keys):
        if name := STATUS_NAME.fullmatch(re.sub(r"^\[.*?\]_?", "", key)):
            words = {text.strip().lower() for text in first.text(column)} - MISSING - _GOOD
            if all(_STATUS_WORD.fullmatch(word) for word in words):
                # Only PMU Connection Tester, which ends its header with EOF, writes hexadecimal with no sign of it.
                is_hex = "eof" in table.keys or any(re.search(r"[a-fx]|^0\d", word) for word in words)
                found[column] = name[1], "hex" if is_hex else "dec"
            else:
                log.warning(
                    "%s: '%s' holds no status words, so it marks nothing as invalid.", table.path, table.names[column]
                )
    return found


def station_of(key: str, stations: list[str]) -> str | None:
    """The longest of the stations that a column's name begins with. The empty name is everyone's."""
    key = re.sub(r"^\[.*?\]_?", "", key)
    owners = [station for station in stations if not station or re.match(re.escape(station) + r"(?![^\W_])", key)]
    return max(owners, key=len, default=None)


def unusable_rows(table: Table, chunk: Chunk, column: int, unit: str) -> Array:
    """The rows whose status word disowns their values."""
    texts, verdicts = chunk.text(column), {}
    for text in dict.fromkeys(texts):
        word = text.strip().lower()
        try:
            value = (
                0
                if word in MISSING | _GOOD
                else int(re.sub(r"\.0*$", "", word), 16 if unit == "hex" or "x" in word else 10)
            )
        except ValueError:
            raise InputError(
                f"{table.place(chunk.lines[texts.index(text)])}, column '{table.names[column]}': {text[:40]!r} is not "
                f"a status word in {unit}. Give the column a row in the channel map, with the unit hex or dec."
            ) from None
        verdicts[text] = bool(value & UNUSABLE_STATUS) or word.startswith("bad")
    return np.array([verdicts[text] for text in texts])
