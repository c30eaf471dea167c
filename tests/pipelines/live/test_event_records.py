"""What is kept of an event: its record, its report and its solved cases. And what must not hold the server up."""

import json
import re
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from dense_ml.engine.changes.step import Stepped
from dense_ml.events.event import Event
from pipelines.common.project import Project
from pipelines.events.details import Changed, Details
from pipelines.events.report import report_of
from pipelines.events.store import EventStore
from pipelines.events.summary import Trip
from pipelines.live.server import serving
from pipelines.live.web import connections
from tests.fixtures.eventful_stream import FRAMES, NAMED, name_events_at_once, write_eventful_frames
from tests.fixtures.live import FILE, C, live, replaying
from tests.fixtures.support import dense, wait_for

NO_DETAILS = Details(before=None, after=None, changes=[], limits=[], seconds=[], status=[], trends=[], notes=[])


def open_branches(text):
    rows = map(str.split, text.split("mpc.branch")[1].split("];")[0].splitlines()[1:])
    return [f"{row[0]}-{row[1]}" for row in rows if len(row) > 10 and float(row[10]) == 0]


@pytest.mark.slow
def test_an_events_figures_are_the_estimates_own_and_its_time_gives_a_case_with_it(quick, monkeypatch):
    name_events_at_once(monkeypatch)
    project = Project.open("config.yaml", ["live.finetune=false"])
    snapshot, source = write_eventful_frames(project), replaying(project)
    with (
        serving(project, [source.url], record=Path("recordings")) as running,
        httpx.Client(base_url=running.url, trust_env=False, timeout=120) as web,
    ):
        running.service.anchor.offer(snapshot)
        with source:
            wait_for(lambda: f"dense_latency_seconds_count {FRAMES}" in web.get("/metrics").text)
        wait_for(lambda: len(list(project.workspace.home.glob("live/*/events/*/event.json"))) == 3)
        events = web.get("/events").json()[::-1]
        assert [(event["kind"], event["element"]) for event in events] == NAMED
        assert [open_branches(web.get("/case", params={"at": each["timestamp"]}).text) for each in events] == [
            ["23-25"],
            [],
            ["26-30"],
        ]
        first = web.get(f"/events/{events[0]['id']}").json()
        branch, before_mw, _ = events[0]["flows"][1].values()
        trend = web.get("/trend", params={"branch": branch}).json()["series"]
        assert before_mw == pytest.approx(trend["p_mw"][2], abs=trend["p_mw_std"][2])
        assert first["trends"][1]["element"] == branch and before_mw in np.round(first["trends"][1]["values"], 1)

        web.post("/breakers", json={"branch": "26-30", "state": "open"}).raise_for_status()
        wait_for(lambda: web.get("/events").json()[0]["verdict"] == "logged")
        assert web.get("/events/..%2F..%2Fanchor.npz").status_code == 404

    for at, opened in ((events[0]["timestamp"], ["23-25"]), ("2025-01-05T04:00:06Z", [])):
        for frames in ("recordings",), (FILE, "--anchor", "snapshots.csv"):
            assert "and a snapshot" in dense("case", *frames, "--at", at, "-o", "solved.m", *C).out
            assert open_branches(Path("solved.m").read_text()) == opened
    assert "Give only --at" in dense("case", "recordings", "--anchor", "snapshots.csv", "-o", "x.m", *C, expect=2).err

    # A recording of format 4 has no anchors, but still its topologies.
    for path in Path("recordings").iterdir():
        pq.write_table(pq.read_table(path).replace_schema_metadata({"dense": '{"format_version": 4}'}), path)
    assert "from the PMUs alone. Status: ok. Topology: 26-30 open" in dense("case", "recordings", "-o", "x.m", *C).out


@pytest.mark.slow
def test_events_that_are_over_before_they_are_named_still_have_their_own_cases(quick, monkeypatch):
    """On a large grid, naming a trip takes longer than its reclose."""
    project = Project.open("config.yaml", ["live.finetune=false"])
    snapshot, source = write_eventful_frames(project), replaying(project)
    has_ended = threading.Event()
    apply = Stepped.apply

    def apply_late(change, *arguments):
        assert change.is_a_guess or has_ended.wait(120)
        return apply(change, *arguments)

    monkeypatch.setattr(Stepped, "apply", apply_late)
    with (
        serving(project, [source.url]) as running,
        httpx.Client(base_url=running.url, trust_env=False, timeout=120) as web,
    ):
        running.service.anchor.offer(snapshot)
        with source:
            wait_for(lambda: f"dense_latency_seconds_count {FRAMES}" in web.get("/metrics").text)
        has_ended.set()
        wait_for(lambda: len(list(project.workspace.home.glob("live/*/events/*/event.json"))) == 3)
        events = web.get("/events").json()[::-1]
        cases = [web.get("/case", params={"at": each["timestamp"]}).text for each in events]
        assert list(map(open_branches, cases)) == [["23-25"], [], ["26-30"]]
        assert "named too late" in web.get(f"/events/{events[0]['id']}/report").text
        assert events[0]["size_mw"] < -50


@pytest.mark.slow
def test_a_file_gives_the_same_reports(quick):
    write_eventful_frames(quick)
    files = "-o", "out.csv", "--anchor", "snapshots.csv", "--events", "events.csv", "--flows", "flows.csv"
    dense("estimate", FILE, *files, "--reports", "reports", *C)
    pages = sorted(Path("reports").iterdir())
    assert [tuple(page.stem.split("-", 2)[1:]) for page in pages] == NAMED
    text = pages[2].read_text()
    flows = pd.read_csv("flows.csv").set_index("timestamp")["p_mw_26-30"]
    before = flows["2025-01-05T" + re.search(r"The frame at (\S+) UTC", text)[1] :].iloc[0]
    assert f"<td>{before:.1f} ± " in text and text.count("<svg") == 4


def test_a_report_shows_a_passed_limit_and_keeps_names_as_text(estimator):
    grid = estimator.ensemble.grid
    named = replace(grid, bus_names=("<b>",) * 118)
    passed = Changed(quantity="vm", element="5", before=1, before_std=0.001, after=0.9, after_std=0.001, limit=0.94)
    event = Trip.of(Event(0, "load", "5", 1.0, size_mw=-0.01, size_mvar=0), None)
    text = report_of(event, NO_DETAILS.model_copy(update={"limits": [passed]}), named)
    assert "<b>" not in text and "Bus 5 &lt;b&gt;" in text and "0.94 pu" in text and "-0.0" not in text


def test_the_store_keeps_to_its_size_lets_routine_events_go_first_and_survives_damage():
    store = EventStore(Path("events"), most_mb=1)
    bulky = NO_DETAILS.model_copy(update={"notes": ["x" * 99_000]})
    for second in range(30):
        store.keep(Trip.of(Event(second * 10**9, "load" if second else "plant", "5", 1.0), None), bulky, [], [])
    assert sum(path.stat().st_size for path in Path("events").glob("*/*")) <= 2**20
    names = sorted(store.events)
    assert store.events[names[0]].kind == "plant" and names[-1].startswith("19700101T000029")
    Path("events", names[1], "event.json").write_text("{")
    Path("events", names[2], "event.json").write_text(json.dumps({"format_version": 99}))
    assert sorted(EventStore(Path("events"), 1).events) == [names[0], *names[3:]]


@pytest.mark.slow
def test_silent_connections_do_not_shut_others_out_and_are_let_go(tiny, monkeypatch):
    monkeypatch.setattr(connections, "IDLE_S", 2)
    with live() as (web, _), ExitStack() as stack:
        address = web.base_url.host, web.base_url.port
        silent = [stack.enter_context(socket.create_connection(address, timeout=60)) for _ in range(130)]
        silent[-1].sendall(b"GET /health HTTP/1.1\r\nHost: loc")
        assert httpx.get(f"{web.base_url}/health", trust_env=False).status_code == 200
        assert [each.recv(1) for each in silent] == [b""] * 130


@pytest.mark.slow
def test_a_snapshot_is_used_while_breaker_posts_flood_in(tiny):
    with live("live.finetune=false") as (web, service), ThreadPoolExecutor(16) as threads:
        codes, is_done = [], False

        def flood(number):
            while not is_done:
                # Each says that it is closed, and so is work for the engine though the topology stays.
                codes.append(web.post("/breakers", json={"branch": "5-6", "state": "closed"}).status_code)

        state = web.get("/state").json()
        for number in range(16):
            threads.submit(flood, number)
        try:
            wait_for(lambda: 429 in codes and codes.count(200) > 70)
            values = {f"{part}_{bus}": state[part][k] for part in ("vm", "va") for k, bus in enumerate(state["buses"])}
            assert web.post("/snapshot", json={"timestamp": state["timestamp"], **values}).status_code in (200, 422)
            assert service.engine.snapshots.outcomes.last[0] in ("used", "at odds with the PMUs")
        finally:
            is_done = True
