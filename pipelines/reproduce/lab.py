"""Datasets and trained models for experiments. Both are cached, so experiments share them and a killed run resumes."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path

from dense_ml.dataset.generation import with_noise
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.estimation.evaluation import HeldOut
from dense_ml.estimation.fitting import assemble_estimator
from dense_ml.executor import ThreadExecutor, usable_cores
from dense_ml.files.atomic import replacing
from dense_ml.files.digests import digest_of
from dense_ml.grid.topology import BASE, Topology
from dense_ml.models.curves import Trained
from dense_ml.models.problem import Problem
from dense_ml.models.training import train_network
from dense_ml.settings import NoiseSettings
from pipelines.common.config import Config
from pipelines.common.config_file import load_config
from pipelines.common.executors import ProcessExecutor
from pipelines.common.fitting import adapt
from pipelines.common.project import Project
from pipelines.generate import prepare
from registry.workspace import Workspace

log = logging.getLogger(__name__)

PAPER, DEFAULT = "paper's method", "default"


@dataclass(frozen=True)
class Data:
    """Power flows by their config, and the noise that is laid on them."""

    preset: str
    overrides: tuple[str, ...] = ()
    topology: Topology = BASE
    noise: NoiseSettings | None = None
    training_rows: int | None = None

    @property
    def project(self) -> Project:
        return _project(self.preset, self.overrides)

    def problem(self) -> Problem:
        return _problem(self, self.project.workspace.home)


def _project(preset: str, overrides: tuple[str, ...]) -> Project:
    return _cached_project(preset, overrides, Workspace.from_environment())


@lru_cache(maxsize=4)
def _cached_project(preset: str, overrides: tuple[str, ...], workspace: Workspace) -> Project:
    return Project(load_config(preset, overrides), workspace)


@lru_cache(maxsize=2)
def _problem(data: Data, home: Path) -> Problem:
    project = data.project
    dataset = prepare(project, project.dataset_spec(data.topology), ThreadExecutor(usable_cores())).dataset
    if data.noise:
        dataset = with_noise(dataset, data.noise, project.config.seed)
    return Problem(replace(dataset, train=dataset.train[: data.training_rows]))


@dataclass(frozen=True)
class Subject:
    """A model on some data. For an outage it is fine-tuned from the same model of the base topology."""

    data: Data
    method: str  # PAPER or DEFAULT
    overrides: tuple[str, ...] = ()

    @cached_property
    def config(self) -> Config:
        """The data's config, with the method's network and training. The default's are the grid's own preset's."""
        source = "ieee118-paper" if self.method == PAPER else self.data.preset.removesuffix("-paper")
        method = load_config(source, self.overrides)
        training = method.training
        if self.method == PAPER and self.data.preset == "texas2000":
            training = training.model_copy(update={"batch_size": 256})  # Table IX
        taken = {"model": method.model, "training": training, "finetune": method.finetune, "bad_data": method.bad_data}
        return self.data.project.config.model_copy(update=taken)

    @cached_property
    def path(self) -> Path:
        data, config = self.data, self.config
        settings = [section.model_dump() for section in (config.model, config.training, data.noise or config.noise)]
        facts: list[object] = [data.project.dataset_spec(data.topology).digest, data.training_rows, settings]
        if data.topology != BASE:
            facts += [self.parent.path.name, config.finetune.model_dump()]
        return data.project.workspace.home / "cache" / f"network-{digest_of(facts)}.safetensors"

    @property
    def parent(self) -> "Subject":
        return replace(self, data=replace(self.data, topology=BASE))

    def train(self) -> None:
        config = self.config
        if self.data.topology != BASE:
            trained = adapt(self.data.problem(), self.parent.estimator(), config)
        else:
            trained = train_network(self.data.problem(), config.model, config.training, seed=config.seed)
        with replacing(self.path) as scratch:
            trained.save(scratch)

    def estimator(self) -> PmuEstimator:
        if not self.path.exists():
            self.train()
        return assemble_estimator(self.data.problem(), Trained.load(self.path).network, self.config.bad_data)


_QUICK_DATA = ("scenarios={train: 600, validation: 150, test: 100, events: 200}",)
_QUICK_TEXAS = ("scenarios={train: 200, validation: 50, test: 50, events: 200}", "power_flow.max_failed_share=0.2")
_QUICK_MODEL = ("training.epochs=2", "model.width=32", "finetune.epochs=1")
# The paper's own sizes, for both methods.
_PAPERS_SIZES = ("scenarios.train=7500", "finetune.train=2000")


@dataclass(frozen=True)
class Lab:
    """`quick` shrinks everything until it only shows that the experiments run."""

    seeds: int = 3
    quick: bool = False
    jobs: int = 1
    overrides: tuple[str, ...] = ()

    def datasets(self, preset: str = "ieee118", *extra: str) -> list[Data]:
        """One for each seed. Texas, where a dataset takes minutes, has one."""
        if preset == "texas2000":
            return [Data(preset, (*(_QUICK_TEXAS if self.quick else ()), *self.overrides))]
        sizes = (
            (*_QUICK_DATA, "finetune={train: 300, validation: 100, test: 100, events: 200}")
            if self.quick
            else _PAPERS_SIZES
        )
        return [Data(preset, (*sizes, *extra, *self.overrides, f"seed={seed}")) for seed in range(self.seeds)]

    def subjects(self, data: Data) -> dict[str, Subject]:
        overrides = (*(_QUICK_MODEL if self.quick else ()), *self.overrides)
        return {method: Subject(data, method, overrides) for method in (PAPER, DEFAULT)}

    def train(self, datasets: Sequence[Data]) -> None:
        """Train both methods on each, several at once."""
        subjects = {s.path: s for data in datasets for s in self.subjects(data).values() if not s.path.exists()}
        due = sorted(subjects.values(), key=lambda subject: subject.method != PAPER)
        executor = ProcessExecutor(self.jobs) if self.jobs > 1 and len(due) > 1 else ThreadExecutor()
        if due:
            due[0].data.problem()  # here, where its progress shows
        for done, (_, error) in enumerate(executor.map(Subject.train, due), 1):
            if error:
                raise error
            log.info("Trained %d of %d models.", done, len(due))

    def estimators(self, data: Data) -> tuple[HeldOut, dict[str, PmuEstimator]]:
        return HeldOut(data.problem()), {method: subject.estimator() for method, subject in self.subjects(data).items()}
