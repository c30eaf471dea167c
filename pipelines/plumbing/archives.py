"""Opening a user's measurements for a model: a PMU archive, and the snapshots that go with it."""

import logging
from pathlib import Path

import numpy as np

from dense_ml.errors import InputError
from dense_ml.estimation.estimator import Estimator
from dense_ml.field.archive import Archive
from dense_ml.field.archive_file import PAIRING_S, read_archive
from dense_ml.field.switched_archive import carried
from dense_ml.pmu.frame_file import FrameFile
from dense_ml.records.snapshot_file import read_snapshots, sound_snapshots
from dense_ml.records.snapshots import Snapshots
from dense_ml.scoring.measurements import FEWEST_SCORED_PAIRS, Measurements
from dense_ml.validation.profile import Profile
from pipelines.generate import ensemble_of
from pipelines.plumbing.project import Project

log = logging.getLogger(__name__)

_PROFILED_FRAMES = 500


def measurements_of(project: Project) -> Measurements:
    return Measurements(project.config.snapshots, project.config.uncertainty.instruments_pct)


def open_snapshots(project: Project, path: Path, estimator: Estimator) -> Snapshots:
    placement = estimator.placement
    snapshots = read_snapshots(path, placement.every_bus, project.config.reading).of_states(placement.live_states)
    if not len(sound := sound_snapshots(snapshots, placement.buses)):
        raise InputError(f"{path} has no sound snapshot. Export a time when the state estimator converged.")
    return sound


def open_archive(
    project: Project,
    path: Path,
    estimator: Estimator,
    channels: Path | None,
    snapshots: Snapshots | None,
    *,
    must_meet: bool,
) -> Archive:
    """Unless they `must_meet`, snapshots of another time are passed over with a warning.

    Whatever the config's switching log puts in another topology is carried to the estimator's.
    """
    file = FrameFile(path, estimator.placement, project.channel_map(channels), project.config.reading)
    comparable = snapshots is not None and snapshots.from_zero == file.from_zero
    archive = read_archive(file, estimator.placement, snapshots if comparable else None)
    _refuse_radians(archive, estimator, file)
    if snapshots is not None and len(archive.paired) < FEWEST_SCORED_PAIRS:
        first, last = snapshots[[0, -1]].stamps()
        start, end = archive.frames[np.array([0, -1])].timestamps()
        problem = (
            f"Only {len(archive.paired)} snapshots of {snapshots.source} ({first} to {last}) are within {PAIRING_S} s "
            f"of a frame of {path} ({start} to {end})."
        )
        if must_meet:
            raise InputError(f"{problem} Export the same period in both, and check their time zones.")
        log.warning("%s So the frames are used alone.", problem)
    if not project.config.switching:
        return archive
    switching = project.switching(from_zero=file.from_zero, date_order=file.date_order)
    archive = archive.split_beside(project.history)[0]
    return carried(archive, switching, estimator, estimator.ensemble or ensemble_of(project), project.history)


def _refuse_radians(archive: Archive, estimator: Estimator, file: FrameFile) -> None:
    """Of all that a suite would stop a file for, only this is no instrument's fault that calibrating could mend."""
    profile = Profile(estimator.placement, estimator.suite, estimator.test, file.absent, estimator.gains)
    profile.add(archive.frames[:: 1 + len(archive.frames) // _PROFILED_FRAMES])
    angles = profile.channel_table()[1::2]
    if (angles["share_in_other_unit"][angles["present"]] > 0.5).mean() >= 0.5:
        raise InputError(f"{file.path}: its angles look like radians. Give their unit in a channel map (--channels).")
