"""One belief about the grid, through all that used to confuse it."""

import gc
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import pytest

from dense_ml import Estimator, InputError
from dense_ml.anchoring.comparison import Comparison
from dense_ml.engine.restart import Kept
from dense_ml.flows.estimator import FlowEstimator
from dense_ml.grid.flows import MW
from dense_ml.grid.reports import BranchReport
from dense_ml.grid.switching import Switching
from dense_ml.grid.topology import BASE, Topology
from dense_ml.models.metrics import Errors
from dense_ml.pmu.frames import Frames
from dense_ml.records.snapshots import Snapshots
from tests.fixtures.engine import as_read, engine_of, playback_of, states_of, topologies_of
from tests.fixtures.support import ROOT

# Six seconds at ten frames a second.
HOURS = 4000 + np.arange(60) / 36_000
SECOND_NS = 10**9


@pytest.fixture(scope="module")
def model(rough_model):
    return rough_model


@pytest.fixture(scope="module")
def quiet(rough_world):
    return rough_world.observe(HOURS)


@pytest.fixture(scope="module")
def tripping(model, rough_world, quiet):
    """Frames in which a branch trips at the twentieth."""
    return lambda branch: as_read(
        model, quiet.frames[:20], rough_world.observe(HOURS[20:], Topology.of([branch])).frames
    )


def flows_of(answer):
    model = answer.served.estimator
    return answer.flows(FlowEstimator(model, model.ensemble.grid, model.flow_errors))


def shifted(frames, seconds):
    return replace(frames, times_ns=frames.times_ns + seconds * SECOND_NS)


def test_with_no_anchor_a_branch_that_reads_zero_at_both_ends_is_opened_and_closed_again(model, tripping, quiet):
    frames = Frames.joined([tripping("26-30")[:40], quiet.frames[40:]])
    results = model.follow(frames.table())
    assert list(results.states["topology"]) == ["base"] * 25 + ["open-26-30"] * 18 + ["base"] * 17
    assert list(results.states["status"]) == ["ok"] * 20 + ["stale"] * 5 + ["ok"] * 15 + ["stale"] * 3 + ["ok"] * 17
    assert (results.flows["p_mw_26-30"][25:40] == 0).all() and results.events[
        ["kind", "element"]
    ].to_numpy().tolist() == [["branch", "26-30"], ["closing", "26-30"]]


def test_a_flow_that_passes_through_zero_is_no_trip(model, quiet):
    frames = replace(quiet.frames, polar=quiet.frames.polar.copy())
    ends = [frames.channels.index(name) for name in ("I_26_30_mag", "I_30_26_mag")]
    frames.polar[:, ends] = np.abs(np.linspace(0.06, -0.02, 60))[:, None]
    assert set(model.estimate(frames.table())["topology"]) == {"base"}


@pytest.mark.slow
@pytest.mark.parametrize(("branch", "status"), [("23-25", "corrected"), ("26-30", "stale")])
def test_reporting_a_named_trip_as_closed_withdraws_it(model, quiet, tripping, branch, status):
    """Frames that go on contradicting the report are marked, and the same trip is not named again."""
    session, frames = model.start(flows=False), tripping(branch).table()
    session.add_snapshot(quiet.snapshots[:1].table(range(1, 119)))
    session.add_frames(frames[:30])
    assert session.topology == f"open-{branch}"
    session.switch(branch, "closed")
    results = session.add_frames(frames[30:])
    assert set(results.states["topology"]) == {"base"} and list(results.events["verdict"]) == ["withdrawn"]
    assert "ok" not in set(results.states["status"]) and (
        status != "stale" or results.states["status"].eq(status).all()
    )
    assert results.states["anchor_age_s"].notna().all()


def test_a_snapshot_of_magnitudes_renews_those_and_leaves_the_angles_and_flows_anchored(model, quiet, caplog):
    magnitudes = replace(
        quiet.snapshots[[30]], states=np.where(np.arange(236) < 118, quiet.snapshots.states[[30]], np.nan)
    )
    whole, both = (engine_of(model, quiet.snapshots[:1], *more) for more in ((), (magnitudes,)))
    without, with_it = (engine.add_frames(quiet.frames)[-1][-1:] for engine in (whole, both))
    assert both.snapshots.outcomes.counts == {"used": 2} and "still followed from the one before" in caplog.text
    alone = model.run(quiet.frames.polar[-1:]).states
    errors = [
        Errors.of(states, quiet.states[-1:]) for states in (with_it.estimates.states, without.estimates.states, alone)
    ]
    assert errors[0].va_mae_rad < 1.1 * errors[1].va_mae_rad and errors[0].vm_mape_pct < 0.5 * errors[2].vm_mape_pct
    missed = [np.abs(flows_of(each).flows - quiet.flows[-1:])[:, MW].mean() for each in (with_it, without)]
    assert missed[0] < 1.1 * missed[1]

    engine_of(model, magnitudes).add_frames(quiet.frames)
    assert "flows come from the PMUs alone" in caplog.text


def test_the_anchor_and_the_watch_for_trips_outlast_a_bus_that_is_energised_again(model, rough_world):
    dead, later = Topology.of(["12-117"]), 4000 + np.arange(60, 160) / 36_000
    before = rough_world.observe(HOURS[:20], dead)
    engine = engine_of(model)
    engine.report(dead)
    engine.add_snapshot(before.snapshots[:1])
    engine.add_frames(as_read(model, before.frames))
    engine.report(BASE)
    revived, tripped = rough_world.observe(later[:80]), rough_world.observe(later[80:], Topology.of(["23-25"]))
    estimates = states_of(engine.add_frames(as_read(model, revived.frames, tripped.frames)))
    assert not np.isnan(estimates.anchor_age_s).any() and [event.element for event in engine.events.events] == ["23-25"]
    assert abs(estimates.states[79, 116] - revived.states[79, 116]) < 1.96 * estimates.std[79, 116]
    anchored, alone = (
        Errors.of(each, revived.states) for each in (estimates.states[:80], model.run(revived.frames.polar).states)
    )
    assert anchored.vm_mape_pct < 0.5 * alone.vm_mape_pct


def test_with_every_pmu_lost_the_last_state_is_held_and_its_bands_widen(model, quiet):
    frames = replace(quiet.frames, polar=np.where(np.arange(60)[:, None] < 10, quiet.frames.polar, np.nan))
    frames = Frames.joined([frames, shifted(frames[-1:], 600)])
    answers = engine_of(model, quiet.snapshots[:1]).add_frames(frames)
    estimates = states_of(answers)
    assert set(estimates.status[10:]) == {"unreliable"} and not np.isnan(estimates.anchor_age_s).any()
    np.testing.assert_array_equal(estimates.states[10:], estimates.states[[9] * 51])
    assert (np.diff(estimates.std[9:], axis=0) >= 0).all() and estimates.std[60].mean() > 1.5 * estimates.std[9].mean()
    held = flows_of(answers[-1])
    assert np.mean(np.abs(held.flows[-2] - quiet.flows[-1])[MW] <= 1.96 * held.std[-2, MW]) > 0.85


@pytest.mark.parametrize("seconds", [600, 86_400, -600, -86_400])
def test_one_frame_with_a_wrong_stamp_changes_nothing_after_it(model, quiet, seconds):
    def last_answer(*strays):
        engine = engine_of(model, quiet.snapshots[:1], quiet.snapshots[[30]])
        for frames in (quiet.frames[:25], *strays, quiet.frames[25:55]):
            engine.add_frames(frames)
        engine.add_snapshot(quiet.snapshots[[50]])
        assert engine.snapshots.outcomes.counts == {"used": 3} and not engine.events.events
        return engine.add_frames(quiet.frames[55:])[-1].estimates

    got, expected = last_answer(shifted(quiet.frames[24:25], seconds)), last_answer()
    assert (np.abs(got.states - expected.states)[-1] < 0.05 * expected.std[-1]).all()


def test_a_stray_frame_in_a_file_keeps_no_later_snapshot_out(model, quiet):
    playback = playback_of(model, quiet.snapshots[::10])
    list(playback.play(Frames.joined([quiet.frames[:25], shifted(quiet.frames[:1], 600)])))
    ((answer, _),) = playback.play(quiet.frames[25:])
    assert playback.outcomes().counts == {"used": 6} and answer.estimates.anchor_age_s[-1] == pytest.approx(0.9)


@pytest.mark.parametrize("branch", [None, "23-25"])
def test_playing_the_frames_a_second_time_invents_no_trip(model, quiet, tripping, branch):
    frames, engine = tripping(branch) if branch else quiet.frames, engine_of(model, quiet.snapshots[:1])
    first, second = (topologies_of(engine.add_frames(frames)) for _ in range(2))
    assert second[1:] == first[1:]
    assert [(event.element, event.verdict) for event in engine.events.events] == [(branch, "unconfirmed")] * bool(
        branch
    )


@pytest.mark.parametrize("branch", [None, "23-25", "26-30", "37-38"])
def test_a_line_that_trips_while_the_server_is_away_is_named_when_it_is_back(model, rough_world, quiet, branch):
    engine = engine_of(model, quiet.snapshots[:1])
    engine.add_frames(quiet.frames)
    Kept.of(engine.belief, engine.served).save(Path("anchor.npz"))
    outage = Topology.of([branch] if branch else [])
    back, engine = rough_world.observe(HOURS[:10] + 1 / 60, outage), engine_of(model)
    engine.earlier = Kept.load(Path("anchor.npz"))
    last = engine.add_frames(as_read(model, back.frames))[-1].estimates
    assert (last.topology, last.status[-1], last.anchor_age_s[-1]) == (outage.name, "ok", pytest.approx(60.9))
    assert [event.element for event in engine.events.events] == list(outage.opened)


def test_the_state_that_the_last_release_kept_is_resumed():
    """Its snapshot had bus 5 higher than the model by 0.004 pu, and that release moved the estimate by 0.0032."""
    stored = Estimator.load(ROOT / "tests/stored/v5/estimator")
    frame = shifted(Frames.evenly_spaced(stored.placement.channels, stored.usual_frame), 60)
    engine = engine_of(stored)
    engine.earlier = Kept.load(ROOT / "tests/stored/v5/anchor.npz")
    estimates = engine.add_frames(frame)[0].estimates
    assert estimates.anchor_age_s[0] == 60 and [event.element for event in engine.belief.events] == ["3"]
    # The unconfirmed event puts more weight on the anchor.
    assert 0.0032 <= estimates.states[0, 4] - stored.run(frame.polar).states[0, 4] < 0.004


def test_a_suspicion_ends_when_the_frames_fit_again(model, tripping, quiet):
    """A model with no case cannot open the branch, and so only suspects it."""
    engine = engine_of(replace(model, ensemble=None))
    engine.add_frames(tripping("26-30"))
    assert "open-26-30" in str(engine.belief.suspicion)
    assert set(states_of(engine.add_frames(shifted(quiet.frames, 6))).status[30:]) == {"ok"}


def test_a_snapshot_is_not_paired_with_a_frame_from_before_logged_switching(model, rough_world):
    outage = Topology.of(["26-30"])
    before, after = rough_world.observe(HOURS[:1]), rough_world.observe(4000 + np.array([20, 60]) / 3600, outage)
    switching = Switching(before.frames.times_ns + 10 * SECOND_NS, [BASE, outage])
    playback = playback_of(model, after.snapshots[:1], switching)
    last, _ = list(playback.play(as_read(model, before.frames, after.frames[1:])))[-1]
    alone = last.served.run(last.frames)
    assert playback.outcomes().counts == {"used": 1}
    assert (
        Errors.of(last.estimates.states, after.states[1:]).vm_mape_pct
        < Errors.of(alone.states, after.states[1:]).vm_mape_pct
    )


def test_a_wrong_stamp_undoes_neither_a_restart_nor_a_report_nor_brings_the_logs_future(model, quiet, tripping):
    frames = tripping("23-25")
    engine = engine_of(model, quiet.snapshots[:1])
    engine.add_frames(frames[:30])
    kept, engine = Kept.of(engine.belief, engine.served), engine_of(model)
    engine.earlier = kept
    engine.add_frames(Frames.joined([shifted(frames[30:31], 10), frames[31:40]]))
    assert engine.belief.tripped == {"23-25"} and engine.belief.anchor

    anchor, ahead = engine.belief.anchor, shifted(frames[40:41], 86_400)
    engine.report(Topology.of(["64-65"]), logged_at_ns=ahead.times_ns.tolist())
    engine.add_frames(ahead)
    engine.report(BASE)
    engine.add_frames(frames[41:45])
    np.testing.assert_array_equal(engine.belief.anchor.variance, anchor.variance)

    engine.add_frames(ahead)
    engine.report(BASE, [BranchReport("23-25", False)])
    engine.add_frames(frames[45:])
    assert engine.belief.topology == BASE


def test_a_slow_job_that_fails_is_raised_once_and_the_next_snapshot_is_used(model, quiet):
    engine = engine_of(model)
    engine.add_frames(quiet.frames)
    with mock.patch.object(Comparison, "correction", side_effect=KeyError), pytest.raises(KeyError):
        engine.add_snapshot(quiet.snapshots[:1])
    engine.add_snapshot(quiet.snapshots[[10]])
    assert engine.snapshots.outcomes.counts == {"lost to an error in DeNSE": 1, "used": 1}


def test_a_session_refuses_what_it_cannot_use(model, quiet):
    session, frames = model.start(flows=False), quiet.frames.table()
    session.add_frames(frames.iloc[0].to_dict())
    for call, cure in (
        (lambda: session.add_frames(frames.drop(columns="timestamp")), "need a `timestamp`"),
        (lambda: session.add_frames(frames.assign(timestamp=1.0)), "all be times"),
        (lambda: session.add_frames(frames[:0]), "no rows"),
        (lambda: session.add_snapshot(quiet.snapshots[:2].table(range(1, 119))), "one at a time"),
        (lambda: session.switch("23-25", "ajar"), "open or closed"),
        (lambda: session.switch("1-118", "open"), "no branch"),
        (lambda: Estimator.load(ROOT / "tests/stored/v2/estimator").follow(frames), "flows=False"),
    ):
        with pytest.raises(InputError, match=cure):
            call()


@pytest.mark.slow
def test_memory_is_flat_over_ten_thousand_snapshots():
    """All that the engine keeps is bounded, and is full after 2,500. A leak of 2 kB a snapshot would show."""
    stored = Estimator.load(ROOT / "tests/stored/v6/estimator")
    frame = Frames.evenly_spaced(stored.placement.channels, stored.usual_frame)
    states, random = stored.run(frame.polar).states, np.random.default_rng(0)
    engine, sizes = engine_of(stored), []
    for second in range(10_000):
        now = shifted(frame, second)
        engine.add_snapshot(Snapshots(now.times_ns, states + random.normal(0, 1e-4, states.shape)))
        engine.add_frames(now)
        if second in (2_500, 9_999):
            gc.collect()
            sizes.append(psutil.Process().memory_info().rss)
    assert engine.snapshots.outcomes.counts == {"used": 10_000}
    assert sizes[1] - sizes[0] < 7_500 * 2_000
