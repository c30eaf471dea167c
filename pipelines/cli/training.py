"""Subcommands that make datasets and models."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from dense_ml.errors import InputError, listing
from pipelines.cli.options import (
    DEFAULT,
    Closed,
    ConfigName,
    Named,
    Opened,
    Overrides,
    Scheduler,
    Stage,
    WorkspaceConfig,
    open_project,
)
from pipelines.common.output import error_rows, print_errors, print_sweep, print_trained, short


def init(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where to write them.")] = Path(),
    export: Annotated[Path | None, Option("--from", metavar="FILE", help="Draft the map from this PMU export.")] = None,
    config: ConfigName = DEFAULT,
    overrides: Overrides = None,
) -> None:
    """Write a commented config and a channel map to start from."""
    from pipelines.init import init

    if config == DEFAULT and export and (folder / "config.yaml").exists():
        config = str(folder / "config.yaml")
    # A user's own grid is never exactly its case, whatever preset the config starts from.
    overrides = ["uncertainty.enabled=true", *(overrides or [])]
    drafted = init(project := open_project(config, overrides, is_first_step=True), config, folder, export)
    rows = drafted.rows
    print("Wrote", ", ".join(map(str, drafted.written)) + ".")
    if export:
        guessed, unitless = (
            sum(bool(row.channel) for row in rows),
            sum(bool(row.channel and not row.unit) for row in rows),
        )
        counts = f"{guessed} of {len(rows)} columns have a guessed channel, and {unitless} of those lack a unit"
        print(f"The map is a draft: {counts}.")
    if drafted.unread:
        print(
            f"It has no channel for {len(drafted.unread)} of the currents at the {len(drafted.pmus)} PMUs: "
            f"{listing(drafted.unread)}. With `currents: mapped`, models read only those that the map names."
        )
    if drafted.found:
        lines = "".join(f"\n  {key}: {value}" for key, value in drafted.found.items())
        print(f"The config is as it was. To go with this export, it needs:{lines}")
    unset = " set `grid` and `history`," * (project.config.history == "benchmark")
    print(f"Check them,{unset} then run `dense train -c {folder / 'config.yaml'}`, or `dense tune` to search.")


def generate(
    opened: Opened = None,
    closed: Closed = None,
    named: Named = None,
    scheduler: Scheduler = None,
    config: WorkspaceConfig = None,
    overrides: Overrides = None,
) -> None:
    """Turn the history into power flows and log the dataset."""
    from pipelines.common.executors import open_workers
    from pipelines.generate import generate

    project = open_project(config, overrides, is_first_step=True)
    spec = project.dataset_spec(project.topology(opened, closed, named))
    with open_workers(project, scheduler=scheduler) as workers:
        prepared = generate(project, spec, workers.shards, always_log=True)
    print(f"{prepared}\nFile: {short(prepared.path)}")


def train(
    opened: Opened = None,
    closed: Closed = None,
    named: Named = None,
    scheduler: Scheduler = None,
    config: WorkspaceConfig = None,
    overrides: Overrides = None,
) -> None:
    """Train from scratch, evaluate, and register a new version."""
    from pipelines.common.executors import open_workers
    from pipelines.train import train

    project = open_project(config, overrides, is_first_step=True)
    topology = project.topology(opened, closed, named)
    with open_workers(project, scheduler=scheduler) as workers:
        registered = train(project, topology, workers.shards)
    print_trained(registered)
    print(f"Registered {registered.version}. Next: {project.registry.command('promote --to staging', topology)}")


def finetune(
    opened: Opened = None,
    closed: Closed = None,
    named: Named = None,
    every: Annotated[
        bool, Option("--all", help="Every single closing, and outage that leaves the grid whole.")
    ] = False,
    islanding: Annotated[bool, Option("--islanding", help="With --all: also those that cut off a few buses.")] = False,
    to: Annotated[Stage, Option(help="How far a model goes if it passes the gate.")] = Stage.staging,
    jobs: Annotated[
        int | None, Option(min=1, max=256, help="With --all: outages at once; by default one a core.")
    ] = None,
    scheduler: Scheduler = None,
    config: WorkspaceConfig = None,
    overrides: Overrides = None,
) -> None:
    """Adapt the nearest production model to a topology, and gate the result."""
    if bool(opened or closed or named) == every or (islanding and not every):
        raise InputError(
            "Name the branches, as in --open 26-30 or --close 12-13, or ask for every single outage with --all."
        )
    from dense_ml.executor import usable_cores
    from dense_ml.grid.topology import BASE
    from pipelines.common.executors import open_workers
    from pipelines.finetune import finetune
    from pipelines.promote import promote_up_to
    from pipelines.sweep import sweep

    project = open_project(config, overrides)
    topology = project.topology(opened, closed, named)
    if not every and topology == BASE:
        raise InputError(f"That is the case's own topology. Run `{project.registry.command('train')}` for it.")
    if every:
        swept = sweep(project, to.value, jobs or usable_cores(), scheduler, islanding=islanding)
        print_sweep(swept.table)
        print(f"Table: {short(swept.table_path)}\nPlot: {short(swept.plot_path)}")
    else:
        with open_workers(project, scheduler=scheduler) as workers:
            registered = finetune(project, topology, workers.shards)
        print_errors(error_rows(registered))
        print(promote_up_to(project, registered.version, to.value, registered.scored.held_out))
    if to == Stage.staging:
        print(f"Next: {project.registry.command('promote --to production' + ' --all' * every, topology)}")
    if every and (swept.table["note"] != "").any():
        raise Exit(1)


def reproduce(
    names: Annotated[list[str] | None, Argument(metavar="[NAME]...", help="Experiments; all by default.")] = None,
    quick: Annotated[bool, Option("--quick", help="Tiny sizes, which only show that it runs.")] = False,
    seeds: Annotated[int, Option(min=1, max=100, help="Repeats on the 118-bus grid.")] = 3,
    jobs: Annotated[int | None, Option(min=1, max=256, help="Models to train at once; by default one a core.")] = None,
    output: Annotated[Path | None, Option("-o", "--output", metavar="DIR", help="Where to write the report.")] = None,
    config: ConfigName = DEFAULT,
    overrides: Overrides = None,
) -> None:
    """Run the experiments and write one report. Its grids are the paper's, whatever the config's is."""
    from dense_ml.executor import usable_cores
    from pipelines.reproduce.lab import Lab
    from pipelines.reproduce.report import reproduce

    lab = Lab(1 if quick else seeds, quick, jobs or (1 if quick else usable_cores()), tuple(overrides or ()))
    print(f"Report: {short(reproduce(open_project(config, overrides), names or [], lab, output))}")
