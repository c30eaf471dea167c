"""An account of every column of a table. One that is not used must be unable to change the result.

A reader says what it takes each column for. Each of the others is judged by its name and by its cells. If it looks like
something that decides how rows are read, and its cells could do so, the table is not read until the config has said
what that column is, or to ignore it.
"""

import datetime
import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from dense_ml.errors import InputError, listing
from dense_ml.files.looks import Look, is_harmless, is_remark, look_of_cells, look_of_name, may_call_off
from dense_ml.files.names import clean
from dense_ml.files.numbers import MISSING
from dense_ml.files.quality import subject_of, verdict_of
from dense_ml.files.rival_times import disagrees
from dense_ml.files.tables import HIDDEN, IGNORE, Chunk, Table
from dense_ml.files.time_columns import NUMBER
from dense_ml.files.timestamps import Clock
from dense_ml.files.vocabulary import squeezed, words
from dense_ml.files.zones import zone_in

log = logging.getLogger(__name__)

_MOST_DISTINCT = 1000
# The role that a message offers for each look.
LIKELY_ROLES = {Look.TIME: "timestamp", Look.STATUS: "quality"}


@dataclass(frozen=True)
class Suspect:
    """A column that is not used, and looks as if it might decide something."""

    column: int
    look: Look
    cells: tuple[str, ...]  # the distinct ones that hold something, or the first thousand of them
    has_gaps: bool = False


@dataclass(frozen=True)
class Account:
    """How a table is understood."""

    table: Table
    roles: Mapping[int, str]  # of the columns that are used
    clock: Clock | None
    unsettled: tuple[Suspect, ...]  # those that could change the result

    @classmethod
    def of(
        cls, table: Table, roles: Mapping[int, str], clock: Clock | None, matters: Callable[[Suspect], bool]
    ) -> "Account":
        return cls(table, roles, clock, tuple(filter(matters, suspects(table, _unused(table, roles)))))

    @property
    def unused(self) -> list[int]:
        return _unused(self.table, self.roles)

    def settle(self, likely_roles: Mapping[Look, str] = LIKELY_ROLES) -> None:
        """Name the columns that are not used. Raises UnsettledColumnError if one of them could change the result."""
        table = self.table
        for column in sorted(table.stated.intersection(self.unused)):
            raise UnsettledColumnError(
                f"{table.path}: reading.columns.{table.kind} gives '{table.label(column)}' the role "
                f"'{table.keys[column]}', which this table has no use for. Correct that, or write {IGNORE}. "
                f"docs/files.md lists the roles. {table.inspect_hint}",
                self,
            )
        for suspect in self.unsettled:
            column = suspect.column
            why = f"it looks like {suspect.look} and could change the result"
            if suspect.look is Look.TIME and self.clock:
                why = f"its times disagree with those of '{table.label(self.clock.columns[0])}'"
            role = likely_roles.get(suspect.look, suspect.look.value)
            raise UnsettledColumnError(
                f"{table.path}: the column '{table.label(column)}' is not used, but {why}. It has "
                f"{listing((repr(cell[:30]) for cell in suspect.cells[:4]), 3)}. Say what it is, as in "
                f"{table.setting(column, role)}, or pass it over with {table.setting(column, IGNORE)}. "
                f"{table.inspect_hint}",
                self,
            )
        if named := [table.names[column] for column in self.unused if table.names[column] not in ("", "EOF")]:
            log.info("%s: not used: %s.", table.path, listing(named))


class UnsettledColumnError(InputError):
    def __init__(self, message: str, account: Account | None = None) -> None:
        super().__init__(message)
        self.account = account

    def __reduce__(self) -> tuple[type, tuple[str]]:
        # Only its message crosses to another process.
        return InputError, (str(self),)


def account_for_values(table: Table, roles: Mapping[int, str], clock: Clock, *, has_branches: bool = False) -> Account:
    """Return the account of a table of values in time: frames, a history, snapshots or telemetry."""
    unused_keys = [table.keys[column] for column in _unused(table, roles)]
    is_time_stated = bool(table.stated.intersection(clock.columns))

    def matters(suspect: Suspect) -> bool:
        if suspect.look is Look.TIME:
            return not is_time_stated and disagrees(table, suspect.column, clock)
        if suspect.look is Look.ZONE:
            return is_another_zone(suspect, clock)
        if suspect.look is Look.STATUS:
            subject = subject_of(table, suspect.column)
            is_of_the_unused = bool(subject) and sum(key.startswith(str(subject)) for key in unused_keys) > 1
            return not is_of_the_unused and _could_disown(table, suspect)
        return suspect.look is Look.CIRCUIT and has_branches and {squeezed(cell) for cell in suspect.cells} != {"1"}

    return Account.of(table, roles, clock, matters)


def account_for_map(table: Table, roles: Mapping[int | None, str]) -> Account:
    """Return the account of a map. All its rows count alike, so a column that sets some apart could change it."""

    def matters(suspect: Suspect) -> bool:
        if suspect.look is Look.FACTOR:
            return {squeezed(cell) for cell in suspect.cells} != {"1"}
        return suspect.look in (Look.TIME, Look.STATUS) and len(suspect.cells) + suspect.has_gaps > 1

    return Account.of(table, {column: role for column, role in roles.items() if column is not None}, None, matters)


def is_another_zone(suspect: Suspect, clock: Clock) -> bool:
    """Say whether a column of zones could move the clock's times."""
    if clock.is_sure_of_zone or clock.from_zero:
        return False
    zone = clock.zone or datetime.UTC
    seasons = [datetime.datetime(2020, month, 15, tzinfo=zone) for month in (1, 7)]
    own = {squeezed(season.tzname() or "") for season in seasons} | ({"0", "0000", "z"} if not clock.zone else set())
    return any(squeezed(cell) not in own and str(zone_in(cell)) != str(zone) for cell in suspect.cells)


def suspects(table: Table, columns: list[int]) -> Iterator[Suspect]:
    """Yield those of these columns that have a look. Only the likely ones are read beyond the first rows."""
    columns = [column for column in columns if not is_harmless(table.names[column])]
    if not columns or not table.has_rows():
        return
    by_name = {column: look_of_name(table.names[column]) for column in columns}
    seen = {c: _cells(table.first, c) for c in columns if by_name[c] or not table.first.holds_fractions(c)}
    # A column of marks may have nothing but good ones, or none at all, until late in the file.
    likely = [
        c for c in seen if by_name[c] or not _filled(table, seen[c]) or look_of_cells(table, _filled(table, seen[c]))
    ]
    for chunk in table.chunks() if likely else ():
        for column in likely:
            if len(seen[column]) < _MOST_DISTINCT:
                seen[column] |= _cells(chunk, column)
    for column in likely:
        cells = _filled(table, seen[column])
        if is_remark(table.names[column]) and not any(may_call_off(table, cell) for cell in cells):
            continue
        if cells and (look := look_of_cells(table, cells) or by_name[column]):
            yield Suspect(column, look, cells[:_MOST_DISTINCT], len(cells) < len(seen[column]))


def _cells(chunk: Chunk, column: int) -> dict[str, None]:
    return dict.fromkeys(chunk.text(column))


def _filled(table: Table, cells: dict[str, None]) -> tuple[str, ...]:
    tidied = dict.fromkeys(cell.strip() if cell.isascii() else clean(cell) for cell in cells)
    return tuple(cell for cell in tidied if cell.casefold() not in MISSING or verdict_of(table.word(cell)))


def _could_disown(table: Table, suspect: Suspect) -> bool:
    """Say whether a column of marks could say of some rows that their values are bad."""
    said = {table.word(cell) for cell in suspect.cells}
    if said <= words("own_status"):
        return False
    if len(said) > _MOST_DISTINCT // 4 and all(NUMBER.fullmatch(cell) for cell in suspect.cells):
        return False  # it is a measure, such as a state of charge
    verdicts = {verdict_of(word) for word in said}
    is_all_alike = len(said) == 1 and not (suspect.has_gaps and said & words("yes"))
    return "bad" in verdicts or not (is_all_alike or verdicts == {"good"})


def _unused(table: Table, roles: Mapping[int, str]) -> list[int]:
    return [column for column, key in enumerate(table.keys) if column not in roles and key != HIDDEN]
