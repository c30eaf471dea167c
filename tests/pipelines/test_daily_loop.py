"""Tuning on measurements, and refreshing from cron, in modelled worlds."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from dense_ml.dataset.world import WorldSizes
from dense_ml.field.uncertainty_fit import fit_uncertainty
from dense_ml.grid.topology import BASE
from dense_ml.models.metrics import Errors
from dense_ml.scoring.crps import HeldOutGain, PairedScores, crps
from dense_ml.scoring.trials import Trial
from dense_ml.settings import UncertaintySettings
from pipelines.common.archives import FieldFiles
from pipelines.common.project import Project
from pipelines.demo.world import world_of
from pipelines.generate import prepare
from tests.fixtures.support import copy_of, dense

C = ("-c", "config.yaml", "--set", "gate.topologies=0")
WEEK = np.arange(0, 168, 0.5)


@pytest.fixture
def rough(rough_template, tmp_path):
    return copy_of(rough_template, tmp_path)


def world_with(project, times):
    lasting = UncertaintySettings(set_points_pct=0.7 * times, taps_pct=times, impedances_pct=5 * times)
    fixed = (0.005 * times, 0.01 * times)
    return replace(world_of(project), sizes=WorldSizes(lasting, 0.1 * times, fixed_magnitude=fixed, fixed_rad=fixed))


def export(world, hours, name, off=1.0):
    seen = world.observe(hours)
    table = seen.frames.table()
    table.assign(V_30_mag=table["V_30_mag"] * off).to_parquet(f"{name}.parquet")
    seen.snapshots.table(world.grid.buses).to_parquet(f"{name}-states.parquet")
    return f"{name}.parquet", "--snapshots", f"{name}-states.parquet"


def runs(project, kind):
    experiment = project.workspace.experiment_id(project.config.name)
    return project.workspace.client.search_runs([experiment], f"tags.kind = '{kind}'", order_by=["start_time"])


@pytest.mark.slow
@pytest.mark.parametrize(("times", "with_snapshots"), [(1 / 3, True), (3, False)])
def test_the_sizes_of_a_worlds_errors_are_found_though_a_channel_is_in_a_wrong_unit(
    rough_template, times, with_snapshots
):
    project, model = rough_template, rough_template.registry.load(rough_template.registry.version(BASE))
    export(world_with(project, times), np.arange(1.0, 4000, 10), "a", off=3**0.5)
    files = FieldFiles(Path("a.parquet"), Path("a-states.parquet") if with_snapshots else None)
    archive = files.open(project, model)[0].split_beside(project.history, always_choose=True)[0]
    spec = project.small_spec(BASE)
    fit = fit_uncertainty(spec, prepare(project, project.dataset_spec()).problem, archive, project.config.bad_data)
    for kind in ("set_points_pct", "impedances_pct", "instruments_pct"):
        assert 1 / 1.7 < getattr(fit.found, kind) / getattr(fit.before, kind) / times < 1.7, fit
    assert ("better known" if times < 1 else "times as uncertain") in str(fit)
    assert fit.found.dispatch_pct == fit.before.dispatch_pct  # this history lacks nothing


class Banded:
    """An estimator whose misses have a standard deviation of 0.01, and that says `std`."""

    def __init__(self, estimator, std):
        self._estimator, self._std = estimator, std

    def run_for(self, frames, topology):
        estimates = self._estimator.run_for(frames, topology)
        return replace(estimates, states=0 * estimates.states, std=np.full_like(estimates.std, self._std))


def test_honest_bands_score_best_and_a_gain_has_an_interval(estimator):
    truth = np.random.default_rng(0).normal(0, 0.01, (200, 236))
    trial = Trial("", "simulation", estimator.placement, estimator.usual_frame.repeat(200, 0), truth)
    narrow, honest, wide = (Banded(estimator, std) for std in (0.005, 0.01, 0.02))
    assert crps(trial, honest).mean() == pytest.approx(0.01 / np.sqrt(np.pi), rel=0.02)
    assert crps(trial, Banded(estimator, 1e-9)).mean() == pytest.approx(0.01 * stats.halfnorm.mean(), rel=0.02)

    def gain_of(ours, theirs):
        return HeldOutGain.of((1, PairedScores(crps(trial, ours), crps(trial, theirs), np.ones(2))))

    for other in (narrow, wide):
        gain = gain_of(honest, other)
        assert 0 < gain.low < gain.share < gain.high and str(gain).endswith("so it is better")
    assert str(gain_of(wide, honest)).endswith("so it is worse")


@pytest.mark.slow
def test_a_search_on_measurements_stages_a_calibrated_version_and_never_looks_at_the_test_time(rough):
    file, *snapshots = export(world_with(rough, 1 / 3), np.arange(1.0, 4000, 10), "a")
    out = dense("tune", *C, "--trials", 2, "--archive", file, *snapshots).out
    assert "Voltage set-points: " in out and "better known" in out and "95 % interval" in out
    version, (search,) = rough.registry.holder(BASE, "staging"), runs(rough, "tune")
    assert rough.registry.load(version).calibration and version.figure("field.vm_mape_pct") < 0.15
    assert version.link in search.data.tags["mlflow.note.content"]
    best = next((rough.workspace.home / "studies").glob("*-best.yaml"))
    found = Project.open(str(best)).config.uncertainty
    assert found.set_points_pct == float(search.data.params["uncertainty.set_points_pct"]) < 0.4
    assert {"finetune.epochs", "finetune.learning_rate"} <= runs(rough, "trial")[0].data.params.keys()
    assert len(runs(rough, "generate")) == 2  # the config's flows, and those that all trials share
    in_gate = dense("promote", "-c", best, "--to", "production").out
    constant = re.search(r"constant +(\S+) +(\S+)", out).groups()
    assert (
        re.search(r"constant +(\S+) +(\S+)", dense("calibrate", file, *snapshots, *C, "--version", 1).out).groups()
        == constant
    )
    assert all(figure in in_gate for figure in constant)

    model = rough.registry.load(version)
    held_out = rough.registry.archive(version).held_out.paired.times_ns
    world, hours = world_with(rough, 1 / 3), np.arange(1.0, 4000, 10)
    seen = world.observe(hours)
    seen.snapshots.states[np.isin(seen.frames.times_ns, held_out), : len(model.placement.buses)] += 0.004
    seen.snapshots.table(world.grid.buses).to_parquet(snapshots[1])
    dense("tune", *C, "--trials", 1, "--archive", file, *snapshots, expect=1)
    first, second = runs(rough, "tune")
    assert second.data.params["uncertainty.set_points_pct"] == first.data.params["uncertainty.set_points_pct"]
    scores = [run.data.metrics.get("best/field_score") for run in runs(rough, "trial")]
    assert scores[2] == pytest.approx(scores[0], rel=1e-6)


def test_an_archive_that_tells_nothing_is_refused_before_any_trial(rough):
    file, *snapshots = export(world_of(rough), 100 + np.arange(400) / 3600, "a")
    assert "Export a day or more, and tune again" in dense("tune", *C, "--archive", file, expect=2).err
    assert "Give --archive" in dense("tune", *C, *snapshots, expect=2).err
    assert not runs(rough, "trial")


def after_a_long_archive(project):
    """Release a version that has learned from five months, and return its world and its stored sample."""
    world = world_of(project)
    dense("calibrate", *export(world, np.arange(1.0, 4000, 8), "past"), *C)
    dense("promote", *C, "--to", "production", "--version", 2)
    return world, project.registry.archive(project.registry.version(BASE, 2))


@pytest.mark.slow
@pytest.mark.parametrize("off", [1.04, 1.02])
def test_a_week_with_a_drifted_instrument_is_added_to_what_the_version_has_learned(rough, off):
    world, past = after_a_long_archive(rough)
    dense("refresh", *export(world, 4200 + WEEK, "week", off), *C, expect=3)
    sample = rough.registry.archive(rough.registry.version(BASE, 3))
    assert len(sample.paired) == len(past.paired) + len(WEEK)
    assert np.isin(past.held_out.paired.times_ns, sample.held_out.paired.times_ns).all()

    # For the rest of the year it is as good as the old version would be, had the instrument stayed sound.
    later = world.observe(np.arange(4500.0, 8700, 13))
    drifted = later.frames.polar * np.where(np.array(later.frames.channels) == "V_30_mag", off, 1)
    old, new = (rough.registry.load(rough.registry.version(BASE, number)) for number in (2, 3))
    estimates = new.run(drifted)
    as_sound = Errors.of(old.run(later.frames.polar).states, later.states)
    assert max(Errors.of(estimates.states, later.states).ratios(as_sound)) < 1 + rough.config.gate.spoilt_margin
    assert estimates.flagged.any(axis=1).mean() < rough.config.gate.max_false_alarms


@pytest.mark.slow
def test_once_the_grid_itself_has_changed_the_outdated_sample_is_left_out(rough):
    world = after_a_long_archive(rough)[0]
    result = dense("refresh", *export(replace(world, seed=1), 4200 + WEEK, "week"), *C, expect=3)
    assert "learns from week.parquet alone" in result.err
    assert len(rough.registry.archive(rough.registry.version(BASE, 3)).paired) == len(WEEK)


@pytest.mark.slow
def test_of_several_weeks_only_the_one_in_which_an_instrument_drifts_stages_a_version(rough):
    world = after_a_long_archive(rough)[0]
    client = rough.workspace.client

    def week(number, off, *options, expect):
        files = export(world, 4000 + 168 * number + WEEK, f"week{number}", off)
        out = dense("refresh", *files, *C, *options, expect=expect).out
        return out, len(rough.registry.versions(BASE)), rough.registry.model(BASE).aliases

    assert week(1, 1, expect=0)[1:] == (2, {"production": 2})
    out, *state = week(2, np.minimum(1 + WEEK / 1000, 1.04), expect=3)
    assert "V_30" in out and state == [3, {"production": 2, "staging": 3}]
    out, *again = week(2, np.minimum(1 + WEEK / 1000, 1.04), expect=0)
    assert "refreshed before (staged)" in out and again == state and len(runs(rough, "refresh")) == 2
    assert list(week(3, 1.04, expect=5)[1:]) == state

    _, released, staged = json.loads(dense("models", *C, "--json").out)[0]["versions"]
    assert (
        released["drift"].startswith("drifted") and "V_30" in released["drift"] and staged["drift"].startswith("none")
    )
    assert staged["gate"] == "passed for staging" and staged["field"]["data"].startswith("week3.parquet")
    assert f"{staged['field']['vm_mape_pct']} %" in dense("models", *C).out

    assert week(4, 1.04, "--release", expect=4)[1:] == (3, {"production": 3})
    assert week(5, 1.04, "--release", expect=0)[1:] == (3, {"production": 3})
    (chart,) = runs(rough, "monitor")
    points = client.get_metric_history(chart.info.run_id, "over_time/vm_mape_pct")
    assert np.diff([point.timestamp for point in points]).tolist() == [168 * 3_600_000] * 4
    assert [point.value for point in points] == [
        run.data.metrics["field/vm_mape_pct"] for run in runs(rough, "refresh")
    ]
    dense("refresh", "missing.csv", *C, expect=2)
