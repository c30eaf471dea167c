"""Each of these is sound but for one thing, which the gate must see and name."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from dense_ml import Estimator
from dense_ml.flows.simulated import simulate
from dense_ml.scoring.anchored.scores import HELD
from dense_ml.scoring.chance import MEASURED_RUNS, SIMULATED_RUNS, paired_chances
from dense_ml.scoring.evidence import CANDIDATE, CONSTANT, Evidence
from dense_ml.scoring.figures import TrialResult, result_of, spoilt_result
from dense_ml.scoring.trials import Trial
from registry.gate import run_gate
from registry.gate_anchored import anchored_limits
from registry.gate_limits import Standing, is_better_on_measurements, limits_of
from registry.settings import GateSettings
from registry.shadow import ShadowRecord
from tests.fixtures.support import ROOT


def with_bias(model, bias):
    weights = model.network.weights
    bias = weights["output.bias"] + bias / (weights["output_scale"] + 1e-30)
    return replace(model, network=replace(model.network, weights=weights | {"output.bias": bias}))


def with_case_off(model):
    grid = model.ensemble.grid
    grid = replace(grid, branches=replace(grid.branches, impedance_pu=1.2 * grid.branches.impedance_pu))
    return replace(model, ensemble=replace(model.ensemble, simulation=replace(model.ensemble.simulation, grid=grid)))


FLAWS = {
    "not finite": lambda model: with_bias(model, np.where(np.arange(236) == 43, np.nan, 0)),
    "with bad data": lambda model: replace(model, bad_data=model.bad_data.model_copy(update={"method": "off"})),
    "in their 95 % bands": lambda model: replace(model, ordinary_std=model.ordinary_std / 2),
    "band (± ": lambda model: replace(model, ordinary_std=model.ordinary_std * 2),
    "frames with an alarm": lambda model: replace(model, test=replace(model.test, threshold=9.0)),
    "flow": with_case_off,
}


def test_a_sound_model_passes_and_its_table_has_a_column_for_each_rival(estimator, bench):
    report = run_gate(estimator, {"production v1": estimator}, bench, GateSettings())
    header, errors = (line.split() for line in str(report).splitlines()[1:3])
    assert report.objections == [] and header == ["candidate", "production", "v1", "constant", "linear", "limit"]
    expected = bench.held_out.evaluate(estimator).clean, *bench.held_out.baselines.values()
    assert errors[4:7] == [f"{each.vm_mape_pct:.4f}" for each in expected]


@pytest.mark.slow
@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flaw_is_the_only_objection_and_comes_with_a_cure(estimator, bench, flaw):
    report = run_gate(FLAWS[flaw](estimator), {"production": estimator}, bench, GateSettings())
    assert report.objections and all(flaw in objection for objection in report.objections)
    assert "What to do:\n  - " in str(report)


def test_a_first_version_that_is_sure_and_wrong_at_one_bus_is_refused(estimator, bench):
    report = run_gate(with_bias(estimator, 0.02 * (np.arange(236) == 43)), {}, bench, GateSettings(linear_margin=None))
    assert (
        len(report.objections) == 1 and "standard deviations off" in str(report) and "(bus 44)" in report.objections[0]
    )


def test_a_first_version_that_lets_gross_errors_through_is_refused_unless_that_is_its_method(estimator, bench):
    blind = replace(estimator, test=replace(estimator.test, threshold=1e9, second_look=None))
    objections = run_gate(blind, {}, bench, GateSettings()).objections
    assert objections and all("times its own" in each and "left out" in each for each in objections)
    assert not run_gate(blind, {}, bench, GateSettings(max_bad_data_ratio=None)).objections
    assert not run_gate(FLAWS["with bad data"](estimator), {}, bench, GateSettings()).objections


@pytest.mark.parametrize("version", [4, 5, 6])
def test_a_sound_model_with_two_pmus_is_not_blamed_for_bad_data_that_no_test_could_find(version):
    model = Estimator.load(ROOT / f"tests/stored/v{version}/estimator")
    seen = simulate(model.ensemble, model.placement, model.calibration, "test", None)
    trial = Trial("", "simulation", model.placement, seen.polar, seen.states)
    clean = result_of(trial, trial.score(model))
    results = {CANDIDATE: clean | spoilt_result(trial, model, clean.figures), CONSTANT: TrialResult({}, {})}
    assert not [figure for figure in vetoes(Evidence.of("simulated", "", trial, results)) if "outvoted" in figure]


def trial_of(kind, figure, mine, theirs):
    """Return a trial in which the two versions have these errors by frame, and are alike in all else."""
    by_frame = {CANDIDATE: {figure: mine}, "production": {figure: theirs}}
    alike = {"vm_error": 0.1, "va_error": 0.001}
    scores = {name: alike | {figure: values[figure].mean()} for name, values in by_frame.items()}
    chances = paired_chances(by_frame, CANDIDATE, MEASURED_RUNS if kind == "snapshots" else SIMULATED_RUNS)
    return Evidence(kind, "", len(mine), scores | {CONSTANT: {}}, chances=chances)


def vetoes(*trials):
    settings = GateSettings()
    standing = Standing(True, False, is_better_on_measurements(trials, settings))
    limits = ((limit, trial) for trial in trials for limit in limits_of(trial, settings, standing))
    return [limit.figure for limit, trial in limits if limit.is_broken_by(trial.scores[CANDIDATE][limit.figure])]


def errors(mean, frames, seed):
    """Return absolute errors by frame that have exactly this mean."""
    sizes = np.abs(np.random.default_rng(seed).standard_normal(frames))
    return mean * sizes / sizes.mean()


@pytest.mark.parametrize(
    ("mine_mw", "theirs_mw", "frames", "is_paired", "is_vetoed"),
    [
        (11.0, 9.8, 120, False, False),  # The standard error of the difference is 1 MW.
        (11.0, 9.8, 12_000, False, True),
        (11.0, 9.8, 120, True, True),  # It is worse in every frame.
        (0.11, 0.098, 120, True, False),  # So is this, by 12 kW.
        (20.0, 9.8, 120, False, True),
    ],
)
def test_a_simulated_difference_vetoes_only_if_it_is_beyond_chance_and_matters(
    mine_mw, theirs_mw, frames, is_paired, is_vetoed
):
    trial = trial_of("learned", "mw_error", errors(mine_mw, frames, 0), errors(theirs_mw, frames, int(not is_paired)))
    assert vetoes(trial) == ["mw_error"] * is_vetoed


def test_a_few_frames_with_huge_errors_are_not_taken_for_chance():
    theirs = errors(1, 120, 0)
    assert vetoes(trial_of("simulated", "mw_error", theirs + 100 * (np.arange(120) < 7), theirs))


def test_a_measured_gain_outranks_a_moderate_simulated_loss_but_not_a_large_one():
    def measured(mine, theirs):
        return trial_of("snapshots", "vm_error", errors(mine, 150, 0), errors(theirs, 150, 1))

    moderate, large = (trial_of("learned", "mw_error", errors(mw, 120, 0), errors(10, 120, 0)) for mw in (13, 20))
    assert not vetoes(measured(0.06, 0.144), moderate)
    assert vetoes(measured(0.06, 0.144), large) == ["mw_error"]
    assert vetoes(measured(0.138, 0.144), moderate) == ["mw_error"]  # That gain is within chance.
    assert vetoes(measured(0.15, 0.144)) == ["vm_error"]  # A measured loss is not excused so.


def anchored_trial(kind="anchored simulation", rivals=(), chance=0.0, **mine):
    scores = {CANDIDATE: {"vm_error": 0.1, "events": 0.0} | mine, HELD: {"vm_error": 0.1}, **dict(rivals)}
    chances = {name: dict.fromkeys(("vm_error", "events"), (chance, chance)) for name in scores}
    return Evidence(
        kind, "", 64, scores, chances=chances, shared_errors={"vm_error": 0.08} if kind == "anchored" else {}
    )


@pytest.mark.parametrize(
    ("evidence", "broken"),
    [
        (anchored_trial(), []),
        (anchored_trial(vm_error=0.12), ["vm_error"]),
        (anchored_trial(vm_error=0.12, chance=0.03), []),
        (anchored_trial("anchored", vm_error=0.12), []),  # the next snapshot shares the held one's lasting error
        (anchored_trial("anchored", vm_error=0.15), ["vm_error"]),
        (anchored_trial(vm_error=0.12, rivals={"production v1": {"vm_error": 0.2}}), []),
        (anchored_trial(vm_error=0.09, rivals={"production v1": {"vm_error": 0.06}}), ["vm_error"]),
        (anchored_trial(events=0.2), ["events"]),
        (anchored_trial("anchored", vm_covered=0.6), ["vm_covered"]),
        (anchored_trial(vm_covered=0.6), []),
    ],
)
def test_an_anchored_estimate_is_refused_for_real_losses_false_events_and_narrow_bands(evidence, broken):
    limits = anchored_limits(evidence, GateSettings(), Standing(True, False, False))
    assert [limit.figure for limit in limits if limit.is_broken_by(evidence.scores[CANDIDATE][limit.figure])] == broken


def test_the_shadow_keeps_the_means_and_the_chance_of_its_windows_and_reads_an_earlier_record():
    staged = SimpleNamespace(tags={"shadow": '{"beside": "v1", "snapshots": 3, "scores": {}, "format_version": 1}'})
    record = ShadowRecord.of(staged, "v1")
    mine, held = np.random.default_rng(0).uniform(0.05, 0.15, (2, 40))
    for ours, theirs in zip(mine, held, strict=True):
        record = record.with_window({CANDIDATE: {"vm_error": ours}, HELD: {"vm_error": theirs}}, {})
        record = ShadowRecord.of(SimpleNamespace(tags=record.tags), "v1")
    (evidence,) = record.evidence("production v1")
    assert record.snapshots == 3 and evidence.scores[HELD]["vm_error"] == pytest.approx(held.mean())
    assert evidence.chance("vm_error", HELD)[0] == pytest.approx(2.58 * np.std(mine - held) / np.sqrt(40))


def test_a_simulation_judges_only_events_once_real_snapshots_have_judged_the_anchored_estimate():
    standing = Standing(True, False, False, is_anchored_on_measurements=True)
    assert [limit.figure for limit in anchored_limits(anchored_trial(), GateSettings(), standing)] == ["events"]
