from pathlib import Path

import pytest

from dense_ml import CheckError, InputError
from pipelines import api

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


def test_a_wrong_argument_is_an_input_error(tiny):
    for wrong in (
        lambda: api.promote(CONFIG, "live"),
        lambda: api.load(CONFIG, 9),
        lambda: api.load(CONFIG, "staging"),
        lambda: api.tune(CONFIG, snapshots="states.csv"),
        lambda: api.train(CONFIG, topology="open-1-9"),
    ):
        with pytest.raises(InputError):
            wrong()
