"""A topology processor's log, or a list of outages: which branches and busbars were switched, and when."""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dense_ml.errors import InputError
from dense_ml.files.names import clean, name_key
from dense_ml.files.numbers import MISSING
from dense_ml.files.tables import Chunk, Table
from dense_ml.files.text import MB
from dense_ml.files.time_columns import is_time_name
from dense_ml.files.time_numbers import Evidence
from dense_ml.files.timestamps import Clock
from dense_ml.grid.network import Grid
from dense_ml.grid.reports import BUSBAR_STATES, BranchReport, Report
from dense_ml.grid.revision import Revisions
from dense_ml.grid.switching import Switching, busbar_report, switch
from dense_ml.grid.topology import Topology
from dense_ml.records.former_names import present_branches, present_busbar
from dense_ml.settings import ReadingSettings

log = logging.getLogger(__name__)

MAX_LOG_BYTES = 50 * MB

_BRANCH = ("branch", "line", "element", "equipment")
_ENDS = ("from_bus", "frombus", "bus_from"), ("to_bus", "tobus", "bus_to"), ("circuit", "ckt", "circuit_id")
_STATE = ("state", "status", "action", "event", "position", "open_or_closed")
_DEVICE = ("breaker", "cb", "circuit_breaker", "switch", "device", "terminal", "side", "substation", "station", "end")
# A column's name may say what its 1 means. Elsewhere 0 and 1 are refused, since systems disagree on which is open.
_FLAGS = dict.fromkeys(("in_service", "inservice", "closed", "is_closed", "energised", "energized", "connected"), False)
_FLAGS |= dict.fromkeys(("out_of_service", "open", "is_open", "outage", "outaged"), True)
_TRUTHS = dict.fromkeys(("1", "true", "yes", "y"), True) | dict.fromkeys(("0", "false", "no", "n"), False)
_OPEN = re.compile(
    r"open(ed)?|trip(ped)?|(switched_)?(out|off)|out_of_service|oos|de_?energi[sz]ed|disconnected|outaged?"
)
_CLOSED = re.compile(
    r"(re)?closed?|(switched_)?(in|on)|(in|returned_to)_service|(re_?)?(energi[sz]|connect)ed|restored"
)
_OUTAGE = "outage "  # before its line, as a device: outages of one branch may overlap
_CALLED_OFF = re.compile(r"cancel+ed|withdrawn|denied|rejected")
# Before or after these words, a name may say that it is a time, a date and so on.
_AROUND = (
    r"(?:(?:outage|actual|planned|scheduled)_)?(?:(\w+)_)?(?:{})(?:_(?:at|on))?"
    r"(?:_?(date_?time|date|time\w*|utc))?(_?\(.*\))?"
)
_START = re.compile(_AROUND.format("start|begin|from|out|opened|off"))
_END = re.compile(_AROUND.format("end|stop|finish|to|until|in|back|closed|restored|restoration|return(?:ed)?"))


class Entry(NamedTuple):
    time_ns: int
    place: str  # for a message
    branch: str
    state: str
    device: str = ""  # a branch is open while any of its devices is
    bus: str = ""  # of a busbar's entry


def read_switching(
    path: Path,
    grid: Grid,
    start: Topology,
    reading: ReadingSettings,
    *,
    from_zero: bool | None,
    date_order: str | None = None,
    revisions: Revisions = tuple,
) -> Switching:
    """`from_zero` says whether the frames' times count from a recording's start; the log's must do the same.

    It is None where there are no frames. `date_order` is the frames' own, for dates that read both ways.
    """

    def is_known(cell: str) -> bool:
        return is_time_name(cell) or name_key(cell) in (*_BRANCH, *_ENDS[0], *_STATE, *_FLAGS)

    table = Table(path, reading, is_known, max_bytes=MAX_LOG_BYTES)
    ends = [column for names in _ENDS if (column := table.find(*names)) is not None]
    branch = ends if table.find(*_BRANCH) is None and len(ends) > 1 else [table.require(*_BRANCH)]
    if not table.has_rows():
        return Switching.never(start)

    def clock_of(part: Table) -> Clock:
        evidence = Evidence(of_days=lambda _: not from_zero, of_seconds=lambda _: True)
        clock = Clock(part, evidence, date_order=date_order, regular=False)
        if from_zero not in (None, clock.from_zero):
            raise InputError(
                f"{path} and the frames must both have dates, or both count seconds from zero. Convert one."
            )
        return clock

    begins, stops = (_time_columns(table, pattern) for pattern in (_START, _END))
    entries = _outages(table, branch, begins, stops, clock_of) if stops else _changes(table, branch, clock_of(table))
    return from_entries(list(entries), grid, start, revisions)


def _time_columns(table: Table, pattern: re.Pattern[str]) -> dict[int, str]:
    """The columns that hold such times, each with the name that it would have alone. Actual times go before planned."""
    first, found = next(table.chunks()), {}
    for column, key in enumerate(table.keys):
        if (name := pattern.fullmatch(key)) and all(
            re.search(r"\d[-/.:]\w|\d{6}", text) or clean(text).casefold() in MISSING for text in first.text(column)
        ):
            kind = name[1] or name[2]
            found[column] = kind if kind in ("date", "time") else "timestamp"
    return {column: key for column, key in found.items() if "actual" in table.keys[column]} or found


def _changes(table: Table, branch: list[int], clock: Clock) -> Iterator[Entry]:
    state = table.find(*_FLAGS) if table.find(*_STATE) is None else None
    state, device = table.require(*_STATE) if state is None else state, [table.find(name) for name in _DEVICE]
    devices, means_open = [column for column in device if column is not None], _FLAGS.get(table.keys[state])
    bus = [column for column in [table.find("bus", "busbar")] if column is not None]
    table.report_unused([*branch, state, *devices, *bus, *clock.columns])
    for chunk in table.chunks():
        cells = (
            _joined(chunk, branch, "-"),
            _joined(chunk, [state], ""),
            _joined(chunk, devices, " "),
            _joined(chunk, bus, ""),
        )
        for time_ns, line, name, word, which, number in zip(clock.read(chunk), chunk.lines, *cells, strict=True):
            if means_open is not None and word.casefold() in _TRUTHS:
                word = "open" if _TRUTHS[word.casefold()] == means_open else "closed"
            yield Entry(time_ns, table.place(line), name, word, name_key(which), number)


def _outages(
    table: Table, branch: list[int], begins: dict[int, str], stops: dict[int, str], clock_of: Callable[[Table], Clock]
) -> Iterator[Entry]:
    """Each row is a branch that is out from its start to its end, or from then on if it has none."""
    others = {column: key for column, key in enumerate(table.keys) if column not in stops}
    # Times of day alone have the row's date.
    dates = {column: key for column, key in others.items() if key == "date" and not _has_dates(table, begins)}
    begin, status = clock_of(table.with_only(dates | begins if begins else others)), table.find(*_STATE)
    dates = {} if _has_dates(table, stops) else {begin.columns[0]: "date"}
    ended = table.with_only(dates | stops, filled=next(iter(stops)))
    end = clock_of(ended) if ended.has_rows() else None
    table.report_unused([*branch, *begin.columns, *stops, *([] if status is None else [status])])
    ends_ns = {
        line: ns for c in (ended.chunks() if end else ()) if end for line, ns in zip(c.lines, end.read(c), strict=True)
    }
    for chunk in table.chunks():
        cells = _joined(chunk, branch, "-"), _joined(chunk, [] if status is None else [status], "")
        for time_ns, line, name, word in zip(begin.read(chunk), chunk.lines, *cells, strict=True):
            if _CALLED_OFF.fullmatch(name_key(word)):
                log.info("%s: this outage is %s, and is passed over.", table.place(line), word)
                continue
            if ends_ns.get(line, time_ns) < time_ns:
                raise InputError(f"{table.place(line)}: this outage ends before it starts. Give both their dates.")
            yield Entry(time_ns, table.place(line), name, "open", f"{_OUTAGE}{line}")
            if line in ends_ns:
                yield Entry(ends_ns[line], table.place(line), name, "closed", f"{_OUTAGE}{line}")


def _has_dates(table: Table, columns: dict[int, str]) -> bool:
    return any(re.search(r"\d[-/.]\w|\d{6}", text) for text in _joined(next(table.chunks()), list(columns), " "))


def _joined(chunk: Chunk, columns: list[int], between: str) -> list[str]:
    cells = zip(*(map(clean, chunk.text(column)) for column in columns), strict=True)
    return [between.join(filter(None, row)) for row in cells] or [""] * len(chunk)


def from_entries(entries: list[Entry], grid: Grid, start: Topology, revisions: Revisions = tuple) -> Switching:
    topologies = [start]
    reports: list[Report] = []
    times_ns = []
    branches_named = cache(lambda text: present_branches(text, grid, revisions))
    open_devices = defaultdict[str, set[str]](set)
    # A trip and its reclosing can share a timestamp, so the rows' order counts, and some logs put the newest first.
    if entries and entries[0].time_ns > entries[-1].time_ns and not entries[0].device.startswith(_OUTAGE):
        entries.reverse()
    entries.sort(key=lambda entry: entry.time_ns)
    for time_ns, place, text, state, device, bus in entries:
        try:
            word = name_key(state.replace("-", " ").rstrip("."))
            if word in BUSBAR_STATES:
                if busbar := present_busbar(bus, text, grid, revisions):
                    report = busbar_report(grid, topologies[-1], word, *busbar)
                    topologies.append(report.applied_to(topologies[-1]))
                    reports.append(report)
                    times_ns.append(time_ns)
                continue
            is_open = _is_open(word, state)
            for branch in branches_named(text):
                devices = open_devices[branch]
                # An entry that names no device is of the whole branch.
                devices -= {device, ""} if device or is_open else set(devices)
                devices |= {device} if is_open else set()
                topologies.append(switch(grid, topologies[-1], branch, bool(devices)))
                reports.append(BranchReport(branch, bool(devices)))
                times_ns.append(time_ns)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
    return Switching(np.array(times_ns, np.int64), topologies, tuple(reports))


def _is_open(word: str, as_written: str) -> bool:
    if not (_OPEN.fullmatch(word) or _CLOSED.fullmatch(word)):
        raise InputError(
            f"'{as_written}' is not a state. Write open or closed, or name the column in_service. A busbar is split "
            "or joined."
        )
    return bool(_OPEN.fullmatch(word))
