"""A history's table as series in time, whether it is wide (a column each) or long (rows of time, name and value)."""

import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from dense_ml.arrays import Array
from dense_ml.errors import InputError, listing
from dense_ml.files.dates import NS_PER_DAY
from dense_ml.files.names import clean, name_key
from dense_ml.files.tables import Chunk, Table
from dense_ml.files.text import MB
from dense_ml.files.time_columns import is_time_name
from dense_ml.files.time_numbers import Evidence
from dense_ml.files.time_parts import NS_PER_HOUR
from dense_ml.files.timestamps import Clock, format_times
from dense_ml.records.long_history import LongLayout, find_long_layout, is_long_name, on_one_step
from dense_ml.records.snapshot_file import STATE_COLUMN
from dense_ml.settings import ReadingSettings

log = logging.getLogger(__name__)

MAX_HISTORY_BYTES = 2000 * MB
MAX_HISTORY_VALUES = 100_000_000  # rows times the grid's buses, or the file's series if they are more

# No history is kept more than once a second, so smaller steps are fractions of a day. Sixty could as well be minutes.
_EVIDENCE = Evidence(of_days=lambda step: step <= 1, of_seconds=lambda step: step >= 300 and step % 300 == 0)
# Historians write a state in words where they have no value. PI puts an error's code before them.
_NO_VALUE = re.compile(r"\D*|\[-\d+\]\D*")


@dataclass(frozen=True)
class Series:
    values: pd.DataFrame  # by time in nanoseconds, under the file's own names
    from_zero: bool


def read_series(
    path: Path, reading: ReadingSettings, is_wanted: Callable[[str], bool], buses: int, advice: str
) -> Series:
    """`is_wanted` takes a name's key. `advice` is for a file in which it finds nothing."""

    def is_known(cell: str) -> bool:
        return is_time_name(cell) or is_long_name(cell) or is_wanted(name_key(cell))

    table = Table(path, reading, is_known, max_bytes=MAX_HISTORY_BYTES)
    wide = [table.require(key) for key in table.keys if is_wanted(key)]
    clock = Clock(table, _EVIDENCE, repeated_hour="by order" if wide else "first")
    cells = _Cells(table, clock)
    if wide:
        used, values = wide, _read_wide(cells, wide, MAX_HISTORY_VALUES // max(buses, len(wide)))
    elif layout := find_long_layout(table, clock.columns, is_wanted):
        used, values = layout.columns, _read_long(cells, layout, is_wanted, buses)
    else:
        raise InputError(f"{path} has no load column: its header is {listing(table.names, 5)}. {advice}")
    unused = [column for column, name in enumerate(table.names) if name and column not in {*used, *clock.columns}]
    if unused:
        log.info("%s: not used: %s.", path, listing(table.names[column] for column in unused))
    if cells.words:
        log.warning("%s: these count as gaps: %s.", path, listing(f"{w!r} ({at})" for w, at in cells.words.items()))
    copies = pd.util.hash_pandas_object(values).duplicated().to_numpy() & bool(wide)
    _refuse_several_series(table, clock, values[~copies], unused)
    return Series(values if wide else on_one_step(values, str(path)), clock.from_zero)


class _Cells:
    def __init__(self, table: Table, clock: Clock) -> None:
        self.table, self.clock = table, clock
        self.words: dict[str, str] = {}  # each with its first place

    def chunks(self, most_rows: int) -> Iterator[Chunk]:
        rows = 0
        for chunk in self.table.chunks():
            rows += len(chunk)
            if rows > most_rows or (chunk.share_read > 0.001 and rows / chunk.share_read > 2 * most_rows):
                raise _too_long(self.table, most_rows)
            yield chunk

    def numbers(self, chunk: Chunk, columns: list[int]) -> Array:
        """Text that has digits may be a damaged number, and is an error in a load or a generation."""
        table = self.table
        values, is_text = table.numbers_or_text(chunk, columns)
        for position in np.flatnonzero(is_text.any(axis=0)):
            column, texts = columns[position], chunk.text(columns[position])
            for row in np.flatnonzero(is_text[:, position]):
                if not (_NO_VALUE.fullmatch(texts[row]) or STATE_COLUMN.fullmatch(table.keys[column])):
                    table.numbers(chunk.take(np.arange(len(chunk)) == row), [column])
                self.words.setdefault(clean(texts[row])[:40], f"from line {chunk.lines[row]}")
        return values


def _too_long(table: Table, most_rows: int) -> InputError:
    return InputError(f"{table.path} has more than {most_rows:,} rows, the limit for this grid. Export one an hour.")


def _read_wide(cells: _Cells, columns: list[int], most_rows: int) -> pd.DataFrame:
    parts = [(cells.numbers(chunk, columns), cells.clock.read(chunk)) for chunk in cells.chunks(most_rows)]
    values, times = map(np.concatenate, zip(*parts, strict=True))
    return pd.DataFrame(values, times, [cells.table.names[column] for column in columns])


def _read_long(cells: _Cells, layout: LongLayout, is_wanted: Callable[[str], bool], buses: int) -> pd.DataFrame:
    """A name that has several values at one time gives that time several rows."""
    slots: dict[str, int] = {}
    names, parts = dict[str, str](), []
    for chunk in cells.chunks(MAX_HISTORY_VALUES // len(layout.values)):
        times, texts = cells.clock.read(chunk), chunk.text(layout.name)
        # Equal values are one reading only if all else in their rows is equal too.
        whole_rows = np.array(list(map(hash, zip(*map(chunk.text, range(len(cells.table.names))), strict=True))))
        for column, prefix in layout.values.items():
            slot_of = {}
            for text in dict.fromkeys(texts):
                key = name_key(name := layout.series_name(prefix, text))
                slot_of[text] = slots.setdefault(key, len(slots)) if is_wanted(key) else -1
                names.setdefault(key, name)
            slot = np.array([slot_of[text] for text in texts], dtype=np.int32)
            if (kept := slot >= 0).any():
                values = np.where(layout.is_bad(chunk)[kept], np.nan, cells.numbers(chunk.take(kept), [column])[:, 0])
                parts.append(
                    pd.DataFrame({"time": times[kept], "slot": slot[kept], "value": values, "row": whole_rows[kept]})
                )
    if strangers := [name for key, name in names.items() if key not in slots]:
        log.info("%s: these series are not used: %s.", cells.table.path, listing(strangers))
    rows = pd.concat(parts, ignore_index=True).drop_duplicates()
    rows = rows[rows["value"].notna() | ~rows.duplicated(["time", "slot"], keep=False)]
    rows["repeat"] = rows.groupby(["time", "slot"]).cumcount()
    if rows["time"].nunique() > (most_rows := MAX_HISTORY_VALUES // max(buses, len(slots))):
        raise _too_long(cells.table, most_rows)
    table = rows.pivot(index=["time", "repeat"], columns="slot", values="value").droplevel("repeat")
    return table.reindex(columns=range(len(slots))).set_axis([names[key] for key in slots], axis=1)


def _refuse_several_series(table: Table, clock: Clock, values: pd.DataFrame, unused: list[int]) -> None:
    """Different rows may share a time only as when clocks change: within an hour, on two days a year."""
    times = values.index[values.notna().any(axis=1)]
    if not len(repeats := np.sort(times[times.duplicated()].to_numpy())):
        return
    hours = 1 + np.sum(np.diff(repeats) >= NS_PER_HOUR)
    steps = np.diff(np.unique(times))
    step_ns = np.median(steps) if len(steps) else NS_PER_HOUR
    allowed = 2 * (1 + np.ptp(times.to_numpy()) // (365 * NS_PER_DAY))
    if hours <= allowed and len(repeats) <= hours * max(NS_PER_HOUR / step_ns, 1) and step_ns <= NS_PER_DAY:
        return
    first = next(table.chunks())
    kinds = {column: list(dict.fromkeys(map(clean, first.text(column)))) for column in unused}
    telling = [column for column, cells in kinds.items() if 1 < len(cells) <= len(first) / 4]
    hint = f" Its column '{table.names[telling[0]]}' has {listing(kinds[telling[0]], 4)}." if telling else ""
    when = f"hour {repeats[0] / NS_PER_HOUR:g}" if clock.from_zero else format_times(repeats[:1])[0][:19]
    raise InputError(
        f"{table.path} has several series under one time: {len(repeats):,} rows repeat a time, "
        f"first {when}.{hint} They are never merged. Keep one, or give each a name of its own that the config's "
        "`zones` or `history_map` lists."
    )
