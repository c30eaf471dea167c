"""Subcommands that look at the registry and move its aliases."""

import json
from collections import Counter
from typing import Annotated

from typer import Exit, Option

from dense_ml.errors import DenseError, InputError
from pipelines.cli.options import Closed, Named, Opened, Overrides, Reason, Scada, Stage, WorkspaceConfig, open_project
from pipelines.common.models_table import print_models, print_topology_use


def promote(
    to: Annotated[Stage, Option(help="The alias to move.")] = Stage.staging,
    opened: Opened = None,
    closed: Closed = None,
    named: Named = None,
    version: Annotated[
        int | None, Option(min=1, help="By default the newest, or for production the staged one.")
    ] = None,
    every: Annotated[bool, Option("--all", help="Every topology's candidate that passes.")] = False,
    force: Annotated[bool, Option("--force", help="Overrule the gate. Needs --reason.")] = False,
    reason: Reason = None,
    scada: Scada = None,
    config: WorkspaceConfig = None,
    overrides: Overrides = None,
) -> None:
    """Move a version to staging or production, if it passes the gate."""
    if every and (opened or closed or named or version or force or scada):
        raise InputError(
            "--all takes each topology's own candidate, so it goes without a topology, --version, --force or --scada."
        )
    from pipelines.promote import promote, promote_all
    from registry.promotion import WithdrawnError

    project = open_project(config, overrides)
    if not every:
        result = promote(
            project, project.topology(opened, closed, named), to.value, version, force=force, reason=reason, scada=scada
        )
        print(f"{result.report}\n\n{result}" if result.report else result)
        return
    counts: Counter[str] = Counter()
    for topology, outcome in promote_all(project, to.value, reason):
        if isinstance(outcome, DenseError):
            print(f"{topology.name}: {getattr(outcome, 'objection', outcome)}")
            counts["withdrawn" if isinstance(outcome, WithdrawnError) else "not promoted"] += 1
        else:
            counts["promoted" if outcome.report else "there already"] += 1
    print(f"To {to.value}: " + ", ".join(f"{count} {kind}" for kind, count in counts.items()) + ".")
    if counts["not promoted"]:
        raise Exit(1)


def rollback(
    opened: Opened = None,
    closed: Closed = None,
    named: Named = None,
    version: Annotated[
        int | None, Option("--from", min=1, help="Only if this version is in production, and no teammate's.")
    ] = None,
    reason: Reason = None,
    config: WorkspaceConfig = None,
    overrides: Overrides = None,
) -> None:
    """Return production to the release before."""
    project = open_project(config, overrides)
    from registry.rollback import rollback

    print(rollback(project.registry, project.topology(opened, closed, named), reason, version))


def models(
    as_json: Annotated[bool, Option("--json", help="Everything, for programs.")] = False,
    every: Annotated[bool, Option("--all", help="Every version of every topology.")] = False,
    opened: Opened = None,
    closed: Closed = None,
    named: Named = None,
    config: WorkspaceConfig = None,
    overrides: Overrides = None,
) -> None:
    """List topologies, versions, stages and errors."""
    from pipelines.common.topology_use import most_used
    from pipelines.models import list_models

    project = open_project(config, overrides)
    topology = project.topology(opened, closed, named)
    chosen = bool(opened or closed or named)
    entries = [entry for entry in list_models(project.registry) if not chosen or entry["topology"] == topology.name]
    if as_json:
        print(json.dumps(entries, indent=2))
    elif entries:
        print_models(entries, everything=every or chosen)
        if not chosen:
            print_topology_use(most_used(project), project.registry)
    else:
        print(f"No model yet. {project.registry.how_to_make(topology)}")


def ui(
    port: Annotated[int, Option(min=1, max=65535)] = 5000, config: WorkspaceConfig = None, overrides: Overrides = None
) -> None:
    """Serve the MLflow UI for this workspace, on loopback."""
    from pipelines.ui import run_ui

    run_ui(open_project(config, overrides).registry, port)
