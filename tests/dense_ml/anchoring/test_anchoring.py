from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dense_ml import Estimator, InputError
from dense_ml.anchoring.snapshot_outcomes import NO_FRAME, OUTDATED, USED, WAITING
from dense_ml.arrays import wrap
from dense_ml.bad_data.injection import inject_gross_errors
from dense_ml.dataset.generation import generate_dataset
from dense_ml.dataset.world import World
from dense_ml.engine.snapshot_queue import PAST_S
from dense_ml.estimation.evaluation import coverage
from dense_ml.estimation.fitting import assemble_estimator
from dense_ml.grid.topology import Topology
from dense_ml.models.metrics import Errors
from dense_ml.models.problem import Problem
from dense_ml.models.training import train_network
from dense_ml.records.snapshots import misses
from dense_ml.settings import BadDataSettings, ModelSettings, TrainingSettings
from pipelines.common.project import Project
from pipelines.generate import ensemble_of
from tests.fixtures.engine import engine_of, playback_of, states_of
from tests.fixtures.support import ROOT

# A frame a minute, for half an hour on each of eight days.
HOURS = np.add.outer(np.arange(8) * 1033.0, np.arange(30) / 60).ravel()
EVERY = 10


@pytest.fixture(scope="module")
def spec():
    sizes = "scenarios={train: 2500, validation: 1500, test: 50, events: 500}"
    return Project.open("ieee118-field", [sizes]).dataset_spec()


@pytest.fixture(scope="module")
def models(spec):
    problem, training = Problem(generate_dataset(spec)), TrainingSettings(epochs=10, learning_rate=0.01)
    shapes = {"residual": ModelSettings(width=16), "paper": ModelSettings(family="paper", width=64)}
    return {
        family: assemble_estimator(problem, train_network(problem, shape, training, seed=0).network, BadDataSettings())
        for family, shape in shapes.items()
    }


@pytest.fixture(scope="module", params=["followed", "corrected"])
def model(models, rough_template, request):
    """With its case, as models are stored now; and without, as they were."""
    ensemble = ensemble_of(rough_template) if request.param == "followed" else None
    return Estimator.of(replace(models["residual"], ensemble=ensemble))


@pytest.fixture(scope="module")
def world(spec):
    return World(spec.grid, spec.history, spec.pmus, spec.power_flow)


@pytest.fixture(scope="module")
def seen(world):
    return world.observe(HOURS)


def anchored(model, frames, snapshots, **settings):
    playback = playback_of(model, snapshots, **settings)
    return states_of([answer for answer, _ in playback.play(frames)]), playback.outcomes()


def errors(estimates, seen):
    return Errors.of(estimates.states, seen.states)


@pytest.mark.parametrize("bad_share", [0, 0.1])
@pytest.mark.parametrize("family", ["residual", "paper"])
def test_it_brings_a_snapshots_accuracy_to_every_family_under_bad_data_too(models, seen, family, bad_share):
    frames = replace(seen.frames, polar=inject_gross_errors(seen.frames.polar, bad_share, np.random.default_rng(0)))
    estimates, outcomes = anchored(models[family], frames, seen.snapshots[::EVERY])
    alone = errors(models[family].run(frames.polar), seen)
    assert outcomes.counts == {USED: 24}
    assert errors(estimates, seen).vm_mape_pct < 0.4 * alone.vm_mape_pct
    assert errors(estimates, seen).va_mae_rad < 0.8 * alone.va_mae_rad
    assert min(coverage(estimates, seen.states)) > 0.9
    np.testing.assert_array_equal(estimates.anchor_age_s, np.tile(60.0 * np.arange(EVERY), 24))


def test_it_follows_a_trip_and_carries_an_outage_that_the_pmus_cannot_see(model, world):
    seen = world.observe(HOURS, tripped=np.arange(len(HOURS)) % EVERY > 0)
    held = misses(seen.snapshots.states[::EVERY].repeat(EVERY, axis=0), seen.states, model.placement.reference_weights)
    estimates = anchored(model, seen.frames, seen.snapshots[::EVERY])[0]
    assert errors(estimates, seen).va_mae_rad < 0.4 * np.abs(held[:, 118:]).mean()

    seen, at = world.observe(HOURS, Topology(("100-103",))), 118 + 102
    after, before = (
        np.abs(wrap(each.states - seen.states)[:, at]).mean()
        for each in (anchored(model, seen.frames, seen.snapshots[::EVERY])[0], model.run(seen.frames.polar))
    )
    assert after < 0.15 * before


def test_estimates_and_bands_fade_back_to_the_pmu_only_ones(model, world):
    seen = world.observe(np.arange(0, 140, 10) / 60)
    estimates, alone = (
        anchored(model, seen.frames, seen.snapshots[:1], fade_minutes=120)[0],
        model.run(seen.frames.polar),
    )
    assert (np.diff(np.abs(estimates.states - alone.states)[:13, :118].mean(axis=1)) < 0).all()
    assert (np.diff(estimates.std[:13, :118].mean(axis=1)) > 0).all()
    np.testing.assert_array_equal(estimates.states[12:], alone.states[12:])
    np.testing.assert_array_equal(estimates.std[12:], alone.std[12:])
    assert np.isnan(estimates.anchor_age_s).tolist() == [False] * 12 + [True] * 2


@pytest.mark.slow
@settings(max_examples=20)
@given(cut=st.integers(1, 23), shift_s=st.integers(-50, 50), chunk=st.integers(1, 60))
def test_no_estimate_depends_on_a_later_snapshot_or_on_how_frames_are_chunked(model, seen, cut, shift_s, chunk):
    snapshots = replace(seen.snapshots, times_ns=seen.snapshots.times_ns + shift_s * 10**9)[::EVERY]
    whole, earlier = anchored(model, seen.frames, snapshots)[0], seen.frames.times_ns < snapshots.times_ns[cut]
    without = anchored(model, seen.frames, snapshots[:cut])[0]
    # Vector instructions may round the last bit by where a value stands in its batch.
    np.testing.assert_allclose(whole.states[earlier], without.states[earlier], rtol=0, atol=1e-12)
    np.testing.assert_allclose(whole.std[earlier], without.std[earlier], rtol=0, atol=1e-12)
    assert not np.allclose(whole.states[~earlier], without.states[~earlier], rtol=0, atol=1e-12)

    playback = playback_of(model, snapshots)
    parts = np.array_split(np.arange(len(HOURS)), chunk)
    joined = states_of([answer for part in parts for answer, _ in playback.play(seen.frames[part])])
    # A batch's products are rounded in single precision, and differently for each size of batch.
    np.testing.assert_allclose(joined.states, whole.states, atol=1e-6)


def test_the_snapshots_angle_reference_does_not_matter(model, seen):
    snapshots = seen.snapshots[::EVERY]
    turns = np.outer(np.random.default_rng(0).uniform(-3, 3, len(snapshots)), np.repeat([0, 1], 118))
    turned = replace(snapshots, states=wrap(snapshots.states + turns))
    first, second = (anchored(model, seen.frames, each)[0] for each in (snapshots, turned))
    np.testing.assert_allclose(first.states, second.states, atol=1e-9)


@pytest.mark.parametrize("given", [np.arange(0, 236, 3), np.arange(118), [*range(0, 118, 12), 118 + 100]])
def test_a_snapshot_of_some_states_helps_those_and_harms_no_others(model, seen, given):
    is_given, alone = np.isin(np.arange(236), given), model.run(seen.frames.polar)
    snapshots = replace(seen.snapshots, states=np.where(is_given, seen.snapshots.states, np.nan))[::EVERY]
    estimates = anchored(model, seen.frames, snapshots)[0]
    after, before = (np.abs(each.states - seen.states)[:, :118].mean(axis=0) for each in (estimates, alone))
    assert after[is_given[:118]].mean() < 0.5 * before[is_given[:118]].mean()
    assert after[~is_given[:118]].sum() <= before[~is_given[:118]].sum()
    assert errors(estimates, seen).va_mae_rad < 1.02 * errors(alone, seen).va_mae_rad


@pytest.mark.parametrize(
    ("spoil", "outcome"),
    [
        (lambda states, _: states * np.repeat([138, 1], 118), "not in per unit"),
        (lambda states, _: states * np.repeat([1, np.pi / 180], 118), "in radians"),
        (lambda states, _: states + np.repeat([0.03, 0], 118), "at odds with the PMUs"),
        (lambda states, _: np.repeat([1.0, 0], 118), "diverged"),
        (lambda states, _: np.where(np.arange(236) == 50, 0.6, states), "diverged"),
        (lambda _, seen: seen.snapshots.states[0], "frozen"),
        (lambda _, seen: seen.snapshots.states[150], "at odds with the PMUs"),  # another hour's
    ],
)
def test_a_snapshot_that_contradicts_the_pmus_is_refused_counted_and_named(model, seen, spoil, outcome, caplog):
    sound = seen.snapshots[::EVERY]
    spoilt = replace(sound, states=np.vstack([sound.states[0], spoil(sound.states[1], seen), sound.states[2:]]))
    estimates, outcomes = anchored(model, seen.frames, spoilt)
    assert outcomes.refused == {outcome: 1} and f"refused 1 as {outcome}: 2025-01-01T00:10:00" in caplog.text
    without = anchored(model, seen.frames, sound[np.r_[0, 2:24]])[0]
    np.testing.assert_array_equal(estimates.states, without.states)


def test_a_late_snapshot_gives_the_same_anchor_within_the_bounded_past(model, seen):
    frames, snapshot = seen.frames, seen.snapshots[[3]]

    def fed(after_frames):
        engine = engine_of(model)
        engine.add_frames(frames[:after_frames])
        engine.add_snapshot(snapshot)
        outcome = engine.snapshots.outcomes.of(snapshot)
        engine.add_frames(frames[after_frames:29])
        return outcome, engine.add_frames(frames[29:30])[0].estimates.states

    (early, expected), (late, got) = fed(1), fed(3 + PAST_S // 60)
    assert (early, late, fed(29)[0]) == (WAITING, USED, NO_FRAME)
    np.testing.assert_array_equal(got, expected)


def test_an_older_models_correction_is_dropped_with_its_topology(models, seen):
    engine = engine_of(models["residual"], seen.snapshots[[0]])

    def ages(rows, topology):
        engine.report(Topology.named(topology))
        return states_of(engine.add_frames(seen.frames[rows])).anchor_age_s

    def outcome(row):
        engine.add_snapshot(seen.snapshots[[row]])
        return engine.snapshots.outcomes.of(seen.snapshots[[row]])

    assert ages([0, 1], "base").tolist() == [0, 60]
    assert np.isnan([*ages([2, 3], "open-26-30"), *ages([4, 5], "base")]).all()
    assert [outcome(3), outcome(5)] == [OUTDATED, USED]


def test_python_users_anchor_tables_in_any_order(model, seen):
    frames, snapshots = seen.frames.table(), seen.snapshots[::EVERY].table(range(1, 119))
    table = model.estimate(frames.sample(frac=1, random_state=0), anchor=snapshots[::-1].set_index("timestamp"))
    ((answer, _),) = playback_of(model, seen.snapshots[::EVERY]).play(seen.frames)
    expected = answer.estimates.table()
    pd.testing.assert_frame_equal(table.sort_index()[expected.columns], expected, atol=1e-4)
    assert table.attrs["snapshots"] == {USED: 24}
    assert list(model.estimate(frames).columns) == [name for name in table if name != "anchor_age_s"]
    for wrong_frames, wrong_snapshots, message in (
        (frames.drop(columns="timestamp"), snapshots, "frames need a `timestamp`"),
        (frames, snapshots[["timestamp"]], "no state of this grid"),
        (frames, snapshots.assign(timestamp=range(24)), "both be times"),
        (frames, snapshots.assign(vm_3="high"), "column of numbers"),
    ):
        with pytest.raises(InputError, match=message):
            model.estimate(wrong_frames, anchor=wrong_snapshots)


def test_a_model_of_format_1_is_anchored():
    stored = Estimator.load(ROOT / "tests/stored/v1/estimator")
    frames = pd.read_csv(ROOT / "tests/stored/v1/frames.csv")[:1]
    alone = stored.estimate(frames)
    snapshot = alone.filter(regex=r"^(timestamp|v[ma]_\d)").assign(vm_5=alone["vm_5"] + 0.02)
    assert (stored.estimate(frames, anchor=snapshot)["vm_5"] - alone["vm_5"]).item() == pytest.approx(0.02, rel=0.05)
