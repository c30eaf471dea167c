import subprocess
import sys
from pathlib import Path

import pytest

from dense_ml import InputError
from pipelines.common.config_file import PRESETS, dump_config, known_keys, load_config
from tests.fixtures.support import ROOT, case_named, dense, write_case


def test_help_loads_no_heavy_library():
    script = "import sys, atexit; atexit.register(lambda: print(*sys.modules)); from pipelines.cli import main; main()"
    words = subprocess.run(
        [sys.executable, "-c", script, "--help"], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "estimate" in words
    assert not {"numpy", "pandas", "torch", "mlflow", "optuna", "wandb", "great_expectations"} & set(words)


@pytest.mark.parametrize("preset", PRESETS)
def test_a_dumped_config_reads_back(preset):
    Path("c.yaml").write_text(dump_config(load_config(preset)))
    assert load_config("c.yaml") == load_config(preset)


def test_extends_merges_and_paths_follow_their_own_file(tmp_path):
    Path("team").mkdir()
    Path("team/base.yaml").write_text("extends: ieee118\ngrid: grid.m\nmodel: {width: 9, depth: 3}\n")
    Path("mine.yaml").write_text(
        "extends: team/base.yaml\nname: 010\nmodel:\n  depth: 5\nbad_data: {method: off}\nnoise:\n"
    )
    config = load_config(
        "mine.yaml", ["history=h.csv", "training.learning_rate=1e-2", "pmus=[1, 2]", "reading.decimal=,"]
    )
    assert (config.grid, config.history) == (str(tmp_path / "team/grid.m"), str(tmp_path / "h.csv"))
    assert (config.name, config.model.width, config.model.depth, config.bad_data.method) == ("010", 9, 5, "off")
    assert (config.training.learning_rate, config.pmus, config.reading.decimal) == (0.01, [1, 2], ",")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("histroy: h.csv", "line 2: 'histroy' is not a known key. Did you mean 'history'"),
        ("model:\n  widht: 3", "line 3: .*Did you mean 'model.width'"),
        ("width: 3", "Did you mean 'model.width'"),
        ("seed: 1\nseed: 2", "line 3: 'seed' is set twice"),
        ("model:\n  dropout: 2", "line 3: model.dropout cannot be '2'"),
        ("name: my grid's", "line 2: name cannot be"),
        ("model:\n\twidth: 3", "line 3: not valid YAML"),
        ("tuning: {space: {depth: [4, 1]}}", r"depth must be \[low, high\]"),
    ],
)
def test_a_wrong_config_names_the_line_and_the_cure(text, message):
    Path("c.yaml").write_text(f"extends: ieee118\n{text}\n")
    with pytest.raises(InputError, match=f"c.yaml.*{message}"):
        load_config("c.yaml")


def test_a_circle_and_an_unknown_preset_are_explained():
    Path("c.yaml").write_text("extends: c.yaml")
    assert "extends itself" in dense("models", "-c", "c.yaml", expect=2).err
    assert "Did you mean 'ieee118'" in dense("models", "-c", "ieee18", expect=2).err


def test_an_unknown_pmu_bus_is_explained():
    assert "no bus 119 in service" in dense("generate", "--set", "pmus=[8, 119]", expect=2).err


def test_init_writes_a_config_that_loads_and_overwrites_nothing(tmp_path):
    dense("init", "north grid", "--set", "pmus=[8]", "--set", "tuning.space.depth=[1, 2]")
    config = load_config("north grid/config.yaml")
    assert (config.name, config.pmus, config.tuning.space.depth) == ("north-grid", [8], (1, 2))
    assert Path(config.channels).read_text().splitlines()[1] == "V_8_mag,V_8_mag,pu,,"
    assert "exists" in dense("init", "north grid", expect=2).err


def test_a_folder_that_init_wrote_can_be_moved_with_the_files_in_it():
    Path("mine").mkdir()
    write_case(Path("mine/grid.m"), case_named("case9"))
    dense("init", "mine", "--set", "grid=mine/grid.m", "--set", "pmus=[4]")
    Path("mine").rename("moved")
    assert Path(load_config("moved/config.yaml").grid) == Path("moved/grid.m").resolve()


def test_the_reference_lists_every_key():
    page = (ROOT / "docs/reference.md").read_text()
    assert [key for key in known_keys() if f"`{key}`" not in page] == []
