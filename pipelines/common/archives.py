"""Opening a user's measurements for a model: a PMU archive, and the snapshots that go with it."""

import hashlib
import itertools
import logging
import shlex
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dense_ml.errors import InputError
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.field.archive import Archive
from dense_ml.field.archive_file import PAIRING_S, read_archive
from dense_ml.field.refreshing import added_to
from dense_ml.field.switched_archive import carried
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.files.digests import digest_of
from dense_ml.grid.topology import apply_topology
from dense_ml.pmu.frame_file import FrameFile
from dense_ml.pmu.quantity_files import quantity_files
from dense_ml.records.snapshot_file import sound_snapshots
from dense_ml.records.snapshots import Snapshots
from dense_ml.save_cases.history import is_between_topologies, switching_of
from dense_ml.scenarios.uncertainty import has_taps
from dense_ml.scoring.measurements import FEWEST_SCORED_PAIRS, Measurements
from dense_ml.validation.profile import Profile
from pipelines.common.project import Project
from pipelines.common.snapshots import open_snapshots
from pipelines.generate import ensemble_of

log = logging.getLogger(__name__)

_PROFILED_FRAMES = 500


def measurements_of(project: Project) -> Measurements:
    return Measurements(project.config.snapshots, project.config.uncertainty.instruments_pct)


def added_to_stored(project: Project, stored: Archive, new: Archive, model: PmuEstimator) -> Archive:
    """Return one sample of a new archive and of the one that the model was calibrated on, if they fit together."""
    tapped = has_taps(apply_topology(project.grid, model.placement.switching))
    return added_to(
        stored,
        new.split_beside(project.history)[0],
        model,
        transformers=frozenset(itertools.compress(project.grid.branches.names, tapped)),
        drift_margin=project.config.score.drift_margin,
    )


@dataclass(frozen=True)
class FieldFiles:
    archive: Path
    snapshots: Path | None = None
    channels: Path | None = None  # these two stand in for the config's
    switching: Path | None = None

    @property
    def params(self) -> dict[str, Path]:
        return {"file" if name == "archive" else name: path.resolve() for name, path in vars(self).items() if path}

    @property
    def words(self) -> str:
        """As a command takes them."""
        options = [word for name, path in vars(self).items() if path for word in (f"--{name}", str(path))]
        return shlex.join(options[1:])

    @property
    def digest(self) -> str:
        """Of their contents, whatever their names."""
        return digest_of(
            [path and [*map(_file_digest, _files_of(path, name == "snapshots"))] for name, path in vars(self).items()]
        )

    def open(
        self, project: Project, model: PmuEstimator, past: Snapshots | None = None
    ) -> tuple[Archive, Snapshots | None]:
        """The archive, carried to the model's topology; and all its snapshots, which failing a file are the `past`."""
        file = FrameFile(self.archive, model.placement, project.channel_map(self.channels), project.config.reading)
        past = None if past is None else past.of_states(model.placement.live_states)
        snapshots = _read_snapshots(project, self.snapshots, model) if self.snapshots else past
        comparable = snapshots is not None and snapshots.from_zero == file.from_zero
        archive = read_archive(file, model.placement, snapshots if comparable else None)
        _refuse_radians(archive, model, file)
        if snapshots is not None and len(archive.paired) < FEWEST_SCORED_PAIRS:
            self._report_few_pairs(archive, snapshots)
        switching = None
        if self.switching or project.config.switching:
            switching = project.switching(log=self.switching, from_zero=file.from_zero, date_order=file.date_order)
        elif comparable and snapshots and snapshots.saved:
            switching = switching_of(snapshots)
            is_unknown = is_between_topologies(snapshots, archive.frames.times_ns, PAIRING_S * NS_PER_SECOND)
            archive = replace(archive, frames=archive.frames[~is_unknown])
        # The sample that a version stores has the states alone.
        archive = replace(archive, snapshots=replace(archive.snapshots, cases=None))
        if switching:
            archive = archive.split_beside(project.history)[0]
            archive = carried(archive, switching, model, model.ensemble or ensemble_of(project), project.history)
        return archive, snapshots

    def _report_few_pairs(self, archive: Archive, snapshots: Snapshots) -> None:
        first, last = snapshots[[0, -1]].stamps()
        start, end = archive.frames[np.array([0, -1])].timestamps()
        problem = (
            f"Only {len(archive.paired)} snapshots of {snapshots.source} ({first} to {last}) are within {PAIRING_S} s "
            f"of a frame of {self.archive} ({start} to {end})."
        )
        if self.snapshots:
            raise InputError(f"{problem} Export the same period in both, and check their time zones.")
        log.warning("%s So the frames are used alone.", problem)


def _files_of(path: Path, are_snapshots: bool) -> list[Path]:
    if are_snapshots and path.is_dir():
        return sorted(each for each in path.rglob("*") if each.is_file())
    return list(quantity_files(path).values()) or [path]


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _read_snapshots(project: Project, path: Path, estimator: PmuEstimator) -> Snapshots:
    placement = estimator.placement
    snapshots = open_snapshots(project, path, placement.every_bus).of_states(placement.live_states)
    if not len(sound := sound_snapshots(snapshots, placement.buses)):
        raise InputError(f"{path} has no sound snapshot. Export a time when the state estimator converged.")
    return sound


def _refuse_radians(archive: Archive, estimator: PmuEstimator, file: FrameFile) -> None:
    """Of all that a suite would stop a file for, only this is no instrument's fault that calibrating could mend."""
    profile = Profile(estimator.placement, estimator.suite, estimator.test, file.absent, estimator.gains)
    profile.add(archive.frames[:: 1 + len(archive.frames) // _PROFILED_FRAMES])
    angles = profile.channel_table()[1::2]
    if (angles["share_in_other_unit"][angles["present"]] > 0.5).mean() >= 0.5:
        raise InputError(f"{file.path}: its angles look like radians. Give their unit in a channel map (--channels).")
