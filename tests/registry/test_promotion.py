import json
from pathlib import Path

import pytest

from dense_ml.grid.topology import BASE
from tests.fixtures.releases import C, aliases, assert_two_promotions_leave_one_state, history, release
from tests.fixtures.support import dense

WORSE = ("--set", "model.family=paper", "--set", "training.epochs=1")


def test_promotion_goes_by_stages_is_harmless_twice_and_is_recorded(tiny, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_USERNAME", "operator")
    release(1)
    assert "already" in dense("promote", *C, "--to", "production").out
    assert "v2 is in production already" in dense("promote", *C, "--to", "staging").out
    assert aliases(tiny) == {"production": 2}
    staged, released = history(tiny, 2)
    assert "operator: promoted to staging" in staged
    assert "candidate 0." in released and "production v1 0." in released and "UTC" in released
    assert "**promoted to production**" in tiny.registry.version(BASE, 2).description


@pytest.mark.slow
def test_a_worse_model_is_refused_with_its_numbers_until_forced_with_a_reason(tiny):
    dense("train", *C, *WORSE)
    refusal = dense("promote", *C, expect=1).err
    assert "for production v1, beyond the margin" in refusal and "for linear" in refusal and "(rad)" in refusal
    assert "--reason" in dense("promote", *C, "--force", expect=2).err
    assert (
        aliases(tiny) == {"production": 1} and "FAILS" in refusal and "What to do:\n  - Keep the incumbent" in refusal
    )
    assert tiny.registry.version(BASE, 2).tags["gate"] == "refused for staging"
    dense("promote", *C, "--force", "--reason", "a trial <img src=x> [run](y)")
    assert aliases(tiny)["staging"] == 2
    assert "forced to staging: a trial <img src=x> [run](y)" in history(tiny, 2)[0]
    description = tiny.registry.version(BASE, 2).description
    assert "a trial" in description and not {"<", "["} & set(description.replace("[The gate's tables]", ""))


def test_a_version_with_other_pmus_needs_its_own_config_and_is_compared_on_the_buses(tiny):
    dense("train", *C, "--set", "pmus=[4, 6]")
    assert "the phasors differ in" in dense("promote", *C, expect=1).err
    assert "the 9 buses that it shares with production v1" in dense("promote", *C, "--set", "pmus=[4, 6]").out


@pytest.mark.slow
def test_rollback_twice_walks_back_two_releases(tiny):
    release(2)
    dense("rollback", *C, "--reason", "alarms")
    assert aliases(tiny) == {"production": 2}
    dense("rollback", *C)
    assert aliases(tiny) == {"production": 1}
    assert "first release" in dense("rollback", *C, expect=1).err
    assert "rolled back to v2: alarms" in history(tiny, 3)[-1]


@pytest.mark.slow
def test_a_routine_promotion_never_goes_back_to_an_older_staged_version(tiny):
    dense("train", *C)
    dense("promote", *C)
    dense("train", *C)
    dense("promote", *C, "--to", "production", "--version", 3)
    assert "v3 is in production already" in dense("promote", *C, "--to", "production").out


@pytest.mark.slow
def test_nor_to_one_that_was_staged_before_production_was_set_by_hand(tiny):
    dense("train", *C)
    dense("promote", *C)
    dense("train", *C)
    tiny.registry.client.set_registered_model_alias("tiny-base", "production", "3")
    result = dense("promote", *C, "--to", "production")
    assert "v3 is in production already" in result.out and "--to production --version 2" in result.err
    assert aliases(tiny) == {"production": 3, "staging": 2}

    dense("promote", *C, "--to", "staging", "--version", 1)
    assert "v1 is now in production" in dense("promote", *C, "--to", "production").out


def test_a_version_in_one_of_mlflows_old_stages_is_named(tiny):
    dense("train", *C)
    with pytest.warns(FutureWarning):
        tiny.registry.client.transition_model_version_stage("tiny-base", "2", "Production")
    said = dense("models", *C).err
    assert "tiny-base v2 is in MLflow's old stage Production" in said and "--to production --version 2" in said
    assert aliases(tiny) == {"production": 1}


def test_a_copy_from_another_topology_is_never_served_or_released(tiny):
    dense("finetune", *C, "--open", "5-6")
    client, outage = tiny.registry.client, tiny.registry.version(tiny.topology(["5-6"]))
    client.create_model_version("tiny-base", outage.source, outage.run_id, outage.tags)
    force = ("--to", "production", "--version", 2, "--force", "--reason", "why not")
    assert "a copy of a model of another topology, open-5-6" in dense("promote", *C, *force, expect=2).err
    client.set_registered_model_alias("tiny-base", "production", "2")
    Path("frames.csv").write_text("timestamp,V_4_mag,V_4_ang\n0,1,0\n")
    for command in (["estimate", "frames.csv", "-o", "out.csv"], ["promote", "--to", "production"]):
        assert "a copy of a model of another topology" in dense(*command, *C, expect=2).err
    assert "v1 is back in production" in dense("rollback", *C).out


@pytest.mark.slow
def test_an_alias_moved_by_hand_is_honoured(tiny):
    release(1)
    dense("train", *C)
    tiny.registry.client.set_registered_model_alias("tiny-base", "production", "3")
    assert json.loads(dense("models", *C, "--json").out)[0]["production"] == 3
    assert "tiny-base v2 is back in production, in place of v3" in dense("rollback", *C).out
    assert "moved outside DeNSE" in history(tiny, 3)[0]


@pytest.mark.slow
def test_two_promotions_at_once_leave_one_consistent_state(tiny):
    assert_two_promotions_leave_one_state(tiny)


@pytest.mark.parametrize(
    "command", [["promote"], ["rollback"], ["validate", "f.csv"], ["estimate", "f.csv", "-o", "o.csv"]]
)
def test_an_empty_registry_says_what_to_run(tiny, command):
    assert "Run `dense train -c config.yaml --set name=new`" in dense(*command, *C, "--set", "name=new", expect=2).err
