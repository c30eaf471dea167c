"""Flows, limits and the placing of PMUs."""

import gc
import json
import weakref
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dense_ml.dataset.generation import generate_dataset
from dense_ml.dataset.world import WorldSizes
from dense_ml.estimation.evaluation import HeldOut
from dense_ml.grid.flows import MVAR, MW
from dense_ml.grid.topology import BASE
from dense_ml.models.metrics import Errors
from dense_ml.models.problem import Problem
from pipelines.common.project import Project
from pipelines.demo.tour import sample_frames
from pipelines.demo.world import world_of
from pipelines.generate import prepare
from tests.fixtures.limits import with_tight_limits
from tests.fixtures.live import live
from tests.fixtures.support import QUICK, dense, make_older, wait_for

C = ("-c", "config.yaml")


def flows_of(frames, *options):
    frames.to_csv("frames.csv", index=False)
    result = dense("estimate", "frames.csv", "-o", "out.csv", "--flows", "flows.csv", "--no-validate", *C, *options)
    return pd.read_csv("flows.csv"), result


def columns(table, figure):
    return table.filter(regex=rf"^{figure}_\d").to_numpy()


@pytest.mark.slow
def test_bands_of_flows_cover_the_truth_of_an_inexact_world():
    Path("config.yaml").write_text(QUICK + "uncertainty: {enabled: true}\n")
    dense("train", *C)
    dense("promote", *C, "--to", "production", "--version", 1)
    world = world_of(Project.open("config.yaml"))
    assert world.sizes == WorldSizes()
    archive, seen = (
        world.observe(world.history.hours[world.history.rows_of(split)][::8]) for split in ("train", "test")
    )
    frames = seen.frames.table()

    def check(table, *options):
        flows, result = flows_of(table, *options)
        for figure, kind in (("p_mw", MW), ("q_mvar", MVAR)):
            misses = np.abs(columns(flows, figure) - seen.flows[:, kind])
            assert 0.9 <= np.mean(misses <= 1.96 * columns(flows, f"{figure}_std")) <= 0.99
        return flows, result

    flows, result = check(frames)
    true_mw = seen.flows[:, MW]
    assert np.abs(columns(flows, "p_mw") - true_mw).mean() < 0.3 * np.abs(true_mw - true_mw.mean(axis=0)).mean()
    # PMUs read both ends of this line, so its impedance's error of 5 % must not show.
    assert flows["p_mw_std_26-30"].median() < 0.015 * flows["p_mw_26-30"].mean()
    assert "no rating for any branch" in result.err and np.isnan(columns(flows, "loading_pct")).all()
    lost, again = check(frames.drop(columns=frames.filter(regex="^._(63|64|65)_").columns))
    assert (lost["p_mw_std_63-64"] > 2 * flows["p_mw_std_63-64"]).all() and "Measuring" not in again.err

    for name, observed in (("archive", archive), ("later", seen)):
        observed.snapshots.table(world.grid.buses).to_csv(f"{name}-snapshots.csv", index=False)
    anchored = check(frames, "--anchor", "later-snapshots.csv")[0]
    assert np.abs(columns(anchored, "p_mw") - true_mw).mean() < np.abs(columns(flows, "p_mw") - true_mw).mean()
    archive.frames.table().to_csv("archive.csv", index=False)
    dense("calibrate", "archive.csv", "--snapshots", "archive-snapshots.csv", *C)
    dense("promote", *C, "--to", "production", "--version", 2)
    check(frames)


def test_chances_of_violations_follow_the_truth_and_open_branches_carry_nothing(tiny):
    frames, loading, above = with_tight_limits(tiny)
    flows, result = flows_of(frames)
    assert (flows["overload_chance_2-8"][loading > 1.05] > 0.95).all() and (loading > 1.05).sum() > 10
    assert (flows["overload_chance_2-8"][loading < 0.95] < 0.05).all()
    assert np.mean((flows["vm_violation_chance_5"] > 0.5) == (above < 0)) > 0.75
    assert "overload of 2-8 (" in result.out and "voltage at bus 5 (" in result.out and "Warning" not in result.err
    band = 1.96 * flows["loading_pct_std_2-8"]
    assert np.mean(np.abs(flows["loading_pct_2-8"] - 100 * loading) < band) > 0.85 and band.median() < 4

    dense("finetune", *C, "--open", "5-6", "--to", "production")
    times = frames["timestamp"]
    Path("log.csv").write_text(f"timestamp,branch,state\n{times[50]},5-6,open\n{times[70]},3-6,open\n")
    flows, result = flows_of(frames, "--switching", "log.csv")
    assert f"{flows['status'].isin(['stale', 'unreliable']).sum()} frames are stale or unreliable" in result.out
    assert (flows.filter(regex="_5-6$")[50:] == 0).all(axis=None) and (flows["p_mw_5-6"][:50] != 0).all()
    assert (flows["p_mw_3-6"][70:] == 0).all() and flows["vm_violation_chance_3"][70:].isna().all()
    _, result = flows_of(frames.assign(**dict.fromkeys(frames.filter(regex="^V_"), np.nan)), "--no-validate")
    assert "Violations cannot be judged: all 100 frames" in result.out and "limit" not in result.out
    assert "two of the outputs" in dense("estimate", "frames.csv", "-o", "a.csv", "--flows", "a.csv", *C, expect=2).err
    other = ("estimate", "frames.csv", "-o", "a.csv", "--flows", "b.csv", *C, "--set", "grid=case14")
    frames.to_csv("frames.csv", index=False)
    assert "no longer that of tiny-base v1 (another grid)" in dense(*other, "--no-validate").err
    assert set(pd.read_csv("b.csv").status) <= {"stale", "unreliable"}


@pytest.mark.slow
def test_live_flows_violations_and_trends_are_those_of_the_states(tiny):
    frames, loading, _ = with_tight_limits(tiny)
    heavy = frames.iloc[[loading.argmax()] * 30].assign(timestamp=frames["timestamp"][:30].to_numpy())
    expected = flows_of(heavy)[0].iloc[0]
    with live("live.validate_every_s=999") as (web, _):
        flows = web.get("/flows", params={"wait_s": 120}, timeout=130).json()
        for figure in ("p_mw", "q_mvar_std", "loading_pct", "overload_chance"):
            np.testing.assert_allclose(
                flows[figure], expected[[f"{figure}_{n}" for n in flows["branches"]]].astype(float), atol=1e-2
            )
        found = web.get("/violations").json()["violations"][0]
        assert (found["kind"], found["branch"], found["chance"]) == ("overload", "2-8", 1)
        wait_for(lambda: len(web.get("/trend?bus=5").json()["timestamps"]) > 1)
        assert web.get("/trend?bus=5").json()["series"]["vm"][-1] == pytest.approx(web.get("/state").json()["vm"][4])
        assert web.get("/trend?branch=8-2").json()["series"]["loading_pct"][0] == pytest.approx(found["value"])
        assert [web.get(f"/trend?{query}").status_code for query in ("", "bus=77", "branch=1-9")] == [422] * 3
        network = web.get("/network").json()
        assert [bus["bus"] for bus in network["buses"] if bus["pmu"]] == [4, 8] and len(network["points"]) == 9
        assert [web.get(f"/page/{name}").status_code for name in ("main.js", "..%2Fapp.py")] == [200, 404]


@pytest.mark.slow
def test_a_server_that_cannot_measure_flows_says_why_and_keeps_no_frames_for_it(tiny):
    sample_frames(prepare(tiny, tiny.dataset_spec()).dataset, 100).table().to_csv("frames.csv", index=False)
    Path("history.csv").write_text("timestamp\n")
    make_older(tiny)
    with live("history=history.csv", "live.validate_every_s=999") as (web, service):
        refusal = web.get("/flows", params={"wait_s": 120}, timeout=130)
        assert refusal.status_code == 503 and "history.csv" in refusal.json()["detail"]
        asked_for = weakref.WeakSet()
        for _ in range(40):
            asked_for.add(service.recent[-1])
            assert "history.csv" in web.get("/violations").json()["notes"][0]
        wait_for(lambda: gc.collect() >= 0 and set(asked_for) <= set(service.each_second.copy()), 30)


def linear_errors(project, pmus):
    return HeldOut(Problem(generate_dataset(project.with_config(pmus=pmus).dataset_spec()))).baselines["linear"]


def test_the_advised_pmus_give_the_errors_that_were_predicted(quick, held_out):
    advice = json.loads(dense("place", *C, "--add", 2, "--json").out)
    assert len(advice["ranking"]) == 118 - 11 and advice["ranking"][0]["bus"] == advice["added"][0]
    predicted, fitted = advice["steps"][-1], linear_errors(quick, advice["pmus"])
    assert fitted.va_mae_rad < 0.5 * held_out.baselines["linear"].va_mae_rad
    assert Errors(predicted["vm_mape_pct"], predicted["va_mae_rad"]).ratios(fitted) == pytest.approx((1, 1), abs=0.1)
    worst = advice["losses"][0]
    without = linear_errors(quick, [bus for bus in held_out.problem.dataset.placement.pmus if bus != worst["bus"]])
    assert Errors(worst["vm_mape_pct"], worst["va_mae_rad"]).ratios(without) == pytest.approx((1, 1), abs=0.1)
    client = quick.workspace.client
    assert [metric.step for metric in client.get_metric_history(advice["run_id"], "linear/va_mae_rad")] == [11, 12, 13]
    assert len(quick.registry.versions(BASE)) == 1


def test_candidates_and_exclusions(quick):
    options = "--candidate", "49,80, 8", "--candidate", "riversde v2", "--exclude", "80"
    out = dense("place", *C, "--add", 2, *options).out
    assert list(pd.read_csv("workspace/reports/ieee118-base-pmus.csv")["bus"]) == [49, 1] and "Philo V2" in out
    assert Path("workspace/reports/ieee118-base-pmus.png").exists()
    assert "Candidates with no PMU: 2" in dense("place", *C, "--add", 3, *options, expect=2).err
    assert "--exclude: the grid has no bus 999" in dense("place", *C, "--exclude", 999, expect=2).err
    assert "Candidates with no PMU: 0" in dense("place", *C, "--min-kv", 300, expect=2).err
