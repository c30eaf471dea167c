"""A table as series in time, whether it is wide (a column each) or long (rows of time, name and value)."""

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
from dense_ml.files.numbers import NO_DATA_CODES
from dense_ml.files.own_times import own_time_columns
from dense_ml.files.quality import Quality
from dense_ml.files.tables import Chunk, Table
from dense_ml.files.text import MB
from dense_ml.files.time_columns import is_time_name
from dense_ml.files.time_numbers import Evidence
from dense_ml.files.time_parts import NS_PER_HOUR
from dense_ml.files.timestamps import Clock, format_times
from dense_ml.records.long_history import LongLayout, find_long_layout, is_long_name, on_one_step
from dense_ml.records.units import STATE_COLUMN, factor_of, without_unit
from dense_ml.settings import ReadingSettings

log = logging.getLogger(__name__)

MAX_BYTES = 2000 * MB
MAX_VALUES = 100_000_000  # rows times the grid's buses, or the file's series if they are more

# Historians write a state in words where they have no value. PI puts an error's code before them.
_NO_VALUE = re.compile(r"\D*|\[-\d+\]\D*")
_OWN_NAME = re.compile(r"((load_|gen_|net_)?(p_mw|q_mvar)|vm|va)_[-_\d]+")


@dataclass(frozen=True)
class Wanted:
    is_series: Callable[[str], bool]  # takes a name's key
    evidence: Evidence
    what: str  # for a message about a table that has none
    advice: str
    is_regular: bool = True  # whether rows that share a time must be several series
    # If it is set, series that have times of their own keep them, rounded up to this. Otherwise they get one step.
    resolution_ns: int | None = None


@dataclass(frozen=True)
class Series:
    values: pd.DataFrame  # by time in nanoseconds, under the file's own names, less any unit
    from_zero: bool


def read_series(path: Path, reading: ReadingSettings, wanted: Wanted, buses: int) -> Series:
    """Every column is used, or named in a message."""

    def named(key: str) -> tuple[str, str] | None:
        """The series that it is, and its unit."""
        return next((each for each in ((key, ""), without_unit(key)) if wanted.is_series(each[0])), None)

    def is_known(cell: str) -> bool:
        return is_time_name(cell) or is_long_name(cell) or bool(named(name_key(cell)))

    table = Table(path, reading, is_known, max_bytes=MAX_BYTES)
    wide = {table.require(key): series for key in table.keys if (series := named(key))}
    cells = _Cells(table)
    if wide:
        clocks, values = _read_wide(cells, wide, wanted.evidence, MAX_VALUES // max(buses, len(wide)))
        used = list(wide)
    else:
        clocks = [Clock(table, wanted.evidence, repeated_hour="first")]
        if not (layout := find_long_layout(table, clocks[0].columns, wanted.is_series)):
            raise InputError(f"{path} has no {wanted.what}: its header is {listing(table.names, 5)}. {wanted.advice}")
        used, values = layout.columns, _read_long(cells, clocks[0], layout, wanted, buses)
    unused = table.report_unused([*used, *cells.quality.marks, *(c for clock in clocks for c in clock.columns)])
    if cells.words:
        log.warning("%s: these count as gaps: %s.", path, listing(f"{w!r} ({at})" for w, at in cells.words.items()))
    if cells.disowned:
        log.info("%s: %d values are marked as bad, and count as gaps.", path, cells.disowned)
    if wanted.is_regular or not wide:
        copies = pd.util.hash_pandas_object(values).duplicated().to_numpy() & bool(wide)
        _refuse_several_series(table, clocks[0], values[~copies], unused)
    is_ragged = (not wide or len(clocks) > 1) and not wanted.resolution_ns
    return Series(on_one_step(values, str(path)) if is_ragged else values, clocks[0].from_zero)


class _Cells:
    def __init__(self, table: Table) -> None:
        self.table, self.quality, self.disowned = table, Quality({}), 0
        self.words: dict[str, str] = {}  # each with its first place

    def chunks(self, most_rows: int) -> Iterator[Chunk]:
        rows = 0
        for chunk in self.table.chunks():
            rows += len(chunk)
            if rows > most_rows or (chunk.share_read > 0.001 and rows / chunk.share_read > 2 * most_rows):
                raise _too_long(self.table, most_rows)
            yield chunk

    def numbers(self, chunk: Chunk, columns: list[int], factors: list[float], series: list[str]) -> Array:
        """Text that has digits may be a damaged number, and is an error in a load or a generation."""
        table = self.table
        values, is_text = table.numbers_or_text(chunk, columns)
        is_bad = self.quality.disowned(chunk, columns)
        self.disowned += int(is_bad.sum())
        for position in np.flatnonzero((is_text := is_text & ~is_bad).any(axis=0)):
            column, texts = columns[position], chunk.text(columns[position])
            for row in np.flatnonzero(is_text[:, position]):
                if not (_NO_VALUE.fullmatch(texts[row]) or STATE_COLUMN.fullmatch(series[position])):
                    table.numbers(chunk.take(np.arange(len(chunk)) == row), [column])
                self.words.setdefault(clean(texts[row])[:40], f"from line {chunk.lines[row]}")
        # A code for no data must stay one.
        return np.where(is_bad, np.nan, np.where(np.isin(values, NO_DATA_CODES), values, values * factors))


def _too_long(table: Table, most_rows: int) -> InputError:
    return InputError(f"{table.path} has more than {most_rows:,} rows, the limit for this grid. Export fewer.")


def _read_wide(
    cells: _Cells, wide: dict[int, tuple[str, str]], evidence: Evidence, most_rows: int
) -> tuple[list[Clock], pd.DataFrame]:
    table = cells.table
    groups = own_time_columns(table, list(wide))
    clocks = [Clock(table.with_only({column: "timestamp"}), evidence) for column in groups] or [Clock(table, evidence)]
    cells.quality = Quality.of(table, list(wide))
    # A map gives its tags' units, so only DeNSE's own names take theirs from the row below.
    factors = {
        c: factor_of(table, c, *each) if each[1] or _OWN_NAME.fullmatch(each[0]) else 1 for c, each in wide.items()
    }
    parts: list[list[pd.DataFrame]] = [[] for _ in clocks]
    for whole in cells.chunks(most_rows):
        for own, clock, columns in zip(parts, clocks, groups.values() or [list(wide)], strict=True):
            # A tag that has fewer readings ends early.
            chunk = whole.take(np.array([bool(t.strip()) for t in whole.text(clock.columns[0])])) if groups else whole
            if len(chunk):
                values = cells.numbers(chunk, columns, [factors[c] for c in columns], [wide[c][0] for c in columns])
                names = [wide[column][0] if wide[column][1] else table.names[column] for column in columns]
                own.append(pd.DataFrame(values, clock.read(chunk), names))
    tables = [pd.concat(own) for own in parts if own]
    if len(tables) == 1:
        return clocks, tables[0]
    numbered = [each.set_index(each.groupby(level=0).cumcount(), append=True) for each in tables]
    return clocks, pd.concat(numbered, axis=1).sort_index().droplevel(1)


def _read_long(cells: _Cells, clock: Clock, layout: LongLayout, wanted: Wanted, buses: int) -> pd.DataFrame:
    """A name that has several values at one time gives that time several rows."""
    table, slots = cells.table, dict[str, int]()
    cells.quality = Quality.of(table, list(layout.values), but=[layout.name])
    names, parts = dict[str, str](), []
    for chunk in cells.chunks(MAX_VALUES // len(layout.values)):
        times, texts = clock.read(chunk), chunk.text(layout.name)
        # Equal values are one reading only if all else in their rows is equal too.
        whole_rows = np.array(list(map(hash, zip(*map(chunk.text, range(len(table.names))), strict=True))))
        for column, (prefix, factor) in layout.values.items():
            slot_of = {}
            for text in dict.fromkeys(texts):
                key = name_key(name := layout.series_name(prefix, text))
                slot_of[text] = slots.setdefault(key, len(slots)) if wanted.is_series(key) else -1
                names.setdefault(key, name)
            slot = np.array([slot_of[text] for text in texts], dtype=np.int32)
            if (kept := slot >= 0).any():
                values = cells.numbers(chunk.take(kept), [column], [factor], [f"{prefix}0"])[:, 0]
                parts.append(
                    pd.DataFrame({"time": times[kept], "slot": slot[kept], "value": values, "row": whole_rows[kept]})
                )
    if strangers := [name for key, name in names.items() if key not in slots]:
        log.info("%s: these series are not used: %s.", table.path, listing(strangers))
    rows = pd.concat(parts, ignore_index=True).drop_duplicates()
    rows = rows[rows["value"].notna() | ~rows.duplicated(["time", "slot"], keep=False)]
    if step_ns := wanted.resolution_ns:
        # Several values at one instant are several series, and stay so. Of those within one step, the last counts.
        rows = rows.sort_values("time", kind="stable")
        is_repeat = rows.duplicated(["time", "slot"])
        rows["time"] = -(-rows["time"] // step_ns) * step_ns
        rows = pd.concat([rows[~is_repeat].drop_duplicates(["time", "slot"], keep="last"), rows[is_repeat]])
    rows["repeat"] = rows.groupby(["time", "slot"]).cumcount()
    if rows["time"].nunique() > (most_rows := MAX_VALUES // max(buses, len(slots))):
        raise _too_long(table, most_rows)
    wide = rows.pivot(index=["time", "repeat"], columns="slot", values="value").droplevel("repeat")
    return wide.reindex(columns=range(len(slots))).set_axis([names[key] for key in slots], axis=1)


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
