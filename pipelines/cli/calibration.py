"""Subcommands that bring measurements to a model."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from dense_ml.errors import listing
from pipelines.cli.options import (
    Channels,
    Closed,
    FramesFile,
    Named,
    Opened,
    Overrides,
    Scada,
    SwitchingLog,
    WorkspaceConfig,
    open_project,
)
from pipelines.common.output import duration, print_anchored, print_field_scores, print_named_events

if TYPE_CHECKING:
    from pipelines.score import FieldScores


def calibrate(
    file: FramesFile,
    snapshots: Annotated[
        Path | None, Option(metavar="FILE", help="States to pair with the frames; by default the history's.")
    ] = None,
    version: Annotated[int | None, Option(min=1, help="The version to start from; by default production.")] = None,
    opened: Opened = None,
    closed: Closed = None,
    named: Named = None,
    channels: Channels = None,
    switching: SwitchingLog = None,
    config: WorkspaceConfig = None,
    overrides: Overrides = None,
) -> None:
    """Learn from a PMU archive, name its faulty channels, and register a version."""
    from dense_ml.executor import ThreadExecutor, usable_cores
    from pipelines.calibrate import calibrate
    from pipelines.common.archives import FieldFiles

    project = open_project(config, overrides)
    topology, executor, command = (
        project.topology(opened, closed, named),
        ThreadExecutor(usable_cores()),
        project.registry.command,
    )
    result = calibrate(project, FieldFiles(file, snapshots, channels, switching), topology, executor, version)
    archive, made = result.archive, result.registered.version
    print(
        f"{file.name}: {archive.frame_count:,} frames over {duration(archive.span_s)}. Sampled: "
        f"{len(archive.frames):,}, and {len(archive.paired):,} that meet a snapshot."
    )
    cautions = result.learned.calibration.cautions
    print(*result.faults or ["No fault was found."], *cautions, sep="\n")
    if result.learned.is_trained_on_pairs:
        print("The network was trained on the pairs too, since that beat the linear fit on the validation time.")
    if any(fault.corrected for fault in result.faults):
        print("Once one of these is repaired, in the field or in the channel map, calibrate again.")
    if result.test:
        names = {"before": str(result.parent), "calibrated": f"{made} (calibrated)"}
        print_field_scores(f"Held-out time: {result.test.description}", result.scores, names)
    print_anchored(result.registered.anchored, {"version": f"{made} (calibrated)"})
    if cautions:
        print(f"Registered {made}. Settle what is said above before you rely on it.")
        return
    print(f"Registered {made}. To put it through the gate: {command('promote --to staging', topology)}")
    if result.outdated:
        print(f"Once it is in production, fine-tune {listing(result.outdated, 3)} again, so that they inherit it.")


def score(
    file: FramesFile,
    snapshots: Annotated[
        Path | None, Option(metavar="FILE", help="States to compare with; without them, PMUs are predicted.")
    ] = None,
    opened: Opened = None,
    closed: Closed = None,
    named: Named = None,
    channels: Channels = None,
    switching: SwitchingLog = None,
    scada: Scada = None,
    config: WorkspaceConfig = None,
    overrides: Overrides = None,
) -> None:
    """Score the production and staged versions on field data. Exits with 1 if production has drifted."""
    from pipelines.common.archives import FieldFiles
    from pipelines.score import score_on_field

    project, files = open_project(config, overrides), FieldFiles(file, snapshots, channels, switching)
    topology = project.topology(opened, closed, named)
    result, run_id = score_on_field(project, files, topology, scada)
    _print_scores(result)
    print(f"Errors by bus are in the MLflow run {run_id}.")
    if result.drift.signs:
        command = project.registry.command(f"calibrate {files.words}", topology)
        print(f"If no branch is open unreported, run `{command}`, and promote what it registers.")
        raise Exit(1)


def refresh(
    file: FramesFile,
    snapshots: Annotated[
        Path | None, Option(metavar="FILE", help="States to compare with; without them, PMUs are predicted.")
    ] = None,
    release: Annotated[bool, Option("--release", help="Take what passes the gate on to production.")] = False,
    opened: Opened = None,
    closed: Closed = None,
    named: Named = None,
    channels: Channels = None,
    switching: SwitchingLog = None,
    config: WorkspaceConfig = None,
    overrides: Overrides = None,
) -> None:
    """For cron: score production on new data, and if it has drifted, calibrate, gate and stage a version.

    Exits with 0 if there is no drift or the data was seen before, 1 if the gate refused, 2 for bad input, 3 if a
    version was staged, 4 if one was released, and 5 if one that fits still waits in staging.
    """
    from dense_ml.executor import ThreadExecutor, usable_cores
    from pipelines.common.archives import FieldFiles
    from pipelines.refresh import refresh

    project, files = open_project(config, overrides), FieldFiles(file, snapshots, channels, switching)
    topology = project.topology(opened, closed, named)
    result = refresh(project, files, topology, ThreadExecutor(usable_cores()), release=release)
    if result.scores:
        _print_scores(result.scores)
    print(result.message)
    raise Exit(int(result.outcome))


def _print_scores(result: "FieldScores") -> None:
    names = {stage: f"{stage} v{version.number}" for stage, version in result.versions.items()}
    if result.held_age_s is not None:
        names["held snapshot"] = f"held snapshot, {duration(result.held_age_s)} old"
    if result.test:
        print_field_scores(result.test.description, result.scores, names)
        print_anchored(result.anchored, names | {"held snapshot": "held snapshot"})
        print_anchored(result.metered, names | {"held snapshot": "held snapshot"})
    else:
        print("With one PMU and no --snapshots, nothing can check the estimates, so only statuses are judged.")
    for stage in result.versions:
        print(f"{names[stage]}: {result.tallies.get(stage) or 'not scored, since it is of another grid.'}")
        if events := result.events.get(stage):
            print(f"{names[stage]}: {events}.")
    if result.named:
        print_named_events(names["production"], result.named)
    print(result.drift)
