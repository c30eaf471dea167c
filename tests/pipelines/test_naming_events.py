"""What a version learns of events, and what the gate, `dense score` and `dense live` show of them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from dense_ml import Estimator
from dense_ml.drift_learning.events import counts_in
from dense_ml.engine.restart import Kept
from dense_ml.estimation.storage import save_estimator
from dense_ml.grid.topology import BASE
from dense_ml.models.drift.events import EventModel
from dense_ml.records.snapshots import Snapshots
from dense_ml.scoring.events.scores import claims
from dense_ml.scoring.events.simulation import simulate_events
from pipelines.common.project import Project
from pipelines.common.recorded import Recordings
from pipelines.events.store import EventStore
from pipelines.live import simulated_stream
from pipelines.live.simulated_events import ROUND_S
from tests.fixtures.engine import context_of, engine_of
from tests.fixtures.support import ROOT, dense, tripping


def test_the_log_and_the_history_say_where_events_are_likely(rough_model, tmp_path):
    project = Project.open("ieee118-operated")
    history, grid = project.history, project.grid
    counts = counts_in(history, project.switching(), grid)
    assert counts["switching"].sum() == len(project.switching().times_ns)
    is_off = history.injections.gen_p_mw == 0
    stops = (is_off[1:] & ~is_off[:-1]).sum(axis=0)
    assert not counts["stops"][is_off.all(axis=0)].any() and np.corrcoef(stops, counts["stops"])[0, 1] > 0.5

    learned = EventModel(counts, temperature=4, tolerance=0.3)
    rates = learned.rates("switching", np.arange(186))
    assert rates.min() > 0 and rates.argmax() == counts["switching"].argmax() and rates.mean() == pytest.approx(1)
    save_estimator(replace(rough_model, drift=replace(rough_model.drift, events=learned)), tmp_path / "model")
    stored = Estimator.load(tmp_path / "model").drift.events
    assert (stored.temperature, stored.tolerance) == (4, 0.3)
    np.testing.assert_array_equal(stored.rates("switching", np.arange(186)), rates)


@pytest.mark.slow
def test_causes_are_right_about_as_often_as_their_probabilities_say(rough_model):
    """On events that had no part in the calibration. The bound is three standard deviations of that many coins."""
    events = simulate_events(rough_model, "test", 150)
    probabilities, is_right = np.array([each for event in events for each in claims(event, rough_model.drift.events)]).T
    for band in (probabilities >= 0.9, (probabilities >= 0.1) & (probabilities < 0.9)):
        claimed = np.minimum(probabilities[band], 0.95)
        assert band.sum() > 20 and is_right[band].sum() > claimed.sum() - 3 * np.sqrt(np.sum(claimed * (1 - claimed)))


@pytest.mark.slow
def test_a_version_has_its_reliability_plot_and_the_gate_and_the_score_report_events(quick):
    version, client = quick.registry.version(BASE, 1), quick.workspace.client
    assert "plots/event_reliability.png" in [each.path for each in client.list_artifacts(version.run_id, "plots")]
    frames, snapshot = tripping(quick, "23-25")
    frames.table().to_csv("frames.csv", index=False)
    times_ns, errors = frames.times_ns[:60:2], np.random.default_rng(0).normal(0, 1e-4, (30, 236))
    Snapshots(times_ns, snapshot.states + errors).table(range(1, 119)).to_csv("snapshots.csv", index=False)
    printed = dense("score", "frames.csv", "--snapshots", "snapshots.csv", "-c", "config.yaml").out
    assert "routine events a day, from 1 and 0 in 0.1 minutes of frames.csv" in printed
    assert "simulated events, the PMUs notice" in printed

    quick.registry.client.delete_registered_model_alias(version.model, "production")
    report = dense("promote", "--to", "staging", "--version", 1, "-c", "config.yaml").out
    assert "with the cause among the candidates" in report and "Events on your own data: 21,781.5 alarms" in report


@pytest.mark.slow
def test_the_simulated_stream_plays_a_reclose_a_capacitor_and_a_trip(rough_template, rough_model, monkeypatch):
    monkeypatch.setattr(simulated_stream.time, "time", lambda: 1_800_000_000)
    stream, engine = simulated_stream.SimulatedStream(rough_template), engine_of(rough_model)
    for number, frames in zip(range(ROUND_S), stream._frames(), strict=False):
        if number % 10 == 0:
            engine.add_snapshot(stream.snapshot_at(frames.times_ns[0] // 10**9))
        engine.add_frames(frames)
    events = engine.events.events
    assert [event.kind for event in events] == ["branch", "closing", "shunt", "shunt", "branch", "closing"]
    assert events[0].element == events[1].element != events[4].element and engine.belief.topology == BASE


def test_a_stored_event_model_opens_and_the_events_of_an_earlier_live_state_are_resumed():
    folder = ROOT / "tests/stored/v7"
    model = Estimator.load(folder / "estimator")
    assert model.drift.events.temperature == 4 and model.drift.events.counts["switching"].tolist() == [*range(9)]
    expected = pd.read_csv(ROOT / "tests/stored/v6-drift/anchored.csv")
    inputs = [pd.read_csv(ROOT / "tests/stored/v6-drift" / name) for name in ("frames.csv", "snapshots.csv")]
    pd.testing.assert_frame_equal(model.estimate(inputs[0], anchor=inputs[1])[expected.columns], expected, atol=1e-5)
    for name in ("v6/anchor.npz", "v7/anchor.npz"):
        (event,) = Kept.load(ROOT / "tests/stored" / name).events
        assert (event.kind, event.element, event.size_mw, event.injected_before) == ("plant", "3", -85, (85, 0))


def test_a_stored_event_record_opens_and_its_recording_answers_from_its_own_anchor():
    """The record is of format 1, its recording of format 5, and the anchor in that of format 4."""
    folder = ROOT / "tests/stored/v7"
    store = EventStore(folder / "events", most_mb=1)
    (event,) = store.events.values()
    assert (event.kind, event.element, event.size_mvar) == ("shunt", "5", 10)

    context = context_of(Estimator.load(folder / "estimator"))
    answer = Recordings([store.frames_of(event)]).answer_at(pd.Timestamp("2025-06-20 20:00:03Z").value, context)
    recorded = {int(change.element): change.after for change in store.details(event).changes}
    assert recorded and answer.estimates.anchor_age_s[0] == pytest.approx(3)
    np.testing.assert_allclose(answer.estimates.states[0, np.array([*recorded]) - 1], [*recorded.values()], atol=1e-5)
