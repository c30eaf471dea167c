"""A file of PMU frames in any exporter's layout, read through a channel map."""

import itertools
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from dense_ml.arrays import Array
from dense_ml.errors import InputError, listing, suggest
from dense_ml.files.account import Account, account_for_values
from dense_ml.files.names import name_key
from dense_ml.files.own_times import own_time_columns
from dense_ml.files.quality import Quality
from dense_ml.files.tables import Chunk, Table
from dense_ml.files.text import MB
from dense_ml.files.time_columns import is_time_name
from dense_ml.files.time_numbers import Evidence
from dense_ml.files.timestamps import Clock
from dense_ml.files.vocabulary import names
from dense_ml.pmu import exports
from dense_ml.pmu.channel_map import ChannelMap, channel_name
from dense_ml.pmu.frames import Frames, TextCells, without_codes
from dense_ml.pmu.inputs import Inputs
from dense_ml.pmu.long_format import LongLayout, LongTable, long_columns
from dense_ml.pmu.placement import Placement, bus_of
from dense_ml.pmu.quantity_files import JoinedRows, quantity_files
from dense_ml.settings import ReadingSettings

log = logging.getLogger(__name__)

MAX_FRAMES_BYTES = 20_000 * MB

# No PMU reports a thousand times a second, or as often as a day has hours or their parts, so such steps are fractions
# of a day. Nor does any report every 3 ms or less, or every 60 ms, so such steps are no milliseconds.
_EVIDENCE = Evidence(
    of_days=lambda step: step < 1e-3 or round(1 / step, 1) in (24, 48, 96, 144, 288),
    of_seconds=lambda step: step < 4 or step % 60 == 0,
)


def open_export(path: Path, reading: ReadingSettings, sources: frozenset[str] = frozenset()) -> Table:
    """The table of a PMU export whose columns may have these name keys."""
    exports.refuse_comtrade(path)

    def is_known(cell: str) -> bool:
        key = name_key(cell)
        return is_time_name(cell) or key in sources or key in ("value", *names("tag")[:3]) or bool(channel_name(cell))

    source = JoinedRows(files, reading, is_known, MAX_FRAMES_BYTES) if (files := quantity_files(path)) else None
    return Table(path, "frames", reading, is_known, max_bytes=MAX_FRAMES_BYTES, source=source)


def clock_of_export(table: Table) -> Clock:
    repeated_hour: Literal["refuse", "by order"] = "refuse" if long_columns(table) else "by order"
    return Clock(table, _EVIDENCE, date_order=exports.exporters_date_order(table), repeated_hour=repeated_hour)


def account_with_no_model(path: Path, reading: ReadingSettings, channel_map: ChannelMap) -> Account:
    """Return how an export is understood if every channel that it or the map names is read."""
    channels = {name_key(source.name): channel for channel, source in channel_map.sources.items()}
    table = open_export(path, reading, frozenset(channels))
    clock = clock_of_export(table)
    if columns := long_columns(table):
        return account_for_values(table, LongLayout(table, *columns).roles | clock.roles, clock, has_branches=True)
    named = {column: channels.get(key) or channel_name(key) for column, key in enumerate(table.keys)}
    roles = {column: channel for column, channel in named.items() if channel}
    statuses = exports.guess_status_columns(table)
    roles |= Quality.of(table, list(roles), but=list(statuses)).roles | dict.fromkeys(statuses, "status")
    return account_for_values(table, roles | clock.roles, clock)


@dataclass(frozen=True)
class Part:
    """Some rows whose values are parsed only on demand, since that is most of the work."""

    times_ns: Array
    share_read: float
    read: Callable[[Array | None], Frames]  # takes a mask of the rows, or None for all


class FrameFile:
    """`chunks` streams every channel of the placement's PMUs, those of its open branches included."""

    def __init__(self, path: Path, placement: Placement, channel_map: ChannelMap, reading: ReadingSettings) -> None:
        self.path, self._map = path, channel_map
        self.channels = placement.every_channel
        if channel_map.former_names:
            mapped = frozenset(name_key(source.name) for source in channel_map.sources.values())
            channel_map = channel_map.for_names(set(open_export(path, reading, mapped).keys).__contains__)
        self._inputs = Inputs(self.channels, placement, channel_map)
        sources = self._inputs.sources
        self._keys = [name_key(source.name) for source in sources]
        self._table = open_export(path, reading, frozenset(self._keys))
        self._clock = clock_of_export(self._table)
        self.from_zero = self._clock.from_zero
        self.date_order = self._clock.date_order
        self._long: LongTable | None = None
        columns = long_columns(self._table)
        present, unused = self._open_long(LongLayout(self._table, *columns)) if columns else self._open_wide()
        self._present = np.flatnonzero(present)
        lacking = [(self._inputs.channels[i], sources[i]) for i in np.flatnonzero(~present)]
        read = {self._inputs.channels[i] for i in self._present}
        if phases := [source.name for channel, source in lacking if channel in read]:
            log.warning("%s lacks %s, so the other phases stand for them.", path, listing(phases))
        self.absent = {
            channel: f"'{source.name}'.{suggest(source.name, unused[:2000]) if (~present).sum() < 50 else ''}"
            for channel, source in lacking
            if channel not in read
        }
        self._report(unused)

    def chunks(self) -> Iterator[Frames]:
        return (part.read(None) for part in self.parts())

    def parts(self) -> Iterator[Part]:
        return self._long_parts(self._long) if self._long else self._wide_parts()

    def _open_long(self, layout: LongLayout) -> tuple[Array, list[str]]:
        """Return which of the sources the table has, and its other tags."""
        self.account = account_for_values(self._table, layout.roles | self._clock.roles, self._clock, has_branches=True)
        self.account.settle()
        status = {name_key(source.name): source.unit for source in self._map.status.values()}
        self._long = LongTable(layout, self._clock.afresh(), self._keys, status)
        seen = self._long.seen_tags
        present = np.isin(self._keys, list(seen))
        for bus, source in self._map.status.items():
            if name_key(source.name) not in seen and (present & self._channels_at(bus)).any():
                raise InputError(f"{self.path} has no tag '{source.name}'. Correct the channel map's status row.")
        unused = [text for key, text in seen.items() if key not in [*self._keys, *status]]
        if unused and present.any():
            log.info("%s: not used: %s.", self.path, listing(unused))
        return present, unused

    def _open_wide(self) -> tuple[Array, list[str]]:
        """Return which of the sources the table has, and its other columns."""
        table = self._table
        self._index = exports.column_index(table)
        found = [self._column(source.name) for source in self._inputs.sources]
        self._columns = [column for column in found if column is not None]
        self._status = self._status_columns(found)
        self._quality = Quality.of(table, self._columns, but=[*self._status, *exports.guess_status_columns(table)])
        self._own_times = list(own_time_columns(table, self._columns)) if self._columns else []
        roles = {c: channel for c, channel in zip(found, self._inputs.channels, strict=True) if c is not None}
        roles |= dict.fromkeys(self._status, "status")
        roles |= self._quality.roles | dict.fromkeys(self._own_times, "timestamp") | self._clock.roles
        self.account = account_for_values(table, roles, self._clock)
        if self._columns:
            self.account.settle()
        unused = [name for column in self.account.unused if (name := table.names[column]) not in ("", "EOF")]
        return np.array([column is not None for column in found]), unused

    def _column(self, source: str) -> int | None:
        columns = self._index.get(name_key(source), [])
        if len(columns) > 1:
            raise InputError(
                f"{self.path}: columns {listing(column + 1 for column in columns)} are all named '{source}'. "
                "Give each a name of its own."
            )
        return columns[0] if columns else None

    def _status_columns(self, found: list[int | None]) -> dict[int, tuple[str, Array]]:
        """Each status column's unit and the channels that it speaks for: as the map says, or else by station name."""
        status: dict[int, tuple[str, Array]] = {}
        for bus, source in self._map.status.items():
            column = self._column(source.name)
            if column is not None:
                earlier = status[column][1] if column in status else False
                status[column] = source.unit, self._channels_at(bus) | earlier
            elif any(found[i] is not None for i in np.flatnonzero(self._channels_at(bus))):
                raise InputError(f"{self.path} has no column '{source.name}'. Correct the channel map's status row.")
        if self._map.status:
            return status
        guessed = exports.guess_status_columns(self._table)
        stations = [station for station, _ in guessed.values()]
        owners = [
            None if column is None else exports.station_of(self._table.keys[column], stations) for column in found
        ]
        for column, (station, unit) in guessed.items():
            if station in owners and stations.count(station) == 1:
                status[column] = unit, np.array([owner == station for owner in owners])
        return status

    def _channels_at(self, bus: int | None) -> Array:
        return np.array([bus in (None, bus_of(channel)) for channel in self._inputs.channels])

    def _report(self, unused: list[str]) -> None:
        if not len(self._present):
            raise InputError(
                f"{self.path} has none of the model's channels, such as '{self._inputs.sources[0].name}'."
                f" It has {listing(unused, 5) or 'only times'}. Map its names with --channels MAP; "
                f"`dense init DIR --from {self.path}` drafts a map."
            )
        if strangers := [
            channel for channel in (*self._map.sources, *self._map.phases) if channel not in self.channels
        ]:
            log.warning("The channel map names channels that this model does not read: %s.", listing(strangers))

    def _frames(self, times_ns: Array, values: Array, share_read: float, text_cells: TextCells) -> Frames:
        polar = self._inputs.reduced(without_codes(values) * self._inputs.scale + self._inputs.offset)
        return Frames(self.channels, times_ns, polar, self.from_zero, share_read, text_cells)

    def _wide_parts(self) -> Iterator[Part]:
        clock = self._clock.afresh()
        for chunk in self._table.chunks():
            self._refuse_own_times(chunk)
            times_ns = clock.read(chunk)
            yield Part(times_ns, chunk.share_read, partial(self._read_wide, chunk, times_ns))

    def _refuse_own_times(self, chunk: Chunk) -> None:
        for column, other in itertools.pairwise(self._own_times):
            for row in np.flatnonzero(np.not_equal(chunk.text(column), chunk.text(other)))[:1]:
                raise InputError(
                    f"{self._table.place(chunk.lines[row])}: its columns {column + 1} and {other + 1} have different "
                    "times, and a row must be one instant. Export it with one time column, or as time, tag and value."
                )

    def _read_wide(self, chunk: Chunk, times_ns: Array, rows: Array | None) -> Frames:
        if rows is not None:
            chunk, times_ns = chunk.take(rows), times_ns[rows]
        table, values = self._table, np.full((len(chunk), len(self._keys)), np.nan)
        values[:, self._present], is_text = table.numbers_or_text(chunk, self._columns)
        is_bad = self._quality.disowned(chunk, self._columns)
        values[:, self._present] = np.where(is_bad, np.nan, values[:, self._present])
        text_cells = {}
        for position in np.flatnonzero(is_text.any(axis=0)):
            row = is_text[:, position].argmax()
            example = f"{table.place(chunk.lines[row])}: {chunk.text(self._columns[position])[row][:40]!r}"
            text_cells[self._inputs.channels[self._present[position]]] = int(is_text[:, position].sum()), example
        for column, (unit, channels) in self._status.items():
            values[np.ix_(exports.unusable_rows(table, chunk, column, unit), channels)] = np.nan
        return self._frames(times_ns, values, chunk.share_read, text_cells)

    def _long_parts(self, long: LongTable) -> Iterator[Part]:
        tags = list(dict.fromkeys(name_key(source.name) for source in self._map.status.values()))
        text_cells = {self._inputs.channels[slot]: cells for slot, cells in long.text_cells.items()}
        for times_ns, values, share_read in long.chunks():
            values, unusable = np.hsplit(values, [len(self._keys)])
            for bus, source in self._map.status.items():
                values[np.ix_(unusable[:, tags.index(name_key(source.name))] == 1, self._channels_at(bus))] = np.nan
            yield Part(times_ns, share_read, partial(_rows_of, self._frames(times_ns, values, share_read, text_cells)))
            text_cells = {}


def _rows_of(frames: Frames, rows: Array | None) -> Frames:
    return frames if rows is None else frames[rows]
