"""`dense demo -c CONFIG`: from any grid and its history to a search, a release, an outage and a calibration."""

import logging
from dataclasses import dataclass
from pathlib import Path

from dense_ml.arrays import to_polar
from dense_ml.dataset.data import Dataset
from dense_ml.executor import ThreadExecutor, usable_cores
from dense_ml.files.writing import write_table
from dense_ml.grid.topology import BASE, Topology, single_outages
from dense_ml.pmu.frames import Frames
from dense_ml.settings import ReadingSettings
from pipelines.common.frame_counts import FrameCounts
from pipelines.common.project import Project
from pipelines.demo.world import WorldShown, show_calibration
from pipelines.estimate import estimate
from pipelines.finetune import finetune
from pipelines.promote import promote_up_to
from pipelines.train import Registered
from pipelines.tune import tune
from registry.promotion import GateRefusal
from registry.versions import PRODUCTION

log = logging.getLogger(__name__)

_TRIALS = 3
_FRAMES = 300
_PAPERS_OUTAGE = Topology(("26-30",))


@dataclass(frozen=True)
class Demonstrated:
    base: Registered
    outage: Registered | None  # None on a radial grid
    frames_path: Path
    estimates_path: Path
    counted: FrameCounts
    world: WorldShown


def sample_frames(dataset: Dataset, count: int) -> Frames:
    """Simulated frames from held-out hours, stamped as if they came 30 a second."""
    return Frames.evenly_spaced(dataset.placement.channels, to_polar(dataset.test.measured[:count]))


def demo(project: Project) -> Demonstrated:
    log.info("1/4 A dataset, a short search, and the best model to production")
    base = tune(project, _TRIALS).registered
    _release(project, base)

    log.info("2/4 States from a file of phasors")
    folder = project.workspace.home / "demo"
    write_table(folder / "frames.csv", sample_frames(base.scored.held_out.problem.dataset, _FRAMES).table())
    own_names = project.with_config(channels=None, reading=ReadingSettings())
    counted = estimate(own_names, folder / "frames.csv", folder / "estimates.csv", BASE)

    outages, outage = single_outages(project.grid), None
    if outages:
        topology = _PAPERS_OUTAGE if _PAPERS_OUTAGE in outages else outages[0]
        log.info("3/4 Fine-tuning for %s", topology.name)
        outage = finetune(project, topology, ThreadExecutor(usable_cores()))
        _release(project, outage)

    log.info("4/4 A modelled world that differs from its case: training, calibrating and scoring")
    world = show_calibration(project, folder)
    return Demonstrated(base, outage, folder / "frames.csv", folder / "estimates.csv", counted, world)


def _release(project: Project, registered: Registered) -> None:
    try:
        log.info("%s", promote_up_to(project, registered.version, PRODUCTION, registered.scored.held_out))
    except GateRefusal as refusal:
        if PRODUCTION not in project.registry.model(registered.version.topology).aliases:
            raise
        log.warning("%s\nThe production model stays as it is.", refusal)
