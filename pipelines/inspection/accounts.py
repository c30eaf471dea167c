"""Each kind of table as its own reader understands it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from dense_ml.errors import InputError
from dense_ml.files.account import Account, UnsettledColumnError
from dense_ml.files.maps import MAP_COLUMNS, open_map
from dense_ml.grid.topology import BASE
from dense_ml.pmu.frame_file import FrameFile, account_with_no_model
from dense_ml.pmu.placement import place_pmus, with_closable_phasors
from dense_ml.records.history_file import history_table
from dense_ml.records.series import SeriesTable
from dense_ml.records.snapshot_file import wanted_snapshots
from dense_ml.records.switching.entries import Entry, from_entries
from dense_ml.records.switching.log import SwitchingLog, open_log
from dense_ml.records.telemetry_file import wanted_telemetry
from pipelines.common.project import Project
from pipelines.common.telemetry import tags_of


@dataclass(frozen=True)
class Understood:
    account: Account
    check: Callable[[], object]  # it raises what a command would that read the table
    entries: list[Entry] | None = None  # of a log


def understand(project: Project, path: Path, kind: str, *, has_grid: bool) -> Understood:
    """Return how a table is understood. Unless the project `has_grid` of the user's, its names are not looked up."""
    config = project.config
    if kind in MAP_COLUMNS:
        account = open_map(path, kind, config.reading)[0]
        return Understood(account, account.settle)
    if kind == "switching":
        return _log(project, path, has_grid)
    if kind == "frames":
        return _frames(project, path, has_grid)
    if kind == "history":
        zones, tags = (Path(each) if each else None for each in (config.zones, config.history_map))
        table = history_table(path, project.grid, config.reading, zones, tags)
    else:
        wanted = wanted_snapshots(1) if kind == "snapshots" else wanted_telemetry(tags_of(project))
        table = SeriesTable(path, config.reading, wanted)
    return Understood(table.account, partial(table.read, buses=1))


def _log(project: Project, path: Path, has_grid: bool) -> Understood:
    table = open_log(path, project.config.reading)
    if not table.has_rows():
        return Understood(Account(table, {}, None, ()), list, [])
    log = SwitchingLog(table, project.grid if has_grid else None, from_zero=None)

    def check() -> None:
        log.settle()
        if has_grid:
            from_entries(log.entries, project.grid, BASE, table.place, project.revisions)

    return Understood(log.account, check, log.entries)


def _frames(project: Project, path: Path, has_grid: bool) -> Understood:
    config = project.config
    channel_map = project.channel_map()
    if not has_grid:
        account = account_with_no_model(path, config.reading, channel_map)
        return Understood(account, account.settle)
    placement = with_closable_phasors(place_pmus(project.grid, config.pmus, BASE)[0], project.grid)
    try:
        file = FrameFile(path, placement, channel_map, config.reading)
    except InputError as error:
        refused = error.account if isinstance(error, UnsettledColumnError) else None
        return Understood(refused or account_with_no_model(path, config.reading, channel_map), partial(_raise, error))
    return Understood(file.account, list)


def _raise(error: InputError) -> None:
    raise error
