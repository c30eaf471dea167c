"""The command that shows how an input is understood."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pipelines.cli.options import DEFAULT, Overrides, WorkspaceConfig, open_project


class Kind(StrEnum):
    frames = "frames"
    history = "history"
    snapshots = "snapshots"
    telemetry = "telemetry"
    switching = "switching"
    channels = "channels"
    history_map = "history_map"
    zones = "zones"
    buses = "buses"
    grid = "grid"


def inspect(
    file: Annotated[Path, Argument(metavar="FILE", help="Any table, a grid, or a folder of save cases.")],
    kind: Annotated[Kind | None, Option("--as", help="What it is, if its header does not show that.")] = None,
    shows_all: Annotated[bool, Option("--all", help="List every column and every outage.")] = False,
    config: WorkspaceConfig = None,
    overrides: Overrides = None,
) -> None:
    """Show how a file is understood: its columns' roles, its times, and a log's outages."""
    from pipelines.inspection import report

    project = open_project(config, overrides)
    is_named = config is not None or any(each.startswith("grid=") for each in overrides or [])
    has_grid = is_named or project.choice.source != DEFAULT
    report.inspect(project, file, kind.value if kind else None, has_grid=has_grid, shows_all=shows_all)
