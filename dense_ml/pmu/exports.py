"""What the exporters' layouts say about a table: its columns' other names, its date order, its status words."""

import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np

from dense_ml.arrays import Array
from dense_ml.errors import InputError
from dense_ml.files.names import name_key
from dense_ml.files.numbers import MISSING
from dense_ml.files.quality import verdict_of
from dense_ml.files.tables import HIDDEN, Chunk, Table
from dense_ml.files.vocabulary import words

# C37.118's STAT word: bits 15 and 14 mark invalid data, and bit 13 a PMU that has lost its time source.
UNUSABLE_STATUS = 0xE000

STATUS_NAME = re.compile(r"(.*?)[-_:.!]*(?<![a-z])(?:status|stat)(?:_?(?:word|flags?))?")
JSIS_TYPES = {"vpm": ("V", "mag"), "vpa": ("V", "ang"), "ipm": ("I", "mag"), "ipa": ("I", "ang")}
_GOOD = frozenset({"good", "ok"})
_BASES = {"hex": (16,), "dec": (10,), "": (10, 16)}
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
        if table.keys[column] == HIDDEN:
            continue
        named[table.keys[column]].append(column)
        below = [header[column] for header in table.extra_headers]
        point = _POINT_ID.fullmatch(name)
        others = [*(point.groups() if point else ()), *below[-1:], *(f"{name} {cell}" for cell in below[:1])]
        for alias in set(map(name_key, others)):
            aliases[alias].append(column)
    return {**aliases, **named}


def guess_status_columns(table: Table) -> dict[int, tuple[str, str]]:
    """Return each column of status words, with the station that its name begins with and its unit.

    The unit is `hex` or `dec`, or empty where the first rows do not show which.
    """
    found = {}
    for column, key in enumerate(table.keys):
        if name := STATUS_NAME.fullmatch(re.sub(r"^\[.*?\]_?", "", key)):
            said = {text.strip().lower() for text in table.first.text(column)} - MISSING
            said -= _GOOD
            if all(_STATUS_WORD.fullmatch(word) for word in said):
                # Only PMU Connection Tester, which ends its header with EOF, writes hexadecimal with no sign of it.
                is_hex = "eof" in table.keys or any(re.search(r"[a-fx]|^0\d", word) for word in said)
                is_decimal = any(re.match(r"-|\d{5}", word) for word in said)
                found[column] = name[1], "hex" if is_hex else "dec" if is_decimal else ""
    return found


def station_of(key: str, stations: list[str]) -> str | None:
    """The longest of the stations that a column's name begins with. The empty name is everyone's."""
    key = re.sub(r"^\[.*?\]_?", "", key)
    owners = [station for station in stations if not station or re.match(re.escape(station) + r"(?![^\W_])", key)]
    return max(owners, key=len, default=None)


def unusable_rows(table: Table, chunk: Chunk, column: int, unit: str) -> Array:
    """Return the rows whose status word disowns their values."""
    texts = chunk.text(column)
    verdicts = {text: _disowns(table, text, unit) for text in dict.fromkeys(texts)}
    for text in (text for text, verdict in verdicts.items() if verdict is None):
        problem = f"is not a status word in {unit}" if unit else "is no status word, or could be one in hex or in dec"
        raise InputError(
            f"{table.place(chunk.lines[texts.index(text)])}, column '{table.names[column]}': {text[:40]!r} {problem}. "
            "Give the column a row in the channel map, with the unit hex or dec, or name its words in reading.words."
        )
    return np.array([verdicts[text] for text in texts])


def _disowns(table: Table, text: str, unit: str) -> bool | None:
    """Return None if the word cannot be read, or could mean either."""
    word = text.strip().lower()
    # A spreadsheet writes 8000 as 8000.0, and 8.000 may be that too.
    word = word if re.fullmatch(r"[1-9]\d?\.000", word) else re.sub(r"\.0*$", "", word)
    if verdict := verdict_of(table.word(text)) if word != "b" else None:
        return verdict == "bad"
    if word in MISSING or table.word(text) in words("own_status"):
        return False
    readings = []
    for base in (16,) if "x" in word else _BASES[unit]:
        with suppress(ValueError):
            readings.append(int(word, base))
    if not unit:
        # A PMU sets few bits at a time: 8000 has one in hexadecimal, and six as a decimal number.
        readings = [value for value in readings if value < 2**16] or readings[:1]
        fewest = min((value.bit_count() for value in readings), default=0)
        readings = [value for value in readings if value.bit_count() < fewest + 2]
    found = {bool(value & UNUSABLE_STATUS) for value in readings}
    return found.pop() if len(found) == 1 else None
