"""The cells of a table of series as numbers, with gaps where a mark or a word says that there is none."""

import logging
import re
from collections.abc import Iterator

import numpy as np

from dense_ml.arrays import Array
from dense_ml.errors import InputError, listing
from dense_ml.files.names import clean
from dense_ml.files.numbers import NO_DATA_CODES
from dense_ml.files.quality import Quality
from dense_ml.files.tables import Chunk, Table
from dense_ml.files.vocabulary import words
from dense_ml.records.units import STATE_COLUMN

log = logging.getLogger(__name__)

# Historians write a state in words where they have no value. PI puts an error's code before them.
_NO_VALUE = re.compile(r"\D*|\[-\d+\]\D*")


class Cells:
    """It reads a table's values, and counts what it has taken for gaps."""

    def __init__(self, table: Table, quality: Quality) -> None:
        self._table = table
        self._quality = quality
        self._disowned = 0
        self._words: dict[str, str] = {}  # each with its first place

    def chunks(self, most_rows: int) -> Iterator[Chunk]:
        rows = 0
        for chunk in self._table.chunks():
            rows += len(chunk)
            if rows > most_rows or (chunk.share_read > 0.001 and rows / chunk.share_read > 2 * most_rows):
                raise too_long(self._table, most_rows)
            yield chunk

    def numbers(self, chunk: Chunk, columns: list[int], factors: Array | list[float], series: list[str]) -> Array:
        """Return the values (rows, columns). Text with digits may be a damaged number, and is an error in a power."""
        table = self._table
        values, is_text = table.numbers_or_text(chunk, columns)
        is_bad = self._quality.disowned(chunk, columns)
        self._disowned += int(is_bad.sum())
        is_text &= ~is_bad
        for position in np.flatnonzero(is_text.any(axis=0)):
            texts = chunk.text(columns[position])
            for row in np.flatnonzero(is_text[:, position]):
                if series[position].startswith("closed_") and (closed := self._position(texts[row])) is not None:
                    values[row, position] = closed
                    continue
                if not (_NO_VALUE.fullmatch(texts[row]) or STATE_COLUMN.fullmatch(series[position])):
                    table.numbers(chunk.take(np.arange(len(chunk)) == row), [columns[position]])
                self._words.setdefault(clean(texts[row])[:40], f"from line {chunk.lines[row]}")
        # A code for no data must stay one.
        return np.where(is_bad, np.nan, np.where(np.isin(values, NO_DATA_CODES), values, values * factors))

    def report(self) -> None:
        path = self._table.path
        if self._words:
            log.warning("%s: these count as gaps: %s.", path, listing(f"{w!r} ({at})" for w, at in self._words.items()))
        if self._disowned:
            log.info("%s: %d values are marked as bad, and count as gaps.", path, self._disowned)

    def _position(self, text: str) -> float | None:
        """Return 1 for a word that says closed, and 0 for one that says open."""
        word = self._table.word(text)
        return 1 if word in words("closed") | words("yes") else 0 if word in words("open") | words("no") else None


def too_long(table: Table, most_rows: int) -> InputError:
    return InputError(f"{table.path} has more than {most_rows:,} rows, the limit for this grid. Export fewer.")
