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
from dense_ml.files.names import name_key
from dense_ml.files.own_times import own_time_columns
from dense_ml.files.quality import Quality
from dense_ml.files.tables import Chunk, Table
from dense_ml.files.text import MB
from dense_ml.files.time_columns import is_time_name
from dense_ml.files.time_numbers import Evidence
from dense_ml.files.timestamps import Clock
from dense_ml.pmu import exports
from dense_ml.pmu.channel_map import ChannelMap, channel_name
from dense_ml.pmu.frames import Frames, TextCells, without_codes
from dense_ml.pmu.inputs import Inputs
from dense_ml.pmu.long_format import TAG_NAMES, LongTable, long_columns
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
        return is_time_name(cell) or key in sources or key in ("value", *TAG_NAMES[:3]) or bool(channel_name(cell))

    source = JoinedRows(files, reading, is_known, MAX_FRAMES_BYTES) if (files := quantity_files(path)) else None
    return Table(path, reading, is_known, max_bytes=MAX_FRAMES_BYTES, source=source)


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
        clock = self._clock()
        self.from_zero, self.date_order = clock.from_zero, clock.date_order
        self._long: LongTable | None = None
        if columns := long_columns(self._table):
            status = {name_key(source.name): source.unit for source in channel_map.status.values()}
            self._long = LongTable(self._table, clock, columns, self._keys, status)
            present = np.isin(self._keys, list(self._long.seen_tags))
            for bus, source in channel_map.status.items():
                if name_key(source.name) not in self._long.seen_tags and (present & self._channels_at(bus)).any():
                    raise InputError(f"{path} has no tag '{source.name}'. Correct the channel map's status row.")
            unused = [text for key, text in self._long.seen_tags.items() if key not in [*self._keys, *status]]
        else:
            self._index = exports.column_index(self._table)
            found = [self._column(source.name) for source in sources]
            present = np.array([column is not None for column in found])
            self._columns = [column for column in found if column is not None]
            self._status = self._status_columns(found)
            statuses = [i for i, key in enumerate(self._table.keys) if exports.STATUS_NAME.fullmatch(key)]
            self._quality = Quality.of(self._table, self._columns, but=[*self._status, *statuses])
            self._own_times = list(own_time_columns(self._table, self._columns)) if self._columns else []
            used = {*self._columns, *clock.columns, *self._status, *self._quality.marks, *self._own_times}
            unused = [name for i, name in enumerate(self._table.names) if i not in used and name not in ("", "EOF")]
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

    def _clock(self) -> Clock:
        repeated_hour: Literal["refuse", "by order"] = "refuse" if long_columns(self._table) else "by order"
        order = exports.exporters_date_order(self._table)
        return Clock(self._table, _EVIDENCE, date_order=order, repeated_hour=repeated_hour)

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
        guessed = exports.guess_status_columns(self._table, next(self._table.chunks()))
        stations = [station for station, _ in guessed.values()]
        owners = [
            None if column is None else exports.station_of(self._table.keys[column], stations) for column in found
        ]
        for column, (station, unit) in guessed.items():
            if station in owners and stations.count(station) == 1:
                status[column] = unit, np.array([owner == station for owner in owners])
            else:
                log.warning(
                    "%s: the status column '%s' is ignored, as its name does not show whose it is. "
                    "Map it to status_<bus> in the channel map.",
                    *(self.path, self._table.names[column]),
                )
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
        if unused:
            log.info("%s: not used: %s.", self.path, listing(unused))

    def _frames(self, times_ns: Array, values: Array, share_read: float, text_cells: TextCells) -> Frames:
        polar = self._inputs.reduced(without_codes(values) * self._inputs.scale + self._inputs.offset)
        return Frames(self.channels, times_ns, polar, self.from_zero, share_read, text_cells)

    def _wide_parts(self) -> Iterator[Part]:
        clock = self._clock()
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
