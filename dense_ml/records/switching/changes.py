"""A log of changes: each row says that a branch, a breaker or a busbar was switched at its time."""

import numpy as np

from dense_ml.arrays import Array
from dense_ml.errors import InputError
from dense_ml.files.looks import calls_off
from dense_ml.files.names import name_key
from dense_ml.files.vocabulary import names, words
from dense_ml.records.switching.entries import Entry, in_order, state_of
from dense_ml.records.switching.rows import LogRows, word_setting


def read_changes(rows: LogRows) -> list[Entry]:
    """Return the entries in order of time."""
    table = rows.table
    state = _state_column(rows)
    states = _states(rows, state)
    # A second column of states says nothing new if it agrees with the first.
    for column, key in enumerate(table.keys):
        if key in names("state") and column not in rows.roles and (_states(rows, column) == states).all():
            rows.roles[column] = "state"
    is_off = rows.called_off(rows.statuses(), is_sure=np.zeros(len(rows), dtype=bool))
    is_off |= np.isin(rows.cells(state), [cell for cell in set(rows.cells(state)) if calls_off(table, cell)])
    rows.report_passed_over(is_off, "called off")
    for row in np.flatnonzero((states == "") & ~is_off):
        word = rows.cells(state)[row]
        raise InputError(
            f"{table.place(rows.lines[row])}: '{word}' is not a state. Write open or closed, or name the column "
            f"in_service. A busbar is split or joined. Or say what the word means, as in --set "
            f"{word_setting(word or 'WORD', 'open')}. {table.inspect_hint}"
        )

    breakers = [column for column, key in enumerate(table.keys) if key in names("breaker")]
    rows.roles |= dict.fromkeys(breakers, "breaker")
    devices = [name_key(" ".join(cells)) for cells in zip(*map(rows.cells, breakers), strict=True)] or [""] * len(rows)
    buses = rows.cells(rows.take("busbar"))
    times_ns = rows.times_ns(table, ~is_off, in_order=True)
    entries = map(Entry, times_ns.tolist(), rows.lines.tolist(), rows.branches, states, devices, buses)
    return in_order([entry for entry, off in zip(entries, is_off, strict=True) if not off])


def state_columns(rows: LogRows) -> list[int]:
    """Return the columns that might hold the states, with the likeliest first."""
    table = rows.table
    known = (*names("state"), *names("is_closed"), *names("is_open"))
    found = [column for column, key in enumerate(table.keys) if key in known]
    return sorted(
        found, key=lambda c: ((_states(rows, c) == "").all(), c not in table.stated, known.index(table.keys[c]))
    )


def _state_column(rows: LogRows) -> int:
    column = next(iter(state_columns(rows)), None)
    column = rows.table.require("state") if column is None else column
    key = rows.table.keys[column]
    rows.roles[column] = next((role for role in ("is_closed", "is_open") if key in names(role)), "state")
    return column


def _states(rows: LogRows, column: int) -> Array:
    """Return each row's state, which is empty where its word is none.

    A column's name may say what its 1 means. Elsewhere 0 and 1 are no states, since systems disagree on which is open.
    """
    table = rows.table
    key = table.keys[column]
    if_yes, if_no = ("open", "closed") if key in names("is_open") else ("closed", "open")

    def state(cell: str) -> str:
        word = table.word(cell)
        if key not in names("state") and word in words("yes") | words("no"):
            return if_yes if word in words("yes") else if_no
        return state_of(word) or ""

    cells = rows.cells(column)
    found = {cell: state(cell) for cell in set(cells)}
    return np.array([found[cell] for cell in cells], dtype=object)
