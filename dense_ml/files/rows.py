"""Rows of text cells from delimited text, gzip and workbooks, with their line numbers."""

import csv
import datetime
import gzip
import io
import itertools
import logging
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Generator
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

from dense_ml.errors import InputError, listing
from dense_ml.files.numbers import markless
from dense_ml.files.text import FALLBACK, MB, detect_encoding, is_guesswork
from dense_ml.settings import ReadingSettings

log = logging.getLogger(__name__)

MAX_LINE_CHARACTERS = 4 * MB
MAX_WORKBOOK_BYTES = 1000 * MB  # unpacked
HEAD_ROWS = 60

_GZIP, _ZIP, _OLD_EXCEL = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_DELIMITERS = ",;\t|"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan", re.IGNORECASE)
_BETWEEN_BLANKS = re.compile(r"'([^']*)'|\"([^\"]*)\"|(\S+)")


class Row(NamedTuple):
    line: int
    cells: list[str]
    share_read: float


class RowSource:
    """A file that can be read from its start any number of times."""

    def __init__(self, path: Path, reading: ReadingSettings, is_known: Callable[[str], bool], max_bytes: int) -> None:
        self._path, self._reading, self._is_known, self._max_bytes = path, reading, is_known, max_bytes
        with path.open("rb") as file:
            head = file.read(1 << 16)
        self._magic = head[:4]
        if self._magic == _OLD_EXCEL:
            raise InputError(f"{path} is an old or encrypted Excel workbook. Save it as .xlsx or CSV.")
        self.is_workbook = self._magic == _ZIP
        if not self._magic.startswith((_ZIP, _GZIP)) and is_guesswork(head, reading.encoding):
            log.warning(
                "%s is not UTF-8, so it is read as Windows-1252. If names look wrong, set reading.encoding.", path
            )
        self.delimiter = "" if self.is_workbook else self._find_delimiter()

    def rows(self) -> Generator[Row]:
        """Every row that holds something."""
        for row in self._workbook_rows() if self.is_workbook else self._text_rows():
            if "".join(row.cells).strip(" \t\xa0\x00\x1a"):
                yield row

    def _lines(self) -> Generator[tuple[str, float]]:
        path, size, characters = self._path, self._path.stat().st_size, 0
        try:
            with path.open("rb") as raw:
                stream = cast(IO[bytes], gzip.GzipFile(fileobj=raw)) if self._magic.startswith(_GZIP) else raw
                encoding = detect_encoding(stream.read(400), self._reading.encoding)
                stream.seek(0)
                text = io.TextIOWrapper(stream, encoding, FALLBACK)
                while line := text.readline(MAX_LINE_CHARACTERS):
                    characters += len(line)
                    if len(line) == MAX_LINE_CHARACTERS or characters > self._max_bytes:
                        raise InputError(
                            f"{path} unpacks to more than {self._max_bytes // MB:,} MB or has a line of more than "
                            f"{MAX_LINE_CHARACTERS // MB} MB. Check that it is a table, or split it."
                        )
                    yield line, raw.tell() / size
        except UnicodeError as error:
            raise InputError(f"{path} cannot be decoded ({error}). Check reading.encoding.") from error
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"{path} is a damaged gzip file ({error}). Copy or export it again.") from error

    def _find_delimiter(self) -> str:
        """The one that Excel's `sep=` line names, or else the one that lays bare the most known names and cells."""
        head = [line for line, _ in itertools.islice(self._lines(), HEAD_ROWS)]
        if head and (declared := re.match(r'"?sep=(.)', head[0], re.IGNORECASE)):
            return declared[1]

        # Blanks separate only where a row of numbers has nothing else that could.
        last = next((line.strip() for line in head[::-1] if line.strip()), "")
        if " " in last and "\t" not in last and all(map(_NUMBER.fullmatch, last.split())):
            return " "

        def merit(delimiter: str) -> tuple[int, int]:
            rows = [[cell.strip('"\n ') for cell in line.split(delimiter)] for line in head]
            known = max((sum(map(self._is_known, row[:200])) for row in rows), default=0)
            # Decimal commas split the data into more cells than the header, so it is headers that are compared.
            return known, max((len(row) for row in rows if not re.search(r"\d,\d", delimiter.join(row[:9]))), default=0)

        return max(_DELIMITERS, key=merit)

    def _text_rows(self) -> Generator[Row]:
        if self.delimiter == " ":
            for line, (text, share) in enumerate(self._lines(), 1):
                is_quoted = "'" in text or '"' in text
                yield Row(line, list(map("".join, _BETWEEN_BLANKS.findall(text))) if is_quoted else text.split(), share)
            return
        share_read = 0.0

        def lines() -> Generator[str]:
            nonlocal share_read
            for line, share in self._lines():
                share_read = share
                yield line

        reader, line = csv.reader(lines(), delimiter=self.delimiter, skipinitialspace=True), 0
        try:
            for cells in reader:
                yield Row(line + 1, cells, share_read)
                line = reader.line_num
        except csv.Error as error:
            raise InputError(
                f"{self._path}, line {line + 1}: {error}. Look for a quote that is never closed."
            ) from error

    def _workbook_rows(self) -> Generator[Row]:
        import openpyxl

        path = self._path
        try:
            with zipfile.ZipFile(path) as archive:
                if sum(part.file_size for part in archive.infolist()) > MAX_WORKBOOK_BYTES:
                    raise InputError(f"{path} unpacks to more than {MAX_WORKBOOK_BYTES // MB:,} MB. Save it as CSV.")
            with path.open("rb") as file:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
                for sheet in book.worksheets:
                    # Exporters often declare a wrong extent, and openpyxl would stop at it.
                    sheet.reset_dimensions()
                name = self._choose_sheet(book.worksheets)
                for line, values in enumerate(book[name].iter_rows(values_only=True), 1):
                    yield Row(line, [_as_text(value) for value in values], file.tell() / path.stat().st_size)
        except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, SyntaxError, OSError) as error:
            raise InputError(
                f"{path} is not a readable .xlsx workbook ({error}). Unzip it or save it again."
            ) from error

    def _choose_sheet(self, sheets: list[Any]) -> str:
        """The one that the user names, or the only one that shows the most known names."""
        known = {
            sheet.title: max((sum(self._is_known(_as_text(v)) for v in row) for row in head), default=0)
            for sheet in sheets
            if (head := list(itertools.islice(sheet.iter_rows(values_only=True), HEAD_ROWS)))
        }
        if self._reading.sheet in known:
            return str(self._reading.sheet)
        likeliest = [name for name in known if known[name] == max(known.values())]
        if len(likeliest) != 1 or (self._reading.sheet and len(known) > 1):
            raise InputError(
                f"{self._path} has data on {len(known)} sheets ({listing(known)}). "
                "Choose one with --set reading.sheet=NAME."
            )
        return str(likeliest[0])


def _as_text(value: object) -> str:
    if isinstance(value, datetime.datetime | datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else markless(value) if isinstance(value, float) else str(value)
