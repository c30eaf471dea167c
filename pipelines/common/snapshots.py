"""Opening the user's snapshots, which are a table or save cases."""

from collections.abc import Sequence
from pathlib import Path

from dense_ml.errors import InputError
from dense_ml.executor import usable_cores
from dense_ml.grid.network import Grid
from dense_ml.records.snapshot_file import read_snapshots
from dense_ml.records.snapshots import Snapshots
from pipelines.common.config import Config
from pipelines.common.project import Project


def open_snapshots(project: Project, path: Path, buses: Sequence[int]) -> Snapshots:
    """Return every snapshot of these buses, sound or not."""
    if not holds_save_cases(path):
        return read_snapshots(path, buses, project.config.reading, project.revisions)
    if tuple(buses) != tuple(project.grid.node_of):
        raise InputError("The model has other buses than the config's grid. Use the case that it was trained on.")
    return read_save_cases(path, project.grid, project.config, project.workspace.home / "cache")


def holds_save_cases(path: Path) -> bool:
    """Say whether a history's or some snapshots' path is that of save cases, and not of a table."""
    return path.is_dir() or path.suffix.lower() == ".zip"


def read_save_cases(path: Path, case: Grid, config: Config, cache: Path) -> Snapshots:
    # Loaded here, so that a command with a table starts no slower.
    from dense_ml.save_cases.reading import SaveCases
    from pipelines.common.executors import ProcessExecutor

    return SaveCases(case, config.reading.timezone, cache, ProcessExecutor(usable_cores())).snapshots(path)
