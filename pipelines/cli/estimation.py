"""Subcommands that put a production model to work."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from pipelines.cli.options import (
    Bddc,
    Channels,
    Closed,
    FramesFile,
    Named,
    Opened,
    Overrides,
    Scada,
    SwitchingLog,
    WorkspaceConfig,
    method_name,
    open_project,
)
from pipelines.common.output import short

Anchor = Annotated[
    Path | None,
    Option(metavar="SNAPSHOTS", help="A table, or a folder or zip of save cases, to follow the frames from."),
]
Tried = Annotated[
    str | None, Option("--version", "--stage", metavar="N|STAGE", help="Try this version, in place of production.")
]


def validate(
    file: FramesFile,
    opened: Opened = None,
    closed: Closed = None,
    named: Named = None,
    channels: Channels = None,
    bddc: Bddc = None,
    config: WorkspaceConfig = None,
    overrides: Overrides = None,
) -> None:
    """Check a PMU file with Great Expectations and the Wald test."""
    from pipelines.validate import validate

    project = open_project(config, overrides)
    result = validate(project, file, project.topology(opened, closed, named), channels, method_name(bddc))
    print(f"{result.verdict}\nWald test: {result.counted}")
    print("Data Docs:", *map(short, result.pages))
    if result.verdict.findings:
        raise Exit(1)


def estimate(
    file: FramesFile,
    output: Annotated[Path, Option("-o", "--output", metavar="OUT", help="A .csv, .csv.gz or .parquet file.")],
    opened: Opened = None,
    closed: Closed = None,
    named: Named = None,
    channels: Channels = None,
    switching: SwitchingLog = None,
    anchor: Anchor = None,
    scada: Scada = None,
    flows: Annotated[
        Path | None, Option(metavar="FILE", help="Also write each branch's flows, and the chances of violations.")
    ] = None,
    events: Annotated[
        Path | None, Option(metavar="FILE", help="Also write the events that no log reported. Needs --anchor.")
    ] = None,
    reports: Annotated[
        Path | None, Option(metavar="DIR", help="Also write a one-page report on each event. Needs --events.")
    ] = None,
    version: Tried = None,
    bddc: Bddc = None,
    validate: Annotated[bool, Option(help="Hold the file to the expectation suite.")] = True,
    config: WorkspaceConfig = None,
    overrides: Overrides = None,
) -> None:
    """Estimate every bus voltage from a PMU file, with the production model."""
    from pipelines.estimate import estimate

    project = open_project(config, overrides)
    topology = project.topology(opened, closed, named)
    counted = estimate(
        project,
        file,
        output,
        topology,
        channels=channels,
        switching_log=switching,
        bddc=method_name(bddc),
        validate=validate,
        anchor=anchor,
        scada=scada,
        flows=flows,
        events=events,
        reports=reports,
        version=version,
    )
    print(f"Wrote {output}. {counted}")
    if flows:
        print(f"Wrote {flows}. {counted.violations}")
    if events:
        print(f"Wrote {events}. Events: {len(counted.events):,}.")
    if reports and counted.events:
        print(f"Wrote a report on each into {reports}.")


def case(
    file: FramesFile,
    output: Annotated[
        Path, Option("-o", "--output", metavar="OUT", help="PSS/E's .raw, MATPOWER's .m or pandapower's .json.")
    ],
    at: Annotated[str | None, Option(metavar="TIME", help="As 2026-03-02T14:00:05Z; by default the end.")] = None,
    anchor: Anchor = None,
    scada: Scada = None,
    opened: Opened = None,
    closed: Closed = None,
    named: Named = None,
    channels: Channels = None,
    switching: SwitchingLog = None,
    version: Tried = None,
    config: WorkspaceConfig = None,
    overrides: Overrides = None,
) -> None:
    """Write one instant of a PMU file, or of a folder of recordings, as a solved case."""
    from pipelines.case import write_case

    project = open_project(config, overrides)
    topology = project.topology(opened, closed, named)
    solved = write_case(
        project,
        file,
        output,
        topology,
        at,
        channels=channels,
        switching_log=switching,
        anchor=anchor,
        scada=scada,
        version=version,
    )
    print(f"Wrote {output}.", *solved.notes)
