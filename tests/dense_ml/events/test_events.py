"""Following a modelled world from its snapshot, through trips and through all that only looks like one."""

from dataclasses import replace

import numpy as np
import pytest

from dense_ml.anchoring.linearisation import Linearisation
from dense_ml.anchoring.operating_point import OperatingPoint
from dense_ml.arrays import from_polar, to_polar, wrap
from dense_ml.bad_data.injection import inject_gross_errors
from dense_ml.baselines.least_squares import LeastSquares
from dense_ml.estimation.evaluation import coverage
from dense_ml.events.first_instant import FirstInstant
from dense_ml.flows.estimator import FlowEstimator
from dense_ml.flows.measuring import flow_errors_of
from dense_ml.grid.equipment import Equipment
from dense_ml.grid.flows import MW, flows_at
from dense_ml.grid.powerflow import Injections, solve_power_flows
from dense_ml.grid.topology import BASE, Topology, apply_topology
from dense_ml.models.metrics import Errors
from dense_ml.pmu.placement import phasor_positions
from dense_ml.records.snapshots import misses
from dense_ml.scenarios.sampling import rebalanced
from tests.fixtures.engine import as_read, engine_of, joined, playback_of, states_of, topologies_of

# Two seconds at ten frames a second. Whatever happens does so before the eleventh.
HOURS, AT = 4000 + np.arange(20) / 36_000, 10


@pytest.fixture(scope="module")
def model(rough_model):
    return rough_model


@pytest.fixture(scope="module")
def world(rough_world):
    return rough_world


@pytest.fixture(scope="module")
def quiet(world):
    return world.observe(HOURS)


def flows_of(answer):
    model = answer.served.estimator
    return answer.flows(FlowEstimator(model, model.ensemble.grid, flow_errors_of(model)))


def answers_to(model, frames, snapshots):
    playback = playback_of(model, snapshots)
    return [answer for answer, _ in playback.play(frames)], playback.events


def follow(model, frames, snapshots):
    answers, events = answers_to(model, frames, snapshots)
    return states_of(answers), events


def with_injections(world, change):
    return replace(world, history=replace(world.history, injections=change(world.history.injections)))


def losing(bus, share):
    def change(injections):
        output = injections.gen_p_mw * (np.arange(118) != bus - 1)
        others = rebalanced(replace(injections, gen_p_mw=output), share * injections.gen_p_mw[:, bus - 1])
        others.gen_p_mw[:, bus - 1] = (1 - share) * injections.gen_p_mw[:, bus - 1]
        return others

    return change


@pytest.mark.parametrize("minutes", [1, 15, 60, 240, 900])
def test_at_any_age_it_is_no_worse_than_the_snapshot_held_or_the_pmus_alone(model, world, minutes):
    starts = 100 + 431.0 * np.arange(16)
    seen = world.observe(np.add.outer(starts, [0, 0.1 / 3600, minutes / 60]).ravel())
    later, snapshots = np.arange(2, 48, 3), seen.snapshots[::3]
    (answer,), events = answers_to(model, seen.frames, snapshots)
    anchored, alone = answer.estimates, model.run(seen.frames.polar)
    ours, without = (Errors.of(each.states[later], seen.states[later]) for each in (anchored, alone))
    held = np.abs(misses(snapshots.states, seen.states[later], model.placement.reference_weights))
    assert ours.vm_mape_pct < min(without.vm_mape_pct, 1.02 * 100 * held[:, :118].mean())
    assert ours.va_mae_rad < 1.02 * min(without.va_mae_rad, held[:, 118:].mean() + 0.0005) and not events
    assert min(coverage(anchored[later], seen.states[later])) > 0.88
    with_it = flows_of(answer)
    lacking = FlowEstimator(model, model.ensemble.grid, model.flow_errors).run(alone, BASE)
    missed = np.abs(with_it.flows - seen.flows)[later, MW]
    assert missed.mean() < 1.02 * np.abs(lacking.flows - seen.flows)[later, MW].mean()
    assert np.mean(missed <= 1.96 * with_it.std[later, MW]) > 0.85


@pytest.mark.parametrize(("branch", "others"), [("23-25", ()), ("37-38", ()), ("26-30", ()), ("49-66", ("49-66-2",))])
def test_a_branch_is_named_once_at_its_first_frame_and_taken_out(model, world, quiet, branch, others):
    """It is measured at neither end, at one, or at both; or it has a twin."""
    after = world.observe(HOURS[AT:], Topology.of([branch]))
    answers, (event,) = answers_to(model, as_read(model, quiet.frames[:AT], after.frames), quiet.snapshots[:1])
    estimates = states_of(answers)
    assert (event.kind, event.time_ns, event.probability > 0.9) == ("branch", after.frames.times_ns[0], True)
    assert sorted([event.element, *event.others]) == [branch, *others]
    assert topologies_of(answers) == ["base"] * (AT + 2) + [f"open-{event.element}"] * (AT - 2)
    assert set(estimates.status[AT + 2 :]) == {"ok"} and not answers[-1].estimates.flagged.any()
    last = estimates[np.array([-1])]
    assert Errors.of(last.states, after.states[-1:]).va_mae_rad < 0.003 and min(coverage(last, after.states[-1:])) > 0.9
    if not others:
        assert (
            np.abs(flows_of(answers[-1]).flows[-1] - after.flows[-1])[MW].mean()
            < 0.08 * np.abs(after.flows[-1, MW]).mean()
        )


@pytest.mark.parametrize(("bus", "share"), [(25, 1), (59, 1), (59, 0.5)])
def test_a_plant_is_named_whether_all_of_it_trips_or_a_unit(model, world, quiet, bus, share):
    after = with_injections(world, losing(bus, share))
    if share == 1:
        limits = {
            name: getattr(world.grid, name) * (np.arange(118) != bus - 1) for name in ("q_min_mvar", "q_max_mvar")
        }
        after = replace(after, grid=replace(world.grid, **limits))
    after = after.observe(HOURS[AT:])
    estimates, (event,) = follow(model, as_read(model, quiet.frames[:AT], after.frames), quiet.snapshots[:1])
    assert (event.kind, event.element) == ("plant", str(bus))
    assert (
        Errors.of(estimates.states[-1:], after.states[-1:]).va_mae_rad
        < Errors.of(model.run(after.frames.polar).states, after.states).va_mae_rad
    )


def test_half_of_a_far_plant_is_listed_with_the_neighbour_whose_whole_output_is_as_large(model, world, quiet):
    after = with_injections(world, losing(80, 0.5)).observe(HOURS[AT:])
    estimates, (event,) = follow(model, as_read(model, quiet.frames[:AT], after.frames), quiet.snapshots[:1])
    assert event.kind == "plant" and {"80", "100"} <= {event.element, *event.others} and event.probability < 0.9
    assert min(coverage(estimates[np.arange(AT + 3, 20)], after.states[3:])) > 0.85


def test_the_first_instant_is_named_and_the_swings_after_it_are_no_more_events(model, world, quiet):
    grid, outage = world.grid, Topology.of(["23-25"])
    voltages = quiet.states[AT - 1, :118] * np.exp(1j * quiet.states[AT - 1, 118:])
    point = OperatingPoint.of(grid, world.power_flow, voltages, quiet.injections[:1])
    switched, positions = apply_topology(grid, outage), phasor_positions(grid, world.pmus, BASE)[2]
    first, settled = FirstInstant(point, 0.3).voltages_as(replace(point, grid=switched)), point.solved_in(switched)
    seconds = np.arange(150)[:, None] / 30
    swinging = settled + (first - settled) * np.cos(2 * np.pi * 0.7 * seconds) * np.exp(-seconds / 4)
    factors = Equipment.of_case(switched).phasors(swinging, positions) / Equipment.of_case(grid).phasors(
        voltages[None], positions
    )
    frames = world.observe(HOURS[0] + np.arange(160) / 30 / 3600).frames
    frames.polar[10:] = to_polar(from_polar(frames.polar[10:]) * factors)
    assert [event.element for event in follow(model, frames, quiet.snapshots[:1])[1]] == ["23-25"]


def lookalike(kind, frames, world):
    polar, names, times_ns = frames.polar.copy(), np.array(frames.channels), frames.times_ns.copy()
    of_pmu = np.array([name.split("_")[1] == "38" for name in names])
    if kind == "a bad channel":
        polar[AT:, names == "I_38_37_mag"] *= 1.3
    elif kind == "a dead channel":
        polar[AT:, names == "I_38_37_mag"] = 0
    elif kind == "a lost PMU":
        polar[AT:, of_pmu] = np.nan
    elif kind == "a PMU that reads zero":
        polar[AT:, of_pmu] = 0
    elif kind == "one clock jumps":
        polar[AT:, of_pmu & np.char.endswith(names, "ang")] += 0.05
    elif kind == "all clocks jump":
        polar[AT:, 1::2], times_ns[AT:] = wrap(polar[AT:, 1::2] + 1), times_ns[AT:] + 10**9
    elif kind == "bad values":
        polar = inject_gross_errors(polar, 0.1, np.random.default_rng(0))
    else:
        polar = world.observe(HOURS[0] + np.maximum(np.arange(20) - AT, 0) / 20).frames.polar
    return replace(frames, times_ns=times_ns, polar=polar)


@pytest.mark.parametrize(
    "kind",
    [
        *("a bad channel", "a dead channel", "a lost PMU", "a PMU that reads zero"),
        *("one clock jumps", "all clocks jump", "bad values", "a load ramp"),
    ],
)
def test_what_only_looks_like_a_trip_is_no_event(model, world, quiet, kind):
    assert follow(model, lookalike(kind, quiet.frames, world), quiet.snapshots[:1])[1] == []


def test_after_a_step_that_nothing_explains_the_bands_widen_and_hold(model, world, quiet):
    def jumped(injections):
        loads = injections.load_p_mw * np.random.default_rng(0).normal(1, 0.2, 118)
        return rebalanced(replace(injections, load_p_mw=loads), (loads - injections.load_p_mw).sum(axis=1))

    after = with_injections(world, jumped).observe(HOURS[AT:])
    estimates, events = follow(model, as_read(model, quiet.frames[:AT], after.frames), quiet.snapshots[:1])
    assert [event.kind for event in events] == ["unknown"]
    assert estimates.std[-1, 118:].mean() > 1.5 * estimates.std[AT - 1, 118:].mean()
    assert min(coverage(estimates[np.arange(AT, 20)], after.states)) > 0.88


def test_so_they_do_for_an_hour_after_a_loss_that_fell_between_two_frames_and_that_the_pmus_hardly_see(model, world):
    hours = 4000 + np.array([0, 1, 2, 30, 60]) / 60
    seen = world.observe(hours, tripped=hours > 4000)
    estimates, events = follow(model, as_read(model, seen.frames), seen.snapshots[:1])
    assert not events and min(coverage(estimates[np.arange(1, 5)], seen.states[1:])) > 0.88


def test_logged_switching_carries_the_anchor_and_is_no_event(model, world, quiet):
    outage, engine = Topology.of(["23-25"]), engine_of(model, quiet.snapshots[:1])
    after = world.observe(HOURS[AT:], outage)
    engine.add_frames(quiet.frames[:AT])
    engine.report(outage)
    anchored = states_of(engine.add_frames(as_read(model, after.frames)))
    alone = engine.served.run(after.frames)
    assert not engine.events.events and anchored.anchor_age_s[0] == pytest.approx(1)
    assert (
        Errors.of(anchored.states, after.states).vm_mape_pct < 0.4 * Errors.of(alone.states, after.states).vm_mape_pct
    )


@pytest.mark.parametrize("branch", ["23-25", "26-30", "30-38", "64-65"])
@pytest.mark.parametrize("still_open", [True, False])
def test_the_next_snapshot_confirms_or_withdraws_even_a_large_trip(model, world, quiet, branch, still_open):
    outage = Topology.of([branch])
    after, later = world.observe(HOURS[AT:], outage), world.observe(HOURS + 0.1, outage if still_open else BASE)
    playback = playback_of(model, joined(quiet.snapshots[:1], later.snapshots[:1]))
    answers = [answer for answer, _ in playback.play(as_read(model, quiet.frames[:AT], after.frames, later.frames))]
    (event,) = playback.events
    expected = ("confirmed by a snapshot", outage.name) if still_open else ("withdrawn", "base")
    assert (event.verdict, topologies_of(answers)[-1]) == expected
    assert playback.outcomes().counts == {"used": 2} and answers[-1].estimates.status[-1] == "ok"


def test_a_late_snapshot_from_before_a_trip_keeps_the_trip(model, world):
    hours = 4000 + np.arange(60) / 36_000
    before, after = world.observe(hours[:40]), world.observe(hours[40:], Topology.of(["23-25"]))
    frames, engine = as_read(model, before.frames, after.frames), engine_of(model, before.snapshots[:1])
    engine.add_frames(frames[:55])
    engine.add_snapshot(before.snapshots[[20]])
    answers = engine.add_frames(frames[55:])
    estimates = states_of(answers)
    assert len(engine.events.events) == 1 and set(topologies_of(answers)) == {"open-23-25"}
    assert estimates.anchor_age_s[0] == pytest.approx(3.5)
    assert Errors.of(estimates.states, after.states[-5:]).va_mae_rad < 0.003


def test_the_linearised_flow_and_the_peer_agree_with_a_power_flow(world):
    grid, injections = world.grid, Injections.of_case(world.grid)
    voltages = solve_power_flows(grid, injections, world.power_flow)[0]
    point, terms = OperatingPoint.of(grid, world.power_flow, voltages, injections), np.zeros((236, 1))
    np.testing.assert_allclose(point.solved_in(grid), voltages, atol=1e-6)
    terms[118 + 44] = -0.02
    more = rebalanced(
        replace(point.injections, load_p_mw=point.injections.load_p_mw + 2 * (np.arange(118) == 44)), np.array([2])
    )
    moved = replace(point, injections=more).solved_in(grid)
    np.testing.assert_allclose(
        Linearisation(point).state_changes(terms)[118:, 0], np.angle(moved / voltages), atol=5e-5
    )

    positions = np.array(phasor_positions(grid, world.pmus, BASE)[2])
    phasors = Equipment.of_case(grid).phasors(voltages[None], positions)[0]
    states, flows = LeastSquares(grid, positions, voltages).estimate(phasors)
    np.testing.assert_allclose(states, np.r_[np.abs(voltages), np.angle(voltages)], atol=1e-4)
    np.testing.assert_allclose(flows, flows_at(grid, voltages[None])[0, :2], atol=0.2)
