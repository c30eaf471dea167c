"""The engine through split busbars, and anchored on save cases. The truth is PYPOWER's, in a grid unlike the case."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dense_ml.cases import matpower as mp
from dense_ml.engine.engine import Engine
from dense_ml.engine.node_voltages import section_voltages
from dense_ml.engine.restart import Kept
from dense_ml.events.event import Event
from dense_ml.flows.estimator import FlowEstimator
from dense_ml.flows.measuring import flow_errors_of
from dense_ml.grid.busbars import Split
from dense_ml.grid.flows import MVAR, MW
from dense_ml.grid.reports import BranchReport, BusbarReport
from dense_ml.grid.topology import BASE, Topology, apply_topology
from dense_ml.save_cases.reading import SaveCases
from dense_ml.settings import SnapshotSettings
from tests.fixtures.engine import context_of
from tests.fixtures.everyday import START_NS, Truth, as_frames, true_phasors
from tests.fixtures.save_cases import copied, moved
from tests.fixtures.support import case_named, write_case

USUAL = Truth.usual()
DIVIDED = USUAL.split(17, "17-30", "15-17")
SPLIT = Topology.named("split-17_15-17_17-30")


@pytest.fixture(scope="module")
def model(rough_model):
    return rough_model


def flows_of(answer):
    model = answer.served.estimator
    found = answer[-1:].flows(FlowEstimator(model, model.ensemble.grid, flow_errors_of(model)))
    return found.flows[0], found.std[0]


def play(engine, model, truth, seconds, count=6):
    return engine.add_frames(as_frames(model, true_phasors(model, (truth, count)), seconds))[-1]


def assert_follows(answer, truth, topology):
    """No flow is both six deviations and a quarter of the mean flow off, as those around a split that is missed are."""
    flows, std = (each[MW] for each in flows_of(answer))
    true = truth.solved().flows_mw
    assert (answer.served.topology, answer.estimates.status[-1]) == (topology, "ok")
    assert not ((np.abs(flows - true) > 6 * std) & (np.abs(flows - true) > np.abs(true).mean() / 4)).any()
    assert np.mean(np.abs(flows - true) <= 1.96 * std + 0.05) > 0.85


def saved(truth, seconds, model):
    """Return the snapshot that its save case gives, in which the Mvar and the slack's MW are as they solved."""
    voltages = truth.solved().voltages
    case = copied(truth.case)
    case.bus[:, [mp.VM, mp.VA]] = np.c_[np.abs(voltages), np.angle(voltages, deg=True)]
    folder = Path(f"cases-{seconds}")
    folder.mkdir()
    write_case(folder / f"se_{pd.Timestamp(START_NS + seconds * 10**9):%Y%m%d_%H%M%S}.m", case)
    return SaveCases(model.ensemble.grid).snapshots(folder)


@pytest.mark.parametrize(
    ("truth", "name"), [(DIVIDED, SPLIT.spelled), (USUAL.split(65, "38-65", "64-65"), "split-65_38-65_64-65")]
)
def test_a_reported_split_is_followed_through_a_snapshot_and_until_it_is_joined(model, truth, name):
    """Bus 65 has a PMU."""
    topology = Topology.named(name)
    engine = Engine(context_of(model), BASE)
    engine.add_snapshot(USUAL.solved().snapshot())
    play(engine, model, USUAL, 0)
    engine.report(topology)
    assert_follows(play(engine, model, truth, 0.2), truth, topology)
    engine.add_snapshot(truth.solved().snapshot(60))
    answer = play(engine, model, truth, 60)
    assert_follows(answer, truth, topology)
    magnitudes, angles = np.split(answer.estimates.states[-1], 2)
    bus = topology.splits[0].bus - 1
    across = section_voltages(answer)[topology.splits[0]][-1] / (magnitudes[bus] * np.exp(1j * angles[bus]))
    true = truth.solved().voltages[118] / truth.solved().voltages[bus]
    assert abs(across - true) < abs(true - 1) / 4
    engine.report(BASE)
    assert_follows(play(engine, model, USUAL, 60.2), USUAL, BASE)
    assert not engine.events.events and engine.snapshots.outcomes.counts["used"] == 2


def test_a_named_split_is_believed_until_a_snapshot_no_longer_shows_it(model):
    engine = Engine(context_of(model), BASE)
    engine.add_snapshot(USUAL.solved().snapshot())
    engine.add_frames(as_frames(model, true_phasors(model, (USUAL, 45), (DIVIDED, 10))))
    engine.add_snapshot(DIVIDED.solved().snapshot(60))
    assert_follows(play(engine, model, DIVIDED, 60), DIVIDED, SPLIT)
    assert [(each.kind, each.verdict) for each in engine.events.events] == [("split", "confirmed by a snapshot")]

    Kept.of(engine.belief, engine.served).save(Path("anchor.npz"))
    resumed = Kept.load(Path("anchor.npz")).belief_for(engine.served, START_NS + 70 * 10**9, SnapshotSettings())
    assert resumed.topology == resumed.anchor.topology == SPLIT

    engine.add_snapshot(USUAL.solved().snapshot(400))
    assert_follows(play(engine, model, USUAL, 400), USUAL, BASE)


def test_a_false_split_does_not_outlive_a_snapshot(model):
    engine = Engine(context_of(model), BASE)
    false = Event(START_NS - 1, "split", "17", 0.99, splits=(Split.of(17, ["15-17", "17-30"]),), divides=True)
    engine.belief = engine._timeline._beliefs[0] = replace(engine.belief, events=(false,))
    engine.add_snapshot(USUAL.solved().snapshot())
    assert_follows(play(engine, model, USUAL, 0), USUAL, BASE)


def test_a_save_cases_own_taps_give_better_mvar_than_its_voltages_alone(model):
    """The state estimator has the case's impedances, and these taps are far from any PMU."""
    truth = Truth(case_named("case118")).with_tap("59-63", 1.03).with_tap("61-64", 0.97).with_tap("17-30", 1.03)
    state = truth.solved()
    at_ends = 100 * (state.voltages[truth.case.branch[:, :2].astype(int).T - 1] * state.currents().conj()).imag
    true = np.where(truth.case.branch[:, 0] < truth.case.branch[:, 1], *at_ends)
    snapshot = saved(truth, 0, model)
    errors = []
    for each in (snapshot, replace(snapshot, cases=None)):
        engine = Engine(context_of(model), BASE)
        engine.add_snapshot(each)
        errors.append(np.abs(flows_of(play(engine, model, truth, 0))[0][MVAR] - true))
    tapped = [Truth.row_of(name) for name in ("59-63", "61-64", "17-30")]
    assert errors[0][tapped].mean() < errors[1][tapped].mean() / 2 and errors[0].mean() < errors[1].mean()


def test_save_cases_bring_their_topologies_and_a_second_sections_load(model):
    loaded = Truth(moved(USUAL.case, 15, {13, 14, 33}, 119, load=True))
    opened = USUAL.opened("23-25")
    engine = Engine(context_of(model), BASE)
    engine.add_snapshot(saved(loaded, 0, model))
    assert_follows(play(engine, model, loaded, 0), loaded, Topology.named("split-15_13-15_14-15_15-33_load"))
    Kept.of(engine.belief, engine.served).save(Path("anchor.npz"))
    resumed = Kept.load(Path("anchor.npz")).belief_for(engine.served, START_NS + 10**10, SnapshotSettings())
    np.testing.assert_allclose(resumed.anchor.grid.load_p_mw, engine.belief.anchor.grid.load_p_mw)

    engine.add_snapshot(saved(opened, 300, model))
    assert_follows(play(engine, model, opened, 300), opened, Topology.of(["23-25"]))
    # The log has never had it open, and its word still counts over the last case's.
    engine.report(BASE, [BranchReport("23-25", False)])
    assert_follows(play(engine, model, USUAL, 300.2), USUAL, BASE)


def test_a_trip_that_the_next_save_case_has_stays_listed_as_confirmed(model):
    opened = USUAL.opened("23-25")
    engine = Engine(context_of(model), BASE)
    engine.add_snapshot(saved(USUAL, 0, model))
    engine.add_frames(as_frames(model, true_phasors(model, (USUAL, 45), (opened, 10))))
    engine.add_snapshot(saved(opened, 60, model))
    assert_follows(play(engine, model, opened, 60), opened, Topology.of(["23-25"]))
    assert [(each.element, each.verdict) for each in engine.events.unreported()] == [
        ("23-25", "confirmed by a snapshot")
    ]


def test_a_save_case_that_no_frame_is_near_still_gives_the_topology(model):
    opened = USUAL.opened("23-25")
    engine = Engine(context_of(model), BASE)
    engine.add_snapshot(saved(opened, 0, model))
    answer = play(engine, model, opened, 200)
    assert answer.served.topology.name == "open-23-25" and np.isnan(answer.estimates.anchor_age_s).all()


def test_a_report_counts_over_a_save_case_even_where_it_changes_nothing_that_was_reported(model):
    engine = Engine(context_of(model), BASE)
    engine.add_snapshot(saved(DIVIDED, 0, model))
    play(engine, model, DIVIDED, 0)
    one_more = BusbarReport(17, "split", frozenset(["16-17"]))
    engine.report(one_more.applied_to(BASE), [one_more])
    assert engine.belief.topology.spelled == "split-17_15-17_16-17_17-30"

    opened = Topology.of(["23-25"])
    engine = Engine(context_of(model), opened)
    engine.add_snapshot(saved(DIVIDED, 300, model))
    assert play(engine, model, DIVIDED, 300).served.topology == SPLIT
    engine.report(opened, [BusbarReport(17, "joined"), BranchReport("23-25", True)])
    assert engine.belief.topology == opened


def test_a_busbar_that_every_branch_has_left_is_dead(model):
    assert apply_topology(model.ensemble.grid, Topology.named("split-2_1-2_2-12")).dead_buses == (2,)
