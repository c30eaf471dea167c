from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dense_ml.arrays import to_polar
from dense_ml.grid.topology import BASE
from dense_ml.pmu.frames import Frames
from pipelines.common.config_file import load_config
from pipelines.common.project import Project
from pipelines.generate import prepare
from tests.fixtures.physics import feeder_case
from tests.fixtures.support import dense, write_case

C = ("-c", "config.yaml")


def test_uncertainty_is_on_except_under_the_three_exact_presets():
    Path("own.yaml").write_text("name: own\ngrid: case9")
    Path("child.yaml").write_text("extends: texas2000")
    dense("init", "started", "-c", "ieee118-paper")
    dense("init", "declined", "--set", "uncertainty.enabled=false")
    rough = ["own.yaml", "ieee118-field", "started/config.yaml"]
    exact = ["ieee118", "ieee118-paper", "texas2000", "child.yaml", "declined/config.yaml"]
    assert [name for name in rough + exact if load_config(name).uncertainty.enabled] == rough


@pytest.mark.parametrize("uncertain", [True, False])
@pytest.mark.slow
def test_a_feeder_with_one_pmu_passes_the_gate_and_its_relative_angles_are_taken_as_degrees(uncertain):
    write_case(Path("feeder.m"), feeder_case())
    Path("config.yaml").write_text(
        f"name: feeder\ngrid: feeder.m\npmus: [2]\nuncertainty: {{enabled: {uncertain}}}\n"
        "scenarios: {train: 1500, validation: 400, test: 800, events: 200}\ntraining: {epochs: 2}"
    )
    assert "Load (modelled): 4" in dense("train", *C).err
    dense("promote", *C, "--to", "production", "--version", 1)

    project = Project.open("config.yaml")
    dataset = prepare(project, project.dataset_spec()).dataset
    measured = dataset.test.measured[:60]
    frames = Frames.evenly_spaced(
        dataset.placement.channels, to_polar(measured / measured[:, :1] * abs(measured[:, :1]))
    )
    # As at a power factor near one, which the case does not have.
    unity = frames.table().assign(I_2_1_ang=np.nan, I_2_3_ang=-3 + np.arange(60) / 99)
    for table in (frames.table(), unity):
        table.to_csv("frames.csv", index=False)
        assert "radians" not in dense("estimate", "frames.csv", "-o", "out.csv", *C).err
    frames.table().to_csv("frames.csv", index=False)
    assert "every expectation holds" in dense("validate", "frames.csv", *C).out
    assert pd.read_csv("out.csv")["va_2"].abs().max() < 1


@pytest.mark.slow
def test_a_model_of_the_exact_case_is_fine_tuned_under_uncertainty_and_told_why_it_fails_the_gate(quick):
    rough = (*C, "--set", "uncertainty.enabled=true")
    assert "now in staging" in dense("finetune", *rough, "--open", "26-30").out
    dense("train", *C)
    assert "trained with the case taken as exact" in dense("promote", *rough, expect=1).err
    assert quick.registry.model(BASE).aliases == {"production": 1}
