"""Opening the user's telemetry."""

from pathlib import Path

from dense_ml.errors import InputError
from dense_ml.records.history_map import Mapped
from dense_ml.records.telemetry import Telemetry
from dense_ml.records.telemetry_file import read_tags, read_telemetry
from pipelines.common.project import Project


def open_telemetry(project: Project, path: Path, *, has_anchor: bool = True) -> Telemetry:
    """Read a file of telemetry with the config's case, its map of tags and its rules for reading."""
    if not has_anchor:
        raise InputError("--scada needs snapshots, since telemetry renews an anchor. Give at least the last one.")
    telemetry = read_telemetry(path, project.grid, project.config.reading, tags_of(project))
    telemetry.warn_of_strangers()
    return telemetry


def tags_of(project: Project) -> dict[str, Mapped]:
    config = project.config
    return read_tags(Path(config.history_map) if config.history_map else None, project.grid, config.reading)
