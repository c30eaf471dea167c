import os
from pathlib import Path

import pytest
from hypothesis import settings

import registry  # noqa: F401 - turns telemetry off before any test imports MLflow
from dense_ml.estimation.evaluation import HeldOut
from dense_ml.grid.topology import BASE
from dense_ml.scoring.evidence import Bench
from pipelines.common.project import Project
from pipelines.demo.tour import sample_frames
from pipelines.demo.world import world_of
from pipelines.generate import prepare
from tests.fixtures.support import QUICK, ROUGH, TINY, copy_of, template

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

for _name in ("MLFLOW_TRACKING_URI", "DENSE_STUDY_STORAGE", "DENSE_TOKEN", "WANDB_API_KEY"):
    os.environ.pop(_name, None)
# Two test processes share two cores.
os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DENSE_HOME", str(tmp_path / "workspace"))


@pytest.fixture(scope="session")
def quick_template(tmp_path_factory):
    commands = "train", "promote --to staging", "promote --to production"
    return template(tmp_path_factory, "quick", QUICK, *commands)


@pytest.fixture(scope="session")
def tiny_template(tmp_path_factory):
    return template(tmp_path_factory, "tiny", TINY, "train", "promote --to production --version 1")


@pytest.fixture(scope="session")
def rough_template(tmp_path_factory):
    return template(tmp_path_factory, "rough", ROUGH, "train", "promote --to production --version 1")


@pytest.fixture
def quick(quick_template, tmp_path):
    """The 118-bus grid with version 1 in production, and its config.yaml in the working folder."""
    return copy_of(quick_template, tmp_path)


@pytest.fixture
def tiny(tiny_template, tmp_path):
    """The same for the nine-bus grid."""
    return copy_of(tiny_template, tmp_path)


@pytest.fixture
def empty():
    """The nine-bus grid's config.yaml, and no workspace."""
    Path("config.yaml").write_text(TINY)
    return Project.open("config.yaml")


@pytest.fixture(scope="session")
def problem(quick_template):
    return prepare(quick_template, quick_template.dataset_spec()).problem


@pytest.fixture(scope="session")
def held_out(problem):
    return HeldOut(problem)


@pytest.fixture(scope="session")
def bench(estimator, held_out):
    return Bench(held_out, estimator.ensemble)


@pytest.fixture(scope="session")
def estimator(quick_template):
    return quick_template.registry.load(quick_template.registry.version(BASE, 1))


@pytest.fixture
def frames(problem):
    """A hundred clean frames, as a file holds them."""
    return sample_frames(problem.dataset, 100).table()


@pytest.fixture(scope="session")
def rough_model(rough_template):
    """A model whose case is only roughly that of `rough_world`."""
    return rough_template.registry.load(rough_template.registry.version(BASE, 1))


@pytest.fixture(scope="session")
def rough_world(rough_template):
    return world_of(rough_template)
