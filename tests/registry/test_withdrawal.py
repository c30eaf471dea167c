"""A version that was rolled back stays out until somebody names it."""

import json

import pytest

from dense_ml.grid.topology import BASE, Topology
from registry.released import Released
from tests.fixtures.support import dense

C = ("-c", "config.yaml")
OUTAGE = Topology(("5-6",))
OPEN = ("--open", "5-6")


def release(number):
    dense("train", *C)
    dense("promote", *C, "--to", "production", "--version", number)


def withdrawn(topology="base"):
    (model,) = (each for each in json.loads(dense("models", *C, "--json").out) if each["topology"] == topology)
    return [version["version"] for version in model["versions"] if version["withdrawn"]]


def test_it_returns_only_when_it_is_named_and_that_clears_its_tag(tiny):
    release(2)
    dense("rollback", *C, "--reason", "alarms")
    for stage in ("staging", "production"):
        said = dense("promote", *C, "--to", stage)
        assert f"v2 was withdrawn, so it moves only if it is named: dense promote --to {stage} --version 2" in said.err
        assert tiny.registry.model(BASE).aliases == {"production": 1}
    assert withdrawn() == [2] and "withdrawn" in dense("models", *C).out
    assert tiny.registry.version(BASE, 2).description.startswith("**Withdrawn from production**")

    dense("promote", *C, "--to", "staging", "--version", 2)
    assert withdrawn() == [2]
    assert "v2 is now in production" in dense("promote", *C, "--to", "production").out
    version = tiny.registry.version(BASE, 2)
    assert withdrawn() == [] and "withdrawn" not in version.tags and "Withdrawn" not in version.description


@pytest.mark.slow
def test_moving_production_back_by_hand_is_a_rollback(tiny):
    release(2)
    release(3)
    tiny.registry.client.set_registered_model_alias("tiny-base", "production", "2")
    assert withdrawn() == [3] and "v3 was withdrawn" in dense("promote", *C).err
    assert "v1 is back in production, in place of v2" in dense("rollback", *C).out
    assert withdrawn() == [2, 3]

    tiny.registry.client.set_registered_model_alias("tiny-base", "production", "3")
    assert withdrawn() == [2]
    assert "v1 is back in production, in place of v3" in dense("rollback", *C).out


def test_an_outages_first_release_is_compared_with_the_derived_estimator_and_rolled_back_to_it(tiny):
    dense("finetune", *C, *OPEN)
    assert "derived from base v1" in dense("promote", *C, *OPEN, "--to", "production").out
    assert "derived from tiny-base v1 answers for open-5-6 again" in dense("rollback", *C, *OPEN).out
    assert tiny.registry.model(OUTAGE).aliases == {} and withdrawn("open-5-6") == [1]
    assert str(Released(tiny.registry).source(OUTAGE)) == "tiny-base v1"
    assert "v1 was withdrawn" in dense("promote", *C, *OPEN, expect=1).err
    assert "1 withdrawn" in dense("promote", *C, "--all").out
    assert tiny.registry.model(OUTAGE).aliases == {}


@pytest.mark.slow
def test_an_outage_model_that_is_worse_than_the_derived_estimator_is_refused(tiny):
    dense("train", *C, *OPEN, "--set", "model.family=paper", "--set", "training.epochs=1")
    lenient = ("--set", "gate={linear_margin: null, topologies: 0}")
    assert "for derived from base v1, beyond" in dense("promote", *C, *OPEN, *lenient, expect=1).err
