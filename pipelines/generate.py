"""`dense generate`: history to power flows to a validated, cached and logged dataset."""

import logging
import tempfile
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from safetensors import SafetensorError

from dense_ml.arrays import to_polar
from dense_ml.dataset import ensemble_file
from dense_ml.dataset.data import Dataset
from dense_ml.dataset.ensemble import Ensemble
from dense_ml.dataset.generation import generate_dataset
from dense_ml.dataset.spec import DatasetSpec, Simulation
from dense_ml.dataset.storage import load_dataset, save_dataset
from dense_ml.dataset.warm_start import SolvedCache
from dense_ml.errors import listing
from dense_ml.executor import Executor, ThreadExecutor, usable_cores
from dense_ml.field.past_states import mending
from dense_ml.files.atomic import replacing
from dense_ml.files.digests import digest_of, digest_of_arrays
from dense_ml.grid.topology import BASE
from dense_ml.models.problem import Problem
from dense_ml.settings import Section
from dense_ml.validation.data_docs import write_data_docs
from dense_ml.validation.datasets import validate_dataset
from pipelines.common.project import Project
from registry.reporting import flattened
from registry.tracking import Run

log = logging.getLogger(__name__)

_DATA_KEYS = ("grid", "pmus", "history", "zones", "seed")


@dataclass(frozen=True)
class Prepared:
    name: str
    problem: Problem
    path: Path
    operation: str
    simulation: Simulation  # what its scenarios were made with, which may not be what the config says
    validation: Any  # Great Expectations' result, or None if the dataset came from the cache

    @property
    def dataset(self) -> Dataset:
        return self.problem.dataset

    @property
    def settings(self) -> dict[str, Section]:
        """The config's sections as they were used."""
        return {name: getattr(self.simulation, name) for name in ("uncertainty", "noise", "power_flow")}

    def warn(self) -> None:
        if dead := self.dataset.placement.dead_buses:
            log.info("%s: cut off, and reported as dead: bus %s.", self.name, listing(dead))
        if unseen := self.dataset.placement.unseen_buses:
            log.info("%s: in an island of their own, and reported as unseen: bus %s.", self.name, listing(unseen))
        if self.dataset.warning:
            log.warning("%s: %s", self.name, self.dataset.warning)

    def log_to(self, run: Run) -> None:
        run.dataset(self.name, self.dataset, self.path)

    def __str__(self) -> str:
        dataset, (low, high) = self.dataset, self.dataset.voltage_range_pu()
        splits = ", ".join(
            f"{len(split):,} {name} ({dataset.failed_flows[name]:,} failed)" for name, split in dataset.splits.items()
        )
        placement = dataset.placement
        return (
            f"Dataset {dataset.digest}: {len(placement.buses):,} buses, {len(placement.pmus)} PMUs, "
            f"{len(placement.phasors)} phasors, voltages from {low:.3f} to {high:.3f} pu.\nPower flows: {splits}."
            f"\n{self.operation}"
        )


def solved_cache(project: Project) -> SolvedCache:
    return SolvedCache(project.workspace.home / "cache", project.config.finetune.sizes)


def ensemble_of(project: Project, executor: Executor | None = None) -> Ensemble:
    """The scenarios that the config's models keep, from the cache or else made."""
    spec = project.small_spec(BASE)
    path = project.workspace.home / "cache" / f"ensemble-{spec.digest}-v{ensemble_file.FORMAT_VERSION}.safetensors"
    with project.workspace.lock(path.stem, "another command that is solving the scenarios that models keep"):
        with suppress(OSError, KeyError, ValueError, SafetensorError):
            kept = ensemble_file.load_ensemble(path)
            # Ratings and names are in no digest, and may have changed.
            return replace(kept, simulation=spec.simulation)
        executor = executor or ThreadExecutor(usable_cores())
        ensemble = Ensemble.of(spec, executor, solved_cache(project))
        if mend := mending(spec.seen_everywhere, executor, tells=False):
            ensemble = ensemble.mended(mend, executor)
        with replacing(path) as scratch:
            ensemble_file.save_ensemble(ensemble, scratch)
    return ensemble


def prepare(project: Project, spec: DatasetSpec, executor: Executor | None = None) -> Prepared:
    """The dataset from the cache, or else generated. Only a dataset that passed validation is ever cached."""
    name = project.registry.model_name(spec.topology)
    path = project.workspace.home / "datasets" / f"{spec.digest}.parquet"
    with project.workspace.lock(spec.digest, "another command that is generating this dataset"):
        if path.exists():
            dataset, validation = load_dataset(path), None
        else:
            log.info("Solving power flows for %s.", name)
            dataset = generate_dataset(spec, executor, solved_cache(project), mending(spec, executor))
            validation = validate_dataset(dataset)
            save_dataset(dataset, path)
    return Prepared(name, Problem(dataset), path, project.operation.description, spec.simulation, validation)


def stored(project: Project, problem: Problem, simulation: Simulation) -> Prepared:
    """Scenarios that come from a model, as a dataset that is named for its contents."""
    dataset = replace(
        problem.dataset,
        digest=digest_of([digest_of_arrays(problem.dataset.train.states, to_polar(problem.dataset.train.measured))]),
    )
    path = project.workspace.home / "datasets" / f"{dataset.digest}.parquet"
    save_dataset(dataset, path)
    name = project.registry.model_name(dataset.placement.switching)
    return Prepared(name, Problem(dataset), path, project.operation.description, simulation, None)


def generate(project: Project, spec: DatasetSpec, executor: Executor, *, always_log: bool = False) -> Prepared:
    """As `prepare`, with a run of its own for a dataset that is new."""
    project.check_may_write()
    prepared = prepare(project, spec, executor)
    prepared.warn()
    if prepared.validation is None and not always_log:
        return prepared
    if not always_log:
        log.info("%s", prepared)
    with project.tracker.run(f"generate {spec.topology.name}", "generate") as run:
        config = project.config.shareable()
        used = {
            name: section.model_dump() for name, section in (prepared.settings | {"scenarios": spec.scenarios}).items()
        }
        run.params(flattened({key: config[key] for key in _DATA_KEYS} | used))
        prepared.log_to(run)
        run.record.describe(f"{prepared}\n{prepared.dataset.warning}")
        failed = sum(count for split, count in prepared.dataset.failed_flows.items() if split != "events")
        run.metrics({"failed_flows": failed})
        log_data_docs(run, {"scenarios": prepared.validation or validate_dataset(prepared.dataset)}, prepared.name)
    return prepared


def log_data_docs(
    run: Run, results: dict[str, Any], subject: str, folder: Path | None = None, verdict: str = ""
) -> list[Path]:
    """Attach Great Expectations' pages to a run, and keep them in `folder` if one is given."""
    with tempfile.TemporaryDirectory() as scratch:
        pages = write_data_docs(results, folder or Path(scratch), subject, verdict)
        for path in sorted(pages[0].parent.iterdir()):
            run.file(path, "data_docs")
    return pages
