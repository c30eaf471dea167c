"""Ranking the causes of a step, where the case expects more of a channel than it can show."""

import numpy as np
import pytest

from dense_ml.events.naming import Naming
from dense_ml.events.noise import noise_std
from dense_ml.events.ranking import Observed, rank_causes
from dense_ml.events.steps import median_readings
from tests.fixtures.engine import engine_of
from tests.fixtures.everyday import Truth, as_frames, true_phasors

USUAL = Truth.usual()


@pytest.mark.parametrize(("branch", "idle"), [("23-25", "I_30_8"), ("23-25", "I_38_37"), ("37-38", "I_30_17")])
def test_a_closed_branch_that_reads_nothing_before_and_after_does_not_hide_a_trip(rough_model, branch, idle):
    """So it is with the transformer of a stopped unit, which a rough snapshot shows as running."""
    frames = as_frames(rough_model, true_phasors(rough_model, (USUAL, 5), (USUAL.opened(branch), 3)))
    engine = engine_of(rough_model, USUAL.solved().snapshot())
    engine.add_frames(frames[:5])
    tracker = engine.belief.tracker
    anchor = tracker.anchor
    channels = anchor.known.channels
    before, after = (median_readings(anchor.instruments, each) for each in (frames[:5], frames[5:]))
    is_idle = np.repeat([name == idle for name in channels.names], 2)
    assert is_idle.any()
    before[is_idle] = after[is_idle] = 0
    noise = noise_std(anchor.instruments.assumed_noise, np.fmax(abs(before), abs(after)), channels.voltage_count)
    noise[is_idle] /= 100

    ranking = rank_causes(tracker, anchor, Observed(before, after, noise))

    assert ranking
    [event] = Naming(0, ranking, anchor, anchor.known.drift.events).events
    assert (event.kind, event.element) == ("branch", branch) and event.probability > 0.9
