"""A list of outages: each row is a branch that is out from its start to its end, or from then on if it has none."""

import logging
import re

import numpy as np
import pandas as pd

from dense_ml.arrays import Array
from dense_ml.errors import InputError
from dense_ml.files.dates import is_stamp
from dense_ml.files.looks import is_time
from dense_ml.files.tables import Table
from dense_ml.files.vocabulary import names, words
from dense_ml.records.switching.durations import durations_ns
from dense_ml.records.switching.entries import Entry
from dense_ml.records.switching.outage_times import ACTUAL, TimeColumn, time_columns
from dense_ml.records.switching.rows import LogRows, word_setting

_NEVER = re.compile(r"(?<!\d)(9999|2999)(?!\d)")
_OVER = ("complete", "completed", "finished", "ended")
_BEGUN = (*_OVER, "active", "inprogress", "ongoing", "started", "implemented")


class OutageList:
    """It reads the rows. The `duration` gives the ends, or if there is none, the first of the `ends` does.

    Attributes:
        outranked: The columns of planned times that actual ones, or those that the config names, have replaced.
        has_end: By row.
    """

    def __init__(self, rows: LogRows, ends: list[TimeColumn], duration: int | None) -> None:
        self._rows = rows
        self.outranked = [] if duration is None else [each.column for each in ends]
        self._ends = self._chosen(ends if duration is None else [], "end")
        self._starts = self._chosen(time_columns(rows, "start"), "start")
        self.duration = duration
        if duration is not None:
            rows.roles[duration] = rows.table.keys[duration] if duration in rows.table.stated else "duration"
        self.has_end = np.zeros(len(rows), dtype=bool)

    def entries(self) -> list[Entry]:
        """Return the entries in order of time."""
        rows = self._rows
        is_actual = any(each.rank == ACTUAL for each in self._starts)
        has_begun = rows.cells(self._starts[0].column) != "" if is_actual else np.ones(len(rows), dtype=bool)
        is_current = self._latest_versions()
        statuses = rows.statuses()
        # Where a list has actual times, those say whether an outage took place.
        is_off = rows.called_off(statuses, is_sure=~is_current | is_actual) & is_current
        self._refuse_contradictions(is_off, is_current & ~is_off, is_actual & has_begun)
        self._refuse_lacking(statuses, _BEGUN, is_current & ~is_off & ~has_begun, "start")
        rows.report_passed_over(~is_current, "earlier versions")
        rows.report_passed_over(is_off, "called off")
        rows.report_passed_over(is_current & ~is_off & ~has_begun, "not begun, with no actual start", logging.WARNING)

        keep = is_current & ~is_off & has_begun
        start_view = self._start_view()
        starts_ns = rows.times_ns(start_view, keep, in_order=False)
        ends_ns = self._ends_ns(starts_ns, keep)
        self._refuse_lacking(statuses, (*_OVER, *words("closed")), keep & ~self.has_end, "end")
        self._refuse_two_ends(keep, starts_ns, ends_ns)
        for row in np.flatnonzero(self.has_end & (ends_ns < starts_ns)).tolist():
            raise InputError(
                f"{rows.table.place(rows.lines[row])}: this outage ends before it starts. Give both their dates."
            )

        entries = []
        for row in np.flatnonzero(keep).tolist():
            line = int(rows.lines[row])
            # Outages of one branch may overlap, so each is a device of its own.
            entries.append(Entry(int(starts_ns[row]), line, rows.branches[row], "open", f"outage {line}"))
            if self.has_end[row]:
                entries.append(Entry(int(ends_ns[row]), line, rows.branches[row], "closed", f"outage {line}"))
        return sorted(entries, key=lambda entry: entry.time_ns)

    def _chosen(self, found: list[TimeColumn], role: str) -> list[TimeColumn]:
        """Return the first column and, if it has only a date or only a time of day, the one that goes with it."""
        stated = self._rows.table.stated
        chosen = found[:1]
        for each in found[1:]:
            first = chosen[0]
            if len(chosen) == 1 and each.rank == first.rank and (first.part == "time") != (each.part == "time"):
                chosen.append(each)
            elif each.rank > first.rank or (first.column in stated and each.column not in stated):
                self.outranked.append(each.column)
        for each in chosen:
            part = "" if len(chosen) == 1 else "_time" if each.part == "time" else "_date"
            self._rows.roles[each.column] = "actual_" * (each.rank == ACTUAL) + role + part
        return chosen

    def _view(self, columns: list[TimeColumn], date: int | None) -> Table:
        """Return the table with only these times. Times of day alone have the `date`."""
        table = self._rows.table
        keys = {each.column: each.part if len(columns) > 1 or each.part == "time" else "timestamp" for each in columns}
        keys = {column: "date" if key == "timestamp" and len(keys) > 1 else key for column, key in keys.items()}
        if set(keys.values()) == {"time"} and date is not None:
            keys[date] = "date"
        zone = table.find(*names("time_zone"))
        return table.with_only(keys | ({} if zone is None else {zone: "time_zone"}))

    def _start_view(self) -> Table:
        table = self._rows.table
        if self._starts:
            return self._view(self._starts, table.find(*names("date")))
        return table.with_only(
            {c: key for c, key in enumerate(table.keys) if c not in (*self._rows.roles, *self.outranked)}
        )

    def _ends_ns(self, starts_ns: Array, keep: Array) -> Array:
        rows = self._rows
        table = rows.table
        if self.duration is not None:
            lengths_ns = durations_ns(rows, self.duration, keep)
            self.has_end = lengths_ns >= 0
            return starts_ns + lengths_ns
        cells = rows.cells(self._ends[0].column)
        in_words = {
            cell for cell in set(cells[keep]) if not ((cell[:1].isdigit() and cell[-1:].isdigit()) or is_time(cell))
        }
        for cell in (cell for cell in in_words if cell and table.word(cell) not in words("no_end") | {"noend"}):
            raise InputError(
                f"{table.place(rows.lines[list(cells).index(cell)])}: the end {cell[:40]!r} is no time. Correct it, or "
                f"if the outage has none yet, add --set {word_setting(cell, 'no_end')}."
            )
        self.has_end = keep & np.array([cell not in in_words and not _NEVER.search(cell) for cell in cells])
        date = rows.clocks[0][0].columns[0] if rows.clocks else None
        return rows.times_ns(self._view(self._ends, date), self.has_end, in_order=False)

    def _latest_versions(self) -> Array:
        """Return the rows that no later version of their outage replaces."""
        rows = self._rows
        version = rows.take("version")
        if version is None and self._starts:
            version = rows.take("updated")
        if version is None:
            return np.ones(len(rows), dtype=bool)
        cells = rows.cells(version)
        is_by_time = is_stamp(cells[0])
        if is_by_time:
            clocks = list(rows.clocks)
            order = rows.times_ns(rows.table.with_only({version: "timestamp"}), cells != "", in_order=False)
            rows.clocks = clocks
        else:
            order = self._version_numbers(version)
        ids = rows.cells(rows.take("outage_id"))
        starts = rows.cells(self._starts[0].column if self._starts else None)
        # Without an id, an outage is known by its branch and its start. The rows of one id may be updated one by one.
        keys = [
            (each or (branch, start), branch * is_by_time)
            for each, branch, start in zip(ids, rows.branches, starts, strict=True)
        ]
        groups = pd.factorize(pd.Series(keys, dtype=object))[0]
        if is_by_time and version not in rows.table.stated and (row := _first_that_differs(groups, starts)):
            raise InputError(
                f"{rows.table.place(rows.lines[row])}: this outage has another start in an earlier row. If the row "
                f"that was updated last replaces the other, add {rows.table.setting(version, 'updated')}. If both "
                f"count, add {rows.table.setting(version, 'ignore')}."
            )
        return order == pd.Series(order).groupby(groups).transform("max").to_numpy()

    def _version_numbers(self, column: int) -> Array:
        rows = self._rows
        found = {cell: re.fullmatch(r"\D{0,9}(\d{1,9})(\.0*)?", cell or "0") for cell in set(rows.cells(column))}
        for cell in (cell for cell, number in found.items() if not number):
            raise InputError(
                f"{rows.table.path}: the version {cell[:40]!r} is no whole number. Correct it, or pass the column over "
                f"with {rows.table.setting(column, 'ignore')}."
            )
        numbers = {cell: int(number[1]) for cell, number in found.items() if number}
        return np.array([numbers[cell] for cell in rows.cells(column)])

    def _refuse_contradictions(self, is_off: Array, stands: Array, has_actual_start: Array) -> None:
        """Refuse an outage that is called off in one row and stands in another, or that is called off and yet began."""
        rows = self._rows
        ids = rows.cells(rows.table.find(*names("outage_id")))
        starts = rows.cells(self._starts[0].column if self._starts else None)
        standing = {(rows.branches[row], starts[row]): row for row in np.flatnonzero(stands)}
        for row in np.flatnonzero(is_off):
            twin = standing.get((rows.branches[row], starts[row]))
            place = rows.table.place(rows.lines[row])
            if twin is None and has_actual_start[row]:
                raise InputError(
                    f"{place}: this outage is called off, yet it has an actual start, and no other row takes its "
                    "place. Correct its status or its times."
                )
            if twin is not None and self._starts and ids[twin] == ids[row] and not has_actual_start[row]:
                raise InputError(
                    f"{place}: this outage is called off, and stands on line {rows.lines[twin]}. Delete one, or name "
                    f"the column that says which is the later, as in {rows.table.setting(None, 'version')}."
                )

    def _refuse_two_ends(self, keep: Array, starts_ns: Array, ends_ns: Array) -> None:
        """Refuse rows of one outage that begin together and end apart, since nothing says which is the later."""
        rows = self._rows
        ids = rows.cells(rows.table.find(*names("outage_id")))
        named = np.flatnonzero(keep & (ids != ""))
        keys = list(zip(ids[named], rows.branches[named], starts_ns[named].tolist(), strict=True))
        if row := _first_that_differs(pd.factorize(pd.Series(keys, dtype=object))[0], ends_ns[named]):
            raise InputError(
                f"{rows.table.place(rows.lines[named[row]])}: this outage has another end in an earlier row. Delete "
                f"one, or name the column that says which is the later, as in {rows.table.setting(None, 'version')}."
            )

    def _refuse_lacking(self, statuses: list[int], said: tuple[str, ...], lacking: Array, what: str) -> None:
        """Refuse a row whose status says that it has a start or an end, if that is not given."""
        rows = self._rows
        for column in statuses:
            for row in np.flatnonzero(lacking):
                if rows.table.word(cell := rows.cells(column)[row]) in said:
                    raise InputError(
                        f"{rows.table.place(rows.lines[row])}: this outage is '{cell}', and has no {what}. Give it "
                        f"one, or name another column, as in {rows.table.setting(None, what)}."
                    )


def _first_that_differs(groups: Array, values: Array) -> int | None:
    """Return the first row whose value is not that of its group's first row. The groups are numbered from zero."""
    first_rows = np.unique(groups, return_index=True)[1]
    return next(iter(np.flatnonzero(values != values[first_rows][groups]).tolist()), None)
