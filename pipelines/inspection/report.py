"""What `dense inspect` prints."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dense_ml.cases.loading import load_grid
from dense_ml.errors import listing
from dense_ml.files.account import Account
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.files.tables import HIDDEN
from dense_ml.files.timestamps import Clock, format_times
from dense_ml.progress import progress
from dense_ml.records.switching.entries import Entry, outages_in, state_of
from pipelines.common.output import duration, print_table
from pipelines.common.project import Project
from pipelines.common.snapshots import holds_save_cases, read_save_cases
from pipelines.inspection.accounts import understand
from pipelines.inspection.kinds import DESCRIPTIONS, GRID, kind_of

_ROWS_SHOWN = 20


def inspect(project: Project, path: Path, kind: str | None, *, has_grid: bool, shows_all: bool) -> None:
    """Print how a file is understood. Raises InputError after that, if a command would stop at it."""
    kind = kind or kind_of(path, project.config)
    if kind == GRID:
        return _print_grid(path)
    if kind in ("history", "snapshots") and holds_save_cases(path):
        cases = read_save_cases(path, project.grid, project.config, project.workspace.home / "cache")
        return print(f"{path}: save cases.\nTimes: {_span(cases.times_ns, cases.from_zero)}.")

    print(f"{path}: {DESCRIPTIONS[kind]}.")
    understood = understand(project, path, kind, has_grid=has_grid)
    account = understood.account
    most = None if shows_all else _ROWS_SHOWN
    print_table(("Column", "Role", "First cell"), _columns(account, most))
    if clock := account.clock:
        print(f"Zone: {_zone(clock)}.")
    if understood.entries is not None:
        _print_outages(understood.entries, bool(clock and clock.from_zero), most)
    elif clock:
        print(f"Times: {_span(_times_ns(account, clock), clock.from_zero)}.")
    understood.check()
    if not has_grid:
        print("Its buses and branches were not looked up in a grid. For that, add -c CONFIG.")
    return None


def _print_grid(path: Path) -> None:
    grid = load_grid(path)
    lines = grid.branches
    print(f"{path}: {DESCRIPTIONS[GRID]}.")
    print(
        f"Buses: {len(grid.buses):,}, at {listing(f'{kv:g}' for kv in np.unique(grid.base_kv)[::-1])} kV, with "
        f"{grid.regulating.sum():,} holding a voltage.\n"
        f"Branches: {len(lines.in_service):,}, with {np.sum(~lines.in_service):,} open.\n"
        f"Load: {grid.load_p_mw.sum():,.1f} MW."
    )


def _columns(account: Account, most: int | None) -> Iterator[tuple[str, str, str]]:
    """Yield each column's name, role and first cell. A long run of values, or of unused ones, is cut short."""
    table = account.table
    unsettled = {suspect.column: f"STOPS: looks like {suspect.look}" for suspect in account.unsettled}

    def role(column: int) -> str:
        found = account.roles.get(column) or unsettled.get(column)
        return found or ("ignored" if table.keys[column] == HIDDEN else "not used")

    def sort_of(column: int) -> str:
        return "values" if any(map(str.isdigit, role(column))) else role(column)

    for sort, run in itertools.groupby(range(len(table.names)), sort_of):
        columns = list(run)
        shown = columns if most is None or len(columns) <= most // 2 or sort.startswith("STOPS") else columns[:3]
        for column in shown:
            cell = table.first.text(column)[0] if table.has_rows() else ""
            yield _printable(table.label(column)), role(column), _printable(cell)
        if len(shown) < len(columns):
            yield f"and {len(columns) - len(shown):,} more, to {_printable(table.label(columns[-1]))}", sort, ""


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text[:60])


def _zone(clock: Clock) -> str:
    if clock.from_zero:
        return "none, since its times count from zero"
    if clock.has_offsets:
        return "as each time says"
    if clock.zone:
        return str(clock.zone)
    return "UTC" if clock.is_sure_of_zone else "UTC, unless the file or reading.timezone names another"


def _times_ns(account: Account, clock: Clock) -> np.ndarray:
    clock = clock.afresh()
    parts = []
    with progress(f"Reading {account.table.path.name}", 1) as report:
        for chunk in account.table.chunks():
            # Where each tag has a time column of its own, one may end early.
            filled = chunk.take(np.array([bool(text.strip()) for text in chunk.text(clock.columns[0])]))
            parts += [np.unique(clock.read(filled))] if len(filled) else []
            report(chunk.share_read)
    return np.concatenate(parts)


def _span(times_ns: np.ndarray, from_zero: bool) -> str:
    times_ns = np.unique(times_ns)
    if len(times_ns) == 1:
        return f"one, at {_stamp(times_ns[0], from_zero)}"
    steps_s = np.diff(times_ns) / NS_PER_SECOND
    usual_s = float(np.median(steps_s))
    gap = f", with gaps of up to {duration(steps_s.max())}" if steps_s.max() > 1.5 * usual_s else ""
    ends = (_stamp(times_ns[end], from_zero) for end in (0, -1))
    return "{:,} from {} to {}, every {}{}".format(len(times_ns), *ends, duration(usual_s), gap)


def _stamp(time_ns: int, from_zero: bool) -> str:
    if from_zero:
        return f"{time_ns / NS_PER_SECOND:g} s"
    text = str(format_times(np.array([time_ns]))[0])[:23].replace("T", " ")
    return f"{text.removesuffix('.000')} UTC"


def _print_outages(entries: list[Entry], from_zero: bool, most: int | None) -> None:
    outages = sorted(outages_in(entries), key=lambda outage: outage[1] or 0)
    busbars = sum(state_of(entry.state) not in ("open", "closed") for entry in entries)
    if entries:
        ends = (_stamp(entries[end].time_ns, from_zero) for end in (0, -1))
        print("Times: from {} to {}.".format(*ends))
    print(f"Outages: {len(outages):,}." + f" Entries of busbars: {busbars:,}." * bool(busbars))
    rows = [
        (
            _printable(branch),
            "before the log" if start_ns is None else _stamp(start_ns, from_zero),
            "still out" if end_ns is None else _stamp(end_ns, from_zero),
            "" if start_ns is None or end_ns is None else duration((end_ns - start_ns) / NS_PER_SECOND),
        )
        for branch, start_ns, end_ns in outages[:most]
    ]
    if len(rows) < len(outages):
        rows.append((f"and {len(outages) - len(rows):,} more, with --all", "", "", ""))
    if rows:
        print_table(("Branch", "Out", "Back", "For"), rows)
