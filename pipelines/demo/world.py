"""A config's modelled world, which differs from its case, and what calibrating on its archive gains."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from dense_ml.dataset.world import Observed, World
from dense_ml.executor import ThreadExecutor, usable_cores
from dense_ml.files.writing import write_table
from dense_ml.grid.topology import BASE
from dense_ml.settings import ReadingSettings
from pipelines.calibrate import Calibrated, calibrate
from pipelines.common.archives import FieldFiles
from pipelines.common.config_choice import world_name
from pipelines.common.project import Project
from pipelines.promote import promote_up_to
from pipelines.score import FieldScores, score_on_field
from pipelines.train import train
from registry.versions import PRODUCTION, STAGING

_ARCHIVE_HOURS, _LATER_HOURS = 1200, 300


@dataclass(frozen=True)
class WorldShown:
    calibrated: Calibrated
    scores: FieldScores


def in_modelled_world(project: Project) -> Project:
    """Under a name of its own, so that no real model ever inherits this world's calibration."""
    config = project.config
    name = world_name(config.name)
    changes = {"name": name, "uncertainty": config.uncertainty.model_copy(update={"enabled": True})}
    return replace(
        project,
        config=config.model_copy(update=changes | {"channels": None}),
        choice=project.choice.with_overrides(f"name={name}", "uncertainty.enabled=true"),
    )


def world_of(project: Project) -> World:
    spec = project.dataset_spec()
    return World(spec.grid, spec.history, spec.pmus, spec.power_flow, spec.seed)


def release_if_none(project: Project) -> None:
    if PRODUCTION not in project.registry.model(BASE).aliases:
        registered = train(project, BASE, ThreadExecutor(usable_cores()))
        promote_up_to(project, registered.version, PRODUCTION, registered.scored.held_out)


def show_calibration(project: Project, folder: Path) -> WorldShown:
    """The calibrated version stays in staging, so that `score` sets it beside the one that it was made from."""
    project = in_modelled_world(project)
    release_if_none(project)
    world, project = world_of(project), project.with_config(reading=ReadingSettings())
    for name, split, count in (("archive", "train", _ARCHIVE_HOURS), ("later", "test", _LATER_HOURS)):
        hours = np.unique(world.history.hours[world.history.rows_of(split)])
        seen = world.observe(hours[:: 1 + len(hours) // count])
        write_table(folder / f"{name}.csv", _miswired(seen))
        write_table(folder / f"{name}-snapshots.csv", seen.snapshots.table(world.grid.buses))
    executor, snapshots = ThreadExecutor(usable_cores()), folder / "archive-snapshots.csv"
    calibrated = calibrate(project, FieldFiles(folder / "archive.csv", snapshots), BASE, executor)
    promote_up_to(project, calibrated.registered.version, STAGING, calibrated.registered.scored.held_out)
    later = FieldFiles(folder / "later.csv", folder / "later-snapshots.csv")
    return WorldShown(calibrated, score_on_field(project, later, BASE)[0])


def _miswired(seen: Observed) -> pd.DataFrame:
    """With its first current reversed."""
    table = seen.frames.table()
    column = table.filter(regex="^I_.*_ang$").columns[0]
    return table.assign(**{column: (table[column] % 360 - 180).round(7)})
