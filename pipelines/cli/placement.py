"""Subcommands for planners."""

import json
from typing import Annotated

from typer import Option

from pipelines.cli.options import Closed, Named, Opened, Overrides, WorkspaceConfig, open_project
from pipelines.common.output import print_advice, short


def place(
    count: Annotated[int, Option("--add", min=1, metavar="N", help="How many PMUs to add.")] = 1,
    candidates: Annotated[
        list[str] | None, Option("--candidate", metavar="BUS", help="Only here: a name, or numbers. Repeatable.")
    ] = None,
    excluded: Annotated[
        list[str] | None, Option("--exclude", metavar="BUS", help="Not here: a name, or numbers. Repeatable.")
    ] = None,
    min_kv: Annotated[float, Option(min=0, metavar="KV", help="Only at buses of this voltage or more.")] = 0,
    as_json: Annotated[bool, Option("--json", help="Everything, for programs.")] = False,
    opened: Opened = None,
    closed: Closed = None,
    named: Named = None,
    config: WorkspaceConfig = None,
    overrides: Overrides = None,
) -> None:
    """Say where the next PMUs help most, and what losing each present one costs."""
    from dense_ml.executor import ThreadExecutor, usable_cores
    from pipelines.place import place

    project = open_project(config, overrides, is_first_step=True)
    topology, executor = project.topology(opened, closed, named), ThreadExecutor(usable_cores())
    placed = place(
        project, topology, count, executor, candidates=candidates or (), excluded=excluded or (), min_kv=min_kv
    )
    if as_json:
        print(json.dumps(placed.report, indent=2))
        return
    print_advice(placed.report)
    print(f"Every candidate: {short(placed.table_path)}\nPlot: {short(placed.plot_path)}")
    print("To confirm it, add them to `pmus` in a config with another `name`, and run `dense train`.")
