"""`dense demo`: train, release, follow the grid from a snapshot, and name the plant that trips."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from dense_ml import progress
from dense_ml.arrays import Array
from dense_ml.dataset.world import World, WorldSizes
from dense_ml.files.writing import write_table
from dense_ml.grid.topology import BASE, Topology
from dense_ml.models.metrics import Errors
from dense_ml.records.snapshots import misses
from dense_ml.scenarios.operated import START_NS
from dense_ml.settings import ReadingSettings
from pipelines.common.frame_counts import FrameCounts
from pipelines.common.project import Project
from pipelines.demo.world import release_if_none, world_of
from pipelines.estimate import estimate
from registry.versions import PRODUCTION

log = logging.getLogger(__name__)

RATE, SECONDS, TRIP_S = 30, 30, 20


@dataclass(frozen=True)
class Followed:
    folder: Path
    topology: Topology
    pmu_count: int
    plant: int  # its bus
    lost_mw: float
    counted: FrameCounts
    errors: dict[str, tuple[Errors, Errors]]  # by estimator: before the trip, and after


def show_trip(project: Project) -> Followed:
    project, folder = project.with_config(channels=None, reading=ReadingSettings()), project.workspace.home / "demo"
    with _steps_only():
        log.info("1/3 Solving a year's power flows, training on them, and releasing the model through the gate")
        release_if_none(project)

        log.info("2/3 Modelling a snapshot and %d s of PMU frames, from a week that the model has not seen", SECONDS)
        world = replace(world_of(project), sizes=WorldSizes(tripped_share=1))
        hour = _busiest_steady_hour(world)
        topology, seconds = project.switching().at(START_NS + round(hour * 3600e9)), np.arange(RATE * SECONDS) / RATE
        seen = world.observe(hour + seconds / 3600, topology, tripped := seconds >= TRIP_S)
        write_table(folder / "frames.csv", seen.frames.table())
        write_table(folder / "snapshots.csv", seen.snapshots[:1].table(world.grid.buses))

        log.info("3/3 Following the grid from that snapshot")
        frames, snapshots, events = (folder / f"{name}.csv" for name in ("frames", "snapshots", "events"))
        counted = estimate(project, frames, folder / "estimates.csv", BASE, anchor=snapshots, events=events)
    model = project.registry.load(project.registry.holder(BASE, PRODUCTION))
    estimated = {
        "A constant": model.usual_states[None],
        "The snapshot, held": seen.snapshots.states[:1],
        "DeNSE, from the PMUs alone": _states(model.estimate(seen.frames.table(), topology=topology.spelled)),
        "DeNSE, from the snapshot": _states(pd.read_csv(folder / "estimates.csv")),
    }

    def errors(states: Array, rows: Array) -> Errors:
        """A snapshot has an angle reference of its own, so all are turned to agree at the PMUs' buses."""
        true = seen.states[rows]
        missed = misses(true, np.broadcast_to(states, seen.states.shape)[rows], model.placement.reference_weights)
        return Errors.of(true - missed, true)

    output_mw = seen.injections.gen_p_mw[:, world.largest_plant]
    plant = int(world.grid.buses[world.grid.bus_nodes == world.largest_plant][0])
    by_name = {name: (errors(states, ~tripped), errors(states, tripped)) for name, states in estimated.items()}
    return Followed(folder, topology, len(world.pmus), plant, float(output_mw[0] - output_mw[-1]), counted, by_name)


def _busiest_steady_hour(world: World) -> float:
    """Return the held-out hour in which the largest plant gives most, and no other starts or stops beside its trip."""
    history = world.history
    output_mw = history.injections.gen_p_mw
    is_running = output_mw > 0
    steady = np.flatnonzero((is_running[1:] == is_running[:-1]).all(axis=1))
    rows = np.intersect1d(history.rows_of("test"), steady)
    return float(history.hours[rows[output_mw[rows, world.largest_plant].argmax()]])


def _states(table: pd.DataFrame) -> Array:
    return np.hstack([table.filter(regex=r"^vm_\d"), np.deg2rad(table.filter(regex=r"^va_\d"))])


@contextmanager
def _steps_only() -> Iterator[None]:
    """And warnings; and on a terminal, progress bars."""
    levels = {logging.getLogger(name): logging.WARNING for name in ("dense_ml", "registry", "pipelines")}
    levels |= {log: logging.INFO, progress.log: logging.INFO if progress.console.is_terminal else logging.WARNING}
    levels[logging.getLogger("dense_ml.grid.klu")] = logging.INFO  # which says if the slower solver stands in
    before = {logger: logger.level for logger in levels}
    for logger, level in levels.items():
        logger.setLevel(level)
    try:
        yield
    finally:
        for logger, level in before.items():
            logger.setLevel(level)
