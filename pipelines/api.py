"""The daily loop from Python. What `__all__` lists keeps working in later releases.

Each function takes a `config`, which is a preset's name or a YAML file's path, and `overrides` such as
`["training.epochs=10"]`. State lives where the `dense` command keeps it: in `DENSE_HOME`, or `./workspace`, and at
`MLFLOW_TRACKING_URI` if that is set. Progress is logged at the level INFO.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from dense_ml import CheckError, Estimator, InputError
from dense_ml.arrays import Array, to_polar
from dense_ml.executor import ThreadExecutor, usable_cores
from dense_ml.pmu.frames import Frames
from pipelines.common.project import Project
from registry.released import Released
from registry.versions import PRODUCTION, STAGING, Version

if TYPE_CHECKING:
    from dense_ml.models.problem import Problem
    from dense_ml.scoring.anchored.scores import AnchoredScore
    from dense_ml.scoring.trials import Score
    from pipelines.common.archives import FieldFiles

__all__ = [
    "CalibrationResult",
    "Dataset",
    "ModelVersion",
    "ScoreResult",
    "Split",
    "calibrate",
    "dataset",
    "load",
    "promote",
    "score",
    "train",
    "tune",
]

File = str | PathLike[str]

_SCORE_COLUMNS = ["vm_mape_pct", "va_mae_rad", "vm_coverage_95_pct", "va_coverage_95_pct"]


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


@dataclass(frozen=True, eq=False)
class Split:
    """Solved scenarios, one in each row. They are drawn one by one, so their order means nothing.

    Attributes:
        frames: What the PMUs read, with noise, in per unit and degrees. `Estimator.estimate` takes it as it is.
        states: The true `vm_<bus>` and `va_<bus>`, in per unit and degrees.
        features: (rows, 2 * phasors), float32: the frames as a module of your own is given them.
        residuals: (rows, 2 * buses), float32: the states less the linear estimator's, in per unit and radians. This
            is what a residual network learns to predict.
    """

    frames: pd.DataFrame
    states: pd.DataFrame
    features: Array
    residuals: Array


@dataclass(frozen=True, eq=False)
class Dataset:
    """The scenarios that `train` uses.

    Attributes:
        digest: A hash of all that made it. It is the `dataset` tag of the versions that were trained on it.
        phasors: Their names. Each has two columns of the features: its real part, and then its imaginary part.
        train: What the weights are fitted to.
        validation: What early stopping and a search go by.
        test: From held-out time.
    """

    digest: str
    phasors: tuple[str, ...]
    train: Split
    validation: Split
    test: Split


@dataclass(frozen=True, eq=False)
class CalibrationResult:
    """What `calibrate` made and found.

    Attributes:
        version: The new version, which holds no stage yet.
        faults: A few sentences on each faulty instrument: the finding, what was done, and what to check.
        scores: As in `ScoreResult`, on the archive's held-out time. Its rows include `before` and `calibrated`.
        against: As in `ScoreResult`.
    """

    version: ModelVersion
    faults: tuple[str, ...]
    scores: pd.DataFrame
    against: str | None


@dataclass(frozen=True, eq=False)
class ScoreResult:
    """How the released versions do on measurements.

    Attributes:
        scores: A row for each estimator, such as `constant`, `production` and `staging`. The columns are
            `vm_mape_pct`, `va_mae_rad`, `vm_coverage_95_pct` and `va_coverage_95_pct`, with NaN for what was not
            measured. Take both by name, since later releases may add more.
        against: `snapshots`, or `PMUs` if each was hidden in turn. With neither it is None, and `scores` is empty.
        drift: Each sign that production has drifted. It is empty if there is none.
        run_id: The MLflow run, which has the errors by bus.
        anchored: The same for the engine, from each snapshot to the next, beside `held snapshot` and `ridge on
            changes`. It has `mae_mw` and `mae_mvar` too, and is empty if too few snapshots follow each other.
    """

    scores: pd.DataFrame
    against: str | None
    drift: tuple[str, ...]
    run_id: str
    anchored: pd.DataFrame


def dataset(config: File, *, topology: str | None = None, overrides: Sequence[str] = ()) -> Dataset:
    """Return the scenarios that `train` uses, from the cache, or else made as `dense generate` makes them.

    Args:
        topology: A name such as `open-26-30`. By default the grid is as its case file has it.

    Raises:
        InputError: The config, the case or the history cannot be used.
        CheckError: Too many power flows fail.
    """
    from pipelines.generate import generate

    project = _open(config, overrides)
    spec = project.dataset_spec(project.topology(None, None, topology), full_size=True)
    problem = generate(project, spec, ThreadExecutor(usable_cores())).problem
    splits = {name: _split(problem, name) for name in ("train", "validation", "test")}
    return Dataset(problem.dataset.digest, tuple(problem.dataset.placement.phasors), **splits)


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
    from pipelines.tune import tune
    from pipelines.tune_on_field import tune_on_field

    if (snapshots and not archive) or (trials is not None and trials < 1):
        raise InputError("Give one trial or more, and snapshots only with an archive.")
    project = _open(config, overrides)
    files = _field_files(archive, snapshots) if archive else None
    staged = (tune_on_field(project, files, trials) if files else tune(project, trials)).staged
    if staged.refusal:
        raise staged.refusal
    return _described(project, staged.version)


def calibrate(
    config: File,
    archive: File,
    *,
    snapshots: File | None = None,
    version: int | None = None,
    topology: str | None = None,
    overrides: Sequence[str] = (),
) -> CalibrationResult:
    """Learn from measurements, and register a version made from the production one, as `dense calibrate` does.

    Args:
        archive: A file of PMU frames, which is read with the config's channel map and switching log.
        snapshots: The state estimator's states for the archive's time; by default the history's, or none.
        version: The number of the version to start from, in place of production.
        topology: A name such as `open-26-30`. By default the grid is as its case file has it.

    Raises:
        InputError: A file or the config cannot be used, or there is no such version.
        CheckError: Too many power flows fail, or training diverges.
    """
    from pipelines.calibrate import calibrate

    project = _open(config, overrides)
    wanted = project.topology(None, None, topology)
    made = calibrate(project, _field_files(archive, snapshots), wanted, ThreadExecutor(usable_cores()), version)
    return CalibrationResult(
        version=_described(project, made.registered.version),
        faults=tuple(map(str, made.faults)),
        scores=_score_table(made.scores),
        against=made.test.against if made.test else None,
    )


def score(
    config: File,
    archive: File,
    *,
    snapshots: File | None = None,
    scada: File | None = None,
    topology: str | None = None,
    overrides: Sequence[str] = (),
) -> ScoreResult:
    """Score the production and staged versions on measurements, as `dense score` does. Drift raises nothing.

    Args:
        archive: A file of PMU frames, which is read with the config's channel map and switching log.
        snapshots: The state estimator's states for the archive's time. Without them, each PMU is hidden in turn.
        scada: Telemetry for that time. `anchored` then gains rows such as `production, with telemetry`.
        topology: A name such as `open-26-30`. By default the grid is as its case file has it.

    Raises:
        InputError: A file or the config cannot be used, or no version is in production.
    """
    from pipelines.score import score_on_field

    project = _open(config, overrides)
    start = project.topology(None, None, topology)
    found, run_id = score_on_field(project, _field_files(archive, snapshots), start, Path(scada) if scada else None)
    anchored = dict(found.anchored.scores) if found.anchored else {}
    if found.metered:
        anchored |= {
            f"{name}, with telemetry": each for name, each in found.metered.scores.items() if name in found.versions
        }
    return ScoreResult(
        scores=_score_table(found.scores),
        against=found.test.against if found.test else None,
        drift=tuple(found.drift.signs),
        run_id=run_id,
        anchored=_anchored_table(anchored),
    )


def promote(
    config: File,
    to: Literal["staging", "production"],
    *,
    version: int | None = None,
    topology: str | None = None,
    force: bool = False,
    reason: str | None = None,
    scada: File | None = None,
    overrides: Sequence[str] = (),
) -> ModelVersion:
    """Move a version to a stage through the gate, as `dense promote` does. One that is there already stays.

    Args:
        version: Its number. By default the newest for staging, and the staged one for production.
        scada: Telemetry for the time of the version's archive, with which the gate then tries it too.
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
    moved = promote(
        project,
        project.topology(None, None, topology),
        to,
        version,
        force=force,
        reason=reason,
        scada=Path(scada) if scada else None,
    )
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


def _field_files(archive: File, snapshots: File | None) -> "FieldFiles":
    from pipelines.common.archives import FieldFiles

    return FieldFiles(Path(archive), Path(snapshots) if snapshots else None)


def _split(problem: "Problem", name: str) -> Split:
    split = problem.dataset.splits[name]
    placement = problem.dataset.placement
    linear = problem.linear
    features, targets = problem.reference.pair(split.measured, split.states)
    magnitudes, angles = np.hsplit(split.states.astype(np.float64), 2)
    columns = [f"{part}_{bus}" for part in ("vm", "va") for bus in placement.buses]
    return Split(
        frames=Frames.evenly_spaced(placement.channels, to_polar(split.measured)).table().drop(columns="timestamp"),
        states=pd.DataFrame(np.hstack([magnitudes, np.rad2deg(angles)]), columns=columns),
        features=((features - linear.feature_mean) / linear.feature_scale).astype(np.float32),
        residuals=(targets - linear.predict(features)).astype(np.float32),
    )


def _score_table(scores: dict[str, "Score"]) -> pd.DataFrame:
    from registry.reporting import score_figures

    rows = [score_figures(each) for each in scores.values()]
    return pd.DataFrame(rows, index=pd.Index(list(scores), name="estimator"), columns=_SCORE_COLUMNS, dtype=float)


def _anchored_table(scores: dict[str, "AnchoredScore"]) -> pd.DataFrame:
    from registry.reporting import anchored_figures

    rows = [anchored_figures(each) for each in scores.values()]
    return pd.DataFrame(rows, index=pd.Index(list(scores), name="estimator"), dtype=float)


def _described(project: Project, version: Version) -> ModelVersion:
    aliases = project.registry.model(version.topology).aliases
    stage = next((alias for alias in (PRODUCTION, STAGING) if aliases.get(alias) == version.number), None)
    return ModelVersion(version.model, version.number, stage, version.run_id)
