"""A topology processor's log: which branches opened or closed, and when."""

from pathlib import Path

import numpy as np

from dense_ml.errors import InputError
from dense_ml.files.names import clean, name_key
from dense_ml.files.tables import Table
from dense_ml.files.text import MB
from dense_ml.files.time_columns import is_time_name
from dense_ml.files.time_numbers import Evidence
from dense_ml.files.timestamps import Clock
from dense_ml.grid.network import Grid
from dense_ml.grid.switching import Switching, switch
from dense_ml.grid.topology import Topology, find_branch
from dense_ml.settings import ReadingSettings

MAX_LOG_BYTES = 50 * MB

_BRANCH_NAMES = ("branch", "line", "element", "equipment")
_STATE_NAMES = ("state", "status", "action", "event", "position", "open_or_closed")
# Not 0 and 1: systems disagree on which of them is open.
_IS_OPEN = dict.fromkeys(("open", "opened", "trip", "tripped", "out"), True)
_IS_OPEN |= dict.fromkeys(("closed", "close", "reclosed", "in"), False)

Entry = tuple[int, str, str, str]  # its time, its place for a message, the branch and the state


def read_switching(
    path: Path,
    grid: Grid,
    start: Topology,
    reading: ReadingSettings,
    *,
    from_zero: bool | None,
    date_order: str | None = None,
) -> Switching:
    """`from_zero` says whether the frames' times count from a recording's start; the log's must do the same.

    It is None where there are no frames. `date_order` is the frames' own, for dates that read both ways.
    """

    def is_known(cell: str) -> bool:
        return is_time_name(cell) or name_key(cell) in _BRANCH_NAMES + _STATE_NAMES

    table = Table(path, reading, is_known, max_bytes=MAX_LOG_BYTES)
    columns = table.require(*_BRANCH_NAMES), table.require(*_STATE_NAMES)
    if not table.has_rows():
        return Switching.never(start)
    evidence = Evidence(of_days=lambda _: not from_zero, of_seconds=lambda _: True)
    clock = Clock(table, evidence, date_order=date_order, regular=False)
    if from_zero not in (None, clock.from_zero):
        raise InputError(f"{path} and the frames must both have dates, or both count seconds from zero. Convert one.")
    events: list[Entry] = []
    for chunk in table.chunks():
        places = map(table.place, chunk.lines)
        events += zip(clock.read(chunk), places, *(map(clean, chunk.text(c)) for c in columns), strict=True)
    return from_entries(events, grid, start)


def from_entries(events: list[Entry], grid: Grid, start: Topology) -> Switching:
    topologies, names = [start], {}
    # A trip and its reclosing can share a timestamp, so the rows' order counts, and some logs put the newest first.
    if events[0][0] > events[-1][0]:
        events.reverse()
    events.sort(key=lambda event: event[0])
    for _, place, text, state in events:
        try:
            if state.lower() not in _IS_OPEN:
                raise InputError(f"'{state}' is not a state. Write open or closed.")
            if text not in names:
                names[text] = find_branch(grid, text)
            topologies.append(switch(grid, topologies[-1], names[text], _IS_OPEN[state.lower()]))
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
    return Switching(np.array([event[0] for event in events]), topologies)
