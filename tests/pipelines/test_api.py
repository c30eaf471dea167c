from pathlib import Path

import numpy as np
import pytest

from dense_ml import CheckError, InputError
from dense_ml.grid.topology import BASE
from pipelines import api
from pipelines.demo.world import world_of

CONFIG = Path("config.yaml")


def test_the_daily_loop_from_python(tiny):
    trained = api.train(CONFIG, overrides=["seed=1"])
    assert (trained.model, trained.number, trained.stage) == ("tiny-base", 2, None)
    with pytest.raises(CheckError, match="may not go to staging"):
        api.promote(CONFIG, "staging", overrides="gate.min_coverage=1")
    assert api.promote(CONFIG, "staging").stage == "staging"
    assert [api.load(CONFIG, each).origin for each in ("production", "staging", 1)] == [
        f"tiny-base v{n}" for n in "121"
    ]
    assert api.promote(CONFIG, "production") == api.ModelVersion("tiny-base", 2, "production", trained.run_id)
    derived = api.load(CONFIG, topology="open-5-6")
    assert (derived.origin, derived.placement.topology, derived.is_derived) == ("tiny-base v2", "open-5-6", True)


def test_the_dataset_is_the_one_that_was_trained_on(tiny):
    data = api.dataset(CONFIG)
    assert data.digest == tiny.registry.version(BASE).tags["dataset"]
    assert data.train.features.shape == (400, 2 * len(data.phasors))
    assert data.test.residuals.shape == data.test.states.shape == (100, 18)
    np.testing.assert_allclose(data.train.features.mean(axis=0), 0, atol=0.2)
    true = data.test.states
    estimated = api.load(CONFIG).estimate(data.test.frames)[true.columns]
    angles = true.filter(like="va_").columns
    assert (estimated - true)[angles].abs().mean().mean() < (true.mean() - true)[angles].abs().mean().mean() / 2


@pytest.mark.slow
def test_calibrating_and_scoring_from_python(tiny):
    world = world_of(tiny)
    seen = world.observe(np.arange(1.0, 7300, 20))
    seen.frames.table().to_csv("archive.csv", index=False)
    seen.snapshots.table(world.grid.buses).to_csv("states.csv", index=False)
    made = api.calibrate(CONFIG, "archive.csv", snapshots="states.csv")
    assert (made.version.number, made.version.stage, made.against) == (2, None, "snapshots")
    assert {"before", "calibrated"} <= set(made.scores.index)

    api.promote(CONFIG, "staging", force=True, reason="to be scored")
    result = api.score(CONFIG, Path("archive.csv"), snapshots="states.csv")
    assert result.scores.loc["staging", "va_mae_rad"] < result.scores.loc["constant", "va_mae_rad"]
    assert result.scores.loc["production"].notna().all()
    assert tiny.workspace.client.get_run(result.run_id).data.metrics["drifted"] == bool(result.drift)
    assert api.score(CONFIG, "archive.csv").against == "PMUs"


def test_a_wrong_argument_is_an_input_error(tiny):
    for wrong in (
        lambda: api.promote(CONFIG, "live"),
        lambda: api.load(CONFIG, 9),
        lambda: api.load(CONFIG, "staging"),
        lambda: api.tune(CONFIG, snapshots="states.csv"),
        lambda: api.train(CONFIG, topology="open-1-9"),
        lambda: api.dataset(CONFIG, topology="open-1-9"),
        lambda: api.calibrate(CONFIG, "absent.csv"),
        lambda: api.score(CONFIG, "absent.csv"),
    ):
        with pytest.raises(InputError):
            wrong()
