"""Two samples become one, whatever their sizes and times."""

from dataclasses import replace

import numpy as np
import pytest

from dense_ml.field.archive import Archive
from dense_ml.field.merging import merged
from dense_ml.field.refreshing import added_to
from dense_ml.field.time_split import TEST
from dense_ml.files.time_parts import NS_PER_HOUR
from dense_ml.pmu.frames import Frames
from dense_ml.records.history import History
from dense_ml.records.snapshots import Snapshots


def archive_of(hours):
    """Return an archive in which every value is its row's hour."""
    times_ns = (hours * NS_PER_HOUR).astype(np.int64)
    values = np.c_[hours, hours]
    frames = Frames(("V_1_mag", "V_1_ang"), times_ns, values)
    return Archive("a", len(hours), (1,), frames, frames, Snapshots(times_ns, values, "a"), np.full((1, 2), np.nan))


@pytest.mark.parametrize("start", [5000, 3900, 1000, -500])
def test_a_merged_sample_is_bounded_in_order_mostly_successive_and_holds_out_what_was_held_out(start):
    earlier = archive_of(np.arange(4000.0))
    new = archive_of(start + np.arange(0, 168, 1 / 8))
    merged(earlier, new, most=1000).save("sample.safetensors")
    # Training splits a stored sample again, beside the config's history.
    both = Archive.load("sample.safetensors").split_beside(History(np.arange(30.0), None))[0]

    hours = both.paired.polar[:, 0]
    is_new = (start <= hours) & (hours < start + 168)
    assert 900 < len(both.frames) <= 1000 and 900 < len(hours) <= 1000 and is_new.mean() >= 0.25
    np.testing.assert_array_equal(both.snapshots.states[:, 0], hours)
    assert (np.diff(both.paired.times_ns) > 0).all() and (np.diff(both.frames.times_ns) > 0).all()
    assert np.isin(np.diff(hours), [1, 1 / 8]).mean() > 0.9
    assert hours[~is_new].min() < 100 and hours[~is_new].max() > 3800
    assert (both.split.of(earlier.held_out.paired.times_ns) == TEST).all()
    assert (both.split.of(earlier.learning.paired.times_ns) != TEST).all()


def test_files_that_each_count_from_their_own_zero_are_put_one_after_the_other(rough_model, rough_world):
    def from_zero(hours):
        seen = rough_world.observe(hours)
        times_ns = seen.frames.times_ns - seen.frames.times_ns[0]
        frames = replace(seen.frames, times_ns=times_ns, from_zero=True)
        jitter = np.full((len(rough_model.placement.phasors), 2), np.nan)
        snapshots = Snapshots(times_ns, seen.snapshots.states, "a", True)
        return Archive("a", len(hours), rough_model.placement.buses, frames, frames, snapshots, jitter)

    earlier = from_zero(np.arange(60.0))
    new = from_zero(np.arange(100.0, 160))
    both = added_to(earlier, new, rough_model, transformers=frozenset(), drift_margin=0.5)
    np.testing.assert_array_equal(both.snapshots.states, np.vstack([earlier.snapshots.states, new.snapshots.states]))
    np.testing.assert_array_equal(both.held_out.paired.polar[:12], earlier.held_out.paired.polar)
    dated = replace(new, frames=replace(new.frames, from_zero=False))
    assert added_to(earlier, dated, rough_model, transformers=frozenset(), drift_margin=0.5) is dated
