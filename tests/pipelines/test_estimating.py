import json
import re
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dense_ml.grid.topology import Topology
from dense_ml.pmu.quantity_files import QUANTITIES
from pipelines.demo.tour import sample_frames
from pipelines.generate import prepare
from tests.fixtures.support import DENSE, background, dense, make_older, wait_for

C = ("-c", "config.yaml")
OUTAGE = Topology.of(["26-30"])
OPENED = ["I_26_30_mag", "I_26_30_ang", "I_30_26_mag", "I_30_26_ang"]


def estimate(frames, *options, expect=0):
    frames.to_csv("frames.csv", index=False)
    result = dense("estimate", "frames.csv", "-o", "out.csv", *C, *options, expect=expect)
    return (pd.read_csv("out.csv", keep_default_na=False) if not expect else None), result.err


def outage_frames(project, topology=OUTAGE):
    dataset = prepare(project, project.dataset_spec(topology)).dataset
    zeros = {f"{name}_{part}": 0.0 for name in dataset.placement.opened_phasors for part in ("mag", "ang")}
    return sample_frames(dataset, 100).table().assign(**zeros)


def test_estimates_have_the_promised_columns_and_the_true_states(quick, frames, problem):
    got, warnings = estimate(frames)
    assert warnings == ""
    parts = [f"{part}_{bus}" for part in ("vm", "va", "vm_std", "va_std") for bus in range(1, 119)]
    assert list(got) == ["timestamp", "topology", "status", "flagged", *parts, "answered_by"]
    assert got["timestamp"][1] == "2026-01-01T00:00:00.033333Z"
    true = problem.dataset.test.states[:100]
    assert np.abs(got[parts[118:236]] - np.rad2deg(true[:, 118:])).mean(axis=None) < 0.25
    dense("estimate", "frames.csv", "-o", "out.parquet", *C, "--no-validate")
    np.testing.assert_allclose(pd.read_parquet("out.parquet")[parts], got[parts], atol=1e-12)


def test_estimate_warns_of_a_missing_column_and_stops_on_a_wrong_file(quick, frames):
    got, warnings = estimate(frames.rename(columns={"V_8_mag": "V_8_magn"}))
    assert "no column 'V_8_mag'. Did you mean 'V_8_magn'" in warnings and "--channels" in warnings
    assert set(got["status"]) == {"corrected"}
    before = Path("out.csv").read_bytes()
    frames[frames.filter(regex="V.*mag").columns] *= 199
    assert "nothing was estimated" in estimate(frames, expect=1)[1]
    assert Path("out.csv").read_bytes() == before
    assert "one of the inputs" in dense("estimate", "frames.csv", "-o", "frames.csv", *C, expect=2).err
    for key in ("history_map", "buses", "zones"):
        assert (
            "one of the inputs"
            in dense("estimate", "frames.csv", "-o", "out.csv", *C, "--set", f"{key}=out.csv", expect=2).err
        )


def test_validate_prints_logs_and_writes_pages_that_load_nothing(quick, frames):
    frames.to_csv("frames.csv", index=False)
    assert "every expectation holds" in dense("validate", "frames.csv", *C).out
    frames.assign(I_8_9_ang=frames["I_8_9_ang"] + 180).to_csv("frames.csv", index=False)
    out = dense("validate", "frames.csv", *C, expect=1).out
    assert "I_8_9_ang: 180° off" in out and "Wald test: 100 frames: 100 corrected" in out
    page = Path(re.search(r"\S+channels\.html", out)[0]).read_text()
    assert "share_reversed" in page and "I_8_9_ang" in page
    assert not re.search(r"<script|<link|<img|src=", page)
    client = quick.workspace.client
    run = client.search_runs([quick.workspace.experiment_id("ieee118")], "tags.kind = 'validate'")[0]
    assert (run.data.metrics["problems"], run.data.metrics["frames/corrected"]) == (1, 100)
    assert "data_docs/frames.csv-channels.html" in [
        file.path for file in client.list_artifacts(run.info.run_id, "data_docs")
    ]


@pytest.mark.slow
def test_a_fine_tuned_model_records_its_lineage_and_ignores_the_open_branch(quick):
    assert "now in staging" in dense("finetune", *C, "--open", "30-26").out
    version = quick.registry.holder(OUTAGE, "staging")
    metrics = quick.workspace.client.get_run(version.run_id).data.metrics
    assert metrics["test/va_mae_rad"] < metrics["stale/va_mae_rad"] / 3
    assert (version.model, version.tags["parent_model"], version.tags["parent_version"]) == (
        "ieee118-open-26-30",
        "ieee118-base",
        "1",
    )
    dense("promote", *C, "--open", "26-30", "--to", "production")

    frames = outage_frames(quick)
    noise = frames.assign(**dict.fromkeys(OPENED, np.random.default_rng(0).random(100) / 1000))
    results = [estimate(each, "--open", "26-30") for each in (frames, noise, frames.drop(columns=OPENED))]
    for got, warnings in results:
        assert warnings == "" and got.equals(results[0][0])
    assert np.mean(results[0][0]["status"] == "ok") > 0.9

    dense("finetune", *C, "--open", "26-30", "--open", "75-77")
    assert quick.registry.version(Topology.of(["75-77", "26-30"])).tags["parent_model"] == "ieee118-open-26-30"


@pytest.mark.slow
def test_switching_uses_each_frames_model_and_derives_where_there_is_none(quick, frames):
    dense("finetune", *C, "--open", "26-30", "--to", "production")
    mixed = pd.concat([frames[:30], outage_frames(quick)[30:60], frames[60:]])
    times = mixed["timestamp"]
    Path("log.csv").write_text(
        f"timestamp,branch,state\n{times[30]},26-30,open\n{times[60]},26-30,closed\n{times[90]},1-2,open\n"
    )
    got, warnings = estimate(mixed, "--switching", "log.csv")
    assert list(got["topology"]) == ["base"] * 30 + ["open-26-30"] * 30 + ["base"] * 30 + ["open-1-2"] * 10
    assert np.mean(got["status"] == "ok") > 0.9 and "Warning" not in warnings
    own, derived = ["ieee118-base v1", "ieee118-open-26-30 v1", "ieee118-base v1"], "ieee118-base v1 (derived)"
    assert list(got["answered_by"][::30]) == [*own, derived]

    make_older(quick)
    got, warnings = estimate(mixed, "--switching", "log.csv", "--flows", "flows.csv")
    assert np.mean(got["status"][:90] == "ok") > 0.9 and set(got["status"][90:]) == {"stale"}
    assert "Train it again" in warnings and "dense finetune --to production --open 1-2" in warnings


@pytest.mark.parametrize(("branch", "registered"), [("26-30", False), ("26-30", True), ("23-25", True)])
@pytest.mark.slow
def test_an_unreported_outage_is_named(quick, frames, branch, registered):
    if registered:
        dense("finetune", *C, "--open", branch)
    opened = outage_frames(quick, Topology.of([branch]))
    got, warnings = estimate(pd.concat([frames[:33], opened[33:]]))
    assert "stale" not in set(got["status"][:33]) and "ok" not in set(
        got["status"][33:][got["topology"][33:] == "base"]
    )
    if branch == "26-30":
        # Both of its ends are measured, so it is believed to be open after five frames.
        assert set(got["topology"][38:]) == {"open-26-30"} and np.mean(got["status"][38:] == "ok") > 0.9
    else:
        assert f"open-{branch}" in warnings and set(got["status"][90:]) == {"stale"}
    assert "open-" not in estimate(frames.assign(I_8_9_mag=0))[1]


def test_a_dead_channel_does_not_blind_the_watch_for_outages(quick, frames):
    mixed = pd.concat([frames[:90]] * 3 + [outage_frames(quick)[:30]] + [frames[:30]]).assign(I_8_9_mag=np.nan)
    got = estimate(mixed.assign(timestamp=np.arange(330) / 30), "--no-validate")[0]
    assert list(got["topology"]) == ["base"] * 275 + ["open-26-30"] * 28 + ["base"] * 27
    assert list(np.flatnonzero(got["status"] == "stale")) == [*range(270, 275), *range(300, 303)]


@pytest.mark.slow
def test_the_papers_network_fine_tunes_too(tiny):
    paper = ["--set", "model={family: paper, batch_norm: true, width: 32}", "--set", "training.epochs=40"]
    dense("train", *C, *paper)
    dense("promote", *C, "--to", "production", "--version", 2, "--force", "--reason", "a test")
    as_its_preset = "--set", "gate={linear_margin: null, derived: false}"
    dense("finetune", *C, "--open", "4-5", "--set", "finetune.epochs=60", *as_its_preset)
    assert tiny.registry.version(Topology.of(["4-5"])).tags["family"] == "paper"


@pytest.mark.slow
def test_a_sweep_reports_failures_resumes_and_notices_a_new_parent(tiny, monkeypatch):
    from pipelines import sweep

    def failing(project, topology, **options):
        return 1 / 0 if topology.name == "open-6-7" else real(project, topology, **options)

    real, options = sweep.finetune, ("finetune", *C, "--all", "--jobs", 1)
    with monkeypatch.context() as patch:
        patch.setattr(sweep, "finetune", failing)
        out = dense(*options, expect=1).out
    assert "open-6-7: failed: division by zero" in out and "6 outages: 5 staging, 1 failed" in out
    assert "6 outages: 5 current, 1 staging" in dense(*options).out
    assert Path("workspace/reports/tiny-outages.png").exists()
    assert "1 there already, 6 promoted" in dense("promote", *C, "--all", "--to", "production").out
    models = json.loads(dense("models", *C, "--json").out)
    assert [(len(model["versions"]), model["production"]) for model in models] == [(1, 1)] * 7

    assert "replaced" not in dense("models", *C).out
    dense("train", *C, "--set", "training.epochs=5")
    dense("promote", *C, "--to", "production", "--version", 2)
    assert "Parent since replaced (6)" in dense("models", *C).out

    dense(*options, "--to", "production")
    dense("rollback", *C, "--open", "4-5")
    assert "open-4-5: refused: it was rolled back" in dense(*options, "--to", "production", expect=1).out


def test_an_export_with_one_file_a_quantity_is_drafted_and_estimated(quick, frames):
    Path("export").mkdir()
    for name, (kind, part) in QUANTITIES.items():
        table = frames.filter(regex=f"^{kind}_.*_{part}$")
        ends = [column.split("_")[1:-1] for column in table]
        heads = ["|".join(f"{bus}|PLACE {bus}   345." for bus in each[:2]) + "|1 " * (len(each) > 1) for each in ends]
        amperes = 100_000 / 3**0.5 / 345 if name == "LinCurMag" else 1
        header = "  ".join(f"'{head}'" for head in ["Time", *heads])
        np.savetxt(
            f"export/{name}.txt", np.c_[np.arange(100) / 30, table * amperes], "%14.7f", header=header, comments=""
        )
    assert "82 of 82 columns" in dense("init", "mine", "--from", "export", *C).out
    frames.to_csv("frames.csv", index=False)
    dense("estimate", "frames.csv", "-o", "expected.csv", *C)
    for source in ("export", "export/LinCurAng.txt"):
        dense("estimate", source, "-o", "out.csv", "--channels", "mine/channels.csv", *C)
        ours, expected = (pd.read_csv(name).filter(regex=r"^v[ma]_\d") for name in ("out.csv", "expected.csv"))
        assert np.abs(ours - expected).max(axis=None) < 1e-4

    Path("export/BusVolAng.txt").write_text("".join(Path("export/BusVolAng.txt").read_text().splitlines(True)[:-1]))
    assert (
        "BusVolAng.txt ends early"
        in dense("estimate", "export", "-o", "out.csv", "--channels", "mine/channels.csv", *C, expect=2).err
    )


def test_a_candidate_is_tried_on_a_file_before_it_is_released(tiny):
    Path("frames.csv").write_text("timestamp,V_4_mag,V_4_ang\n0,1,0\n")
    dense("train", *C)

    def answered_by(*options):
        dense("estimate", "frames.csv", "-o", "out.csv", "--no-validate", *options, *C)
        return pd.read_csv("out.csv")["answered_by"][0]

    assert [answered_by(), answered_by("--version", 2)] == ["tiny-base v1", "tiny-base v2"]
    assert (
        "no version in staging"
        in dense("estimate", "frames.csv", "-o", "o.csv", "--stage", "staging", *C, expect=2).err
    )
    dense("promote", *C)
    assert answered_by("--version", "staging", "--open", "5-6") == "tiny-base v2 (derived)"


def test_a_failed_validation_shows_in_the_runs_table(quick, frames):
    for name, scale, code in (("good.csv", 1, 0), ("bad.csv", 345, 1)):
        frames.assign(V_8_mag=scale * frames["V_8_mag"]).to_csv(name, index=False)
        dense("validate", name, *C, expect=code)
    runs = quick.workspace.client.search_runs([quick.workspace.experiment_id("ieee118")], "tags.kind = 'validate'")
    shown = {run.info.run_name: (run.info.status, run.data.tags["outcome"]) for run in runs}
    assert shown == {"validate good.csv": ("FINISHED", "passed"), "validate bad.csv": ("FAILED", "failed: units")}


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_leaves_no_temporary_file_and_keeps_the_earlier_output(quick, frames, number):
    long = pd.concat([frames] * 1500, ignore_index=True)
    long.assign(timestamp=np.arange(len(long)) / 30).to_parquet("long.parquet")
    Path("out").mkdir()
    Path("out/states.csv").write_text("earlier")
    with background([*DENSE, "estimate", "long.parquet", "-o", "out/states.csv", *C]) as process:
        wait_for(lambda: len(list(Path("out").iterdir())) > 1)
        process.send_signal(number)
        assert process.wait(60) == -number and "Traceback" not in process.stdout.read()
    assert [path.read_text() for path in Path("out").iterdir()] == ["earlier"]
