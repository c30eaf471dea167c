"""An export with one file for each quantity, as the IEEE-NASPI contest's and TSAT's are, read as one table."""

import re
from collections.abc import Callable, Generator
from itertools import zip_longest
from pathlib import Path

from dense_ml.errors import InputError
from dense_ml.files.rows import Row, RowSource
from dense_ml.settings import ReadingSettings

QUANTITIES = {
    "BusVolMag": ("V", "mag"),
    "BusVolAng": ("V", "ang"),
    "LinCurMag": ("I", "mag"),
    "LinCurAng": ("I", "ang"),
}
# A joined column's name: its quantity, its bus, and for a current its far bus and its circuit.
COLUMN = re.compile(rf"({'|'.join(QUANTITIES)}) (\d+) ?\|[^|]*(?:\| ?(\d+) ?\|[^|]*\| ?(\w*))?")
_STEM = re.compile("|".join(QUANTITIES), re.IGNORECASE)


def quantity_files(path: Path) -> dict[str, Path]:
    """By quantity, for their folder or for any one of them. Empty for any other path."""
    if not (path.is_dir() or _STEM.search(path.name)):
        return {}
    folder, found = path if path.is_dir() else path.parent, dict[str, Path]()
    for other in sorted(folder.iterdir()) if folder.is_dir() else ():
        stem = _STEM.search(other.name)
        if stem and (path.is_dir() or _STEM.sub("", other.name) == _STEM.sub("", path.name)):
            quantity = next(name for name in QUANTITIES if name.lower() == stem[0].lower())
            if quantity in found:
                raise InputError(f"{folder} has both {found[quantity].name} and {other.name}. Name one of them.")
            found[quantity] = other
    for quantity in found:
        if (partner := quantity[:-3] + ("Ang" if quantity.endswith("Mag") else "Mag")) not in found:
            raise InputError(f"{found[quantity]} has no {partner} file beside it. Put the export's files together.")
    return {quantity: found[quantity] for quantity in QUANTITIES if quantity in found}


class JoinedRows(RowSource):
    """Each file's first column is the time, and their rows must agree in it."""

    def __init__(
        self, files: dict[str, Path], reading: ReadingSettings, is_known: Callable[[str], bool], max_bytes: int
    ) -> None:
        self._files, self._sources = files, [RowSource(path, reading, is_known, max_bytes) for path in files.values()]
        self.is_workbook, self.delimiter = False, self._sources[0].delimiter

    def rows(self) -> Generator[Row]:
        widths, paths = list[int](), list(self._files.values())
        for rows in zip_longest(*(source.rows() for source in self._sources)):
            for path, row, width in zip(paths, rows, widths, strict=False):
                if row is None or len(row.cells) != width or not (rows[0] and _same(row.cells[0], rows[0].cells[0])):
                    place = f"{path}, line {row.line}, does not match {paths[0].name}" if row else f"{path} ends early"
                    raise InputError(f"{place}. Export all the files for the same times, and whole.")
            if widths:
                yield Row(
                    rows[0].line, [rows[0].cells[0], *(c for row in rows for c in row.cells[1:])], rows[0].share_read
                )
                continue
            if None in rows:
                raise InputError(f"{paths[rows.index(None)]} is empty. Export it again.")
            widths = [len(row.cells) for row in rows]
            names = (
                f"{q} {cell.strip(chr(39))}" for q, row in zip(self._files, rows, strict=True) for cell in row.cells[1:]
            )
            yield Row(rows[0].line, ["time (s)", *names], 0)


def _same(time: str, other: str) -> bool:
    try:
        return time == other or abs(float(time) - float(other)) < 1e-3
    except ValueError:
        return False
