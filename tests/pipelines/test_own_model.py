"""A user's own module in configs, studies and versions. The manual's page takes one through every command."""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from dense_ml import InputError
from dense_ml.files.digests import digest_of
from dense_ml.grid.topology import BASE
from pipelines import api
from pipelines.common.config_file import dump_config, load_config
from pipelines.common.project import Project
from tests.fixtures.support import ROOT, dense
from tuning.trial import StudySpec, run_trial

OWN = "lab/own.yaml"
WITHOUT_PYTORCH = """
import sys, mlflow, pandas
model = mlflow.pyfunc.load_model(sys.argv[1])
states = model.predict(pandas.read_csv("frames.csv"), params={"topology": "open-4-5"})
assert set(states["topology"]) == {"open-4-5"} and states["vm_5"].notna().all() and "torch" not in sys.modules
"""


@pytest.fixture
def source():
    Path("lab").mkdir()
    Path(OWN).write_text("extends: ../config.yaml\nmodel: {family: Gated}\ntraining: {module_file: nets.py}")
    return Path(shutil.copy(ROOT / "tests/fixtures/own_module.py", "lab/nets.py")).resolve()


def study_of(config, *overrides):
    project = Project.open(config, overrides)
    config = project.config
    return StudySpec(project.tracker, "dataset", config.model, config.training, config.tuning, config.seed)


def test_the_file_is_relative_to_the_config_and_is_not_opened_with_it(empty, source):
    source.unlink()
    config = load_config(OWN)
    assert config.training.module_file == str(source)
    Path("dumped.yaml").write_text(dump_config(config))
    assert load_config("dumped.yaml") == config


def test_a_family_that_can_be_nothing_is_refused_with_the_config(empty, source):
    with pytest.raises(InputError, match=r"--set: model\.family cannot be 'residul'\. Did you mean 'residual'"):
        load_config("config.yaml", ["model.family=residul"])
    with pytest.raises(InputError, match=r"tuning\.space\.family cannot be 'nets\.py:Gated'.*training\.module_file"):
        load_config(OWN, ["tuning.space.family=['nets.py:Gated']"])


@pytest.mark.parametrize("command", ["train", "tune"])
def test_a_bad_module_is_refused_before_any_power_flow(empty, source, command):
    assert "Did you mean 'Gated'" in dense(command, "-c", OWN, "--set", "model.family=Gate", expect=2).err
    assert not list(Path("workspace").rglob("*.safetensors"))


def test_a_study_of_built_in_families_keeps_its_name(empty, source):
    spec = study_of("config.yaml")
    keys = "learning_rate", "batch_size", "weight_decay", "epochs", "patience", "angle_weight"
    training = {key: getattr(spec.training, key) for key in keys}
    facts = ["dataset", spec.model.model_dump(), training, spec.tuning.space.model_dump(), 0]
    assert spec.name == study_of(OWN, "model.family=residual").name == f"tiny-{digest_of(facts, 10)}"
    assert "module_file" not in spec.training.model_dump()


def test_an_edit_starts_another_study_and_stops_a_search_that_is_running(empty, source):
    before = study_of(OWN)
    source.write_text(source.read_text().replace("Sigmoid", "Tanh"))
    assert study_of(OWN).name != before.name == replace(before, seed=0).name
    with pytest.raises(InputError, match="has changed since the search began"):
        before.open()


def test_a_size_that_the_module_refuses_fails_only_its_trial(tiny, source, problem, caplog):
    spec = study_of(OWN, "model.family=OnlyNarrow")
    spec.open().enqueue_trial(spec.current_params | {"width": 16})
    with spec.tracker.run("tune", "tune") as run:
        assert run_trial(spec, problem, run.id, ticket=0) == 0
    assert spec.open().trials[0].state.name == "FAIL" and "OnlyNarrow cannot be built" in caplog.text


@pytest.mark.slow
def test_a_version_needs_its_class_only_to_be_trained_further(tiny, source):
    number = api.train(OWN).number
    api.promote(OWN, "production", version=number)
    folder = tiny.registry.folder(tiny.registry.version(BASE, number))
    assert "onnxruntime==" in (folder / "requirements.txt").read_text()
    assert not any(b"nets.py" in path.read_bytes() for path in folder.rglob("*") if path.is_file())

    assert "Set training.module_file" in dense("finetune", "--open", "4-5", "-c", "config.yaml", expect=2).err
    dense("finetune", "--open", "4-5", "-c", OWN)
    assert tiny.registry.version(tiny.topology(["4-5"])).tags["family"] == "Gated"

    source.unlink()
    api.dataset(OWN, topology="open-4-5").test.frames.to_csv("frames.csv", index=False)
    done = subprocess.run([sys.executable, "-c", WITHOUT_PYTORCH, folder], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
