"""Tables of (time, tag, value), turned into frames by way of the disk, since their rows may come in any order."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dense_ml.arrays import Array
from dense_ml.errors import InputError
from dense_ml.files.names import name_key
from dense_ml.files.quality import Quality
from dense_ml.files.tables import Chunk, Table
from dense_ml.files.timestamps import Clock
from dense_ml.files.vocabulary import names
from dense_ml.pmu.exports import guess_status_columns, unusable_rows
from dense_ml.progress import progress

_READING = np.dtype([("time", np.int64), ("line", np.int64), ("slot", np.int64), ("value", np.float64)])
_VALUES_IN_A_CHUNK = 200_000
# Tags whose times are this close are of one instant: 2 ms or a twentieth of a tag's step, but under a quarter of it.
_JITTER_NS, _JITTER_SHARES = 2_000_000, (0.05, 0.25)


def long_columns(table: Table) -> tuple[int, int] | None:
    """The tag's and the value's column, if the table is long."""
    tag, value = table.find(*names("tag")), table.find(*names("value"))
    return None if tag is None or value is None else (tag, value)


class LongLayout:
    """What the columns of a long table are, beside its time."""

    def __init__(self, table: Table, tag: int, value: int) -> None:
        self.table = table
        self.tag = tag
        self.value = value
        self._status = guess_status_columns(table)
        self._quality = Quality.of(table, [value], but=[tag, *self._status])
        self.roles = {tag: "tag", value: "value"} | dict.fromkeys(self._status, "status") | self._quality.roles

    def disowned(self, chunk: Chunk) -> Array:
        """Return the rows whose status word or mark of quality says that their value is bad."""
        by_status = [unusable_rows(self.table, chunk, column, unit) for column, (_, unit) in self._status.items()]
        return np.sum([self._quality.disowned(chunk, [self.value])[:, 0], *by_status], axis=0) > 0


@dataclass(frozen=True)
class _Block:
    """Where one chunk's readings lie in the spill file, and the times that they span."""

    offset: int
    count: int
    first_ns: int
    last_ns: int


def _steps_of_tags(readings: Array) -> list[float]:
    """Each tag's usual time from one reading to its next."""
    order = np.lexsort((readings["time"], readings["slot"]))
    slots, steps = readings["slot"][order], np.diff(readings["time"][order])
    return list(pd.Series(steps, slots[1:])[(np.diff(slots) == 0) & (steps > 0)].groupby(level=0).median())


class LongTable:
    def __init__(self, layout: LongLayout, clock: Clock, channels: list[str], words: dict[str, str]) -> None:
        """The frames have a column for each tag in `channels`, then one for each status tag in `words`, which gives its
        unit. That column is 1 where the word disowns its values. Tags are name keys.
        """
        table = layout.table
        tags = [*channels, *words]
        self.text_cells: dict[int, tuple[int, str]] = {}
        self._table, self._width = table, len(tags)
        self._spill = tempfile.TemporaryFile()  # noqa: SIM115 - it lives as long as this object
        self._blocks: list[_Block] = []
        self.seen_tags: dict[str, str] = {}
        self._times: Array = np.empty(0, np.int64)
        slots = {tag: slot for slot, tag in enumerate(tags)}
        steps_ns: list[float] = []
        with progress(f"Sorting {table.path.name}", 1) as report:
            for chunk in table.chunks():
                texts = chunk.text(layout.tag)
                keys = {text: name_key(text) for text in dict.fromkeys(texts)}
                self.seen_tags.update({key: text for text, key in keys.items()})
                readings = np.empty(len(chunk), _READING)
                readings["time"], readings["line"] = clock.read(chunk), chunk.lines
                readings["slot"] = [slots.get(keys[text], -1) for text in texts]
                chunk, readings = chunk.take(readings["slot"] >= 0), readings[readings["slot"] >= 0]
                if not len(readings):
                    continue
                readings["value"] = self._values(chunk, layout.value, readings["slot"], len(channels), words)
                readings["value"][layout.disowned(chunk)] = np.nan
                self._times = np.union1d(self._times, readings["time"])
                steps_ns += _steps_of_tags(readings)
                span = int(readings["time"].min()), int(readings["time"].max())
                self._blocks.append(_Block(self._spill.tell(), len(readings), *span))
                self._spill.write(readings.tobytes())
                report(chunk.share_read)
        step_ns = np.quantile(steps_ns, 0.1) if steps_ns else 10 * _JITTER_NS
        jitter_ns = np.clip(_JITTER_NS, *np.multiply(_JITTER_SHARES, step_ns))
        # Each instant's first position among the times, and one past the last.
        self._starts = np.r_[
            np.flatnonzero(np.diff(self._times, prepend=self._times[:1] - 10**15) > jitter_ns), len(self._times)
        ]

    def chunks(self) -> Iterator[tuple[Array, Array, float]]:
        """Times, values (times, tags) and the share done, in order of time."""
        size = max(_VALUES_IN_A_CHUNK // self._width, 64)
        for start in range(0, len(self._starts) - 1, size):
            edges = self._starts[start : start + size + 1]
            firsts, times = self._times[edges[:-1]], self._times[(edges[:-1] + edges[1:] - 1) // 2]
            readings = np.concatenate(
                [self._read(block, firsts[0], self._times[edges[-1] - 1]) for block in self._blocks]
            )
            readings = readings[~np.isnan(readings["value"])]
            cells = np.searchsorted(firsts, readings["time"], "right") - 1, readings["slot"]
            values = np.full((len(times), self._width), np.nan)
            values[cells] = readings["value"]
            for line in readings["line"][values[cells] != readings["value"]]:
                raise InputError(
                    f"{self._table.place(line)}: this tag has another value at the same time. Remove one; or, if "
                    "the clocks went back, name the zone, as in --set reading.timezone=America/Chicago."
                )
            yield times, values, edges[-1] / len(self._times)

    def _values(self, chunk: Chunk, column: int, slots: Array, channel_count: int, words: dict[str, str]) -> Array:
        table, values, is_channel = self._table, np.empty(len(chunk)), slots < channel_count
        numbers = chunk.take(is_channel)
        values[is_channel], is_text = (part[:, 0] for part in table.numbers_or_text(numbers, [column]))
        texts = numbers.text(column) if is_text.any() else []
        for row, slot in zip(np.flatnonzero(is_text), slots[is_channel][is_text].tolist(), strict=True):
            count, example = self.text_cells.get(slot, (0, f"{table.place(numbers.lines[row])}: {texts[row][:40]!r}"))
            self.text_cells[slot] = count + 1, example
        for slot, unit in enumerate(words.values(), channel_count):
            values[slots == slot] = unusable_rows(table, chunk.take(slots == slot), column, unit)
        return values

    def _read(self, block: _Block, first_ns: int, last_ns: int) -> Array:
        if block.last_ns < first_ns or block.first_ns > last_ns:
            return np.empty(0, _READING)
        self._spill.seek(block.offset)
        readings = np.frombuffer(self._spill.read(block.count * _READING.itemsize), _READING)
        return readings[(readings["time"] >= first_ns) & (readings["time"] <= last_ns)]
