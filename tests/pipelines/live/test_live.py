import contextlib
import itertools
import json
import re
import shutil
import socket
import sqlite3
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import httpx
import numpy as np
import pandas as pd
import pytest

from dense_ml.grid.topology import BASE, Topology
from dense_ml.pmu.frames import Frames
from dense_ml.stream.configuration import Configuration, PhasorChannel, Station
from dense_ml.stream.data import Data, StationData, encode_data
from dense_ml.stream.framing import Command, Frame, Kind, Splitter, command_frame
from pipelines.common.project import Project
from pipelines.demo.tour import sample_frames
from pipelines.generate import prepare
from pipelines.live.server import serving
from registry.usage import frames_answered
from tests.fixtures.live import FILE, C, command, live, replaying, write_frames_of
from tests.fixtures.streams import tshark, tsharks_phasors
from tests.fixtures.support import dense, free_port, wait_for


def assert_recording_equals_the_files_estimates(count):
    dense("estimate", FILE, "-o", "file.parquet", "--no-validate", *C)
    expected, streamed = pd.read_parquet("file.parquet"), pd.read_parquet("recording")
    assert len(streamed) == count
    pd.testing.assert_frame_equal(streamed[expected.columns], expected, atol=3e-5, rtol=0)
    assert {"ok", "corrected"} <= set(streamed["status"])


@pytest.mark.slow
def test_the_commands_stream_what_the_file_gives(quick, frames):
    frames.loc[3, "I_8_9_mag"], frames.loc[5, frames.filter(regex="^._30_").columns] = 9, np.nan
    frames[:45].to_csv(FILE, index=False)
    with (
        command("replay", FILE) as (_, source),
        command("serve", "--source", source, "--record", "recording") as (server, url),
    ):
        wait_for(lambda: "dense_latency_seconds_count 45.0" in httpx.get(f"{url}/metrics", trust_env=False).text)
        assert 'dense_flags_total{channel="I_8_9_mag"} 1.0' in httpx.get(f"{url}/metrics", trust_env=False).text
        server.terminate()
        assert server.wait(30) == 0
    assert_recording_equals_the_files_estimates(45)


def test_several_pmus_over_tcp_and_udp_are_aligned(quick, frames):
    frames.loc[20, "I_8_9_mag"] = 9
    frames[:45].to_csv(FILE, index=False)
    project = Project.open("config.yaml", ["live.wait_ms=2000"])
    with ExitStack() as stack:
        groups = ((8, 9, 10), False), ((26, 30, 38), True), ((63, 64, 65, 68, 81), False)
        urls = [stack.enter_context(replaying(project, pmus=pmus, udp=udp)).url for pmus, udp in groups]
        service = stack.enter_context(serving(project, urls, record=Path("recording"))).service
        wait_for(lambda: [client.counts["received"] for client in service.clients] == [45] * 3)
    assert_recording_equals_the_files_estimates(45)


@pytest.mark.tshark
def test_tshark_decodes_what_replay_sends(quick, frames):
    frames[:3].to_csv(FILE, index=False)
    with command("replay", FILE) as (_, url), socket.create_connection(("127.0.0.1", urlsplit(url).port), 20) as link:
        link.sendall(
            b"".join(command_frame(1, asked, 0).encode() for asked in (Command.SEND_CONFIG_2, Command.DATA_ON))
        )
        received = b""
        while len(Splitter().feed(received)) < 4:
            received += link.recv(9999)
    text = tshark([received])
    assert text.count("Checksum Status: Good") == 4 and "C37.118.2-2011" in text
    names = re.findall(r'Phasor #\d+: "(\w+)', text)[:41]
    base = [345e3 / 3**0.5 if name[0] == "V" else 1e5 / 345 / 3**0.5 for name in names]
    decoded = tsharks_phasors(text).reshape(3, 41, 2)
    np.testing.assert_allclose(decoded[:, :, 0] / base, frames[:3][[f"{name}_mag" for name in names]], atol=1e-5)
    np.testing.assert_allclose(decoded[:, :, 1], frames[:3][[f"{name}_ang" for name in names]], atol=1e-3)


@pytest.mark.slow
def test_it_follows_production_and_keeps_its_model_when_the_new_one_or_the_registry_fails(tiny):
    def problems():
        return " ".join(web.get("/health").json()["problems"])

    dense("train", *C)
    dense("train", *C)
    shutil.rmtree(urlsplit(tiny.registry.version(BASE, 3).source).path + "/data")
    with live() as (web, service):
        dense("promote", *C, "--to", "production", "--version", 2)
        wait_for(lambda: web.get("/state").json()["version"] == 2)
        tiny.registry.client.set_registered_model_alias("tiny-base", "production", "3")
        wait_for(lambda: "keeping tiny-base v2" in problems())
        with contextlib.closing(sqlite3.connect("workspace/mlflow.db")) as database:
            database.execute("ALTER TABLE registered_models RENAME TO gone")
            wait_for(lambda: "no such table" in problems())
            before = service.recent[-1]
            wait_for(lambda: service.recent[-1] is not before)
            database.execute("ALTER TABLE gone RENAME TO registered_models")
        assert 'dense_model_version{model="tiny-base"} 2.0' in web.get("/metrics").text
        dense("rollback", *C)
        wait_for(lambda: "keeping" not in problems())


@pytest.mark.slow
def test_the_live_service_follows_the_log_and_derives_off_the_frame_path(tiny):
    topology = Topology.of(["6-7"])
    write_frames_of(tiny, topology)
    # A looping source stamps its frames by the clock.
    soon = pd.Timestamp.now("UTC") + pd.Timedelta("4s")
    Path("log.csv").write_text(f"timestamp,branch,state\n{soon.isoformat()},6-7,open\n")
    with live("switching=log.csv", "live.finetune=false", "live.validate_every_s=0.5") as (web, service):
        wait_for(lambda: (state := web.get("/state").json())["status"] == "ok" and state["topology"] != "base")
        state, health = web.get("/state").json(), web.get("/health").json()
        assert (state["topology"], state["answered_by"]) == ("open-6-7", "tiny-base v1 (derived)")
        assert (health["derived"], health["stale"]) == (True, False)
        flows = web.get("/flows").json()
        assert flows["p_mw"][flows["branches"].index("6-7")] == 0 < flows["p_mw_std"][0]
        assert wait_for(lambda: web.get("/health").json()["validation"]["checked_at"])
        assert not any(service.metrics.dropped.values())
        with contextlib.closing(sqlite3.connect("workspace/mlflow.db")) as database:
            database.execute("ALTER TABLE registered_models RENAME TO gone")
            assert web.post("/breakers", json={"branch": "3-6", "state": "open"}).json()["stale"]
            wait_for(lambda: not web.get("/health").json()["stale"])
            database.execute("ALTER TABLE gone RENAME TO registered_models")
    assert frames_answered(tiny.registry)[topology] > 0


@pytest.mark.slow
def test_a_breaker_change_is_derived_until_its_model_has_been_fine_tuned(tiny):
    def seen():
        state = web.get("/state").json()
        return state["topology"], state["answered_by"], web.get("/health").json()["stale"]

    # The frames must show the outage. Any that fit the base model far better are stale, whatever has been posted.
    write_frames_of(tiny, Topology.of(["6-7"]))
    with live("live.validate_every_s=999") as (web, _):
        assert web.post("/breakers", json={"branch": "7-6", "state": "open"}).json() == {
            "topology": "open-6-7",
            "stale": True,
        }
        wait_for(lambda: seen() == ("open-6-7", "tiny-base v1 (derived)", False))
        wait_for(lambda: seen() == ("open-6-7", "tiny-open-6-7 v1", False))
        assert web.post("/breakers", json={"branch": "6-7", "state": "closed"}).json() == {
            "topology": "base",
            "stale": False,
        }
        wait_for(lambda: seen() == ("base", "tiny-base v1", True))
        assert "fit open-6-7 far better" in " ".join(web.get("/health").json()["problems"])
        assert "no branch 1-9" in web.post("/breakers", json={"branch": "1-9", "state": "open"}).json()["detail"]


@pytest.mark.slow
def test_great_expectations_findings_show_in_the_health_route(tiny):
    table = sample_frames(prepare(tiny, tiny.dataset_spec()).dataset, 100).table()
    table.assign(V_8_mag=1.02).to_csv(FILE, index=False)
    with live("live.validate_every_s=0.5") as (web, _):
        findings = wait_for(lambda: web.get("/health").json()["validation"]["findings"])
        assert [(finding["problem"], list(finding["details"])) for finding in findings] == [("frozen", ["V_8_mag"])]
        assert web.get("/health").json()["status"] == "degraded"


def test_looping_sources_stay_in_step_and_a_wrong_clock_is_named(quick, frames):
    frames.to_csv(FILE, index=False)
    project = Project.open("config.yaml", ["live.wait_ms=500"])
    with ExitStack() as stack:
        sources = [replaying(project, pmus=pmus, loop=True) for pmus in ((8, 9, 10, 26, 30), (38, 63, 64, 65, 68))]
        urls = [stack.enter_context(source).url for source in (*sources, replaying(project, pmus=(81,)))]
        url = stack.enter_context(serving(project, urls)).url
        problem = f"{urls[2]}/1 is out of step"
        wait_for(lambda: problem in " ".join(httpx.get(f"{url}/health", trust_env=False).json()["problems"]))
        pmus = httpx.get(f"{url}/health", trust_env=False).json()["pmus"]
    assert [pmu["bus"] for pmu in pmus if max(pmu["flagged_share"].values(), default=0) > 0.5] == [81]


def test_posted_frames_and_what_is_refused(tiny):
    with live(playing=False) as (web, service):
        table = pd.read_csv(FILE)[:3]
        states = web.post("/estimate", json={"frames": table.to_dict("records")}).json()
        expected = service.engine.served.estimator.estimate(table)
        np.testing.assert_allclose([state["va"] for state in states], expected.filter(regex=r"^va_\d"), atol=1e-8)
        assert web.post("/estimate", json={"frames": [{}]}).json()[0]["va"] == [None] * 9
        assert web.get("/state").status_code == 503
        assert {"/state", "/stream", "/estimate", "/breakers"} <= set(web.get("/openapi.json").json()["paths"])

        change = {"branch": "6-7", "state": "open"}
        refusals = [
            (422, web.post("/estimate", json={"frames": [{"V_4": 1}]})),
            (422, web.post("/estimate", json={"frames": [{"V_4_mag": "high"}]})),
            (422, web.post("/estimate", json={"frames": [{}] * 301})),
            (413, web.post("/estimate", json={"frames": "x" * 2_000_000})),
            (411, web.post("/estimate", content=iter([b"{}"]), headers={"content-type": "application/json"})),
            (415, web.post("/breakers", content=json.dumps(change), headers={"content-type": "text/plain"})),
            (403, web.post("/breakers", json=change, headers={"origin": "http://other.example"})),
            (403, web.get("/health", headers={"host": "other.example"})),
        ]
        assert [response.status_code for _, response in refusals] == [code for code, _ in refusals]
        assert web.get("/health").json()["topology"] == "base"


def test_any_address_but_loopback_needs_a_token(tiny, monkeypatch):
    assert "DENSE_TOKEN" in dense("serve", *C, "--host", "0.0.0.0", expect=2).err
    monkeypatch.setenv("DENSE_TOKEN", "a-secret-of-some-length")
    with live(playing=False) as (web, _):
        offers = ({}, {"authorization": "Bearer wrong"}, {"authorization": "Bearer a-secret-of-some-length"})
        assert [web.get("/health", headers=headers).status_code for headers in offers] == [401, 401, 200]


def test_a_consumer_that_never_reads_costs_no_frame(tiny):
    with live() as (web, service), service.subscribe("stream", 8) as ignored, web.stream("GET", "/stream") as stream:
        events = (json.loads(line[6:]) for line in stream.iter_lines() if line.startswith("data: "))
        times = pd.to_datetime([state["timestamp"] for state in itertools.islice(events, 60)])
        np.testing.assert_allclose(np.diff(times.asi8), 1e9 / 120, rtol=1e-3)
        assert len(ignored) == 8
        assert 'dense_undelivered_states_total{consumer="stream"}' in web.get("/metrics").text
        assert not any(service.metrics.dropped.values())


@contextmanager
def two_devices(frames, idcodes, owners, rates=(30, 30)):
    """PMUs of one name at buses 4 and 8 that have sent a second of frames unasked, and the map names by `owners`."""
    rows = [
        f"{owner} V {part},V_{bus}_{part},{unit}"
        for bus, owner in owners.items()
        for part, unit in (("mag", "pu"), ("ang", "rad"))
    ]
    Path("map.csv").write_text("\n".join(["source,channel,unit", *rows]))
    ports, project = [free_port(), free_port()], Project.open("config.yaml", ["live.validate_every_s=999"])
    urls = [f"udp-listen://127.0.0.1:{port}/{idcode}" for port, idcode in zip(ports, idcodes, strict=True)]
    with serving(project, urls, channels=Path("map.csv")) as running, socket.socket(type=socket.SOCK_DGRAM) as link:
        wait_for(lambda: all(client.counts["connections"] for client in running.service.clients))
        for tick, (bus, port, idcode, rate) in itertools.product(
            range(61), zip((4, 8), ports, idcodes, rates, strict=True)
        ):
            layout = Configuration((Station("PMU", idcode, (PhasorChannel("V"),)),), rate)
            polar = [frames[f"V_{bus}_mag"][0], np.deg2rad(frames[f"V_{bus}_ang"][0])]
            data = encode_data(Data(tick * 10**9 // 60, [StationData(0, polar, 60)]), layout, idcode).encode()
            if tick * rate % 60 == 0:
                link.sendto(Frame(Kind.CONFIG_2, idcode, layout.encode()).encode() + data, ("127.0.0.1", port))
                time.sleep(0.002)
        wait_for(lambda: running.service.recent and running.service.recent[-1].frames.times_ns[0] == 10**9)
        seen = Frames.joined([answer.frames for answer in running.service.recent]).table()
        yield (
            seen[["V_4_mag", "V_8_mag"]],
            " ".join(httpx.get(f"{running.url}/health", trust_env=False).json()["problems"]),
        )


def test_stations_go_by_idcode_at_their_common_rate_and_ambiguity_is_an_error(tiny):
    frames = sample_frames(prepare(tiny, tiny.dataset_spec()).dataset, 1).table()
    with two_devices(frames, (41, 42), {4: 41, 8: 42}, rates=(30, 60)) as (seen, problems):
        np.testing.assert_allclose(seen, [frames[seen.columns].iloc[0]] * 31, atol=1e-6)
        assert "ambiguous" not in problems and "out of step" not in problems
    with two_devices(frames, (41, 42), {4: "PMU"}) as (seen, problems):
        assert seen.isna().all(axis=None) and "V_4_mag could be '41 V mag' of udp" in problems
    with two_devices(frames, (1, 1), {4: "PMU"}) as (seen, problems):
        assert seen.isna().all(axis=None) and "an IDCODE of its own" in problems


@pytest.mark.slow
def test_a_server_goes_back_to_the_derived_estimator_after_a_rollback_and_releases_no_twin(tiny):
    outage = Topology(("5-6",))
    dense("finetune", *C, "--open", "5-6", "--to", "production")
    with live("live.finetune=true", playing=False, topology=outage) as (web, _):
        dense("rollback", *C, "--open", "5-6")
        wait_for(lambda: "tiny-base" in web.get("/health").json()["model"])
        time.sleep(0.5)  # several polls of the registry
        assert not web.get("/health").json()["finetuning"]
