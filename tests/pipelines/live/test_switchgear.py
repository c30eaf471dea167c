"""The topology in force with no one typing it, and what outlasts a restart."""

import json
import socket
import time
from contextlib import contextmanager
from pathlib import Path

import httpx
import numpy as np
import pytest

from dense_ml.grid.topology import BASE, Topology
from dense_ml.stream.configuration import Configuration, Station
from dense_ml.stream.data import Data, StationData, encode_data
from dense_ml.stream.framing import Frame, Kind
from pipelines.common.project import Project
from pipelines.live import growing_log
from pipelines.live.restart_state import RestartState, restart_state_in
from pipelines.live.server import serving
from pipelines.live.switchgear import Switchgear
from tests.fixtures.live import FILE, C, live, replaying
from tests.fixtures.streams import received
from tests.fixtures.support import case_named, dense, tripping, wait_for, write_case

HEAD = "timestamp,branch,state\n"
# A ring bus has two breakers at bus 5, and bus 6 has one whose contact is of the other kind.
MAP = "source,channel,unit\n7 CB1,breaker_5_6,closed\n7 CB2,breaker_5_6,closed\n7 bit 2,breaker_6_5,open\n"
YARD = Configuration((Station("YARD", 7, (), digital_words=1, digital_names=("CB1", "CB2")),), 100)
CLOSED, ONE_OF_TWO, BOTH, FAR_END = 0b011, 0b010, 0b000, 0b111


def position(word, frame):
    return Data(1_773_410_400 * 10**9 + frame * 10**7, [StationData(0, [], 60, digitals=[word])])


@contextmanager
def yard():
    """A source's address, and a way to send it some frames' digital words."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        links, count = [], iter(range(10**9))

        def send(words):
            if not links:
                links.append(server.accept()[0])
                links[0].sendall(Frame(Kind.CONFIG_2, 1, YARD.encode()).encode())
            links[0].sendall(b"".join(encode_data(position(word, next(count)), YARD, 1).encode() for word in words))

        yield f"tcp://127.0.0.1:{server.getsockname()[1]}/1", send
        for link in links:
            link.close()


def test_breakers_on_a_stream_switch_the_topology_and_one_that_chatters_does_not(tiny):
    Path("map.csv").write_text(MAP + "7 CB9,breaker_8_9,closed\n")
    project = Project.open("config.yaml", ["channels=map.csv", "live.finetune=false"])
    with yard() as (url, send), serving(project, [url]) as running:
        service, sent = running.service, 0
        with service.subscribe("test", 9999) as answers, httpx.Client(base_url=running.url, trust_env=False) as web:

            def topologies(words):
                nonlocal sent
                send(words)
                sent += len(words)
                wait_for(lambda: len(answers) == sent)
                return [answer.reported.name for answer in answers][-len(words) :]

            assert set(topologies([CLOSED] * 30 + [ONE_OF_TWO] * 30)) == {"base"}
            assert topologies([BOTH] * 30) == ["base"] * 10 + ["open-5-6"] * 20
            assert "reads open" in web.post("/breakers", json={"branch": "5-6", "state": "closed"}).json()["detail"]
            assert topologies([CLOSED] * 30)[-1] == "base"
            assert set(topologies([FAR_END, FAR_END, CLOSED] * 100)) == {"base"}
            problems = " ".join(web.get("/health").json()["problems"])
            assert "'7 bit 2' of 6-5 chatters" in problems and "'7 CB9' of 8-9 is in no source's" in problems
            assert topologies([FAR_END] * 510) == ["base"] * 500 + ["open-5-6"] * 10
    with serving(project, []) as restarted:
        assert restarted.service.engine.belief.topology.name == "open-5-6"


@pytest.mark.parametrize(
    ("row", "cure"),
    [
        ("x,breaker_5,closed", "breaker_26_30"),
        ("x,breaker_5_6,", "closed or open"),
        ("x,breaker_5_9,open", "no branch 5-9"),
    ],
)
def test_a_wrong_breaker_in_the_map_is_refused_with_its_line(tiny, row, cure):
    Path("map.csv").write_text(f"source,channel,unit\n{row}\n")
    error = dense("serve", "--port", 0, "--channels", "map.csv", *C, expect=2).err
    assert "map.csv, line 2" in error and cure in error


def test_closed_breakers_close_a_spare_branch_only_from_both_ends_and_never_against_a_report(empty):
    case = case_named("case9")
    case.branch[2, 10] = 0
    write_case(Path("grid.m"), case)
    Path("map.csv").write_text(MAP)
    project = Project.open("config.yaml", ["grid=grid.m", "channels=map.csv", "live.breaker_hold_ms=0"])
    breakers = project.channel_map().breakers
    for mapped, expected in ((breakers[:2], "base"), (breakers, "close-5-6")):
        switchgear = Switchgear(project, BASE, mapped, RestartState())
        switchgear.observe(0, YARD, received(position(CLOSED, 0), YARD))
        assert switchgear.topology.name == expected
    switchgear.post("5-6", True)
    assert switchgear.topology == BASE
    for frame, word in enumerate((FAR_END, CLOSED), 1):
        switchgear.observe(0, YARD, received(position(word, frame), YARD))
    assert switchgear.topology.name == "close-5-6"


@pytest.mark.slow
def test_a_log_that_grows_is_followed_through_a_bad_row_and_a_rotation(tiny, monkeypatch):
    def add(text):
        with Path("log.csv").open("a") as file:
            file.write(text)

    def health():
        return web.get("/health").json()

    monkeypatch.setattr(growing_log, "_PATIENCE_S", 0)
    add(HEAD)
    settings = "switching=log.csv", "live.finetune=false"
    with live(*settings) as (web, _):
        add("2024-01-01T00:00Z,5-6,open\n")
        wait_for(lambda: web.get("/state").json()["topology"] == "open-5-6")
        add("2024-01-02T00:00Z,5-6,clo")
        wait_for(lambda: "log.csv, line 3" in " ".join(health()["problems"]))
        assert health()["topology"] == "open-5-6"
        add("sed\n2024-01-03T00:00Z,6-7,open\n2099-01-01T00:00Z,4-5,open\n")
        wait_for(lambda: health()["topology"] == "open-6-7")
        assert "log.csv" not in " ".join(health()["problems"])
        Path("log.csv").write_text(HEAD + "2024-02-01T00:00Z,3-6,open\n")
        wait_for(lambda: health()["topology"] == "open-3-6_6-7")
    with live(*settings) as (web, _):
        assert health()["topology"] == "open-3-6_6-7"
        add("2024-02-02T00:00Z,6-7,closed\n")
        wait_for(lambda: health()["topology"] == "open-3-6")


def test_posts_outlast_a_restart_until_the_log_or_an_option_says_otherwise(empty, caplog):
    def started(*opened, forget=False, post=None):
        with restart_state_in(Path("memory"), forget=forget) as memory:
            project = Project.open("config.yaml", ["switching=log.csv"])
            switchgear = Switchgear(project, Topology.of(opened), [], memory)
            switchgear.advance(1_700_000_000 * 10**9 if post else time.time_ns())
            if post:
                switchgear.post(*post)
            switchgear.save()
            return switchgear.topology.name

    Path("log.csv").write_text(HEAD)
    assert started(post=("6-5", True)) == started() == "open-5-6"
    assert (started("8-9"), started()) == ("open-5-6_8-9", "open-5-6")
    assert started("8-9", post=("8-9", False)) == started("8-9") == "open-5-6"
    Path("log.csv").write_text(HEAD + "2024-01-01T00:00Z,5-6,open\n2024-01-02T00:00Z,5-6,closed\n")
    assert started() == "base"
    assert (started(post=("4-5", True)), started(forget=True)) == ("open-4-5", "base")

    for content in ("{", json.dumps({"format_version": 3}), json.dumps({"format_version": 1, "posted": {"1-9": True}})):
        Path("memory/topology.json").write_text(content)
        assert started() == "base" and Path("memory/topology.json.unread").read_text() == content
    assert caplog.text.count("cannot be read") == 3 and "Upgrade DeNSE" in caplog.text
    with restart_state_in(Path("memory"), forget=False):
        assert (started(post=("4-5", True)), started()) == ("open-4-5", "base") and "Another server" in caplog.text


@pytest.mark.slow
def test_the_anchor_and_a_named_trip_outlast_a_restart(quick):
    frames, snapshot = tripping(quick, "23-25")

    def serve(part, **options):
        part.table().to_csv(FILE, index=False)
        source = replaying(quick)
        with serving(quick, [source.url], **options) as running:
            service = running.service
            service.anchor.offer(snapshot)
            with source:
                wait_for(lambda: len(service.recent) == len(part))
            service.owner.settle()
            wait_for(lambda: not service.engine.served.is_stale)
            last = service.owner.call(lambda engine: engine.add_frames(service.recent[-1].frames))[0].estimates
            events, health = (httpx.get(f"{running.url}/{path}", trust_env=False) for path in ("events", "health"))
            return last, events.json(), health.json()["anchor"]

    unbroken, events, _ = serve(frames, restart=None)
    assert serve(frames[:80])[0].topology == "open-23-25"
    # It resumes at a whole second, so that the last frame has the same key frame as in the unbroken run.
    resumed, remembered, anchor = serve(frames[90:])
    assert resumed.topology == "open-23-25" and resumed.anchor_age_s == unbroken.anchor_age_s
    assert [event["element"] for event in remembered] == [event["element"] for event in events] == ["23-25"]
    assert remembered[0]["stands"]
    assert anchor["last"]["outcome"] == "used" and anchor["disagreement"]["times_expected"] > 0
    assert (np.abs(resumed.states - unbroken.states) < 0.3 * unbroken.std).all()
    # Frames from before the trip are not of the grid that was remembered.
    assert serve(frames[:20])[0].topology == "base"
