"""Telemetry through the engine. The truth is PYPOWER's, in a grid unlike the case."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from dense_ml import Estimator
from dense_ml.engine.engine import Engine
from dense_ml.grid.topology import BASE
from dense_ml.python_api.inputs import frames_of, snapshots_of, telemetry_of
from dense_ml.settings import SnapshotSettings
from tests.fixtures.engine import DERIVATIONS, context_of
from tests.fixtures.everyday import Truth
from tests.fixtures.telemetry import exact_points, frames, mw_error, scans, snapshot, stamps

USUAL = Truth.usual()
# Bus 53 is weak, and plants that hold their voltage lie between it and every PMU.
BANK = USUAL.with_shunt(53, 25)


@pytest.fixture(scope="module")
def model(rough_model):
    model = Estimator.of(rough_model)
    vars(model)["derivations"] = DERIVATIONS
    return model


def through(model, after, telemetry, seconds=13):
    """Follow a grid that changes 5.5 s after its snapshot."""
    stream = frames(model, (0, USUAL, 5.5), (5.5, after, seconds - 5.5))
    return model.follow(stream, anchor=snapshot(USUAL), telemetry=telemetry)


def scans_through(after, until=12, **options):
    return scans(*((second, USUAL if second < 5.5 else after) for second in range(0, until + 1, 4)), **options)


def named(results):
    standing = results.events[results.events["verdict"] != "withdrawn"]
    return list(zip(standing["kind"], standing["element"], strict=True))


def deviations(results, truth, bus):
    last = results.states.iloc[-1]
    return abs(last[f"vm_{bus}"] - exact_points(truth)[f"vm_{bus}"]) / last[f"vm_std_{bus}"]


def test_a_bank_that_no_pmu_sees_is_within_its_band_two_scans_later_and_is_named(model):
    telemetry = scans_through(BANK)
    # The first scan after it has half of its values from before.
    telemetry.iloc[2, :-1:2] = scans_through(USUAL).iloc[2, :-1:2]
    alone, results = through(model, BANK, None), through(model, BANK, telemetry)
    assert named(alone) == [] and deviations(alone, BANK, 53) > 6
    assert deviations(results, BANK, 53) < 1.96 and named(results) == [("shunt", "53")]
    assert results.events["size_mvar"].item() == pytest.approx(25, rel=0.2)
    assert results.states["bad_points"].iloc[-1] == "" and "bad_points" not in alone.states


def test_a_trip_far_from_the_pmus_is_named_and_its_line_is_opened(model):
    after = USUAL.opened("105-107")
    results = through(model, after, scans_through(after))
    assert named(results) == [("branch", "105-107")] and results.states["topology"].iloc[-1] == "open-105-107"
    assert results.flows["p_mw_105-107"].iloc[-1] == 0


@pytest.mark.parametrize(
    ("before", "after", "topology", "event"),
    [(USUAL, USUAL.opened("105-107"), "base", "branch"), (USUAL.opened("105-107"), USUAL, "open-105-107", "closing")],
)
def test_a_lines_own_meter_shows_that_it_switched_while_no_scan_came(model, before, after, topology, event):
    stream = frames(model, (0, before, 0.3), (300, after, 0.3))
    telemetry = scans((0, before), (300, after), share=1)
    results = model.follow(stream, anchor=snapshot(before), telemetry=telemetry, topology=topology)
    assert named(results) == [(event, "105-107")] and results.states["topology"].iloc[-1] != topology
    assert results.flows["p_mw_105-107"].iloc[-1] == pytest.approx(exact_points(after)["p_mw_105-107"], abs=2)


def test_a_meter_that_fails_to_zero_opens_no_line(model):
    telemetry = scans_through(USUAL, until=20, share=1)
    telemetry.loc[2:, ["p_mw_105-107", "q_mvar_105-107"]] = np.random.default_rng(0).normal(0, 0.1, (4, 2))
    results = through(model, USUAL, telemetry, 21)
    assert named(results) == [] and "p_mw_105-107" in results.states["bad_points"].iloc[-1]


def test_a_scan_that_straddles_a_step_does_not_undo_it(model):
    after = USUAL.with_load(59, -150, -50)
    stale = scans((0, USUAL), (4, USUAL), (8, USUAL))
    results = through(model, after, stale, seconds=10)
    assert results.states.attrs["scans"] == {"used": 2, "too soon after a step": 1}
    assert mw_error(results, after) <= mw_error(through(model, after, None, seconds=10), after)


def test_by_exception_the_values_that_are_not_sent_again_do_not_undo_it_either(model):
    after = USUAL.with_load(59, -150, -50)
    telemetry = scans_through(after, until=16)
    # Four fifths of the stations have fallen silent.
    telemetry.iloc[2:, np.flatnonzero(np.arange(telemetry.shape[1] - 1) % 5)] = np.nan
    long = telemetry.melt("timestamp", var_name="point").dropna()
    assert mw_error(through(model, after, long, 17), after) <= mw_error(through(model, after, None, 17), after)


def test_a_station_that_sent_old_values_just_after_the_step_does_not_undo_it_in_the_next_stations_scan(model):
    after = USUAL.with_load(59, -150, -50)
    telemetry = scans((0, USUAL), (4, USUAL), (7.5, USUAL), (10, after), share=1)
    telemetry.iloc[3, np.flatnonzero(np.arange(telemetry.shape[1] - 1) % 20)] = np.nan
    results = through(model, after, telemetry)
    assert results.states.attrs["scans"] == {"used": 3, "too soon after a step": 1}
    assert mw_error(results, after) <= mw_error(through(model, after, None), after)


def test_a_scan_from_before_the_snapshot_does_not_undo_the_switching_between_them(model):
    after = USUAL.opened("105-107")
    stream = frames(model, (0, after, 1))
    telemetry = scans((-50, USUAL), share=1)
    results = model.follow(stream, anchor=snapshot(after), telemetry=telemetry, topology="open-105-107")
    assert results.states.attrs["scans"] == {"from before the snapshot": 1} and results.events.empty


def test_a_reversed_and_a_stuck_point_are_named_and_do_no_harm(model):
    after = USUAL.with_load(59, -150, -50)
    sound = scans_through(after, until=16, share=1)
    spoilt = sound.assign(**{"p_mw_26-30": -sound["p_mw_26-30"], "net_p_mw_59": sound["net_p_mw_59"][0]})
    results = through(model, after, spoilt, 17)
    assert results.states["bad_points"].iloc[-1] == "net_p_mw_59 p_mw_26-30"
    assert mw_error(results, after) < 1.1 * mw_error(through(model, after, sound, 17), after)


def test_meters_correct_the_flows_that_the_cases_impedances_give(model):
    alone, results = through(model, USUAL, None), through(model, USUAL, scans_through(USUAL))
    assert mw_error(results, USUAL) < mw_error(alone, USUAL) and named(results) == []


def test_a_lone_point_that_jumps_is_first_doubted_and_then_believed_and_the_band_covers_both(model):
    after = USUAL.with_load(117, 30)
    results = through(model, after, scans_through(after, share=1)[["timestamp", "p_mw_12-117"]])
    truth = exact_points(after)["p_mw_12-117"]
    miss = (results.flows["p_mw_12-117"] - truth).abs()
    is_scanned = results.flows["timestamp"] >= stamps([8])[0]
    assert (miss < 2.5 * results.flows["p_mw_std_12-117"])[is_scanned].all() and miss.iloc[-1] < 3


def test_loads_and_plants_outputs_stand_for_their_buses_injections(model):
    after = USUAL.with_load(107, 40, 10)
    rows = []
    for truth in (USUAL, USUAL, after, after):
        net = exact_points(truth).filter(like="net_p_mw").to_numpy()
        loads = truth.case.bus[:, 2]
        rows.append(np.r_[loads, net + loads] + np.random.default_rng(len(rows)).normal(0, 0.2, 236))
    names = [f"{kind}_p_mw_{bus}" for kind in ("load", "gen") for bus in range(1, 119)]
    results = through(model, after, pd.DataFrame(rows, columns=names).assign(timestamp=stamps([0, 4, 8, 12])))
    assert mw_error(results, after) < mw_error(through(model, after, None), after)
    assert results.states["bad_points"].iloc[-1] == "" and ("load", "107") in named(results)


def test_a_breaker_is_switching_from_its_time(model):
    after = USUAL.opened("105-107")
    telemetry = scans_through(after).assign(**{"closed_107-105": [1, 1, 0, 0], "closed_8-9": 1})
    results = through(model, after, telemetry[["timestamp", "closed_107-105", "closed_8-9", "vm_1"]])
    assert results.states["topology"].ne("base").idxmax() == 8 * 30 and results.events.empty
    assert results.states["topology"].iloc[-1] == "open-105-107"


def drifted(hours):
    """Each load has gone its own way."""
    bus = USUAL.case.bus.copy()
    bus[:, 2:4] *= 1 + 0.06 * hours * np.random.default_rng(0).normal(size=(118, 1))
    return Truth(replace(USUAL.case, bus=bus))


def test_without_snapshots_the_errors_do_not_grow_and_the_anchor_does_not_fade(model):
    fading = replace(model, snapshots=SnapshotSettings(fade_minutes=60))
    truths = {hours: drifted(hours) for hours in np.arange(0, 2.1, 0.25)}
    stream = frames(model, *((3600 * hours, truth, 0.3) for hours, truth in truths.items()))
    telemetry = scans(*((3600 * hours, truth) for hours, truth in truths.items()))
    late = fading.follow(stream, anchor=snapshot(USUAL), telemetry=telemetry)
    alone = model.follow(stream, anchor=snapshot(USUAL))
    fresh = model.follow(stream[-9:], anchor=snapshot(truths[2], 7200))
    assert late.states["anchor_age_s"].iloc[-1] == pytest.approx(7200, abs=1)
    # A fresh snapshot is what the user would have had.
    assert mw_error(late, truths[2]) < mw_error(fresh, truths[2]) < mw_error(alone, truths[2])


def test_a_points_fixed_error_is_learned_over_the_snapshots_and_it_is_then_used(model):
    seconds = [0, 60, 120, 180]
    telemetry = scans(*((second, USUAL) for second in seconds), share=1)
    telemetry["p_mw_105-107"] += 30
    stream = frames(model, *((second, USUAL, 0.3) for second in seconds))
    snapshots = pd.concat([snapshot(USUAL, second) for second in seconds])
    results = model.follow(stream, anchor=snapshots, telemetry=telemetry)
    assert ["p_mw_105-107" in names for names in results.states["bad_points"][::9]] == [True, True, False, False]
    assert results.flows["p_mw_105-107"].iloc[-1] == pytest.approx(exact_points(USUAL)["p_mw_105-107"], abs=2)


def spoil(telemetry, random):
    values = telemetry.drop(columns="timestamp")
    for name in values.columns[random.random(values.shape[1]) < random.choice([0.02, 0.1])]:
        since = random.integers(len(values))
        column = values[name].to_numpy()
        size = 0.05 if name.startswith("vm") else 30
        faults = [
            -column,
            np.full(len(column), column[since]),
            0 * column,
            10 * column,
            column + size * random.normal(),
        ]
        faults += [column + size * random.normal(size=len(column)), np.full(len(column), random.choice([-9999, 1e30]))]
        values[name] = np.where(np.arange(len(column)) >= since, faults[random.integers(len(faults))], column)
    late = telemetry["timestamp"] + pd.Timedelta(seconds=random.uniform(0, 2))
    return values.assign(timestamp=late).sample(frac=1, random_state=random)


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 24))])
def test_spoilt_telemetry_never_makes_the_estimate_worse_by_more_than_a_tenth(model, seed):
    random = np.random.default_rng(seed)
    after = (USUAL, USUAL.with_load(59, -150, -50), USUAL.opened("23-25"), BANK)[seed % 4]
    telemetry = spoil(scans_through(after, until=20, share=random.choice([0.3, 0.7, 1])), random)
    errors = []
    for results in (through(model, after, None, 23), through(model, after, telemetry, 23)):
        # Over all the seconds from the step on, and at the end.
        magnitudes = results.states.filter(regex=r"^vm_\d")[179::30] - exact_points(after).filter(like="vm_")
        flows_mw = results.flows.filter(regex=r"^p_mw_\d")[179::30] - after.solved().flows_mw
        by_second = np.array([flows_mw.abs().mean(axis=1), magnitudes.abs().mean(axis=1)])
        errors.append([by_second.mean(axis=1), by_second[:, -1]])
    assert (np.array(errors[1]) <= 1.1 * np.array(errors[0])).all(), np.divide(errors[1], errors[0])


def test_late_scans_and_slow_jobs_end_in_the_belief_that_a_file_does(model):
    stream = frames_of(frames(model, (0, USUAL, 5.5), (5.5, BANK, 10)), model, needs_times=True)
    telemetry = telemetry_of(scans_through(BANK), model, from_zero=False)
    beliefs = []
    for jobs, delay_s in ((None, -99), (ThreadPoolExecutor(1), 3)):
        engine = Engine(context_of(model), BASE, jobs=jobs)
        engine.add_snapshot(snapshots_of(snapshot(USUAL), model, from_zero=False))
        given_ns = 0
        for start in range(0, len(stream), 15):
            until_ns = int(stream.times_ns[start]) - delay_s * 10**9
            engine.add_telemetry(telemetry.between(given_ns, until_ns))
            given_ns = until_ns
            engine.add_frames(stream[start : start + 15])
            if start % 120 == 0:
                engine.settle()
        engine.settle()
        beliefs.append(engine.belief)
    assert [[event.key for event in each.events] for each in beliefs] == [[beliefs[0].events[0].key]] * 2
    np.testing.assert_allclose(beliefs[1].anchor.voltages, beliefs[0].anchor.voltages, atol=1e-9)


@pytest.mark.slow
def test_a_snapshot_that_is_ten_minutes_late_is_still_used_after_all_those_scans(model):
    session = model.start(flows=False)
    session.add_snapshot(snapshot(USUAL))
    seconds = range(0, 660, 4)
    telemetry = scans(*((second, USUAL) for second in seconds))
    for row, second in enumerate(seconds):
        session.add_telemetry(telemetry[row : row + 1])
        session.add_frames(frames(model, (second, USUAL, 0.1)))
    assert session.add_snapshot(snapshot(USUAL, 60)) == "used"
    results = session.add_frames(frames(model, (660, USUAL, 0.1)))
    assert results.states["anchor_age_s"].iloc[0] == 600 and results.events.empty
