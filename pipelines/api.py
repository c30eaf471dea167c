"""The daily loop from Python. What `__all__` lists keeps working in later releases.

Each function takes a `config`, which is a preset's name or a YAML file's path, and `overrides` such as
`["training.epochs=10"]`. State lives where the `dense` command keeps it: in `DENSE_HOME`, or `./workspace`, and at
`MLFLOW_TRACKING_URI` if that is set. Progress is logged at the level INFO.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike, fspath
from pathlib import Path
from typing import Literal

from dense_ml import CheckError, Estimator, InputError
from dense_ml.executor import ThreadExecutor, usable_cores
from pipelines.common.project import Project
from registry.released import Released
from registry.versions import PRODUCTION, STAGING, Version

__all__ = ["ModelVersion", "load", "promote", "train", "tune"]

File = str | PathLike[str]


@dataclass(frozen=True)
class ModelVersion:
    """A version in MLflow's registry.

    Attributes:
        model: The registered model's name, such as `my-grid-base`.
        number: The version's number in it.
        stage: `staging`, `production`, or None if it held neither when this was returned.
        run_id: The MLflow run that made it, which has its errors and plots.
    """

    model: str
    number: int
    stage: str | None
    run_id: str


def train(config: File, *, topology: str | None = None, overrides: Sequence[str] = ()) -> ModelVersion:
    """Train a model from scratch and register it, as `dense train` does.

    Args:
        topology: A name such as `open-26-30`. By default the grid is as its case file has it.

    Raises:
        InputError: The config, the case or the history cannot be used.
        CheckError: Too many power flows fail, or training diverges.
    """
    from pipelines.train import train

    project = _open(config, overrides)
    registered = train(project, project.topology(None, None, topology), ThreadExecutor(usable_cores()))
    return _described(project, registered.version)


def tune(
    config: File,
    *,
    trials: int | None = None,
    archive: File | None = None,
    snapshots: File | None = None,
    overrides: Sequence[str] = (),
) -> ModelVersion:
    """Search for the best model, register it, and stage it if it passes the gate, as `dense tune` does.

    Args:
        trials: How many; by default `tuning.trials`.
        archive: PMU frames. With them the uncertainty is searched too, and trials are scored on measurements.
        snapshots: The state estimator's states for the archive's time; by default the history's, or none.

    Returns:
        The best version. It is an earlier one if no trial did better.

    Raises:
        InputError: A file or the config cannot be used.
        CheckError: The gate refused the best version, which stays registered. The message has the gate's report.
    """
    from pipelines.common.archives import FieldFiles
    from pipelines.tune import tune
    from pipelines.tune_on_field import tune_on_field

    if (snapshots and not archive) or (trials is not None and trials < 1):
        raise InputError("Give one trial or more, and snapshots only with an archive.")
    project = _open(config, overrides)
    files = FieldFiles(Path(archive), Path(snapshots) if snapshots else None) if archive else None
    staged = (tune_on_field(project, files, trials) if files else tune(project, trials)).staged
    if staged.refusal:
        raise staged.refusal
    return _described(project, staged.version)


def promote(
    config: File,
    to: Literal["staging", "production"],
    *,
    version: int | None = None,
    topology: str | None = None,
    force: bool = False,
    reason: str | None = None,
    overrides: Sequence[str] = (),
) -> ModelVersion:
    """Move a version to a stage through the gate, as `dense promote` does. One that is there already stays.

    Args:
        version: Its number. By default the newest for staging, and the staged one for production.
        topology: A name such as `open-26-30`. By default the grid is as its case file has it.
        force: Overrule the gate. It needs a `reason`, which goes on the version's record.

    Raises:
        InputError: There is no such stage or version.
        CheckError: The gate refused it. The message has the gate's report.
    """
    from pipelines.promote import promote

    if to not in (STAGING, PRODUCTION):
        raise InputError(f"'{to}' is not a stage. Choose {STAGING} or {PRODUCTION}.")
    project = _open(config, overrides)
    moved = promote(project, project.topology(None, None, topology), to, version, force=force, reason=reason)
    return _described(project, moved.version)


def load(
    config: File, version: int | str = PRODUCTION, *, topology: str | None = None, overrides: Sequence[str] = ()
) -> Estimator:
    """A registered version as an estimator, which then needs neither the registry nor the config.

    Args:
        version: `production`, `staging` or a number.
        topology: A name such as `open-26-30`. If it has no production version, one is derived from the nearest.

    Raises:
        InputError: There is no such version, or its files cannot be read.
        CheckError: No estimator can be derived for the topology.
    """
    project = _open(config, overrides)
    wanted = project.topology(None, None, topology)
    pinned = None if version == PRODUCTION else project.registry.chosen(wanted, str(version))
    released = Released(project.registry, ThreadExecutor(usable_cores()), pinned)
    served = released.derived(released.source(wanted), wanted)
    if served.is_stale:
        raise CheckError(f"No estimator can be derived for {wanted.name}. {served.problem}")
    return replace(Estimator.of(served.estimator), snapshots=project.config.snapshots)


def _open(config: File, overrides: Sequence[str]) -> Project:
    return Project.open(fspath(config), [overrides] if isinstance(overrides, str) else overrides)


def _described(project: Project, version: Version) -> ModelVersion:
    aliases = project.registry.model(version.topology).aliases
    stage = next((alias for alias in (PRODUCTION, STAGING) if aliases.get(alias) == version.number), None)
    return ModelVersion(version.model, version.number, stage, version.run_id)
