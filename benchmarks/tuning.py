"""A search on measurements, in worlds whose errors are not what the config says, beside a model that is told them."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.common import ALL_CORES, report, timed
from benchmarks.sizes import FIELD, sized
from dense_ml.arrays import wrap
from dense_ml.dataset.world import Observed, WorldSizes
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.field.uncertainty_fit import KINDS
from dense_ml.grid.topology import BASE
from dense_ml.models.metrics import Errors
from dense_ml.settings import UncertaintySettings
from pipelines.calibrate import calibrate
from pipelines.common.archives import FieldFiles
from pipelines.common.project import Project
from pipelines.demo.world import world_of
from pipelines.train import train
from pipelines.tune_on_field import tune_on_field
from registry.workspace import Workspace

MARGIN = 0.05
COVERAGE = 0.90, 0.98
MOST_S = 600
JOBS = sized(2, tiny=1)


def sizes_of(uncertainty: UncertaintySettings) -> WorldSizes:
    """Nine tenths of the set-points' variance lasts, and the rest wanders."""
    set_points, fixed = uncertainty.set_points_pct, uncertainty.instruments_pct / 100
    lasting = uncertainty.model_copy(update={"set_points_pct": 0.95 * set_points})
    return WorldSizes(
        lasting, 0.32 * set_points, None, fixed_magnitude=(fixed, 2 * fixed), fixed_rad=(fixed, 2 * fixed)
    )


def judged(model: PmuEstimator, later: Observed) -> tuple[Errors, list[float]]:
    estimates = model.run(later.frames.polar)
    within = np.abs(wrap(estimates.states - later.states)) <= 1.96 * estimates.std
    return Errors.of(estimates.states, later.states), [float(part.mean()) for part in np.hsplit(within, 2)]


def compare(times: float, with_snapshots: bool) -> bool:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        project = replace(Project.open(FIELD), workspace=Workspace.at(folder))
        said = project.config.uncertainty
        sizes = {kind: times * getattr(said, kind) for kind in KINDS}
        true = said.model_copy(update=sizes | {"capacitors_share": min(sizes["capacitors_share"], 0.5)})
        world = replace(world_of(project), sizes=sizes_of(true))
        seen = world.observe(np.arange(1.0, 4400, sized(4, tiny=11)))
        later = world.observe(np.arange(4403.0, 8700, sized(7, tiny=100)))
        files = FieldFiles(folder / "archive.parquet", folder / "snapshots.parquet" if with_snapshots else None)
        seen.frames.table().to_parquet(files.archive)
        seen.snapshots.table(world.grid.buses).to_parquet(folder / "snapshots.parquet")
        seconds, tuned = timed(lambda: tune_on_field(project, files, jobs=JOBS))
        figures = {"tuned": judged(project.registry.load(tuned.staged.version), later)}
        for label, uncertainty in (("told the true sizes", true), ("the config", said)):
            other = project.with_uncertainty(uncertainty).with_config(name=label.split()[0])
            made = calibrate(other, files, BASE, ALL_CORES, train(other, BASE, ALL_CORES).version.number)
            figures[label] = judged(made.registered.scored.estimator, later)
    (errors, coverage), told = figures["tuned"], figures["told the true sizes"][0]
    rows = "; ".join("{} {} (bands cover {:.1%}, {:.1%})".format(label, e, *c) for label, (e, c) in figures.items())
    return report(
        f"tuning, errors {times:.2g} times the config's, {'with' if with_snapshots else 'no'} snapshots",
        f"{rows}; the search took {seconds:.0f} s (at most {MOST_S}), and gained {tuned.gain}.\n{tuned.uncertainty}",
        met=max(errors.ratios(told)) <= 1 + MARGIN
        and all(COVERAGE[0] <= share <= COVERAGE[1] for share in coverage)
        and seconds < MOST_S,
    )


def run() -> bool:
    worlds = [(times, with_snapshots) for with_snapshots in (True, False) for times in (1 / 3, 3)]
    met = [compare(*world) for world in sized(worlds, tiny=worlds[:1])]
    return all(met)
