"""One way to read any table: find its header, then stream its rows."""

import copy
import itertools
import json
import logging
import re
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dense_ml.arrays import Array
from dense_ml.errors import InputError, listing
from dense_ml.files.dates import is_stamp
from dense_ml.files.names import clean, name_key
from dense_ml.files.numbers import decimal_evidence, markless, parse_numbers
from dense_ml.files.rows import HEAD_ROWS, Row, RowSource
from dense_ml.files.text import check_file
from dense_ml.files.vocabulary import squeezed
from dense_ml.settings import ReadingSettings

log = logging.getLogger(__name__)

MAX_COLUMNS = 50_000
HIDDEN = "\0"  # a key that no name has
IGNORE = "ignore"
_CELLS_IN_A_CHUNK = 200_000
# Each column has a cost in every chunk, so a wide table's chunks are larger.
_FEWEST_ROWS, _MOST_CELLS = 500, 1_000_000
_DIGITS_ONLY = re.compile(r"[-+\s.,:/TZeE]*\d[-+\d\s.,:/TZeE]*")
_FRACTION = re.compile(r"\s*[-+]?\d*[.,]\d*[1-9]\d*([eE][-+]?\d+)?\s*")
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

    def holds_fractions(self, column: int) -> bool:
        """Say whether a column begins with a number that is not whole, as measured values do and codes do not."""
        cell = self.cells[0, column] if isinstance(self.cells, np.ndarray) else self.cells.column(column)[0].as_py()
        return bool(_FRACTION.fullmatch(str(cell)))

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
    """A table's header, and its rows on demand.

    Attributes:
        names: The columns' names, as the file has them.
        keys: What readers find them by: each name's key, or the role that the config gives it.
        stated: The columns that the config gives a role, or ignores.
        titles: The lines above the header.
        extra_headers: The lines between the header and the data, such as one of units.
    """

    def __init__(
        self,
        path: Path,
        kind: str,
        reading: ReadingSettings,
        is_known: Callable[[str], bool],
        *,
        max_bytes: int,
        timed: bool = True,
        source: RowSource | None = None,
    ) -> None:
        """Find the header.

        Args:
            kind: Its key under `reading.columns`.
            is_known: It says whether a cell is a name that the reader expects. The header has the most of those.
            timed: Whether every data row has a number or a time, so that rows without one are further headers.
        """
        self.path = path
        self.kind = kind
        self.reading = reading
        self.titles: list[str] = []
        self.extra_headers: list[list[str]] = []
        self._mark: str | None = reading.decimal
        self._told: set[int | str] = set()
        self._source = source
        self._timed = timed
        self._loaded: Chunk | None = None
        self._first: list[Chunk] = []  # copies of the table share it
        roles = {name_key(name): name_key(role) for name, role in (getattr(reading.columns, kind) or {}).items()}
        self._meanings = {squeezed(word): meaning for word, meaning in (reading.words or {}).items()}

        def is_a_name(cell: str) -> bool:
            return name_key(cell) in roles or is_known(cell)

        if source is None:
            check_file(path, max_bytes=max_bytes)
            with path.open("rb") as file:
                self._source = None if file.read(4) == b"PAR1" else RowSource(path, reading, is_a_name, max_bytes)
        if self._source:
            self._read_header(list(itertools.islice(self._source.rows(), HEAD_ROWS)), is_a_name, timed)
        else:
            self.names = [clean(name) for name in self._parquet().schema_arrow.names]
        if len(self.names) > MAX_COLUMNS:
            raise InputError(f"{path} has {len(self.names):,} columns, and the limit is {MAX_COLUMNS:,}. Export fewer.")
        own = [name_key(name) or name_key(self.label(column)) * bool(roles) for column, name in enumerate(self.names)]
        self.stated = {column for column, key in enumerate(own) if key in roles}
        self.keys = [
            (HIDDEN if roles[own[column]] == IGNORE else roles[own[column]])
            if column in self.stated
            else name_key(name)
            for column, name in enumerate(self.names)
        ]

    def label(self, column: int) -> str:
        """Return what messages and settings call a column."""
        return self.names[column] or f"column {column + 1}"

    def name_of(self, column: int) -> str:
        """Return the name that a column is judged by: its role if the config gives one, or else its own."""
        return self.keys[column] if column in self.stated else self.names[column]

    def word(self, cell: str) -> str:
        """Return a cell as the vocabulary's words are compared, or what `reading.words` says that it means."""
        word = squeezed(cell)
        return squeezed(self._meanings.get(word, word))

    def setting(self, column: int | None, role: str) -> str:
        """Return the option that gives a column a role, as a shell takes it."""
        name = "NAME" if column is None else self.label(column)
        is_plain = re.fullmatch(r"[\w ()/-]+", name)
        value = f".{name}={role}" if is_plain else f"={json.dumps({name: role}, ensure_ascii=False)}"
        return f"--set {shlex.quote(f'reading.columns.{self.kind}{value}')}"

    def warn_once(self, text: str) -> None:
        """Warn of something that each pass over the rows finds again."""
        if text not in self._told:
            self._told.add(text)
            log.warning("%s: %s.", self.path, text)

    @property
    def inspect_hint(self) -> str:
        return f"`dense inspect {shlex.quote(str(self.path))}` shows how the file is understood."

    @property
    def first(self) -> Chunk:
        """The first rows, from which the layout is judged."""
        if self._loaded is not None:
            return self._loaded
        if not self._first:
            self._first.append(next(self.chunks()))
        return self._first[0]

    def place(self, line: int) -> str:
        return f"{self.path}, {'line' if self._source and not self._source.is_workbook else 'row'} {line}"

    def find(self, *keys: str) -> int | None:
        """Return the column with the first of these names that the table has. One that the config names goes first."""
        for among in (sorted(self.stated), range(len(self.keys))):
            for key in keys:
                found = [column for column in among if self.keys[column] == key] if key in self.keys else []
                if len(found) > 1:
                    raise InputError(f"{self.path} has more than one column named '{key}'. Rename or remove one.")
                if found:
                    return found[0]
        return None

    def require(self, *keys: str) -> int:
        column = self.find(*keys)
        if column is None:
            raise InputError(
                f"{self.path} has no column '{keys[0]}': its header is {listing(self.names)}. Add it, or say which it "
                f"is, as in {self.setting(None, keys[0])}."
            )
        return column

    def with_only(self, keys: Mapping[int, str]) -> "Table":
        """Return the same table with only these columns to be found, by these keys."""
        other = copy.copy(self)
        other.keys = [keys.get(column, HIDDEN) for column in range(len(self.keys))]
        return other

    def loaded(self) -> "Table":
        """Return the same table with all of its rows in memory, as one chunk."""
        columns = range(len(self.names))
        chunks = [Chunk(np.empty(0, int), np.empty((0, len(columns)), object), 0), *self._chunks()]
        cells = [np.array([chunk.text(c) for c in columns], dtype=object).T for chunk in chunks]
        other = copy.copy(self)
        other._loaded = Chunk(np.concatenate([chunk.lines for chunk in chunks]), np.concatenate(cells), 1)
        return other

    def with_rows(self, keep: Array) -> "Table":
        """Return a table that has been loaded, with only some of its rows."""
        other = copy.copy(self)
        other._loaded = self.first.take(keep)
        return other

    def chunks(self) -> Iterator[Chunk]:
        """The data rows from the start. A table without any is an error."""
        empty = True
        for chunk in self._chunks():
            empty = False
            yield chunk
        if empty:
            raise InputError(f"{self.path} has a header but no data. Export it again with its rows.")

    def has_rows(self) -> bool:
        if self._loaded is not None:
            return len(self._loaded) > 0
        self._first[:] = self._first or itertools.islice(self._chunks(), 1)
        return bool(self._first)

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
        if self._loaded is not None:
            return iter([self._loaded] if len(self._loaded) else [])
        size = max(_CELLS_IN_A_CHUNK // len(self.names), min(_MOST_CELLS // len(self.names), _FEWEST_ROWS), 64)
        if self._first and self._source and len(self._first[0]) < size:
            return iter(self._first)
        return self._text_chunks(self._source, size) if self._source else self._parquet_chunks(size)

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
        # A last column that has no name counts only if rows fill it. In text, a row that is wider than the header has
        # been split in the wrong places, which a workbook's cannot be.
        below = head[head.index(header) + 1 :]
        width = max((len(row.cells) for row in below), default=0) if self._source and self._source.is_workbook else 0
        self.names += [""] * (width - len(self.names))
        while not self.names[-1] and not any(row.cells[len(self.names) - 1 :][:1] not in ([], [""]) for row in below):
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
        needed = 0 if source.is_workbook else max(c + 1 for c, key in enumerate(self.keys) if key not in ("", "eof"))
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
