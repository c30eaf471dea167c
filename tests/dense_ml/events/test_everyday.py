"""All that a grid does in a day, at 30 frames a second. The truth is PYPOWER's, in a grid unlike the case."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from dense_ml.engine.changes.change import Change, Changed
from dense_ml.engine.engine import Engine
from dense_ml.engine.tables import events_table
from dense_ml.events.event import Event
from dense_ml.flows.estimator import FlowEstimator
from dense_ml.flows.measuring import flow_errors_of
from dense_ml.grid.flows import MW
from dense_ml.grid.topology import BASE, Topology
from dense_ml.pmu.placement import bus_of
from tests.fixtures.engine import context_of, states_of, topologies_of
from tests.fixtures.everyday import RATE, START_NS, Truth, ambient_frames, as_frames, true_phasors

AT = 45  # the frame before which things happen
USUAL = Truth.usual()


@pytest.fixture(scope="module")
def model(rough_model):
    return rough_model


@dataclass(frozen=True, eq=False)
class Believed(Change):
    """The engine comes to believe in an event, whatever the frames show."""

    event: Event

    def apply(self, belief, context):
        return Changed(belief.with_events([self.event])[0].with_anchor(None))


class Run:
    """An engine that has a snapshot of the first frame, and has answered them all."""

    def __init__(self, model, first, phasors, reported=BASE):
        self.model, self.engine = model, Engine(context_of(model), reported)
        self.engine.add_snapshot(first.solved().snapshot())
        self.frames = as_frames(model, phasors)
        self.answers = self.engine.add_frames(self.frames)

    @classmethod
    def through(cls, model, *spans, reported=BASE):
        return cls(model, spans[0][0], true_phasors(model, *spans), reported)

    def with_snapshot(self, truth, seconds):
        self.engine.add_snapshot(truth.solved().snapshot(seconds))
        self.answers = self.engine.add_frames(as_frames(self.model, true_phasors(self.model, (truth, 6)), seconds))
        return self

    @property
    def events(self):
        return self.engine.events.events

    @property
    def named(self):
        return [(event.kind, event.element) for event in self.events]

    @property
    def frames_of_events(self):
        return np.searchsorted(self.frames.times_ns, [event.time_ns for event in self.events]).tolist()

    @property
    def last(self):
        return self.answers[-1].estimates[-1:]

    def flows(self):
        """Return the last frame's MW, and their standard deviations."""
        model = self.answers[-1].served.estimator
        found = self.answers[-1][-1:].flows(FlowEstimator(model, model.ensemble.grid, flow_errors_of(model)))
        return found.flows[0, MW], found.std[0, MW]

    def assert_follows(self, truth, statuses=("ok",)):
        """The frame has such a status, and no flow is both six deviations and a quarter of the mean flow off."""
        (flows, std), true = self.flows(), truth.solved().flows_mw
        assert self.last.status[0] in statuses
        assert not ((np.abs(flows - true) > 6 * std) & (np.abs(flows - true) > np.abs(true).mean() / 4)).any()
        assert np.mean(np.abs(flows - true) <= 1.96 * std + 0.05) > 0.85


@pytest.mark.parametrize(
    ("branch", "dead_s"), [("26-30", 0.5), ("23-25", 0.5), ("37-38", 0.5), ("23-25", 15), ("26-30", 15)]
)
def test_a_line_that_recloses_carries_its_flow_again(model, branch, dead_s):
    """It is measured at both ends, at neither, or at one."""
    dead = round(dead_s * RATE)
    run = Run.through(model, (USUAL, AT), (USUAL.opened(branch), dead), (USUAL, 10))
    assert run.named == [("branch", branch), ("closing", branch)] and run.frames_of_events == [AT, AT + dead]
    assert topologies_of(run.answers) == ["base"] * (AT + 2) + [f"open-{branch}"] * dead + ["base"] * 8
    assert [(event.verdict, event.is_alarm) for event in run.events] == [("undone", True), ("unconfirmed", False)]
    carried_mw = abs(USUAL.solved().flows_mw[Truth.row_of(branch)])
    assert [event.size_mw for event in run.events] == pytest.approx([-carried_mw, carried_mw], rel=0.15)
    run.assert_follows(USUAL)


def test_a_current_that_returns_closes_its_branch_with_no_snapshot_too(model):
    engine = Engine(context_of(model), BASE)
    spans = (USUAL, AT), (USUAL.opened("26-30"), 15), (USUAL, 10)
    answers = engine.add_frames(as_frames(model, true_phasors(model, *spans)))
    assert [(each.kind, each.verdict) for each in engine.events.events] == [("branch", "undone"), ("closing", "past")]
    assert set(topologies_of(answers)[-7:]) == {"base"} and set(states_of(answers).status[-7:]) == {"ok"}


@pytest.mark.parametrize(
    ("branch", "dip_frames"), [("23-25", 2), ("26-30", 2), ("37-38", 2), ("38-65", 2), ("23-25", 12)]
)
def test_a_trip_that_begins_with_a_fault_is_named_and_the_dip_is_not_ok(model, branch, dip_frames):
    dip = USUAL.faulted(int(branch.split("-")[1]))
    run = Run.through(model, (USUAL, AT), (dip, dip_frames), (USUAL.opened(branch), 10))
    assert [kind for kind, _ in run.named] == ["fault", "branch"] and run.named[1] == ("branch", branch)
    assert run.frames_of_events == [AT, AT + dip_frames] and run.events[1].probability > 0.9
    assert not {"ok", "corrected"} & set(states_of(run.answers).status[AT : AT + dip_frames])
    run.assert_follows(USUAL.opened(branch))


@pytest.mark.parametrize(("branch", "bus"), [("23-25", 25), ("37-38", 37), ("26-30", 26)])
def test_a_reclose_onto_the_fault_leaves_the_line_open(model, branch, bus):
    dip, opened = USUAL.faulted(bus), USUAL.opened(branch)
    run = Run.through(model, (USUAL, AT), (dip, 3), (opened, 15), (dip, 3), (opened, 10))
    assert [kind for kind, _ in run.named] == ["fault", "branch", "fault"]
    run.assert_follows(opened)


def test_a_line_that_trips_again_after_it_has_reclosed_is_open(model):
    opened = USUAL.opened("23-25")
    run = Run.through(model, (USUAL, AT), (opened, 15), (USUAL, 9), (opened, 10))
    assert run.named == [("branch", "23-25"), ("closing", "23-25"), ("branch", "23-25")]
    run.assert_follows(opened)


@pytest.mark.parametrize("branch", ["23-25", "26-30", "37-38", "38-65", "25-27"])
def test_a_step_that_the_pmus_filter_spreads_over_three_frames_is_named(model, branch):
    before, after = true_phasors(model, (USUAL, 1), (USUAL.opened(branch), 1))
    shares = np.r_[np.zeros(AT), 0.1, 0.5, 0.9, np.ones(10)][:, None]
    run = Run(model, USUAL, before + shares * (after - before))
    assert run.named == [("branch", branch)] and run.frames_of_events[0] in (AT, AT + 1)
    run.assert_follows(USUAL.opened(branch))


@pytest.mark.parametrize("apart", [0, 12])
def test_two_lines_are_named_whether_they_trip_at_once_or_in_a_cascade(model, apart):
    both = USUAL.opened("23-25", "64-65")
    run = Run.through(model, (USUAL, AT), (USUAL.opened("23-25"), apart), (both, 10))
    assert sorted(run.named) == [("branch", "23-25"), ("branch", "64-65")]
    run.assert_follows(both)


@pytest.mark.parametrize("bus", [15, 11, 27, 42, 45, 56, 60, 78, 92, 106])
def test_load_that_comes_on_opens_no_line_and_raises_no_alarm(model, bus):
    after = USUAL.with_load(bus, 60, 15)
    run = Run.through(model, (USUAL, AT), (after, 10))
    (event,) = run.events
    assert event.kind == "load" and not event.is_alarm and event.size_mw == pytest.approx(-60, rel=0.25)
    assert event.element == str(bus) or event.probability < 0.9
    assert set(topologies_of(run.answers)) == {"base"}
    run.assert_follows(after)


@pytest.mark.parametrize(
    ("after", "kind", "element"),
    [
        (USUAL.with_shunt(44, 30), "shunt", "44"),
        (USUAL.with_shunt(37, 25), "shunt", "37"),
        (USUAL.with_tap("17-30", 1.0125), "tap", "17-30"),
        (USUAL.with_set_point(65, 1.01), "set-point", "65"),
        (USUAL.with_load(59, -200, -80), "load", "59"),
        (USUAL.with_output(25, 280), "start", "25"),
    ],
)
def test_routine_switching_is_listed_and_is_no_alarm(model, after, kind, element):
    run = Run.through(model, (USUAL, AT), (after, 10))
    (event,) = run.events
    assert element in event.candidates(kind) or event.probability < 0.5
    assert not event.is_alarm and set(topologies_of(run.answers)) == {"base"}
    assert np.hypot(event.size_mw, event.size_mvar) > 1 and not events_table(run.events, from_zero=False)["alarm"][0]
    # A large step may leave the range that the bad-data test was trained on.
    run.assert_follows(after, ("ok", "corrected", "extreme"))


def test_a_line_that_returns_from_maintenance_unreported_is_closed_and_a_snapshot_confirms_it(model):
    run = Run.through(model, (USUAL.opened("69-75"), AT), (USUAL, 10), reported=Topology.of(["69-75"]))
    assert run.named == [("closing", "69-75")] and topologies_of(run.answers)[-1] == "base"
    run.assert_follows(USUAL)
    run.with_snapshot(USUAL, 300).assert_follows(USUAL)
    assert run.events[0].verdict == "confirmed by a snapshot"
    run.engine.report(BASE)
    assert run.events[0].verdict == "logged" and run.engine.belief.topology == BASE


def test_a_unit_that_starts_and_rises_opens_no_line(model):
    rising = [(USUAL.with_output(100, mw), 12) for mw in (60, 130, 200)]
    run = Run.through(model, (USUAL.with_output(100, 0), AT), *rising)
    assert run.events and not any(event.is_alarm for event in run.events)
    for seconds in (300, 600):
        run.with_snapshot(rising[-1][0], seconds).assert_follows(rising[-1][0])
    assert topologies_of(run.answers)[-1] == "base"


@pytest.mark.slow
@pytest.mark.parametrize("branch", ["100-103", "23-32", "35-37", "77-80", "69-75", "54-56", "65-66"])
def test_a_false_trip_does_not_outlive_the_next_snapshot_however_the_injections_have_changed(model, branch):
    run = Run.through(model, (USUAL.with_output(100, 0), AT))
    false = Event(int(run.frames.times_ns[-1]), "branch", branch, 1.0, opens=True)
    run.engine._add(Believed(false.time_ns, false))
    later = USUAL.with_load(23, 40).with_load(35, 30)
    run.with_snapshot(later, 300)
    assert run.events[0].verdict == "withdrawn" and topologies_of(run.answers)[-1] == "base"
    run.assert_follows(later)


def test_a_busbar_split_is_named_and_its_flows_are_followed(model):
    after = USUAL.split(17, "17-30", "15-17")
    run = Run.through(model, (USUAL, AT), (after, 10))
    assert run.named == [("split", "17")] and run.events[0].is_alarm
    flows, true = run.flows()[0], after.solved().flows_mw
    assert np.abs(flows - true).mean() < np.abs(USUAL.solved().flows_mw - true).mean() / 2


def test_a_dc_link_that_steps_is_named_by_the_bus_that_sends(model):
    ensemble = model.ensemble
    link_mw = 60.0 * ((np.arange(118) == 77) * 1 - (np.arange(118) == 14))
    simulation = replace(ensemble.simulation, grid=replace(ensemble.grid, fixed_p_mw=link_mw))
    linked = replace(model, ensemble=replace(ensemble, simulation=simulation))
    before, after = (USUAL.with_load(15, mw).with_load(78, -mw) for mw in (60, 110))
    (event,) = Run.through(linked, (before, AT), (after, 10)).events
    assert (event.kind, event.element, event.size_mw) == ("dc-link", "15", pytest.approx(-50, rel=0.2))


@pytest.mark.parametrize("branch", ["49-66", "49-66-2"])
def test_the_bands_cover_either_of_two_circuits_that_cannot_be_told_apart(model, branch):
    after, rows = USUAL.opened(branch), [Truth.row_of("49-66"), Truth.row_of("49-66-2")]
    run = Run.through(model, (USUAL, AT), (after, 10))
    for _ in ("before a snapshot", "and after it"):
        flows, std = run.flows()
        assert (np.abs(flows - after.solved().flows_mw) < 1.96 * std)[rows].all()
        run.with_snapshot(after, 300)
    assert run.events[0].verdict == "confirmed by a snapshot"


def test_what_no_cause_describes_is_unknown_and_still_moves_the_estimate_and_widens_its_bands(model):
    after = USUAL.with_load(11, 70).with_load(60, -60).with_load(34, 60, 30).with_load(78, 60).with_shunt(17, 60)
    run = Run.through(model, (USUAL, AT), (after, 10))
    assert [kind for kind, _ in run.named] == ["unknown"] and run.events[0].others
    (flows, std), true = run.flows(), after.solved().flows_mw
    assert np.abs(flows - true).mean() < np.abs(USUAL.solved().flows_mw - true).mean()
    assert std.mean() > Run.through(model, (USUAL, AT + 10)).flows()[1].mean()
    assert np.mean(np.abs(flows - true) < 1.96 * std) > 0.85


@pytest.mark.parametrize(
    ("ties", "slack", "buses"),
    [
        (("15-33", "19-34", "30-38", "23-24"), 26, [*range(1, 24), *range(25, 33), 113, 114, 115, 117]),
        (("68-81", "69-77", "75-77", "75-118"), 80, [*range(76, 113), 118]),
    ],
)
def test_a_part_that_runs_at_another_frequency_is_an_island_and_nothing_is_claimed_of_it(model, ties, slack, buses):
    apart = USUAL.opened(*ties).with_slack(slack)
    phasors = true_phasors(model, (USUAL, AT), (apart, 2 * RATE))
    inside = np.isin([bus_of(name) for name in model.placement.phasors], buses)
    phasors[AT:, inside] *= np.exp(-2j * np.pi * 0.2 * np.arange(2 * RATE) / RATE)[:, None]
    run = Run(model, USUAL, phasors)
    island = run.engine.belief.island
    assert set(island.pmus) == set(buses) & set(model.placement.pmus) and island.is_alarm
    states, std = (each[0, :118] for each in run.last.of_every_bus())
    is_wrong = np.abs(states - np.abs(apart.solved().voltages)) > np.maximum(4 * std, 0.01)
    assert run.last.status[0] != "ok" and not is_wrong[np.array(buses) - 1].any()
    assert np.isnan(states[np.array(buses) - 1]).mean() > 0.7 and not np.isnan(states[[58, 59, 60, 61]]).any()
    assert np.isnan(run.flows()[0][Truth.row_of(ties[0])]) and np.isfinite(run.flows()[0][Truth.row_of("59-60")])

    run.engine.add_frames(as_frames(model, true_phasors(model, (USUAL, 3 * RATE)), start_s=len(phasors) / RATE))
    assert run.engine.belief.island is None
    run.with_snapshot(USUAL, 300).assert_follows(USUAL)


def test_a_bus_beyond_a_measured_radial_branch_that_trips_is_left_empty_in_every_table(model):
    """Bus 116 hangs on 68-116. PYPOWER is given it as an island, with a slack of its own."""
    unloaded = USUAL.with_load(116, -USUAL.case.bus[115, 2]).opened("68-116").with_slack(116)
    phasors = true_phasors(model, (USUAL, AT), (unloaded, 10))
    snapshot = USUAL.solved().snapshot().table(range(1, 119))
    results = model.follow(as_frames(model, phasors).table(), anchor=snapshot)
    assert results.events[["kind", "element"]].to_numpy().tolist() == [["branch", "68-116"]]
    assert (
        results.states["vm_116"].isna().tolist() == [False] * (AT + 2) + [True] * 8 and "unseen" not in results.states
    )
    assert np.isnan(results.flows["p_mw_68-116"].iloc[-1]) and results.states["vm_68"].notna().all()


def disturbed(model, kind):
    count = AT + 4 * RATE
    phasors, seconds = true_phasors(model, (USUAL, count)), np.maximum(np.arange(count) - AT, 0)[:, None] / RATE
    of_pmu = np.array([bus_of(name) == 38 for name in model.placement.phasors])
    if kind == "an oscillation":
        swung = true_phasors(model, (USUAL.with_output(10, 400).with_output(89, 445), 1))
        return phasors + np.sin(2 * np.pi * 0.5 * seconds) * (swung - phasors)
    if kind == "59.9 Hz":
        return phasors * np.exp(-2j * np.pi * 0.1 * seconds)
    turns = {
        "a clock slips": 0.3 * seconds,
        "a clock jumps": 0.4 * (seconds > 0),
        "a PMU freezes": 2 * np.pi * 0.02 * seconds,
    }
    return phasors * np.exp(1j * turns[kind] * of_pmu)


@pytest.mark.parametrize("kind", ["an oscillation", "59.9 Hz", "a clock slips", "a clock jumps", "a PMU freezes"])
def test_what_is_no_step_of_the_grid_is_no_event(model, kind):
    assert Run(model, USUAL, disturbed(model, kind)).named == []


def test_minutes_of_field_noise_raise_no_alarm(model):
    """`make bench ONLY=quiet_day` runs a whole day."""
    engine = Engine(context_of(model), BASE)
    engine.add_snapshot(USUAL.solved().snapshot())
    for frames in ambient_frames(model, minutes=3):
        answers = engine.add_frames(frames)
    assert not any(event.is_alarm for event in engine.events.events)
    assert set(topologies_of(answers)) == {"base"} and answers[-1].estimates.anchor_age_s[-1] > 170


@pytest.mark.slow
def test_once_the_flicker_is_learned_it_is_not_even_listed_and_a_trip_still_is(model):
    engine = Engine(context_of(model), BASE)
    engine.add_snapshot(USUAL.solved().snapshot())
    for frames in ambient_frames(model, minutes=25):
        engine.add_frames(frames)
    tripping = true_phasors(model, (USUAL, AT), (USUAL.opened("23-25"), 10))
    engine.add_frames(as_frames(model, tripping, 25 * 60, noise=(3e-5, 1e-3)))
    later = [event for event in engine.events.events if event.time_ns > START_NS + 10 * 60 * 10**9]
    assert [(event.kind, event.element) for event in later] == [("branch", "23-25")]
