"""Commands that are given no -c, and commands that only read."""

import shutil
from pathlib import Path

import httpx
import pytest

from dense_ml.grid.topology import BASE
from pipelines.common.project import Project
from tests.fixtures.support import DENSE, ROOT, background, dense, free_port, wait_for

C = ("-c", "config.yaml")
FRAMES = ROOT / "tests/stored/v5/frames.csv"


def test_the_only_config_is_used_and_named_wherever_the_folder_has_moved(tiny):
    said = dense("estimate", FRAMES, "-o", "out.csv").err
    assert "Using tiny, the only config in this workspace: -c config.yaml" in said
    assert "v1 is in production already" in dense("promote", "--to", "production").out


def test_it_keeps_the_options_that_chose_its_data_and_not_those_of_one_command(empty, monkeypatch):
    dense("train", *C, "--set", "pmus=[4, 6]", "--set", "training.epochs=1")
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    config = Project.by_default(["seed=3"]).config
    assert (config.name, config.pmus, config.training.epochs, config.seed) == ("tiny", [4, 6], 4, 3)
    assert Project.by_default(["name=new"]).config.grid == "case118"


def test_a_workspace_that_remembers_no_choice_uses_the_config_that_its_version_logged(tiny):
    shutil.rmtree("workspace/configs")
    assert Project.by_default().dataset_spec().digest == tiny.registry.version(BASE).tags["dataset"]


def test_several_configs_are_named_and_so_are_those_beside_one_that_has_no_model(tiny):
    estimate = ("estimate", FRAMES, "-o", "out.csv")
    said = dense(*estimate, "-c", "ieee118", expect=2).err
    assert "Run `dense train -c ieee118`" in said and "this workspace has: tiny." in said
    tiny.registry.client.create_registered_model("other-grid-open-4-5")
    assert "only of other-grid, tiny." in dense(*estimate, expect=2).err


@pytest.mark.parametrize(
    "words",
    ["models", "rollback", "promote", "promote --all", "serve", "validate f.csv", "score f.csv", "refresh f.csv"]
    + [f"{command} f.csv -o {output} --open 5-6" for command, output in (("estimate", "o.csv"), ("case", "o.m"))],
)
def test_a_command_that_finds_no_model_makes_no_workspace(empty, words):
    Path("f.csv").touch()
    said = dense(*words.split(), *C, *["--port", 0] * (words == "serve"), expect=0 if words == "models" else 2)
    assert "dense train" in said.out + said.err and not Path("workspace").exists()


@pytest.mark.slow
def test_the_ui_makes_no_workspace_or_experiment_and_turns_to_the_workspace_once_there_is_one(empty):
    port = free_port()

    def found(kind):
        try:
            url = f"http://127.0.0.1:{port}/api/2.0/mlflow/{kind}/search?max_results=9"
            return httpx.get(url, trust_env=False, timeout=60).text
        except httpx.TransportError:
            return ""

    with background([*DENSE, "ui", "--port", port]):
        wait_for(lambda: found("experiments"))
        assert not Path("workspace").exists()
        dense("train", *C)
        wait_for(lambda: "tiny-base" in found("registered-models"))
        assert "ieee118" not in found("experiments")
