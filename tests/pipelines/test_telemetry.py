"""Telemetry in the commands, the gate and the live service."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import pytest

from dense_ml.dataset.modelled_scada import ModelledScada
from dense_ml.dataset.world import WorldSizes, hours_of
from pipelines.demo.world import world_of
from pipelines.live import watched_files
from pipelines.live.server import serving
from pipelines.live.web.guard import MAX_BODY_BYTES, MAX_POSTS_A_SECOND
from tests.fixtures.live import FILE, C, live, replaying
from tests.fixtures.support import ROOT, dense, wait_for

pytestmark = pytest.mark.slow


def observe(project, hours):
    """Write the frames, and return the snapshots and a scan at each of these hours."""
    world = replace(world_of(project), sizes=WorldSizes.exact())
    seen = world.observe(hours)
    seen.frames.table().to_csv(FILE, index=False)
    scada = ModelledScada(world.grid, share=1)
    telemetry = scada.scans(seen.frames.times_ns, lambda times_ns: world.quantities(hours_of(times_ns)))
    return seen.snapshots, telemetry.table()


@pytest.fixture
def inputs(tiny):
    """Five seconds of frames, their snapshot, and three scans with one point reversed."""
    snapshots, scans = observe(tiny, 100 + np.arange(150) / 30 / 3600)
    snapshots[:1].table(tiny.grid.buses).to_csv("snapshots.csv", index=False)
    return snapshots[:1], scans[::60].assign(**{"p_mw_8-2": -scans["p_mw_8-2"]})


@contextmanager
def played(project, snapshot, **options):
    with (
        replaying(project) as source,
        serving(project, [source.url], **options) as running,
        httpx.Client(base_url=running.url, trust_env=False, timeout=60) as web,
    ):
        wait_for(lambda: len(running.service.recent) == 150)
        running.service.anchor.offer(snapshot)
        yield web


def test_the_command_names_the_bad_point_and_python_gives_the_same_rows(tiny, inputs):
    inputs[1].melt("timestamp").to_csv("scada.csv", index=False)
    options = FILE, "-o", "out.csv", "--scada", "scada.csv", *C
    assert (
        "Scans: 3 used. Points left out: p_mw_8-2 (3)." in dense("estimate", *options, "--anchor", "snapshots.csv").out
    )
    model = tiny.registry.load(tiny.registry.version(tiny.topology(None, None, None), 1))
    table = model.estimate(pd.read_csv(FILE), anchor=pd.read_csv("snapshots.csv"), telemetry=inputs[1])
    written = pd.read_csv("out.csv")
    assert set(written["bad_points"]) == set(table["bad_points"]) == {"p_mw_8-2"}
    np.testing.assert_allclose(written.filter(like="vm_"), table.filter(like="vm_"), atol=1e-6)
    assert "--scada needs snapshots" in dense("estimate", *options, expect=2).err

    inputs[1].assign(timestamp=pd.to_datetime(inputs[1]["timestamp"]) + pd.Timedelta("6h")).to_csv(
        "scada.csv", index=False
    )
    assert "no scan was used. Check its time zone" in dense("estimate", *options, "--anchor", "snapshots.csv").err


def test_posts_renew_the_anchor_and_their_breakers_switch(tiny, inputs):
    snapshot, scans = inputs
    with played(tiny, snapshot) as web:
        assert web.get("/health").json()["telemetry"] is None
        for scan in scans.to_dict("records"):
            answer = web.post("/telemetry", json=scan | {"vm_99": 1.0})
            assert (answer.status_code, answer.json()) == (202, {"points": len(scan) - 1, "not_used": ["vm_99"]})
        wait_for(lambda: web.get("/health").json()["telemetry"]["scans"] == {"used": 3})
        assert web.get("/health").json()["telemetry"]["bad_points"] == ["p_mw_8-2"]
        assert 'dense_scans_total{outcome="used"} 3' in web.get("/metrics").text

        now = {"timestamp": scan["timestamp"]}
        web.post("/telemetry", json=now | {"closed_5-6": 0}).raise_for_status()
        assert web.get("/health").json()["topology"] == "open-5-6"
        for wrong, message in (
            (now | {"closed_5-6": 3}, "Write 1 for closed"),
            (now | {"speed": 1}, "no point of this grid"),
        ):
            assert message in web.post("/telemetry", json=wrong).json()["detail"]

        # The frames have ended, so their clock says nothing of a scan's.
        wait_for(lambda: not web.get("/ready").json()["ready"])
        web.post("/telemetry", json={"timestamp": "2030-01-01T00:00:00Z", "closed_5-6": 1}).raise_for_status()
        assert web.get("/health").json()["topology"] == "base"


def test_a_growing_file_in_the_folder_is_taken_in(tiny, inputs, monkeypatch):
    monkeypatch.setattr(watched_files, "POLL_S", 0.02)
    Path("scans").mkdir()
    with played(tiny, inputs[0], scada_folder=Path("scans")) as web:
        for count in (1, 3):
            inputs[1][:count].to_csv("scans/today.csv", index=False)
            wait_for(lambda count=count: web.get("/health").json()["telemetry"]["scans"] == {"used": count})
        # A late station's value lands in a row before the newest.
        inputs[1].assign(**{"closed_5-6": [None, 0, None]}).to_csv("scans/today.csv", index=False)
        wait_for(lambda: web.get("/health").json()["topology"] == "open-5-6")


def test_the_manuals_bridge_posts_and_too_much_is_refused(tiny):
    bridge = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/telemetry.md").read_text(), re.DOTALL)[1], bridge)
    with live() as (web, _), ThreadPoolExecutor(8) as threads:
        assert bridge["post"]({"vm_1": 1.04}, str(web.base_url).rstrip("/")) == {"points": 1, "not_used": []}
        assert wait_for(lambda: "bad_points" in web.get("/state").json())
        assert "Check its clock" in web.post("/telemetry", json={"timestamp": "2099-01-01T00:00:00Z", "vm_1": 1}).text
        headers = {"Content-Type": "application/json"}
        assert web.post("/telemetry", content=b" " * (MAX_BODY_BYTES + 1), headers=headers).status_code == 413
        started_s = time.monotonic()
        codes = list(threads.map(lambda _: web.post("/telemetry", json={}).status_code, range(400)))
        allowed = MAX_POSTS_A_SECOND["/telemetry"] * (time.monotonic() - started_s + 1)
        assert set(codes) == {422, 429} and codes.count(422) <= allowed


def test_score_and_the_gate_try_a_version_with_it(tiny):
    snapshots, scans = observe(tiny, np.arange(1.0, 400))
    snapshots.table(tiny.grid.buses).to_csv("states.csv", index=False)
    scans.to_csv("scada.csv", index=False)
    files = FILE, "--snapshots", "states.csv", *C
    printed = dense("score", *files, "--scada", "scada.csv").out
    assert "minutes and compared with the next" in printed and "minutes with telemetry, and compared" in printed
    dense("train", *C)
    assert "Calibrate it with snapshots first" in dense("promote", "--scada", "scada.csv", *C, expect=2).err
    dense("calibrate", *files)
    assert "with telemetry" in dense("promote", "--scada", "scada.csv", "--force", "--reason", "a trial", *C).out
    scans[:3].to_csv("scada.csv", index=False)
    assert "Export the same period" in dense("score", *files, "--scada", "scada.csv", expect=2).err
