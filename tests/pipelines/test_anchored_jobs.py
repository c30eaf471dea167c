from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import pytest

from dense_ml.dataset.world import WorldSizes
from pipelines.demo.world import world_of
from pipelines.live import watched_files
from pipelines.live.server import serving
from tests.fixtures.live import FILE, C, replaying
from tests.fixtures.support import dense, tripping, wait_for

START = pd.Timestamp("2026-03-02T14:00:00Z")


@pytest.fixture
def snapshots(quick):
    """Four seconds of frames in FILE, and three snapshots that fall between frames."""
    seen = replace(world_of(quick), sizes=WorldSizes.exact()).observe(100 + np.arange(120) / 30 / 3600)
    seen.frames.table().assign(timestamp=START + pd.to_timedelta(np.arange(120) / 30, "s").round("us")).to_csv(
        FILE, index=False
    )
    table = seen.snapshots[[15, 45, 75]].table(range(1, 119))
    return table.assign(timestamp=[(START + pd.Timedelta(seconds=s)).isoformat() for s in (0.51, 1.51, 2.51)])


@contextmanager
def played(project, **options):
    """A server that has answered the whole of FILE."""
    with (
        replaying(project) as source,
        serving(project, [source.url], **options) as running,
        httpx.Client(base_url=running.url, trust_env=False) as web,
    ):
        wait_for(lambda: len(running.service.recent) == 120)
        yield web


def test_a_file_is_anchored_from_each_snapshots_time_and_refusals_are_named(snapshots):
    snapshots.loc[1, snapshots.filter(like="vm_").columns] += 0.04
    snapshots.to_excel("snapshots.xlsx", index=False)
    result = dense("estimate", FILE, "-o", "out.csv", "--anchor", "snapshots.xlsx", *C)
    assert "2 used, 1 refused" in result.out and "at odds with the PMUs: 2026-03-02T14:00:01" in result.err
    ages = pd.read_csv("out.csv")["anchor_age_s"]
    np.testing.assert_allclose(ages[[15, 16, 75, 76]], [np.nan, 16 / 30 - 0.51, 2.5 - 0.51, 76 / 30 - 2.51], atol=1e-5)
    dense("estimate", FILE, "-o", "plain.csv", *C)
    plain = pd.read_csv("plain.csv")
    pd.testing.assert_frame_equal(pd.read_csv("out.csv").drop(columns="anchor_age_s")[:16], plain[:16])

    Path("log.csv").write_text(
        "timestamp,branch,state\n2026-03-02T14:00:01Z,26-30,open\n2026-03-02T14:00:02Z,26-30,closed"
    )
    dense("estimate", FILE, "-o", "out.csv", "--anchor", "snapshots.xlsx", "--switching", "log.csv", *C)
    assert pd.read_csv("out.csv")["anchor_age_s"].dropna().index.tolist() == [*range(16, 120)]


def test_a_trip_is_written_as_an_event_and_its_branch_carries_nothing(quick):
    frames, snapshot = tripping(quick, "23-25")
    frames.table().to_csv(FILE, index=False)
    snapshot.table(range(1, 119)).to_csv("snapshots.csv", index=False)
    options = "-o", "out.csv", "--anchor", "snapshots.csv", "--events", "events.csv", *C
    assert "Trips: branch 23-25." in dense("estimate", FILE, *options, "--flows", "flows.csv").out
    events, flows = pd.read_csv("events.csv"), pd.read_csv("flows.csv")
    assert list(events) == [
        "timestamp",
        "kind",
        "element",
        "probability",
        "others",
        "verdict",
        "size_mw",
        "size_mvar",
        "alarm",
    ]
    assert events.iloc[:, :3].to_numpy().tolist() == [[flows["timestamp"][60], "branch", "23-25"]]
    assert (flows["p_mw_23-25"][62:] == 0).all() and (flows["p_mw_23-25"][:60].abs() > 50).all()
    assert list(flows["topology"][[59, 62]]) == ["base", "open-23-25"]

    Path("log.csv").write_text(f"timestamp,branch,state\n{flows['timestamp'][80]},23-25,open\n")
    dense("estimate", FILE, *options, "--switching", "log.csv")
    assert (
        Path("events.csv").read_text().replace('"', "")
        == "timestamp,kind,element,probability,others,verdict,size_mw,size_mvar,alarm\n"
    )
    assert "--events needs --anchor" in dense("estimate", FILE, "-o", "o.csv", "--events", "e.csv", *C, expect=2).err


@pytest.mark.slow
def test_a_live_trip_is_listed_and_counted_and_no_frame_is_lost(quick):
    frames, snapshot = tripping(quick, "23-25")
    frames.table().to_csv(FILE, index=False)
    source = replaying(quick)
    with serving(quick, [source.url]) as running, httpx.Client(base_url=running.url, trust_env=False) as web:
        assert running.service.anchor.offer(snapshot) == "waiting" and web.get("/events").json() == []
        with source:
            wait_for(lambda: len(running.service.recent) == 120)
        (event,) = wait_for(lambda: web.get("/events").json())
        assert (event["kind"], event["element"], event["verdict"]) == ("branch", "23-25", "unconfirmed")
        assert (event["flows"][0]["branch"], event["flows"][0]["after_mw"]) == ("23-25", 0)
        assert 'dense_events_total{kind="branch"} 1.0' in web.get("/metrics").text


def test_snapshots_of_another_time_or_kind_are_never_used_in_silence(snapshots):
    def run(table, expect=0):
        table.to_csv("s.csv", index=False)
        return dense("estimate", FILE, "-o", "out.csv", "--anchor", "s.csv", *C, expect=expect).err

    assert "nothing is anchored" in run(snapshots.assign(timestamp=snapshots.timestamp.str.replace("T14", "T15")))
    assert "same kind of time" in run(snapshots.assign(timestamp=[0, 60, 120]), expect=2)
    assert "no state of this grid" in run(snapshots[["timestamp"]].assign(vm_999=1.0), expect=2)


@pytest.mark.slow
def test_streamed_and_file_estimates_agree(quick, snapshots):
    snapshots.to_csv("snapshots.csv", index=False)
    source = replaying(quick)
    with serving(quick, [source.url], record=Path("recording")) as running:
        posts = [
            httpx.post(f"{running.url}/snapshot", json=row, trust_env=False) for row in snapshots.to_dict("records")
        ]
        assert [post.status_code for post in posts] == [202] * 3
        with source:
            wait_for(lambda: len(running.service.recent) == 120)
    dense("estimate", FILE, "-o", "file.parquet", "--anchor", "snapshots.csv", *C)
    expected, streamed = pd.read_parquet("file.parquet"), pd.read_parquet("recording")
    assert expected["anchor_age_s"].count() == 104
    # A stream takes a snapshot in beside its frames, so a few after each are still answered from the one before.
    same = np.isclose(streamed["anchor_age_s"], expected["anchor_age_s"], equal_nan=True)
    states = expected.filter(regex=r"^vm_\d").columns
    assert same.mean() > 0.5 and np.abs(streamed[states] - expected[states])[same].mean().mean() < 1e-4
    pd.testing.assert_frame_equal(streamed[expected.columns][:16], expected[:16], atol=3e-5, rtol=0)


@pytest.mark.slow
def test_a_late_snapshot_shows_in_health_and_metrics_and_a_large_disagreement_is_an_alarm(quick, snapshots):
    first, second, third = snapshots.to_dict("records")
    with played(quick) as web:
        assert "anchor_age_s" not in web.get("/state").json() and web.get("/health").json()["anchor"]["age_s"] is None
        assert [web.post("/snapshot", json=second).json()["outcome"] for _ in range(2)] == ["used", "given before"]
        anchor = web.get("/health").json()["anchor"]
        assert anchor["age_s"] == pytest.approx(119 / 30 - 1.51, abs=0.01)
        assert 0.01 < anchor["disagreement"]["vm_mape_pct"] < 0.2
        assert f"dense_anchor_age_seconds {anchor['age_s']}" in web.get("/metrics").text
        assert "bands allow" not in " ".join(web.get("/health").json()["problems"])

        for wrong, reason in (
            (first, "older than the anchor"),
            (third | {"timestamp": "2026-03-02T15:00:00Z"}, "far ahead"),
            (third | {"vm_8": 345.0}, "diverged"),
            (third | {"vm_999": 1.0}, "no state 'vm_999'"),
            ({"timestamp": third["timestamp"]}, "a state such as"),
            (third | {"vm_8": "high"}, "valid number"),
        ):
            for response in (web.post("/snapshot", json=wrong) for _ in range(2)):
                assert response.status_code == 422 and reason in response.text
        assert 'dense_snapshots_total{outcome="diverged"} 1.0' in web.get("/metrics").text

        web.post("/snapshot", json=third | {f"vm_{bus}": third[f"vm_{bus}"] - 0.02 for bus in range(100, 113)})
        assert "bands allow" in " ".join(web.get("/health").json()["problems"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.slow
def test_a_watched_folder_is_not_misled_by_half_written_files(quick, snapshots, monkeypatch, encoding):
    def anchor():
        return web.get("/health").json()["anchor"]

    monkeypatch.setattr(watched_files, "POLL_S", 0.02)
    monkeypatch.setattr(watched_files, "_PATIENCE_S", 0)
    Path("exports").mkdir()
    whole = snapshots[:1].to_csv(index=False)
    with played(quick, anchor_folder=Path("exports")) as web:
        assert web.get("/state").json()["anchor_age_s"] is None
        Path("exports/a.csv").write_text(whole[:500], encoding)
        wait_for(lambda: "exports/a.csv" in " ".join(web.get("/health").json()["problems"]))
        # Cut after the first digit of an angle, which would read as a number that is far off.
        Path("exports/a.csv").write_text(whole[: whole.rindex(",") + 2], encoding)
        assert wait_for(lambda: anchor()["disagreement"])["times_expected"] < 2
        snapshots[1:].to_parquet("exports/b.parquet")
        wait_for(lambda: anchor()["timestamp"].startswith("2026-03-02T14:00:02"))
        assert anchor()["snapshots"] == {"used": 3, "waiting": 0}
        assert "exports" not in " ".join(web.get("/health").json()["problems"])
    assert "is not a folder" in dense("serve", "--anchor", "nowhere", *C, expect=2).err
