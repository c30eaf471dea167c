"""The step detector and the event log by themselves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dense_ml.anchoring.instruments import Instruments
from dense_ml.arrays import quietly
from dense_ml.events.event import WITHDRAWN, Event
from dense_ml.events.event_log import EventLog
from dense_ml.events.flicker import Flicker
from dense_ml.events.step_statistics import medians
from dense_ml.events.steps import StepDetector
from tests.fixtures.everyday import START_NS, Truth, as_frames, true_phasors

USUAL = Truth.usual()


@given(st.integers(1, 6), st.integers(0, 1000))
def test_the_medians_are_numpys(count, seed):
    random = np.random.default_rng(seed)
    rows = np.where(random.random((count, 9)) < 0.3, np.nan, random.normal(size=(count, 9)))
    np.testing.assert_array_equal(medians(rows), quietly(np.nanmedian, rows, axis=0))


def frames_of_steps(model, shares, rate):
    """Each share is how far one frame has gone from the usual state to that with 23-25 open."""
    before, after = true_phasors(model, (USUAL, 1), (USUAL.opened("23-25"), 1))
    frames = as_frames(model, before + np.array(shares)[:, None] * (after - before))
    frames.times_ns[:] = START_NS + np.arange(len(shares)) * 10**9 // rate
    instruments = Instruments.of(model)
    detector, readings = StepDetector(instruments), instruments.read(frames)
    steps = [
        detector.add(int(time_ns), frames[row : row + 1], readings[row]) for row, time_ns in enumerate(frames.times_ns)
    ]
    return [int(np.searchsorted(frames.times_ns, step.time_ns)) for step in steps if step and not step.is_across_gap]


@pytest.mark.parametrize("rate", [1, 10, 30, 60, 120])
def test_a_step_is_found_once_at_any_rate_though_a_filter_spreads_it_over_fifty_milliseconds(rough_model, rate):
    rise = np.linspace(0, 1, round(0.05 * rate) + 2)[1:-1]
    assert frames_of_steps(rough_model, np.r_[np.zeros(40), rise, np.ones(30)], rate) in ([40], [41])


@pytest.mark.parametrize(("rate", "seconds"), [(30, 0.5), (30, 3), (60, 1), (120, 1), (10, 2)])
def test_a_ramp_is_no_step(rough_model, rate, seconds):
    ramp = np.linspace(0, 1, round(seconds * rate))
    assert frames_of_steps(rough_model, np.r_[np.zeros(40), ramp, np.ones(30)], rate) == []


def test_a_reclose_is_found_among_the_swings_of_its_trip(rough_model):
    seconds = np.arange(150) / 30
    swings = 0.3 * np.cos(2 * np.pi * seconds) * np.exp(-seconds / 3)
    assert frames_of_steps(rough_model, np.r_[np.zeros(40), (seconds < 0.5) - swings], 30) == [40, 55]


def test_routine_switching_does_not_push_an_alarm_out_of_the_log():
    log = EventLog(most=3)
    for second, kind in enumerate(["branch", "shunt", "shunt", "shunt", "shunt"]):
        log.record(Event(second * 10**9, kind, "5", 1.0, verdict=WITHDRAWN))
    assert [event.time_ns // 10**9 for event in log.events] == [0, 3, 4]
    assert log.counts == {"branch": 1, "shunt": 4}


@pytest.mark.parametrize("tail", [0.25, 0.5])
def test_flicker_of_any_tail_gets_through_about_once_a_day_and_an_event_far_beyond_it_always(tail):
    days, each_day = 5, 1440
    flicker = Flicker()
    sizes = np.random.default_rng(0).random(days * each_day) ** -tail
    passed = [not flicker.explains(minute * 60 * 10**9, size) for minute, size in enumerate(sizes)]
    # The first few steps pass while it learns. The tail is itself estimated, which lets somewhat more through.
    assert sum(passed[60:]) <= 3 * days
    assert not flicker.explains(days * 86_400 * 10**9, 10 * each_day**tail)


def test_events_that_come_thick_and_fast_are_not_taken_for_flicker():
    flicker = Flicker()
    sizes = np.exp(np.random.default_rng(0).uniform(0, 10, 200))
    assert not any(flicker.explains(second * 10**9, size) for second, size in enumerate(sizes))
