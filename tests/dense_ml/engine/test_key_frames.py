"""Between key frames, an anchored frame keeps the last one's correction and bands."""

from unittest import mock

import numpy as np
import pytest

from dense_ml.anchoring.key_frames import Findings
from dense_ml.arrays import wrap
from dense_ml.engine.answer import Answer
from dense_ml.flows.estimator import FlowEstimator
from dense_ml.grid.topology import BASE, Topology
from dense_ml.models.network import Network
from tests.fixtures.engine import as_read, engine_of

RATE = 30
START_HOURS = 4000 + 5 / 60


@pytest.fixture(scope="module")
def seen(rough_world):
    """Ten seconds of frames, five minutes after the snapshot."""
    return rough_world.observe(START_HOURS + np.arange(10 * RATE) / RATE / 3600)


@pytest.fixture(scope="module")
def answering(rough_model, rough_world):
    then = rough_world.observe(4000 + np.arange(5) / RATE / 3600)
    estimator = FlowEstimator(rough_model, rough_model.ensemble.grid, rough_model.flow_errors)

    def answer(frames, at_once):
        engine = engine_of(rough_model, then.snapshots[:1])
        engine.add_frames(as_read(rough_model, then.frames))
        parts = [frames[start : start + at_once] for start in range(0, len(frames), at_once)]
        whole = Answer.joined([each for part in parts for each in engine.add_frames(part)])
        return whole, whole.flows(estimator)

    return answer


def key_rows(answer):
    return [row for row, each in enumerate(answer.followed) if each.is_key]


def test_they_are_as_accurate_as_when_every_frame_is_a_key_frame(rough_model, seen, answering):
    def errors():
        answer, flows = answering(as_read(rough_model, seen.frames), RATE)
        magnitudes, angles = np.hsplit(np.abs(wrap(answer.estimates.states - seen.states)), 2)
        return answer, np.r_[magnitudes.mean(), angles.mean(), np.abs(flows.flows - seen.flows).mean(axis=(0, 2))]

    answer, ours = errors()
    with mock.patch.object(Findings, "__eq__", return_value=False):
        all_keys, baseline = errors()
    assert len(key_rows(all_keys)) == len(seen.frames) > 3 * len(key_rows(answer))
    assert (ours < 1.05 * baseline).all()


def test_one_frame_at_a_time_gives_what_a_whole_table_does(rough_model, seen, answering):
    frames = as_read(rough_model, seen.frames[: 3 * RATE])
    frames.polar[40:50, 30] *= 1.5
    frames.polar[70] = np.nan
    table, table_flows = answering(frames, len(frames))
    stream, stream_flows = answering(frames, 1)
    assert key_rows(stream) == key_rows(table)
    np.testing.assert_allclose(stream.estimates.states, table.estimates.states, atol=1e-6)
    np.testing.assert_allclose(stream.estimates.std, table.estimates.std, atol=1e-6)
    np.testing.assert_allclose(stream_flows.flows, table_flows.flows, atol=1e-2)


def test_each_second_and_each_new_finding_brings_a_key_frame_and_only_those_run_the_network(
    rough_model, seen, answering
):
    frames = as_read(rough_model, seen.frames[: 3 * RATE])
    frames.polar[40:50, 30] = np.nan
    with mock.patch.object(Network, "predict", autospec=True, side_effect=Network.predict) as predict:
        answering(frames[:1], 1)
        for_one = predict.call_count
        answer, _ = answering(frames, 1)
    assert {0, RATE, *range(40, 50), 2 * RATE} <= set(key_rows(answer))
    assert predict.call_count - 2 * for_one == len(key_rows(answer)) - 1


def test_a_snapshot_that_comes_within_a_second_leaves_it_the_same_key_frame(rough_model, seen):
    frames = as_read(rough_model, seen.frames[: 2 * RATE])
    early = engine_of(rough_model, seen.snapshots[:1])
    late = engine_of(rough_model)
    for engine in (early, late):
        engine.add_frames(frames[:40])
    late.add_snapshot(seen.snapshots[:1])
    expected, answer = (Answer.joined(engine.add_frames(frames[40:])) for engine in (early, late))
    assert key_rows(answer) == key_rows(expected) == []
    np.testing.assert_allclose(answer.estimates.states, expected.estimates.states, atol=1e-10)


def test_no_frame_from_before_switching_is_the_key_frame_of_one_after_it(rough_model, rough_world, seen):
    outage = Topology.of(["100-103"])
    switched = rough_world.observe(START_HOURS + np.arange(2 * RATE) / RATE / 3600, outage)
    engine = engine_of(rough_model, seen.snapshots[:1])
    engine.add_frames(as_read(rough_model, seen.frames[:20]))
    engine.report(outage)
    engine.add_frames(as_read(rough_model, switched.frames[20:40]))
    engine.report(BASE)
    answer = Answer.joined(engine.add_frames(as_read(rough_model, seen.frames[40 : 2 * RATE])))
    assert key_rows(answer) == list(range(20))
