"""Options that several subcommands share."""

from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

if TYPE_CHECKING:
    from pipelines.common.project import Project


class Stage(StrEnum):
    staging = "staging"
    production = "production"


class Method(StrEnum):
    conditional = "conditional"
    paper = "paper"
    nearest = "nearest"
    mean = "mean"
    off = "off"


DEFAULT = "ieee118"
ConfigName = Annotated[str, Option("-c", "--config", metavar="CONFIG", help="A preset's name or a YAML file.")]
WorkspaceConfig = Annotated[
    str | None,
    Option(
        "-c",
        "--config",
        metavar="CONFIG",
        help=f"A preset's name or a YAML file. By default the workspace's only config, or else {DEFAULT}.",
    ),
]
Overrides = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change one setting. Repeatable.")]
Opened = Annotated[list[str] | None, Option("--open", metavar="BRANCH", help="An open branch, as 26-30. Repeatable.")]
Closed = Annotated[
    list[str] | None, Option("--close", metavar="BRANCH", help="A closed branch that the case has out. Repeatable.")
]
Named = Annotated[str | None, Option("--topology", metavar="NAME", help="A topology, as `dense models` names it.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")]
Channels = Annotated[Path | None, Option(metavar="MAP", help="A channel map, in place of the config's.")]
Scada = Annotated[
    Path | None,
    Option(metavar="TELEMETRY", help="SCADA's measurements between the snapshots, as a wide or long table."),
]
SwitchingLog = Annotated[
    Path | None, Option(metavar="LOG", help="Rows of timestamp, branch, open or closed, in place of the config's.")
]
Bddc = Annotated[Method | None, Option(help="How to detect and correct bad data; by default as the model says.")]
FramesFile = Annotated[
    Path, Argument(metavar="FILE", help="PMU frames: CSV, TSV, gzip, Parquet, xlsx, or a folder of quantities.")
]
Reason = Annotated[str | None, Option(help="Why. It goes on the version's record.")]


def method_name(choice: Method | None) -> Any:
    return choice and choice.value


def open_project(config: str | None, overrides: list[str] | None, *, is_first_step: bool = False) -> "Project":
    """Open the command's config. Only a command that can be a user's first step makes the workspace's folder."""
    from pipelines.common.project import Project

    project = Project.by_default(overrides or []) if config is None else Project.open(config, overrides or [])
    if is_first_step:
        with suppress(OSError):  # whatever needs the folder says what is wrong with it
            project.workspace.home.mkdir(parents=True, exist_ok=True)
    return project
