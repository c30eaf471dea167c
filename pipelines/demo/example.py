"""`dense example`: a modelled utility's files, on which the manual's commands can be tried."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from dense_ml.arrays import Array
from dense_ml.cases.export.solved_case import SolvedCase
from dense_ml.cases.loading import matpower_data
from dense_ml.dataset.modelled_scada import SCAN_S, ModelledScada
from dense_ml.dataset.world import World, hours_of, times_ns_of
from dense_ml.errors import InputError
from dense_ml.files.atomic import write_text
from dense_ml.files.timestamps import format_times
from dense_ml.files.writing import write_table
from dense_ml.grid.topology import Topology
from dense_ml.pmu.frames import Frames
from pipelines.common.project import Project
from pipelines.demo.save_cases import save_cases
from pipelines.demo.world import world_of

FILES = {
    "grid.m": "the IEEE 118-bus case, from MATPOWER",
    "history.csv": "a year of loads and plants' outputs, every four hours",
    "archive.csv": "eleven PMUs' frames through ten months of it",
    "archive-states.csv": "the state estimator's snapshots at those times",
    "week.csv": "frames from a later week, in which an instrument has drifted",
    "week-states.csv": "that week's snapshots",
    "week-scada.csv": "SCADA's scans at the times of those",
    "frames.csv": "twenty seconds at 30 frames a second, halfway through which line 23-25 trips",
    "snapshots.csv": "the last snapshot before them",
    "scada.csv": "SCADA's scans in those seconds",
    "log.csv": "a switching log that reports that trip",
    "save-cases": "the state estimator's solved cases, hourly for the fortnight up to those frames",
}
_TRIP = "23-25"
_TRIP_HOUR = 7500
_WEEK_HOURS = np.arange(8000, 8168, 0.5)
# By the save case from which each holds: a line is out for a day, and later a busbar is split.
_SAVED_TOPOLOGIES = {0: "base", 100: "open-75-77", 124: "base", 200: "split-49_45-49_47-49", 212: "base"}
_DRIFTED, _DRIFT = "V_30_mag", 1.04


def write_example(project: Project, folder: Path) -> None:
    """From the project's modelled world. It overwrites nothing."""
    if project.config.grid != "case118":
        raise InputError("The example is of the 118-bus grid. Leave out -c.")
    if taken := [path for name in FILES if (path := folder / name).exists()]:
        raise InputError(f"{taken[0]} exists. Name another folder.")
    world = world_of(project)
    for name, table in ({"history.csv": _history(world)} | _archives(world) | _trip(world) | _telemetry(world)).items():
        write_table(folder / name, table)
    for name, case in _save_cases(world):
        write_text(folder / "save-cases" / f"{name}.m", case.text("matpower"))
    write_text(folder / "grid.m", (matpower_data() / "case118.m").read_text(encoding="utf-8"))


def _history(world: World) -> pd.DataFrame:
    seen = world.observe(np.arange(0.0, 8760, 4))
    table = pd.DataFrame({"timestamp": seen.frames.timestamps()})
    for name, values in vars(seen.injections).items():
        columns = pd.DataFrame(values.round(2), columns=[f"{name}_{bus}" for bus in world.grid.buses])
        table = table.join(columns.loc[:, values.any(axis=0)])
    return table


def _archives(world: World) -> dict[str, pd.DataFrame]:
    tables: dict[str, pd.DataFrame] = {}
    for name, hours in (("archive", np.arange(1.0, 7300, 7)), ("week", _WEEK_HOURS)):
        seen = world.observe(hours)
        tables |= {f"{name}.csv": seen.frames.table(), f"{name}-states.csv": seen.snapshots.table(world.grid.buses)}
    tables["week.csv"][_DRIFTED] *= _DRIFT
    return tables


def _save_cases(world: World) -> Iterator[tuple[str, SolvedCase]]:
    hours = _TRIP_HOUR - np.arange(14 * 24.0)[::-1]
    spans = np.split(hours, list(_SAVED_TOPOLOGIES)[1:])
    for span, name in zip(spans, _SAVED_TOPOLOGIES.values(), strict=True):
        yield from save_cases(world, span, Topology.named(name))


def _trip(world: World) -> dict[str, pd.DataFrame]:
    hours = _TRIP_HOUR + np.arange(600) / 30 / 3600
    before, after = world.observe(hours[:300]), world.observe(hours[300:], Topology.of([_TRIP]))
    return {
        "frames.csv": Frames.joined([before.frames, after.frames]).table(),
        "snapshots.csv": before.snapshots[:1].table(world.grid.buses),
        "log.csv": pd.DataFrame(
            {"timestamp": format_times(after.frames.times_ns[:1]), "branch": _TRIP, "state": "open"}
        ),
    }


def _telemetry(world: World) -> dict[str, pd.DataFrame]:
    def through_the_trip(times_ns: Array) -> Array:
        hours = hours_of(times_ns)
        is_after = hours[:, None] >= _TRIP_HOUR + 10 / 3600
        return np.where(is_after, world.quantities(hours, Topology.of([_TRIP])), world.quantities(hours))

    scada = ModelledScada(world.grid)
    trip = scada.scans(times_ns_of(_TRIP_HOUR + np.arange(0, 20, SCAN_S) / 3600), through_the_trip)
    week = scada.scans(times_ns_of(_WEEK_HOURS), lambda times_ns: world.quantities(hours_of(times_ns)))
    return {"scada.csv": trip.table(), "week-scada.csv": week.table()}
