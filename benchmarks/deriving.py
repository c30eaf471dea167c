"""Deriving an estimator with ten branches out, against `dense finetune` and against a model trained there.

`python -m benchmarks.deriving PRESET ...` takes the presets one by one; `memory` is the run over 1,000 topologies.
"""

import sys

import numpy as np
import psutil

from benchmarks.common import ALL_CORES, measured, release_base, report, scratch_project, timed
from benchmarks.sizes import IEEE118, TEXAS, sized
from dense_ml.arrays import to_polar
from dense_ml.dataset.generation import generate_dataset
from dense_ml.estimation.derivation import derive
from dense_ml.estimation.evaluation import HeldOut
from dense_ml.estimation.fitting import assemble_estimator
from dense_ml.grid.network import Grid
from dense_ml.grid.topology import BASE, Topology, cut_off, single_outages
from dense_ml.models.problem import Problem
from dense_ml.models.training import train_network
from dense_ml.pmu.frames import Frames
from pipelines.common.project import Project
from registry.released import Released

OUT = sized(10, tiny=1)
FASTER = 5
MOST_ERROR = 1.15
MOST_MB = 100
TOPOLOGIES = sized(1000, tiny=10)
MOST_GROWTH = 1.05
# Few flows, so that a thousand topologies take minutes. What is kept of each is as large as ever.
FEW_FLOWS = ("finetune={train: 400, validation: 100, test: 50, events: 200}", "model.width=32", "training.epochs=2")


def outages(grid: Grid, count: int, each: int) -> list[Topology]:
    """Drawn at random, among those that leave the grid whole."""
    random = np.random.default_rng(0)
    branches = [outage.opened[0] for outage in single_outages(grid)]
    found: dict[Topology, None] = {}
    while len(found) < count:
        if not any(cut_off(grid, topology := Topology.of(random.choice(branches, each, replace=False)))):
            found[topology] = None
    return list(found)


def against_training(project: Project, preset: str) -> bool:
    version, config = release_base(project).version, project.config
    parent, (topology,) = project.registry.load(version), outages(project.grid, 1, OUT)
    size_mb = sum(path.stat().st_size for path in project.registry.folder(version).rglob("*")) / 1e6
    derived_s, derived = timed(lambda: derive(parent, topology, ALL_CORES))
    tuned_s = measured(project, "finetune", "-c", preset, "--topology", topology.spelled)[0]

    problem = Problem(generate_dataset(project.dataset_spec(topology, full_size=True), ALL_CORES))
    network = train_network(problem, config.model, config.training, seed=config.seed).network
    held_out, frames = HeldOut(problem), to_polar(problem.dataset.test.measured)
    trained = held_out.errors(assemble_estimator(problem, network, config.bad_data), frames, held_out.test)
    ours = held_out.errors(derived, frames, held_out.test)
    ratios = ours.ratios(trained)
    return report(
        f"deriving, {config.name}",
        f"{derived_s:.1f} s against {tuned_s:.1f} s for `dense finetune`: {tuned_s / derived_s:.1f} times (target "
        f"{FASTER}); errors {ours}, which are {ratios[0]:.3f} and {ratios[1]:.3f} times those of a model trained there "
        f"(limit {MOST_ERROR}); the base model's are {held_out.stale_errors(parent)}, and a constant's "
        f"{held_out.baselines['constant']}; the model takes {size_mb:.0f} MB (limit {MOST_MB})",
        met=tuned_s >= FASTER * derived_s and max(ratios) <= MOST_ERROR and size_mb < MOST_MB,
    )


def memory(project: Project) -> bool:
    release_base(project)
    released, sizes_mb = Released(project.registry, ALL_CORES), []
    version = released.source(BASE)
    model = released.load(version)
    frame = Frames.evenly_spaced(model.placement.channels, model.usual_frame)
    for topology in outages(project.grid, TOPOLOGIES, 3):
        released.derived(version, topology).run(frame)
        sizes_mb.append(psutil.Process().memory_info().rss / 1e6)
    early, late = max(sizes_mb[: TOPOLOGIES // 10]), max(sizes_mb)
    return report(
        "deriving, memory",
        f"at most {early:.0f} MB over the first {TOPOLOGIES // 10} topologies, and {late:.0f} MB over {TOPOLOGIES:,}: "
        f"{late / early:.3f} times (limit {MOST_GROWTH})",
        met=late <= MOST_GROWTH * early,
    )


def run(names: list[str] | None = None) -> bool:
    met = []
    for name in names or ("memory", *sized([IEEE118, TEXAS], tiny=[IEEE118])):
        with scratch_project(IEEE118, *FEW_FLOWS) if name == "memory" else scratch_project(name) as project:
            met.append(memory(project) if name == "memory" else against_training(project, name))
    return all(met)


if __name__ == "__main__":
    sys.exit(not run(sys.argv[1:]))
