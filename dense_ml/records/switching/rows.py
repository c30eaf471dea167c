"""What both forms of a log have in their rows: a branch, times, and a status that may call the row off."""

import logging
import re
from functools import cached_property
from typing import Literal

import numpy as np

from dense_ml.arrays import Array
from dense_ml.errors import InputError, listing
from dense_ml.files.dates import is_stamp
from dense_ml.files.looks import calls_off, is_harmless
from dense_ml.files.names import clean
from dense_ml.files.numbers import MISSING
from dense_ml.files.tables import IGNORE, Table
from dense_ml.files.time_numbers import Evidence
from dense_ml.files.timestamps import Clock
from dense_ml.files.vocabulary import names, squeezed, words

log = logging.getLogger(__name__)

_STATUS_NAME = re.compile(
    r"(outage|request|ticket|approval|doc|document|switching|order|execution)?(status|state)(code)?"
)


class LogRows:
    """A log in memory. Its readers note in `roles` each column that they use.

    Args:
        from_zero: Whether the frames' times count from a recording's start, or None where there are no frames.
        date_order: The frames' own, for dates that read both ways.
    """

    def __init__(self, table: Table, *, from_zero: bool | None, date_order: str | None) -> None:
        self.table = table
        self.lines = table.first.lines
        self.roles: dict[int, str] = {}
        self.clocks: list[tuple[Clock, Array]] = []  # each with the rows that it reads
        self._from_zero = from_zero
        self._date_order = date_order
        self._cells: dict[int, Array] = {}

    def __len__(self) -> int:
        return len(self.lines)

    def cells(self, column: int | None) -> Array:
        """Return a column's tidied cells, which are empty where a value is missing."""
        if column is None:
            return np.full(len(self), "", dtype=object)
        if column not in self._cells:
            texts = self.table.first.text(column)
            tidied = {
                text: text if text.isascii() and text[:1].isdigit() and text[-1].isdigit() else clean(text)
                for text in set(texts)
            }
            tidied = {text: "" if cell.casefold() in MISSING else cell for text, cell in tidied.items()}
            self._cells[column] = np.array([tidied[text] for text in texts], dtype=object)
        return self._cells[column]

    def take(self, role: str) -> int | None:
        """Return the column that has a role, and note that it is used."""
        column = self.table.find(*names(role))
        if column is None or column in self.roles:
            return None
        self.roles[column] = role
        return column

    @cached_property
    def branches(self) -> Array:
        """Each row's branch, with the circuit that a column beside it gives."""
        if (column := self.take("branch")) is not None:
            branches = self.cells(column)
        else:
            first, second = self.cells(self.take("from_bus")), self.cells(self.take("to_bus"))
            branches = np.array(
                ["-".join(filter(None, map(_whole, ends))) for ends in zip(first, second, strict=True)], dtype=object
            )
        circuits = self.cells(self.take("circuit"))
        for row in np.flatnonzero(circuits != ""):
            branches[row] = self._with_circuit(branches[row], _whole(circuits[row].strip("'\" ")), self.lines[row])
        return branches

    def _with_circuit(self, branch: str, circuit: str, line: int) -> str:
        parts = re.split(r"\s*[-–−_]\s*", branch)
        if len(parts) == 3 and parts[0].isdecimal() and squeezed(parts[2]) != squeezed(circuit):
            raise InputError(f"{self.table.place(line)}: {branch} is not circuit {circuit}. Correct one of them.")
        return f"{branch}-{circuit}" if len(parts) == 2 and all(map(str.isdecimal, parts)) else branch

    def times_ns(self, view: Table, keep: Array, *, in_order: bool) -> Array:
        """Return the times of some rows, with zero for the others. The `view` has only the columns that hold them."""
        times_ns = np.zeros(len(self), dtype=np.int64)
        if not keep.any():
            return times_ns
        view = view.with_rows(keep)
        evidence = Evidence(of_days=lambda _: not self._from_zero, of_seconds=lambda _: True)
        repeated_hour: Literal["by order", "first"] = "by order" if in_order else "first"
        clock = Clock(view, evidence, date_order=self._date_order, regular=False, repeated_hour=repeated_hour)
        if self._from_zero not in (None, clock.from_zero):
            raise InputError(
                f"{view.path} and the frames must both have dates, or both count seconds from zero. Convert one."
            )
        if self.clocks and not (clock.zone or clock.is_sure_of_zone):
            clock.zone = self.clocks[0][0].zone  # a list may name the zone of its starts alone
        self._date_order = self._date_order or clock.date_order
        self.roles = clock.roles | self.roles
        self.clocks.append((clock, keep))
        times_ns[keep] = clock.read(view.first)
        return times_ns

    def statuses(self) -> list[int]:
        """Return the columns that say whether a row took place, and note that they are used."""
        table = self.table
        found = [c for c, key in enumerate(table.keys) if c not in self.roles and _STATUS_NAME.fullmatch(squeezed(key))]
        found = [column for column in found if not is_harmless(table.name_of(column))]
        self.roles |= dict.fromkeys(found, "status")
        return found

    def called_off(self, statuses: list[int], is_sure: Array) -> Array:
        """Return the rows that did not take place. An unknown word is an error, but in a row that `is_sure`."""
        table = self.table
        is_off = self._flagged_as_cancelled()
        for column in statuses:
            cells = self.cells(column)
            is_off |= np.isin(cells, [cell for cell in set(cells) if calls_off(table, cell)])
        for column in statuses:
            cells = self.cells(column)
            known = words("done") | words("open") | words("closed") | {""}
            if unknown := [cell for cell in dict.fromkeys(cells[~(is_off | is_sure)]) if table.word(cell) not in known]:
                raise InputError(
                    f"{table.place(self.lines[list(cells).index(unknown[0])])}: '{table.label(column)}' has words "
                    "that are not known to mean that a row took place, or that it did not: "
                    f"{listing(map(repr, unknown), 4)}. Say which, as in --set {word_setting(unknown[0], 'done')} (or "
                    f"cancelled), or pass the column over with {table.setting(column, IGNORE)}. {table.inspect_hint}"
                )
        return is_off

    def _flagged_as_cancelled(self) -> Array:
        """Return the rows that a column such as `Cancelled` marks, with a yes or with the time of their cancelling."""
        table = self.table
        column = self.take("is_cancelled")
        cells = self.cells(column)
        marks = {
            cell: table.word(cell) in words("yes") or calls_off(table, cell) or is_stamp(cell)
            for cell in dict.fromkeys(cells)
        }
        for cell, is_off in marks.items():
            if column is not None and not is_off and table.word(cell) not in words("no") | words("done") | {""}:
                raise InputError(
                    f"{table.place(self.lines[list(cells).index(cell)])}: {cell[:40]!r} in '{table.label(column)}' is "
                    f"neither yes nor no. Say what it means, as in --set {word_setting(cell, 'cancelled')} (or done). "
                    f"{table.inspect_hint}"
                )
        return np.array([marks[cell] for cell in cells], dtype=bool)

    def report_passed_over(self, rows: Array, why: str, level: int = logging.INFO) -> None:
        if rows.any():
            lines = listing(self.lines[rows], 6)
            log.log(level, "%s: passed over, as %s: line %s.", self.table.path, why, lines)


def word_setting(word: str, meaning: str) -> str:
    """Return the setting that gives a word its meaning. Only its letters and digits count, so it needs no quotes."""
    return f"reading.words.{squeezed(word)[:40]}={meaning}"


def _whole(number: str) -> str:
    return re.sub(r"^(\d+)\.0*$", r"\1", number)
