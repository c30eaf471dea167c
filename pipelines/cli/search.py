"""`dense tune`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from dense_ml.errors import InputError
from pipelines.cli.options import Channels, Overrides, Scheduler, Stage, SwitchingLog, WorkspaceConfig, open_project
from pipelines.common.output import print_anchored, print_field_scores, print_trained, short

if TYPE_CHECKING:
    from pipelines.common.project import Project
    from pipelines.tune import Staged


def tune(
    trials: Annotated[int | None, Option(min=1, help="Trials in this search; by default tuning.trials.")] = None,
    archive: Annotated[
        Path | None, Option(metavar="FILE", help="PMU frames to score trials on. The uncertainty is searched too.")
    ] = None,
    snapshots: Annotated[
        Path | None, Option(metavar="FILE", help="States that go with them; by default the history's, or none.")
    ] = None,
    channels: Channels = None,
    switching: SwitchingLog = None,
    jobs: Annotated[int, Option(min=1, max=256, help="Trials to run at once on this machine.")] = 1,
    scheduler: Scheduler = None,
    config: WorkspaceConfig = None,
    overrides: Overrides = None,
) -> None:
    """Search for the best model, register it, and stage it if it passes the gate."""
    if not archive and (snapshots or channels or switching):
        raise InputError("--snapshots, --channels and --switching go with an archive. Give --archive FILE too.")
    from pipelines.common.archives import FieldFiles
    from pipelines.tune import tune
    from pipelines.tune_on_field import tune_on_field

    project = open_project(config, overrides, is_first_step=True)
    if not archive:
        result = tune(project, trials, jobs, scheduler)
        print_trained(result.registered)
        print(f"Best: {result.staged.best} on validation.\n{result.gain}")
        _print_next(project, result.staged, project.registry.command("promote --to production"))
        return
    found = tune_on_field(project, FieldFiles(archive, snapshots, channels, switching), trials, jobs, scheduler)
    names = {"config": "your config, calibrated", "calibrated": f"{found.staged.version}, tuned and calibrated"}
    print(f"What {archive.name} shows of the grid:\n{found.uncertainty}")
    print_field_scores(f"Test time: {found.test.description}", found.scores, names)
    print_anchored(found.anchored, names)
    print(f"Best: {found.staged.best} on validation.")
    print(f"On the test time, its gain over your config in errors and bands together (CRPS) is {found.gain}.")
    if found.test.against == "PMUs":
        print(
            "That is at the PMUs' own buses. The sizes above set the bands elsewhere, which only snapshots can check."
        )
    best = shlex.quote(short(found.staged.config_path))
    _print_next(project, found.staged, f"dense promote --to production -c {best}")


def _print_next(project: "Project", staged: "Staged", release: str) -> None:
    print(f"The best config is in {short(staged.config_path)}")
    if not staged.is_new:
        print(f"The best is {staged.version} already, so nothing is registered.")
    if staged.refusal:
        raise staged.refusal
    if project.registry.model(staged.version.topology).aliases.get(Stage.staging) == staged.version.number:
        print(f"{staged.version} is in staging. Next: {release}")
