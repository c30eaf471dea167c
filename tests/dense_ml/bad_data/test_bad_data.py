import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dense_ml.arrays import from_polar, rectangular, to_polar, wrap
from dense_ml.bad_data.extreme_filter import stressed_pmus
from dense_ml.bad_data.widening import Widening
from dense_ml.cases.loading import load_grid
from dense_ml.grid.powerflow import solve_power_flows
from dense_ml.grid.topology import BASE
from dense_ml.models.metrics import Errors
from dense_ml.pmu.noise import add_noise
from dense_ml.pmu.placement import place_pmus
from dense_ml.scenarios.benchmark import benchmark_history
from dense_ml.settings import NoiseSettings, PowerFlowSettings


@pytest.fixture
def polar(held_out):
    return to_polar(held_out.test.measured)


def test_clean_frames_are_left_alone(estimator, polar):
    assert np.mean(estimator.run(polar).status != "ok") < 0.03


@pytest.mark.parametrize(("share", "allowed"), [(0.1, 1.06), (0.3, 1.5)])
def test_bad_values_cost_little_and_the_methods_rank_as_expected(estimator, held_out, polar, share, allowed):
    spoilt = held_out.with_bad_values(held_out.test, share)
    clean = held_out.errors(estimator, polar, held_out.test)
    ratios = [
        held_out.errors(estimator, spoilt, held_out.test, m).score(clean)
        for m in ("conditional", "nearest", "mean", "off")
    ]
    assert ratios[0] < allowed
    assert ratios == sorted(ratios)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 0.0, -9999, 1e30, 4000.0])
def test_what_is_no_measurement_counts_as_missing(estimator, frames, value):
    got, missing = (
        estimator.estimate(frames.assign(I_8_9_mag=value)),
        estimator.estimate(frames.drop(columns="I_8_9_mag")),
    )
    assert got["flagged"].str.contains("I_8_9_mag I_8_9_ang").all()
    assert set(got["status"]) == {"corrected"}
    np.testing.assert_allclose(got.filter(regex="^v[ma]_"), missing.filter(regex="^v[ma]_"), atol=2e-3)


@pytest.mark.parametrize("degrees", [5, 60, 180])
def test_a_bad_voltage_angle_does_not_move_the_reference(estimator, polar, degrees):
    polar[:, 9] += np.deg2rad(degrees)
    bad = estimator.run(polar)
    assert bad.flagged[:, 9].all()
    # A second look may reject another phasor too, so the baseline leaves out the same ones.
    missing = estimator.run(np.where(bad.flagged, np.nan, polar))
    shift = wrap(bad.states - missing.states)[:, 118:].mean(axis=1)
    assert np.quantile(np.abs(shift), 0.99) < 2e-5


def test_error_bars_widen_as_pmus_go_and_still_cover(estimator, held_out, polar):
    widths = []
    for bus in (63, 64, 65, 68, 81, 38):
        polar[:, [name.split("_")[1] == str(bus) for name in estimator.placement.channels]] = np.nan
        result = estimator.run(polar)
        widths.append(result.std[:, 118:].mean())
        assert np.mean((np.abs(wrap(result.states - held_out.test.states)) < 1.96 * result.std)[:, 118:]) > 0.9
    assert widths == sorted(widths)
    assert widths[-1] > 1.3 * widths[0]


def test_filling_and_widening_are_the_gaussian_conditionals(estimator, held_out):
    model, phasors = estimator.test.ordinary, held_out.test.measured[:5].copy()
    lost = np.isin(np.arange(41), [12, 20, 21, 33])
    phasors[:, lost] = np.nan
    filled = rectangular(estimator.test.fill(phasors).phasors) - model.feature_mean
    covariance, out = np.linalg.inv(model.precision), np.repeat(lost, 2)
    regression = covariance[np.ix_(out, ~out)] @ np.linalg.inv(covariance[np.ix_(~out, ~out)])
    np.testing.assert_allclose(filled[:, out], filled[:, ~out] @ regression.T, atol=1e-4)
    unknown = covariance[np.ix_(out, out)] - regression @ covariance[np.ix_(~out, out)]
    expected = np.diag(model.gain[out].T @ unknown @ model.gain[out])
    np.testing.assert_allclose(
        Widening(model.precision, model.gain, range(41)).added_variance(lost[None])[0], expected, rtol=1e-5, atol=1e-18
    )


@pytest.mark.parametrize("method", ["conditional", "paper", "mean", "off"])
def test_too_little_good_data_is_unreliable_with_wide_error_bars(estimator, polar, method):
    usual = estimator.run(polar[:3]).std
    polar[0, 8:], polar[1, :22], polar[2] = np.nan, np.nan, np.nan
    result = estimator.run(polar[:3], method)
    assert list(result.status) == ["unreliable"] * 3
    assert result.std[0, 118:].mean() > 5 * usual[0, 118:].mean()
    assert np.isnan(result.states[1:, 118:]).all()


def test_random_numbers_never_get_a_confident_guess(estimator):
    garbage = np.random.default_rng(0).uniform([0.5, -3], [1.5, 3], (50, 41, 2)).reshape(50, -1)
    assert set(estimator.run(garbage).status) == {"unreliable"}


def test_a_real_event_is_kept_while_bad_data_beside_it_is_replaced(estimator):
    grid = load_grid("case118")
    scenarios = benchmark_history(grid).injections[np.arange(0, 8000, 100)]
    scenarios.load_p_mw[:, [grid.node_of[26], grid.node_of[30]]] += 220
    voltages = solve_power_flows(grid, scenarios, PowerFlowSettings())
    true = (place_pmus(grid, None, BASE)[1] @ voltages.T).T
    polar = to_polar(add_noise(true, NoiseSettings(), np.random.default_rng(0)))
    states = np.hstack([np.abs(voltages), np.angle(voltages)])
    untested = Errors.of(estimator.run(polar, "off").states, states)
    polar[:, estimator.placement.channels.index("I_68_81_mag")] *= 1.5
    result = estimator.run(polar)
    assert np.mean(result.status == "extreme") > 0.95
    assert np.mean([names == "I_68_81_mag I_68_81_ang" for names in result.flagged_names()]) > 0.9
    assert Errors.of(result.states, states).score(untested) < 0.5


def test_the_papers_wald_test_flags_its_alpha_of_channels(estimator, polar):
    assert 0.035 < estimator.run(polar, "mean").flagged.mean() < 0.075


def test_nearest_condition_replacement_is_algorithm_one(estimator):
    training = estimator.training_frames
    table = training.mean + training.deviations
    random = np.random.default_rng(0)
    polar = table[:20] + random.normal(0, 0.05, (20, 82))
    bad = random.random(polar.shape) < 0.2
    for frame, flagged, repaired in zip(polar, bad, training.replace_by_nearest(polar, bad), strict=True):
        good = training.mean + np.where(np.arange(82) % 2, wrap(frame - training.mean), frame - training.mean)
        nearest = np.linalg.norm(table[:, ~flagged] - good[~flagged], axis=1).argmin()
        np.testing.assert_allclose(repaired, np.where(flagged, table[nearest], frame))


def test_the_papers_filter_excuses_neighbours_and_not_a_lone_pmu(estimator, held_out):
    polar = to_polar(from_polar(estimator.training_frames.mean[None]))
    polar[0, [estimator.placement.channels.index(name) for name in ("I_8_9_mag", "I_9_10_mag", "I_81_80_mag")]] += 9
    result = estimator.run(polar, "paper")
    assert (result.status[0], result.flagged_names()) == ("extreme", ["I_81_80_mag"])


def algorithm_two(hops):
    for size in range(len(hops), 1, -1):
        groups = [g for g in itertools.combinations(range(len(hops)), size) if hops[np.ix_(g, g)].max() <= size]
        if groups:
            return set().union(*groups)
    return set()


@given(st.integers(0, 10_000), st.integers(1, 9), st.integers(10, 80))
def test_the_filter_agrees_with_brute_force(seed, failed, buses):
    graph = nx.connected_watts_strogatz_graph(buses, 2, 0.2, tries=1000, seed=seed)
    chosen = np.random.default_rng(seed).choice(buses, failed, replace=False)
    hops = nx.floyd_warshall_numpy(graph)[np.ix_(chosen, chosen)]
    assert set(np.flatnonzero(stressed_pmus(hops))) == algorithm_two(hops)


def test_the_filter_ends_on_texas_where_enumeration_could_not():
    hops = np.array(place_pmus(load_grid("case_ACTIVSg2000"), None, BASE)[0].pmu_hops)
    random = np.random.default_rng(0)
    for failed in range(2, 121):
        chosen = random.choice(120, failed, replace=False)
        stressed = stressed_pmus(hops[np.ix_(chosen, chosen)])
        assert stressed.all() or failed < hops.max()
