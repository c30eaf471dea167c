"""Estimators that are derived for a topology, judged on power flows that they have not seen."""

import copy
import gc
import weakref
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from dense_ml import CheckError, Estimator, InputError
from dense_ml.arrays import to_polar
from dense_ml.dataset import ensemble as ensembles
from dense_ml.dataset.ensemble import ByteTable
from dense_ml.dataset.generation import generate_dataset
from dense_ml.engine import serving
from dense_ml.estimation import derivation
from dense_ml.estimation.derivation import derive
from dense_ml.estimation.evaluation import HeldOut, coverage
from dense_ml.grid.topology import Topology
from dense_ml.models.metrics import Errors
from dense_ml.models.problem import Problem
from dense_ml.pmu.frames import Frames
from tests.fixtures.support import ROOT

TEN_OUT = Topology.of(["26-30", "75-77", "37-38", "1-2", "15-17", "49-54-1", "59-61", "80-96", "100-104", "23-32"])
# Buses 33 and 34 are on one side of these, and the west of the grid on the other.
SPLIT = Topology.of(["15-33", "19-34", "30-38", "23-24"])


def simulated(project, topology):
    return HeldOut(Problem(generate_dataset(replace(project.dataset_spec(topology), seed=7))))


def table_of(held_out, rows=20):
    return Frames.evenly_spaced(
        held_out.problem.dataset.placement.channels, to_polar(held_out.test.measured[:rows])
    ).table()


@pytest.fixture(scope="module")
def ten_out(quick_template):
    return simulated(quick_template, TEN_OUT)


@pytest.mark.parametrize("exact_up_to", [ensembles.EXACT_UP_TO_NODES, 0])
def test_with_ten_branches_out_it_is_as_good_as_a_fit_there(estimator, ten_out, exact_up_to, monkeypatch):
    monkeypatch.setattr(ensembles, "EXACT_UP_TO_NODES", exact_up_to)
    estimates = derive(estimator, TEN_OUT).run(to_polar(ten_out.test.measured))
    errors = Errors.of(estimates.states, ten_out.test.states)
    assert max(errors.ratios(ten_out.baselines["linear"])) < 1.1
    assert max(errors.ratios(ten_out.stale_errors(estimator))) < 0.3
    assert np.mean(estimates.status == "ok") > 0.95
    assert all(0.9 < share < 0.99 for share in coverage(estimates, ten_out.test.states))


def test_it_has_its_own_bad_data_test(estimator, ten_out):
    frames = table_of(ten_out)
    frames["I_8_9_mag"] *= 1.3
    got = estimator.estimate(frames, topology=TEN_OUT.spelled)
    assert (got["flagged"] == "I_8_9_mag I_8_9_ang").mean() >= 0.9 and (got["status"] == "corrected").all()
    assert set(got["answered_by"]) == {"ieee118-base v1 (derived)"} and set(got["topology"]) == {TEN_OUT.name}


def test_a_table_follows_its_switching_log_in_any_order(estimator, frames, ten_out):
    later = table_of(ten_out, 5).assign(timestamp=lambda table: table["timestamp"] + pd.Timedelta("1h"))
    table = pd.concat([later, frames[:5]], ignore_index=True)
    log = pd.DataFrame({"timestamp": "2026-01-01T00:30:00Z", "branch": TEN_OUT.opened, "state": "open"})
    log["branch"] = log["branch"].replace("49-54", "54-49-1")
    got = copy.deepcopy(estimator).estimate(table, switching=log)
    assert list(got["topology"]) == [TEN_OUT.name] * 5 + ["base"] * 5
    pd.testing.assert_frame_equal(got[:5], estimator.estimate(later, topology=TEN_OUT.spelled))
    with pytest.raises(InputError, match="switching, row 2: 'ajar' is not a state"):
        estimator.estimate(table, switching=log.assign(state=["open", "ajar", *["open"] * 8]))


@pytest.mark.parametrize(
    ("name", "words"), [("open-1-99", "no branch 1-99"), ("26-30", "no name like"), ("close-26-30", "in service")]
)
def test_a_topology_that_the_case_cannot_have_is_refused(estimator, frames, name, words):
    with pytest.raises(InputError, match=words):
        estimator.estimate(frames, topology=name)


def test_a_split_grid_says_which_buses_are_dead_and_which_unseen(estimator, quick_template):
    topology = SPLIT.opening(["85-86"])
    truth = simulated(quick_template, topology)
    got = estimator.estimate(table_of(truth), topology=topology.spelled)
    unseen = got["unseen"][0].split()
    assert got["dead"][0] == "86 87" and {"1", "30", "117"} <= set(unseen) and "33" not in unseen
    assert (got["vm_86"] == 0).all() and got[["vm_30", "va_30", "vm_std_30"]].isna().all(axis=None)
    assert (got["status"] == "ok").mean() >= 0.9
    live = [f"vm_{bus}" for bus in truth.problem.dataset.placement.buses]
    assert np.abs(got[live].to_numpy() - truth.test.states[:20, : len(live)]).mean() < 0.001


def test_a_topology_without_power_flows_is_stale_and_says_why(estimator, frames, caplog):
    """All of the west's load would hang on one weak line."""
    got = estimator.estimate(frames[:3], topology="open-8-9_15-33_19-34_23-24_26-30_25-26_38-65")
    assert set(got["status"]) <= {"stale", "unreliable"} and set(got["answered_by"]) == {"ieee118-base v1"}
    assert "have a power flow with" in caplog.text


def test_a_derivation_that_fails_its_check_is_not_served(estimator, monkeypatch):
    def too_sure(*parts):
        return replace(fitted := assemble(*parts), ordinary_std=fitted.ordinary_std / 3)

    assemble = derivation.assemble_estimator
    monkeypatch.setattr(derivation, "assemble_estimator", too_sure)
    with pytest.raises(CheckError, match="bands cover only"):
        derive(estimator, Topology.of(["75-77"]))


def test_a_model_stored_without_scenarios_is_stale_elsewhere(caplog):
    stored, frames = (
        Estimator.load(ROOT / "tests/stored/v2/estimator"),
        pd.read_csv(ROOT / "tests/stored/v2/frames.csv"),
    )
    assert stored.estimate(frames, topology="open-6-7")["status"][0] == "stale" and "Train it again" in caplog.text


def test_only_so_many_are_kept_and_the_others_are_freed(tiny_template, monkeypatch):
    monkeypatch.setattr(serving, "MOST_DERIVED", 2)
    parent, kept = tiny_template.registry.load(tiny_template.registry.version(Topology())), serving.Derivations()
    topologies = [Topology.of([branch]) for branch in ("4-5", "5-6", "6-7", "7-8")]
    derived = [weakref.ref(kept.serve(parent, topology).estimator) for topology in topologies]
    gc.collect()
    assert [each() is not None for each in derived] == [False, False, True, True]
    assert kept.serve(parent, topologies[2]).estimator is derived[2]()


@given(arrays(np.float32, (7, 3), elements=st.integers(-100, 80_000).map(lambda eighths: eighths / 8)))
def test_a_byte_table_is_within_half_a_step_and_keeps_what_is_off(table):
    values = ByteTable.of(table).values()
    assert (np.abs(values - table) <= np.ptp(table, axis=0) / 500 + 2e-3).all() and not values[table == 0].any()
