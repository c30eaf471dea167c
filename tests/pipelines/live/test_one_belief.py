"""Every route and the published stream show the engine's one belief, and no thread dies unseen."""

from contextlib import contextmanager
from pathlib import Path

import httpx
import numpy as np
import pytest

from dense_ml.grid.reports import BranchReport
from dense_ml.grid.topology import BASE
from dense_ml.stream.configuration import Configuration
from dense_ml.stream.framing import Command
from dense_ml.stream.replay import Playlist, ReplayServer
from pipelines.common.project import Project
from pipelines.live import owner
from pipelines.live.restart_state import RestartState
from pipelines.live.server import serving
from pipelines.live.switchgear import Switchgear
from tests.fixtures.live import live
from tests.fixtures.streams import Listener, stations_in
from tests.fixtures.support import tripping, wait_for


@contextmanager
def tripped(model, project, branch):
    """A server whose stream shows a trip, and then goes on without that branch."""
    frames, snapshot = tripping(project, branch)

    def play():
        yield frames
        for repeat in range(1, 1000):
            yield type(frames)(frames.channels, frames.times_ns[60:] + repeat * 2 * 10**9, frames.polar[60:])

    source = ReplayServer(Playlist(play, model.placement, 30), "127.0.0.1", 0)
    with (
        serving(project, [source.url], publish=("127.0.0.1", 0)) as running,
        httpx.Client(base_url=running.url, trust_env=False, timeout=60) as web,
    ):
        running.service.anchor.offer(snapshot)
        with source:
            wait_for(lambda: web.get("/events").json() and web.get("/state").json()["status"] == "ok")
            yield web, running.service


@pytest.mark.slow
def test_after_a_named_trip_every_output_agrees_until_it_is_posted_as_closed(quick, estimator):
    project = Project.open("config.yaml", ["live.finetune=false", "live.publish_buses=[26, 30]"])
    with tripped(estimator, project, "26-30") as (web, service):
        state, health, flows = (web.get(route).json() for route in ("/state", "/health", "/flows"))
        assert state["topology"] == health["topology"] == flows["topology"] == "open-26-30"
        assert (health["open"], health["tripped"], health["stale"]) == (["26-30"], ["26-30"], False)
        assert flows["p_mw"][flows["branches"].index("26-30")] == 0
        with Listener(service.publishing.server.url, Command.SEND_CONFIG_2, Command.DATA_ON) as client:
            configuration = Configuration.decode(client.take(1)[0].body)
            values = stations_in(client.take(1)[0], configuration)[0].polar
        names = [phasor.name for phasor in configuration.stations[0].phasors]
        magnitudes = dict(zip(names, np.asarray(values)[0::2], strict=True))
        assert magnitudes["I_26_30"] == 0 < magnitudes["I_26_25"]

        assert web.post("/breakers", json={"branch": "26-30", "state": "closed"}).json()["topology"] == "base"
        assert [(event["verdict"], event["stands"]) for event in web.get("/events").json()] == [("withdrawn", False)]
        # The currents still read zero, and that is said.
        wait_for(lambda: "open-26-30" in " ".join(web.get("/health").json()["problems"]))
        assert (web.get("/state").json()["status"], web.get("/health").json()["topology"]) == ("stale", "base")


@pytest.mark.parametrize("days", [1, -1])
def test_a_frame_stamped_a_day_off_does_not_erase_a_post(empty, days):
    noon_ns, day_ns = 1_773_403_200 * 10**9, 86_400 * 10**9  # of 13 March 2026
    entries = "2026-03-13T01:00Z,5-6,closed", "2026-03-12T01:00Z,5-6,open", "2026-03-14T01:00Z,5-6,open"
    Path("log.csv").write_text("\n".join(["timestamp,branch,state", *sorted(entries)]))
    switchgear = Switchgear(Project.open("config.yaml", ["switching=log.csv"]), BASE, [], RestartState())
    switchgear.advance(noon_ns)
    switchgear.post("5-6", True)
    for time_ns in (noon_ns + 1, noon_ns + days * day_ns, noon_ns + 2, noon_ns + 3):
        switchgear.advance(time_ns)
    assert switchgear.topology.name == "open-5-6"


def test_a_log_that_reports_a_closing_says_so_even_if_it_never_had_the_branch_open(empty):
    Path("log.csv").write_text("timestamp,branch,state\n2026-03-13T12:00:01Z,5-6,closed\n")
    switchgear = Switchgear(Project.open("config.yaml", ["switching=log.csv"]), BASE, [], RestartState())
    news = []
    for second in range(3):
        switchgear.advance((1_773_403_200 + second) * 10**9)
        news.append(switchgear.take_report()[1])
    assert news == [[], [BranchReport("5-6", False)], []]


@pytest.mark.parametrize(
    ("break_it", "thread"),
    [
        (lambda service, patch: patch.setattr(service.switchgear._log, "poll", None), "reads the switching log"),
        (lambda service, patch: patch.setattr(service, "_aligner", None), "estimates the frames"),
    ],
)
def test_a_thread_that_dies_shows_in_health(tiny, monkeypatch, break_it, thread):
    monkeypatch.setattr(owner, "_PATIENCE_S", 0.2)
    with live(playing=False) as (web, service), pytest.MonkeyPatch.context() as patch:
        assert web.get("/health").json()["status"] == "ok"
        break_it(service, patch)
        wait_for(lambda: f"the thread that {thread} has died" in " ".join(web.get("/health").json()["problems"]))
        assert web.get("/health").json()["status"] == "degraded"
        if thread == "estimates the frames":
            assert web.post("/breakers", json={"branch": "5-6", "state": "open"}).status_code == 503
