"""The belief depends on what happened, and not on when a slow job ran or a snapshot came."""

from concurrent.futures import Executor, Future

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from dense_ml.grid.topology import Topology
from tests.fixtures.engine import engine_of, eventful

# One is a frame before a trip, and one shares its frame with the log's entry, so that their jobs race.
SNAPSHOT_ROWS = 0, 40, 79, 95
LOGGED_AT = 95


class Delayed(Executor):
    """Each job runs only after some more frames have gone by."""

    def __init__(self, delays):
        self.delays, self.waiting = delays, []

    def submit(self, job, /, *arguments):
        self.waiting.append([next(self.delays), future := Future(), job, arguments])
        return future

    def tick(self):
        for entry in list(self.waiting):
            entry[0] -= 1
            if entry[0] < 0:
                self.waiting.remove(entry)
                entry[1].set_result(entry[2](*entry[3]))


@pytest.fixture(scope="module")
def inputs(rough_model, rough_world):
    return eventful(rough_model, rough_world)


def settled(model, inputs, arrivals, jobs=None):
    """The last frame's answer and the events, once every job before it has finished."""
    frames, snapshots = inputs
    engine = engine_of(model, jobs=jobs)
    for row in range(len(frames) - 1):
        for taken in (taken for taken, arrival in zip(SNAPSHOT_ROWS, arrivals, strict=True) if arrival == row):
            engine.add_snapshot(snapshots[[taken]])
        if row == LOGGED_AT:
            engine.report(Topology.of(["64-65"]))
        engine.add_frames(frames[row : row + 1])
        if jobs:
            jobs.tick()
    while jobs and (jobs.waiting or not engine.is_settled):
        jobs.tick()
        engine.collect()
    (answer,) = engine.add_frames(frames[-1:])
    return answer.estimates, [(event.time_ns, event.element, event.verdict) for event in engine.events.events]


@pytest.fixture(scope="module")
def in_line(rough_model, inputs):
    return settled(rough_model, inputs, SNAPSHOT_ROWS)


@settings(max_examples=12, phases=[Phase.generate])
@given(seed=st.integers(0, 2**31), longest=st.sampled_from([2, 10, 40]))
def test_after_random_delays_the_estimates_settle_on_the_same_values(rough_model, inputs, in_line, seed, longest):
    random = np.random.default_rng(seed)
    arrivals = np.maximum.accumulate(np.add(SNAPSHOT_ROWS, random.integers(0, 22, 4)))
    jobs = Delayed(iter(random.integers(0, longest, 1000)))
    estimates, events = settled(rough_model, inputs, arrivals, jobs)
    expected, expected_events = in_line
    assert (estimates.topology, estimates.status[0], events) == ("open-23-25_64-65", "ok", expected_events)
    assert [element for _, element, _ in events] == ["23-25", "64-65"]
    np.testing.assert_allclose(estimates.states, expected.states, atol=1e-10)
    np.testing.assert_allclose(estimates.std, expected.std, atol=1e-10)
