"""`dense estimate` with an anchor, on a file that meets a new topology every hour, beside one that meets none."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import measured, release_base, report, scratch_project
from benchmarks.deriving import outages
from benchmarks.sizes import OPERATED, sized
from dense_ml.dataset.world import World
from dense_ml.files.timestamps import format_times
from dense_ml.grid.topology import BASE, Topology
from pipelines.demo.world import world_of

TOPOLOGIES = sized(20, tiny=2)
MOST_S = 1.0
_BRANCHES_OUT = 3
_NO_LOG = "switching=null"
# Each hour has a snapshot, and then a frame every five minutes.
_HOURS = np.arange(12) / 12


def write_files(world: World, topologies: list[Topology], folder: Path) -> list[object]:
    """Write an hour of frames in each topology, and return the options with which `dense estimate` reads them."""
    folder.mkdir()
    frames = []
    snapshots = []
    log = []
    for hour, topology in enumerate(topologies):
        seen = world.observe(8000 + hour + _HOURS, topology)
        frames.append(seen.frames.table())
        snapshots.append(seen.snapshots[:1].table(world.grid.buses))
        (stamp,) = format_times(seen.frames.times_ns[:1])
        before = topologies[hour - 1] if hour else BASE
        for branch in before.switched ^ topology.switched:
            log.append(
                (stamp, branch + "-1" * (branch.count("-") == 1), "open" if branch in topology.opened else "closed")
            )
    pd.concat(frames).to_csv(folder / "frames.csv", index=False)
    pd.concat(snapshots).to_csv(folder / "snapshots.csv", index=False)
    pd.DataFrame(log, columns=["timestamp", "branch", "state"]).to_csv(folder / "log.csv", index=False)
    switching = ["--switching", folder / "log.csv"] if log else []
    return [folder / "frames.csv", "-o", folder / "estimates.csv", "--anchor", folder / "snapshots.csv", *switching]


def run() -> bool:
    with scratch_project(OPERATED, _NO_LOG) as project:
        release_base(project)
        world = world_of(project)
        home = project.workspace.home
        files = {"none": [BASE] * TOPOLOGIES, "many": outages(project.grid, TOPOLOGIES, _BRANCHES_OUT)}
        options = [write_files(world, topologies, home / name) for name, topologies in files.items()]
        config = "-c", OPERATED, "--set", _NO_LOG
        met = True
        for flows in ([], ["--flows", home / "flows.csv"]):
            none_s, many_s = (measured(project, "estimate", *each, *flows, *config)[0] for each in options)
            each_s = (many_s - none_s) / TOPOLOGIES
            text = f"{many_s:.1f} s against {none_s:.1f} s with none: {each_s:.2f} s each (at most {MOST_S:g})"
            met &= report(f"{TOPOLOGIES} topologies, {'with' if flows else 'no'} flows", text, met=each_s < MOST_S)
    return met
