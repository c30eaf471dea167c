"""A topology processor's log, or a list of outages: which branches and busbars were switched, and when."""

import gc
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from dense_ml.files.account import Account, Suspect, is_another_zone
from dense_ml.files.looks import Look, calls_off, is_harmless, is_of_cancelling, may_call_off
from dense_ml.files.names import name_key
from dense_ml.files.rival_times import disagrees
from dense_ml.files.tables import Table
from dense_ml.files.text import MB
from dense_ml.files.time_columns import is_time_name
from dense_ml.files.vocabulary import names, squeezed, words
from dense_ml.grid.busbars import numbers_in
from dense_ml.grid.network import Grid
from dense_ml.grid.revision import Revisions
from dense_ml.grid.switching import Switching
from dense_ml.grid.topology import Topology
from dense_ml.records.switching.changes import read_changes, state_columns
from dense_ml.records.switching.durations import duration_column
from dense_ml.records.switching.entries import Entry, from_entries, outages_in, state_of
from dense_ml.records.switching.outage_times import ACTUAL, PLANNED, rank_of, role_of, time_columns
from dense_ml.records.switching.outages import OutageList
from dense_ml.records.switching.rows import LogRows
from dense_ml.settings import ReadingSettings

MAX_LOG_BYTES = 50 * MB

_HEADER_ROLES = ("branch", "from_bus", "state", "is_closed", "is_open")
_MOST_CIRCUITS = 9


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
    """Return the topology at each time. `from_zero` and `date_order` are the frames', as `LogRows` takes them."""
    with _without_collecting_garbage():
        table = open_log(path, reading)
        if not table.has_rows():
            return Switching.never(start)
        found = SwitchingLog(table, grid, from_zero=from_zero, date_order=date_order)
        found.settle()
        return from_entries(found.entries, grid, start, table.place, revisions)


@contextmanager
def _without_collecting_garbage() -> Iterator[None]:
    """A long log makes a million small objects that all stay, and looking through them doubles its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def open_log(path: Path, reading: ReadingSettings) -> Table:
    known = {name for role in _HEADER_ROLES for name in names(role)}
    table = Table(
        path, "switching", reading, lambda cell: is_time_name(cell) or name_key(cell) in known, max_bytes=MAX_LOG_BYTES
    )
    if table.find(*names("from_bus")) is None or table.find(*names("to_bus")) is None:
        table.require(*names("branch"))
    return table.loaded()


class SwitchingLog:
    """A log's `entries` in order of time, and the `account` of its columns. The grid may be left out."""

    def __init__(
        self, table: Table, grid: Grid | None, *, from_zero: bool | None, date_order: str | None = None
    ) -> None:
        self._grid = grid
        self._rows = rows = LogRows(table, from_zero=from_zero, date_order=date_order)
        self._branches = rows.branches
        self._outages = self._as_outage_list()
        self.entries = self._outages.entries() if self._outages else read_changes(rows)
        clock = rows.clocks[0][0] if rows.clocks else None
        account = Account.of(rows.table, rows.roles, clock, self._matters)
        by_cells = [each for each in self._suspects_by_cells(account.unused) if each not in account.unsettled]
        self.account = replace(account, unsettled=(*account.unsettled, *by_cells))

    def settle(self) -> None:
        first = [self._rows.table.names[suspect.column] for suspect in self.account.unsettled[:1]]
        of_time = "is_cancelled" if any(map(is_of_cancelling, first)) else next(map(role_of, first), None) or "end"
        self.account.settle({Look.TIME: of_time, Look.STATUS: "status", Look.DURATION: "duration_min"})

    def _as_outage_list(self) -> OutageList | None:
        """Return None if it is a log of changes."""
        rows = self._rows
        ends = time_columns(rows, "end")
        # A log whose own rows close its branches may still say when each is expected back.
        is_stated = any(each.column in rows.table.stated for each in ends)
        if self._closes_anything() and not (is_stated or (ends and time_columns(rows, "start"))):
            return None
        duration = duration_column(rows)
        is_actual = duration is not None and rank_of(rows.table.names[duration]) == ACTUAL
        if ends and (is_stated or not (is_actual and ends[0].rank >= PLANNED)):
            duration = None
        return OutageList(rows, ends, duration) if ends or duration is not None else None

    def _closes_anything(self) -> bool:
        rows = self._rows
        cells = (cell for column in state_columns(rows) for cell in set(rows.cells(column)))
        return any(state_of(rows.table.word(cell)) == "closed" for cell in cells)

    def _matters(self, suspect: Suspect) -> bool:
        """Say whether an unused column that has a look could change the outages."""
        rows = self._rows
        table = rows.table
        if suspect.look is Look.TIME and is_of_cancelling(table.names[suspect.column]):
            return True
        if suspect.look is Look.TIME:
            return not (self._outages and suspect.column in self._outages.outranked) and all(
                disagrees(table.with_rows(keep), suspect.column, clock, may_end_interval=False)
                for clock, keep in rows.clocks
            )
        if suspect.look is Look.ZONE:
            return any(is_another_zone(suspect, clock) for clock, _ in rows.clocks)
        if suspect.look is Look.DURATION:
            return self._rivals_the_duration(suspect.column) or self._could_end_an_outage(suspect.column)
        if suspect.look is Look.STATUS:
            said = {table.word(cell) for cell in suspect.cells}
            is_alike = len(said) == 1 and not (
                suspect.has_gaps or (said & words("yes") and calls_off(table, table.names[suspect.column]))
            )
            is_standing = said <= words("done") | words("good") | (words("open") if self._outages else set())
            return any(may_call_off(table, cell) for cell in suspect.cells) or not (is_alike or is_standing)
        return suspect.look is Look.CIRCUIT and self._could_name_a_circuit(suspect.column, is_named_so=True)

    def _suspects_by_cells(self, columns: Collection[int]) -> Iterator[Suspect]:
        """Yield the columns that act as a circuit's or a breaker's would, whatever their names."""
        rows = self._rows
        for column in columns:
            if is_harmless(rows.table.names[column]):
                continue
            cells = tuple(filter(None, dict.fromkeys(rows.cells(column))))
            if self._could_name_a_circuit(column, is_named_so=False):
                yield Suspect(column, Look.CIRCUIT, cells)
            elif not self._outages and 1 < len(cells) <= len(rows) / 2 and self._could_name_a_breaker(column):
                yield Suspect(column, Look.BREAKER, cells)

    def _rivals_the_duration(self, column: int) -> bool:
        """Say whether the ends come from another column of durations, which has no better claim than this."""
        table = self._rows.table
        used = self._outages.duration if self._outages else None
        if used is None or used in table.stated:
            return False
        return rank_of(table.names[column]) <= rank_of(table.names[used])

    def _could_end_an_outage(self, column: int) -> bool:
        """Say whether a row that has something in this column opens a branch which the log does not close next."""
        rows = self._rows
        filled = set(rows.lines[rows.cells(column) != ""].tolist())
        waiting: dict[tuple[str, str], int] = {}
        for entry in self.entries:
            opened_on = waiting.pop((entry.branch, entry.device), None)
            if entry.state == "open":
                if opened_on in filled:
                    return True
                waiting[entry.branch, entry.device] = entry.line
        return bool(filled.intersection(waiting.values()))

    def _could_name_a_circuit(self, column: int, *, is_named_so: bool) -> bool:
        """Say whether a row could mean another circuit than the first, where its branch does not say."""
        cells = self._rows.cells(column)
        if not is_named_so and (self._grid is None or len(set(cells)) > _MOST_CIRCUITS + 1):
            return False
        parallel = (
            Counter(frozenset(numbers_in(name)[:2]) for name in self._grid.branches.names) if self._grid else None
        )
        found = []
        for branch, cell in set(zip(self._branches, cells, strict=True)):
            ends = numbers_in(branch)
            count = parallel[frozenset(ends)] if parallel else _MOST_CIRCUITS
            if len(ends) == 2 and count > 1 and squeezed(cell) not in ("", "1"):
                found.append(is_named_so or squeezed(cell) in map(str, range(2, count + 1)))
        return any(found) if is_named_so else bool(found) and all(found)

    def _could_name_a_breaker(self, column: int) -> bool:
        """Say whether the column pairs each opening with a closing of its own, and that gives other outages."""
        cell_on = dict(zip(self._rows.lines.tolist(), self._rows.cells(column), strict=True))
        entries: list[Entry] = []
        states = defaultdict[tuple[str, str], list[str]](list)
        for entry in self.entries:
            own = states[entry.branch, cell_on[entry.line]]
            if entry.state == (own[-1] if own else "closed"):
                return False
            own.append(entry.state)
            entries.append(entry._replace(device=f"{entry.device} {cell_on[entry.line]}"))
        return list(outages_in(entries)) != list(outages_in(self.entries))
