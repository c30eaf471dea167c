from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from dense_ml import InputError
from dense_ml.arrays import from_polar, to_polar
from dense_ml.bad_data.injection import inject_gross_errors
from dense_ml.dataset.generation import generate_dataset
from dense_ml.dataset.world import World, WorldSizes
from dense_ml.field import archive_file
from dense_ml.field.instruments import learn_instruments
from dense_ml.grid.topology import Topology
from dense_ml.models.problem import Problem
from dense_ml.pmu.channel_map import ChannelMap
from dense_ml.pmu.frame_file import FrameFile
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.noise import fixed_error_spread
from dense_ml.scenarios.uncertainty import has_taps
from dense_ml.settings import BadDataSettings, ReadingSettings
from pipelines.common.project import Project
from tests.fixtures.support import otherwise_dispatched

HOURS = np.arange(3.0, 8700, 11)


@pytest.fixture(scope="module")
def spec():
    return Project.open(
        "ieee118-field", ["scenarios={train: 2500, validation: 400, test: 50, events: 500}"]
    ).dataset_spec()


@pytest.fixture(scope="module")
def rough(spec):
    return Problem(generate_dataset(spec))


def world(spec, seed=0, **sizes):
    return World(spec.grid, spec.history, spec.pmus, spec.power_flow, seed, WorldSizes(**sizes))


def archive_of(frames, problem, snapshots=None):
    frames.table().to_parquet("archive.parquet")
    placement = problem.dataset.placement
    file = FrameFile(Path("archive.parquet"), placement, ChannelMap(), ReadingSettings())
    return archive_file.read_archive(file, placement, snapshots)


def learn(spec, problem, frames):
    transformers = frozenset(np.array(spec.grid.branches.names)[has_taps(spec.grid)])
    fixed = fixed_error_spread(11, 41, 0.5)
    return learn_instruments(
        problem,
        archive_of(frames, problem),
        fixed_std=fixed,
        transformers=transformers,
        settings=BadDataSettings(),
        share_left=0.35,
    ).calibration


def miswired(frames, factors):
    """A key is a phasor, a PMU's bus, or "I" for every current."""
    names = [channel[:-4] for channel in frames.channels[0::2]]
    every = np.array([np.prod([factors.get(key, 1) for key in (n, int(n.split("_")[1]), n[0])]) for n in names])
    return replace(frames, polar=to_polar(from_polar(frames.polar) * every)), every


def untidy(frames):
    """With bad values, empty cells, a gap, and a PMU that is out for a while."""
    random = np.random.default_rng(0)
    polar = inject_gross_errors(frames.polar, 0.04, random)
    polar[random.random(polar.shape) < 0.02] = np.nan
    polar[100:200, ["_26_" in name[:5] for name in frames.channels]] = np.nan
    return replace(frames, polar=polar)[np.r_[:400, 450 : len(frames)]]


def turn(degrees):
    return np.exp(1j * np.deg2rad(degrees))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_sound_archive_yields_no_fault_whatever_passes_through_it(spec, rough, seed):
    frames = world(spec, seed).observe(HOURS, tripped=np.arange(len(HOURS)) % 100 < 6).frames
    assert learn(spec, rough, untidy(frames)).faults == ()


@pytest.mark.slow
@pytest.mark.parametrize(
    "factors",
    [
        {"I_8_5": -1, "I_38_65": 0.8, 81: turn(-30)},
        {"I_65_66": -1, "I_26_30": 2, 30: turn(120)},
        {"V_9": np.sqrt(3), "I_68_116": turn(-120), "I_63_59": 1000},
        {9: turn(30), 10: turn(30), "I_10_9": -1},
        {"V_64": 1.06, "V_38": -1},
        {"I": -1},
        {"V": np.sqrt(3)},
    ],
)
def test_wiring_faults_are_named_alone_and_corrected(spec, rough, factors):
    frames, every = miswired(world(spec, 1).observe(HOURS).frames, factors)
    calibration = learn(spec, rough, untidy(frames))
    assert {name for fault in calibration.faults for name in fault.phasors} == set(
        np.array(calibration.phasors)[every != 1]
    )
    assert all(fault.corrected for fault in calibration.faults)
    np.testing.assert_allclose(calibration.gains * every, 1, atol=0.05)


def test_what_could_be_the_case_is_said_so_and_not_guessed(spec, rough):
    frames = miswired(world(spec).observe(HOURS).frames, {"I_81_80": 1.11})[0]
    swapped = [name.replace("I_30_17", "I_30_38") if "I_30_17" in name else name for name in frames.channels]
    calibration = learn(spec, rough, replace(frames, polar=frames.select(swapped)))
    assert sorted(fault.phasors for fault in calibration.faults) == [("I_30_17",), ("I_81_80",)]
    assert all("cannot tell the instrument" in str(fault) and not fault.corrected for fault in calibration.faults)
    np.testing.assert_allclose(calibration.gains, 1, atol=0.03)


@pytest.mark.slow
def test_fixed_errors_are_learned_as_far_as_the_network_shows_them(spec, rough):
    actual, perfect = world(spec), world(spec, fixed_magnitude=(0, 0), fixed_rad=(0, 0))
    frames = actual.observe(HOURS).frames
    errors = (from_polar(frames.polar) / from_polar(perfect.observe(HOURS).frames.polar))[0]
    left = errors * learn(spec, rough, frames).gains
    assert np.std(left) < 0.8 * np.std(errors)


def test_frames_close_in_time_show_each_channels_noise_and_far_ones_bound_it(spec, rough):
    quick = world(spec).observe(np.arange(2000) / 30 / 3600).frames
    quick.polar[:, quick.channels.index("I_8_30_mag")] *= np.random.default_rng(0).normal(1, 0.01, len(quick))
    expected = np.repeat([[0.0003] * 2, [0.002] * 2], [11, 30], axis=0)
    noise, odd = learn(spec, rough, quick).noise, quick.channels.index("I_8_30_mag") // 2
    assert noise[odd, 0] == pytest.approx(0.01, rel=0.15)
    np.testing.assert_allclose(np.delete(noise, odd, 0), np.delete(expected, odd, 0), rtol=0.25)
    bound = learn(spec, rough, world(spec).observe(HOURS).frames).noise
    assert (bound > 0.8 * expected).all() and np.median(bound / expected) < 1.5


def test_a_frozen_channel_is_named_and_a_short_archive_refused(spec, rough):
    frames = world(spec).observe(HOURS).frames
    frames.polar[50:, 2:4] = frames.polar[50, 2:4]
    assert [str(fault)[:34] for fault in learn(spec, rough, frames).faults] == ["V_9: most of its frames repeat the"]
    for short in (frames[:100], Frames.evenly_spaced(frames.channels, frames.polar)):
        with pytest.raises(InputError, match=r"archive\.parquet is too short.*needs 164 over 60 s"):
            learn(spec, rough, short)


@pytest.mark.parametrize("hours", [2000 + np.arange(900) / 36_000, HOURS], ids=["90 s", "a year"])
def test_a_strange_operating_point_is_not_taken_for_wiring_but_a_broken_law_is(spec, rough, hours):
    frames = otherwise_dispatched(world(spec)).observe(hours).frames
    sound = learn(spec, rough, frames)
    assert sound.faults == () and ("too short" if len(hours) == 900 else "outside the operating") in sound.cautions[0]
    assert [str(fault)[:17] for fault in learn(spec, rough, miswired(frames, {"I_38_65": -1})[0]).faults] == [
        "I_38_65: reversed"
    ]


def test_days_of_one_operating_point_are_too_alike_to_tell(spec, rough):
    frames = world(spec).observe(2000 + np.arange(400) / 1e5).frames
    calibration = learn(spec, rough, replace(frames, times_ns=frames.times_ns[0] + np.arange(400) * 3600 * 10**9))
    assert "too alike" in calibration.cautions[0] and (calibration.gains == 1).all()


def test_a_pmu_with_no_input_or_a_late_clock_is_named(spec, rough):
    frames, random = world(spec).observe(HOURS).frames, np.random.default_rng(0)
    phasors, owners = from_polar(frames.polar), np.array([int(name.split("_")[1]) for name in frames.channels[0::2]])
    phasors[:, owners == 81] = random.normal(0, 1e-4, (len(frames), 6)).view(complex)
    phasors[:, owners == 26] = np.roll(phasors[:, owners == 26], 1, axis=0)
    faults = learn(spec, rough, replace(frames, polar=to_polar(phasors))).faults
    assert [(fault.phasors[0], fault.finding[:10]) for fault in faults] == [
        ("V_26", "does not k"),
        ("V_81", "reads zero"),
        ("I_81_68", "reads zero"),
        ("I_81_80", "reads zero"),
    ]


def test_an_archive_of_an_outage_that_no_log_has_is_refused(spec, rough):
    frames, channels = world(spec).observe(HOURS, Topology.of(["37-38"])).frames, rough.dataset.placement.channels
    with pytest.raises(InputError, match="another topology: most frames have no current in I_38_37"):
        learn(spec, rough, Frames(channels, frames.times_ns, np.nan_to_num(frames.select(channels))))


def test_a_long_archive_is_thinned_evenly_and_paired_with_the_nearest_frames(spec, rough, monkeypatch):
    monkeypatch.setattr(archive_file, "MOST_FRAMES", 100)
    seen = world(spec).observe(np.arange(6000) / 3600)
    late = replace(seen.snapshots, times_ns=seen.snapshots.times_ns + 400_000_000)[::20]
    archive = archive_of(seen.frames[:5000], rough, late)
    assert archive.frame_count == 5000
    np.testing.assert_array_equal(archive.frames.times_ns, seen.frames.times_ns[:5000:64])
    np.testing.assert_array_equal(archive.paired.times_ns, seen.frames.times_ns[:5000:80])
    np.testing.assert_allclose(archive.paired.polar, seen.frames.polar[:5000:80], atol=1e-6)
    np.testing.assert_array_equal(archive.snapshots.states, seen.snapshots.states[:5000:80])
    held, learning = archive.held_out, archive.learning
    assert len(held.paired) + len(learning.paired) == 63 and 11 <= len(held.paired) <= 14
    assert not np.isin(held.frames.times_ns, learning.frames.times_ns).any()
