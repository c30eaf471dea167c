"""Tables that have a row a day and a column an hour, such as HE1 to HE24."""

import re
from collections.abc import Iterator

import numpy as np

from dense_ml.errors import InputError
from dense_ml.files.tables import HIDDEN, Chunk, Table

_MINUTES_A_DAY = 1440
_PERIODS_IN_A_DAY = (24, 48, 96)
_NUMBERED = re.compile(r"(?:he|hb|h|hr|hour|hour_?ending|hour_?beginning|period|p|sp|int|interval)?_?(\d\d?)([x*ab])?")
_BY_THE_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::00)?(?:_?-_?[\d:]+)?")


def with_hours_down(table: Table) -> Table:
    """Return a table that has its hours across as one with a row an hour. Any other is returned as it is."""
    numbered = {c: name for c, key in enumerate(table.keys) if (name := _NUMBERED.fullmatch(key))}
    by_clock = {c: name for c, key in enumerate(table.keys) if (name := _BY_THE_CLOCK.fullmatch(key))}
    # Clocks that go back give a day one hour more, which has a column such as HE25 or HE2X.
    count = max((count for count in _PERIODS_IN_A_DAY if count <= len(numbered or by_clock)), default=0)
    if not count:
        return table
    step = _MINUTES_A_DAY // count
    minutes = {column: int(name[1]) * step for column, name in numbered.items() if not name[2]}
    minutes = minutes or {column: 60 * int(name[1]) + int(name[2]) for column, name in by_clock.items()}
    if minutes and minutes[max(minutes)] == 0 and minutes[min(minutes)] == step:
        minutes[max(minutes)] = _MINUTES_A_DAY  # the day ends at 00:00
    # Periods that count from one, or go by their ends, begin a step earlier.
    first = min(minutes.values(), default=0)
    starts = {column: minute - first for column, minute in minutes.items() if minute - first < _MINUTES_A_DAY}
    if first > step or sorted(starts.values()) != list(range(0, _MINUTES_A_DAY, step)):
        return table
    return _HoursDown(table, starts, [column for column in (*numbered, *by_clock) if column not in starts])


class _HoursDown(Table):
    """It has the other columns of the table, then each period's start, and then its value."""

    def __init__(self, across: Table, starts: dict[int, int], extra: list[int]) -> None:
        vars(self).update(vars(across))
        self._across = across
        self._starts = starts
        self._extra = extra
        self._kept = [column for column in range(len(across.keys)) if column not in (*starts, *extra)]
        self._first = []
        span = f"{across.names[min(starts)]} to {across.names[max(starts)]}"
        self.names = [*(across.names[column] for column in self._kept), f"{span}: their names", f"{span}: their cells"]
        self.keys = [*(across.keys[column] for column in self._kept), "time", "value"]
        self.keys[:-2] = [HIDDEN if key == "value" else "date" if key == "time" else key for key in self.keys[:-2]]
        self.stated = {place for place, column in enumerate(self._kept) if column in across.stated}
        self.extra_headers = []

    def _chunks(self) -> Iterator[Chunk]:
        count = len(self._starts)
        times = [f"{minute // 60:02}:{minute % 60:02}" for minute in self._starts.values()]
        for chunk in self._across.chunks():
            self._refuse_a_longer_day(chunk)
            kept = [np.repeat(np.array(chunk.text(column), dtype=object), count) for column in self._kept]
            values = np.array([chunk.text(column) for column in self._starts], dtype=object).T.ravel()
            cells = np.column_stack([*kept, np.array(times * len(chunk), dtype=object), values])
            yield Chunk(np.repeat(chunk.lines, count), cells, chunk.share_read)

    def _refuse_a_longer_day(self, chunk: Chunk) -> None:
        for column in self._extra:
            for line, text in zip(chunk.lines, chunk.text(column), strict=True):
                if text.strip(" 0.,"):
                    raise InputError(
                        f"{self.place(line)}: this table has its hours across, and '{self._across.names[column]}' "
                        "makes that day longer than 24 hours. Export it with a row an hour, or delete that day."
                    )
