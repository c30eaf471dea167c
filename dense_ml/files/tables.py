"""One way to read any table: find its header, then stream its rows."""

import copy
import itertools
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dense_ml.arrays import Array
from dense_ml.errors import InputError, listing
from dense_ml.files.dates import is_stamp
from dense_ml.files.names import clean, name_key
from dense_ml.files.numbers import MISSING, decimal_evidence, markless, parse_numbers
from dense_ml.files.rows import HEAD_ROWS, Row, RowSource
from dense_ml.files.text import check_file
from dense_ml.settings import ReadingSettings

log = logging.getLogger(__name__)

MAX_COLUMNS = 50_000
HIDDEN = "\0"  # a key that no name has
_CELLS_IN_A_CHUNK = 200_000
# Each column has a cost in every chunk, so a wide table's chunks are larger.
_FEWEST_ROWS, _MOST_CELLS = 500, 1_000_000
_DIGITS_ONLY = re.compile(r"[-+\s.,:/TZeE]*\d[-+\d\s.,:/TZeE]*")
_SUMMARY_WORD = re.compile(r"(grand )?(totals?|sum|average|mean|min|max)\W*", re.IGNORECASE)


@dataclass(frozen=True)
class Chunk:
    """Some rows. Cells are text, except in Parquet, where they keep their types."""

    lines: Array
    cells: Array | pa.RecordBatch
    share_read: float

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, keep: Array) -> "Chunk":
        cells = self.cells[keep] if isinstance(self.cells, np.ndarray) else self.cells.filter(keep)
        return Chunk(self.lines[keep], cells, self.share_read)

    def text(self, column: int) -> list[str]:
        if isinstance(self.cells, np.ndarray):
            return self.cells[:, column].tolist()
        values = self.cells.column(column)
        if pa.types.is_floating(values.type):
            return ["" if value is None else markless(value) for value in values.to_pylist()]
        if pa.types.is_duration(values.type):
            return [
                "" if ns is None else f"{ns}e-9" for ns in values.cast(pa.duration("ns")).cast(pa.int64()).to_pylist()
            ]
        return values.cast(pa.string()).fill_null("").to_pylist()


class Table:
    """`is_known` says whether a cell is a column name that the caller expects, which is how the header is found."""

    def __init__(
        self,
        path: Path,
        reading: ReadingSettings,
        is_known: Callable[[str], bool],
        *,
        max_bytes: int,
        timed: bool = True,
        source: RowSource | None = None,
    ) -> None:
        """In a `timed` table every data row has a number or a time, so rows without one are further headers."""
        self.path, self.reading = path, reading
        self.titles: list[str] = []  # the lines above its header
        self.extra_headers: list[list[str]] = []
        self._mark: str | None = reading.decimal
        self._told: set[int] = set()
        self._source, self._timed, self._filled = source, timed, -1
        if source is None:
            check_file(path, max_bytes=max_bytes)
            with path.open("rb") as file:
                self._source = None if file.read(4) == b"PAR1" else RowSource(path, reading, is_known, max_bytes)
        if self._source:
            self._read_header(list(itertools.islice(self._source.rows(), HEAD_ROWS)), is_known, timed)
        else:
            self.names = [clean(name) for name in self._parquet().schema_arrow.names]
        if len(self.names) > MAX_COLUMNS:
            raise InputError(f"{path} has {len(self.names):,} columns, and the limit is {MAX_COLUMNS:,}. Export fewer.")
        self.keys = [name_key(name) for name in self.names]

    def place(self, line: int) -> str:
        return f"{self.path}, {'line' if self._source and not self._source.is_workbook else 'row'} {line}"

    def find(self, *keys: str) -> int | None:
        """The column with the first of these names that the table has."""
        for key in keys:
            if self.keys.count(key) > 1:
                raise InputError(f"{self.path} has more than one column named '{key}'. Rename or remove one.")
            if key in self.keys:
                return self.keys.index(key)
        return None

    def require(self, *keys: str) -> int:
        column = self.find(*keys)
        if column is None:
            raise InputError(f"{self.path} has no column '{keys[0]}'. Add it; the header is {listing(self.names)}.")
        return column

    def with_only(self, keys: Mapping[int, str], filled: int = -1) -> "Table":
        """The same, with only these columns to be found, by these keys; and only the rows that have `filled` filled."""
        other = copy.copy(self)
        other.keys, other._filled = [keys.get(column, HIDDEN) for column in range(len(self.keys))], filled
        return other

    def report_unused(self, used: Iterable[int]) -> list[int]:
        """Name the other columns, and return them."""
        taken = set(used)
        unused = [column for column, name in enumerate(self.names) if name not in ("", "EOF") and column not in taken]
        if unused:
            log.info("%s: not used: %s.", self.path, listing(self.names[column] for column in unused))
        return unused

    def chunks(self) -> Iterator[Chunk]:
        """The data rows from the start. A table without any is an error."""
        empty = True
        for chunk in self._chunks():
            empty = False
            yield chunk
        if empty:
            raise InputError(f"{self.path} has a header but no data. Export it again with its rows.")

    def has_rows(self) -> bool:
        return next(self._chunks(), None) is not None

    def records(self, columns: Sequence[int | None]) -> Iterator[tuple[str, list[str]]]:
        """Each row's place and its tidied cells in these columns. A column that is None is empty."""
        for chunk in self.chunks():
            texts = [[""] * len(chunk) if column is None else chunk.text(column) for column in columns]
            for line, *cells in zip(chunk.lines, *texts, strict=True):
                yield self.place(line), [clean(cell) for cell in cells]

    def numbers(self, chunk: Chunk, columns: Sequence[int]) -> Array:
        """Values (rows, columns), NaN where missing. Any other text is an error."""
        values, unreadable = self.numbers_or_text(chunk, columns)
        for row, column in np.argwhere(unreadable):
            raise InputError(
                f"{self.place(chunk.lines[row])}, column '{self.names[columns[column]]}': "
                f"{chunk.text(columns[column])[row][:40]!r} is not a number. Correct it, or leave the cell empty."
            )
        return values

    def numbers_or_text(self, chunk: Chunk, columns: Sequence[int]) -> tuple[Array, Array]:
        """As `numbers`, but other text is NaN too, and the second array says where."""
        if isinstance(chunk.cells, np.ndarray):
            cells = chunk.cells[:, columns]
        elif all(_is_numeric(chunk.cells.column(column).type) for column in columns):
            arrays = [chunk.cells.column(column).cast(pa.float64(), safe=False) for column in columns]
            values = np.stack([array.to_numpy(zero_copy_only=False) for array in arrays], axis=1)
            return values, np.zeros(values.shape, dtype=bool)
        else:
            cells = np.array([chunk.text(column) for column in columns], dtype=object).T
        return parse_numbers(cells, self._mark or self._find_mark(cells, chunk))

    def _chunks(self) -> Iterator[Chunk]:
        size = max(_CELLS_IN_A_CHUNK // len(self.names), min(_MOST_CELLS // len(self.names), _FEWEST_ROWS), 64)
        for chunk in self._text_chunks(self._source, size) if self._source else self._parquet_chunks(size):
            if self._filled >= 0:
                chunk = chunk.take(
                    np.array([clean(text).casefold() not in MISSING for text in chunk.text(self._filled)])
                )
            if len(chunk):
                yield chunk

    def _find_mark(self, cells: Array, chunk: Chunk) -> str:
        self._mark, ambiguous = decimal_evidence(cells)
        if self._mark is None and ambiguous is not None:
            text = cells.flat[ambiguous]
            if "," in text or (self._source and self._source.delimiter == ";"):
                raise InputError(
                    f"{self.place(chunk.lines[ambiguous // cells.shape[1]])}: '{text}' may have a decimal mark or a "
                    "thousands separator. Name the decimal mark with --set reading.decimal=. or --set reading.decimal=,"
                )
        return self._mark or "."

    def _read_header(self, head: list[Row], is_known: Callable[[str], bool], timed: bool) -> None:
        if not head:
            raise InputError(f"{self.path} holds no table. Save or export it again.")

        def is_data(row: Row) -> bool:
            return any(_DIGITS_ONLY.fullmatch(cell) or is_stamp(cell) for cell in row.cells)

        def filled(row: Row) -> int:
            return sum(bool(cell.strip()) for cell in row.cells)

        # A line of export details, such as "Time,12:00", can hold a known name too, but is narrower than the data.
        wide = [row for row in head if 2 * filled(row) >= np.median([filled(row) for row in head[len(head) // 2 :]])]
        header = max(wide, key=lambda row: (sum(map(is_known, row.cells)), not is_data(row)))
        self.names = [clean(cell) for cell in header.cells]
        while not self.names[-1]:
            self.names.pop()
        self.titles = [clean(" ".join(row.cells)) for row in head[: head.index(header)]]
        self._header_rows = [header.cells]
        self._header_end = header.line
        for row in itertools.takewhile(lambda row: timed and not is_data(row), head[head.index(header) + 1 :][:5]):
            self._header_rows.append(row.cells)
            self._header_end = row.line
            self.extra_headers.append([clean(cell) for cell in (row.cells + [""] * len(self.names))[: len(self.names)]])

    def _text_chunks(self, source: RowSource, size: int) -> Iterator[Chunk]:
        rows: Iterator[Row] = (row for row in source.rows() if row.line > self._header_end and not self._is_remark(row))
        rows = self._without_footer(rows) if self._timed else rows
        while batch := list(itertools.islice(rows, size)):
            cells = np.array([self._fitted(row, source) for row in batch], dtype=object)
            yield Chunk(np.array([row.line for row in batch]), cells, batch[-1].share_read)

    def _without_footer(self, rows: Iterator[Row]) -> Iterator[Row]:
        """Rows at the very end that have no time. Anywhere else such a row is an error, which its reader reports."""
        held, at = list[Row](), None
        for row in rows:
            cells = row.cells
            if at is None:
                is_time = (is_stamp(cell) for cell in cells[:20])
                at = next(itertools.compress(itertools.count(), is_time), 0 if cells[0][:1].isdigit() else -1)
            elif at >= 0 and len(held) < HEAD_ROWS and not _has_time(cells, at):
                held.append(row)
                continue
            yield from held
            yield row
            held.clear()
        if held and held[0].line not in self._told:
            self._told.add(held[0].line)
            log.info("%s: skipped what is below the table: %r.", self.place(held[0].line), held[0].cells[0][:40])

    def _is_remark(self, row: Row) -> bool:
        """A repeated header (in files joined end to end), a comment, or a row of totals."""
        first, last = row.cells[0], row.cells[-1]
        if first[:1].isdigit():
            return False
        if any(row.cells[1:] == header[1:] and clean(first) == clean(header[0]) for header in self._header_rows):
            return True
        remark = first.startswith(("#", "```")) and not any(row.cells[1:])
        remark |= any(_SUMMARY_WORD.fullmatch(cell.strip()) for cell in (first, last))
        if remark and row.line not in self._told:
            self._told.add(row.line)
            log.info("%s: skipped a comment or a row of totals.", self.place(row.line))
        return remark

    def _fitted(self, row: Row, source: RowSource) -> list[str]:
        cells, width = row.cells, len(self.names)
        if len(cells) == width:
            return cells
        needed = 0 if source.is_workbook else width - (self.keys[-1] == "eof")
        if len(cells) < needed or any(cell.strip() for cell in cells[width:]):
            cure = "The row is cut short: complete or delete it." if len(cells) < width else _TOO_MANY_CELLS
            raise InputError(f"{self.place(row.line)} has {len(cells)} cells and the header has {width}. {cure}")
        return (cells + [""] * width)[:width]

    def _parquet(self) -> pq.ParquetFile:
        try:
            return pq.ParquetFile(self.path, buffer_size=1 << 16, pre_buffer=False)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{self.path} is a damaged Parquet file ({error}). Copy or export it again.") from error

    def _parquet_chunks(self, size: int) -> Iterator[Chunk]:
        file, done = self._parquet(), 0
        try:
            for batch in file.iter_batches(size):
                done += len(batch)
                yield Chunk(np.arange(done - len(batch), done) + 1, batch, done / file.metadata.num_rows)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{self.path} is damaged after row {done} ({error}). Copy or export it again.") from error


_TOO_MANY_CELLS = "Name every column, and put quotes around a cell that holds the separator, such as a decimal comma."


def _has_time(cells: list[str], at: int) -> bool:
    """Or might have had: a row that is cut short is no footer, and nor is one whose own first tag has ended."""
    if len(cells) <= at or not any(cells[1:]):
        return not re.search(r"[^\W\d]{3}", " ".join(cells)) or (len(cells) > 1 and is_stamp(cells[0]))
    return cells[at].strip()[:1].isdigit() or any(map(is_stamp, cells[at : at + 200]))


def _is_numeric(kind: pa.DataType) -> bool:
    return any(
        test(kind) for test in (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_null)
    )
