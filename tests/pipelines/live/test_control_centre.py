"""What the live estimator hands on: a C37.118 stream, solved cases, and a staged version's record."""

import re
from contextlib import contextmanager
from pathlib import Path

import httpx
import numpy as np
import pandapower
import pandas as pd
import pytest

from dense_ml.grid.topology import BASE
from dense_ml.records.snapshots import Snapshots
from dense_ml.stream.configuration import Configuration
from dense_ml.stream.framing import Command
from pipelines.demo.tour import sample_frames
from pipelines.generate import prepare
from pipelines.live.server import serving
from tests.fixtures.grids import solved_by_pandapower
from tests.fixtures.live import FILE, C, command, live, replaying, suspect_an_outage
from tests.fixtures.streams import Listener, stations_in, tshark, tsharks_phasors
from tests.fixtures.support import dense, free_port, tripping, wait_for

ANY_PORT = "127.0.0.1", 0
BUSES = range(1, 119)


def voltages_in(table):
    vm, va = (table[[f"{part}_{bus}" for bus in BUSES]].to_numpy(float) for part in ("vm", "va"))
    return vm * np.exp(1j * np.deg2rad(va))


@pytest.mark.tshark
def test_tshark_finds_in_the_published_stream_what_the_file_gives(quick, frames):
    frames.loc[80, "I_8_9_mag"], frames.loc[85, frames.columns[3:]] = 9, np.nan
    frames.to_csv(FILE, index=False)
    dense("estimate", FILE, "-o", "file.parquet", "--no-validate", *C)
    expected, port, source = pd.read_parquet("file.parquet")[-30:], free_port(), replaying(quick)
    with (
        command("serve", "--source", source.url, "--publish", "--publish-port", port),
        Listener(f"tcp://127.0.0.1:{port}", Command.SEND_CONFIG_2, Command.DATA_ON) as client,
        source,
    ):
        received, last = client.take(1), expected["timestamp"].iloc[-1]
        while (received[-1].second, received[-1].fraction) != (int(last.timestamp()), last.microsecond):
            received += client.take(1)
    text = tshark([frame.encode() for frame in (received[0], *received[-30:])])
    assert text.count("Checksum Status: Good") == 31 and "Malformed" not in text
    stamps = [pd.Timestamp(f.second * 10**9 + f.fraction * 1000, tz="UTC") for f in received[-30:]]
    assert stamps == list(expected["timestamp"])
    usable = (expected["status"] != "unreliable").to_numpy()
    assert usable.sum() == 29 and text.count("Data modified indicator: Data modified") == 30 * 118
    errors = np.array(re.findall(r"(\d\d)\.\. \.{4} \.{4} \.{4} = Data error", text)).reshape(30, 118)
    assert (errors == np.where(usable, "00", "10")[:, None]).all()
    volts = quick.grid.base_kv * 1000 / 3**0.5
    magnitudes, angles = tsharks_phasors(re.sub(r'Phasor #\d+: "I_.*', "", text)).reshape(30, 118, 2).transpose(2, 0, 1)
    np.testing.assert_allclose(magnitudes / volts * np.exp(1j * np.deg2rad(angles)), voltages_in(expected), atol=5e-5)
    bands = np.array(re.findall(r'Analog value #\d: "\w+ *",\s*([-\d.]+)', text), float).reshape(30, 118, 2)
    np.testing.assert_allclose(bands[:, :, 0] / volts, 1.96 * expected.filter(like="vm_std"), atol=1e-5)
    np.testing.assert_allclose(bands[:, :, 1], 1.96 * np.deg2rad(expected.filter(like="va_std")), atol=6e-4)


def test_a_second_server_takes_the_published_stream_as_its_source(quick, frames):
    frames.to_csv(FILE, index=False)
    with (
        live(publish=ANY_PORT) as (web, first),
        serving(quick, [web.get("/health").json()["published"]["address"]]) as second,
    ):
        wait_for(lambda: len(second.service.recent) > 40)
        assert len(web.get("/health").json()["published"]["clients"]) == 1
        answers = list(second.service.recent)[-20:]
        firsts = [first.answer_near(int(answer.frames.times_ns[0]), 0) for answer in answers]
    assert {answer.estimates.status[0] for answer in answers} <= {"ok", "corrected"}
    for ours, theirs in zip(firsts, answers, strict=True):
        assert not np.isnan(theirs.frames.polar).any()
        np.testing.assert_allclose(theirs.estimates.states, ours.estimates.states, atol=2e-3)


def test_chosen_buses_are_published_and_stale_estimates_are_marked_invalid(tiny):
    settings = "live.publish_buses=[5, 4]", "live.publish_idcode=70", "live.finetune=false"
    with live(*settings, publish=ANY_PORT) as (_, service):
        with Listener(service.publishing.server.url, Command.SEND_CONFIG_2, Command.DATA_ON, idcode=70) as client:
            configuration = Configuration.decode(client.take(1)[0].body)
            assert [(each.idcode, len(each.phasors)) for each in configuration.stations] == [(4, 4), (5, 1)]
            assert configuration.rate == 120

            def statuses():
                return {station.status for station in stations_in(client.take(1)[0], configuration)}

            assert statuses() == {0x0200}
            suspect_an_outage(service)
            while statuses() != {0x8200}:
                pass
        port = service.publishing.server.url.rpartition(":")[2]
        assert (
            "another --publish-port"
            in dense("serve", "--port", 0, "--publish", "--publish-port", port, *C, expect=2).err
        )
    refused = dense(
        "serve", "--port", 0, "--publish", "--publish-port", 0, "--set", "live.publish_buses=[99]", *C, expect=2
    )
    assert "live.publish_buses: the grid has no bus 99" in refused.err


@pytest.mark.slow
def test_a_files_instant_after_a_trip_is_a_case_that_solves_back_to_its_estimate(quick):
    frames, snapshot = tripping(quick, "23-25")
    frames.table().to_csv(FILE, index=False)
    snapshot.table(BUSES).to_csv("snapshots.csv", index=False)
    options = FILE, "--anchor", "snapshots.csv", *C
    dense("estimate", *options, "-o", "out.csv")
    estimates = pd.read_csv("out.csv")
    for path, row, topology in (("before.m", 30, "as in the case file"), ("after.json", 90, "23-25 open")):
        said = dense("case", *options, "--at", estimates["timestamp"][row], "-o", path).out
        assert f"Topology: {topology}" in said and "a snapshot" in said
        net, found = solved_by_pandapower(path, enforce_q_lims=True)
        # The voltages have moved to clear the buses that have no load, but by less than their own deviations.
        estimated = voltages_in(estimates)[row]
        vm_std, va_std = (estimates.filter(regex=f"^{kind}_std_").iloc[row].to_numpy() for kind in ("vm", "va"))
        assert (np.abs(found[BUSES].to_numpy() - estimated) < np.hypot(vm_std, np.deg2rad(va_std))).all()
    assert list(net.line.name[~net.line.in_service]) == ["23-25"]
    np.testing.assert_allclose(pandapower.from_json(path).res_bus.vm_pu, np.abs(found), atol=1e-5)
    # A plant is a generator, and not a negative load, or a contingency would not move it.
    assert len(net.gen) > 45 and net.gen.p_mw[net.gen.bus == 10].item() > 100

    for at, cure in (
        ("2001-01-01T00:00Z", "They all come later"),
        ("2099-01-01", "last one before"),
        ("noon", "such as"),
    ):
        assert cure in dense("case", *options, "--at", at, "-o", "x.m", expect=2).err
    assert "must end in .raw" in dense("case", *options, "-o", "x.sav", expect=2).err
    table = frames.table()
    table.loc[119, table.columns[3:]] = np.nan
    table.to_csv(FILE, index=False)
    assert "is unreliable" in dense("case", *options, "-o", "x.m", expect=1).err and not Path("x.m").exists()


@pytest.mark.slow
def test_the_route_gives_the_case_of_any_recent_instant(tiny):
    with live("live.finetune=false") as (web, service):
        before = web.get("/state").json()
        web.post("/breakers", json={"branch": "5-6", "state": "open"})
        Path("before.m").write_text(web.get("/case", params={"at": before["timestamp"]}).raise_for_status().text)
        assert web.get("/case", params={"at": "2001-01-01T00:00:00Z"}).status_code == 404
        assert web.get("/case", params={"format": "sav"}).status_code == 422
        web.post("/breakers", json={"branch": "5-6", "state": "closed"})
        wait_for(lambda: web.get("/state").json()["topology"] == "base")
        latest = web.get("/case", params={"format": "pandapower"}).raise_for_status()
        assert latest.headers["x-timestamp"] in pandapower.from_json_string(latest.text).name
        suspect_an_outage(service)
        wait_for(lambda: web.get("/case").status_code == 409)
    net, found = solved_by_pandapower("before.m")
    estimated = np.multiply(before["vm"], np.exp(1j * np.deg2rad(before["va"])))
    assert (np.abs(found - estimated) < np.hypot(before["vm_std"], np.deg2rad(before["va_std"]))).all()
    assert net.line.in_service.all()


@contextmanager
def shadowing(project, seen):
    """A server that has answered these frames, and had each one's true state as a snapshot."""
    source = replaying(project)
    with serving(project, [source.url], shadow=True, restart=None) as running:
        for row in range(len(seen)):
            running.service.anchor.offer(seen[row : row + 1])
        with source, httpx.Client(base_url=running.url, trust_env=False) as web:
            yield web, running.service


@pytest.mark.slow
def test_a_staged_version_in_shadow_is_scored_in_mlflow_and_the_gate_hears_of_it(tiny):
    dense("train", *C, "--set", "seed=1")
    dense("promote", *C)
    dataset = prepare(tiny, tiny.dataset_spec()).dataset
    frames = sample_frames(dataset, 12)
    times_ns = frames.times_ns[0] + 10**9 * np.arange(12)
    frames.table().assign(timestamp=pd.to_datetime(times_ns, utc=True)).to_csv(FILE, index=False)
    truth = Snapshots(times_ns, dataset.test.states[:12].astype(float))
    with shadowing(tiny, truth) as (web, service):
        wait_for(lambda: web.get("/health").json()["shadow"] == {"version": "tiny-base v2", "snapshots": 12})
        assert {answer.version.number for answer in service.recent} == {1} and not any(service.metrics.dropped.values())
    run, client = tiny.tracker.latest({"kind": "shadow"}), tiny.registry.client
    assert (run.info.run_name, run.info.status) == ("shadow tiny-base v2 beside v1", "FINISHED")
    means = {}
    for name, number in (("staged", 2), ("production", 1)):
        points = client.get_metric_history(run.info.run_id, f"shadow/{name}/vm_mape_pct")
        states = tiny.registry.load(tiny.registry.version(BASE, number)).run(frames.polar).states
        errors = 100 * np.abs(states[:, :9] / truth.states[:, :9] - 1).mean(axis=1)
        np.testing.assert_allclose([point.value for point in sorted(points, key=lambda p: p.step)], errors, atol=1e-4)
        means[name] = errors.mean()
    points = client.get_metric_history(run.info.run_id, "shadow_anchored/held_snapshot/vm_mape_pct")
    held = 100 * np.abs(truth.states[:-1, :9] / truth.states[1:, :9] - 1).mean(axis=1)
    np.testing.assert_allclose([point.value for point in sorted(points, key=lambda p: p.step)], held, atol=1e-4)
    assert {f"shadow_anchored/{name}/mae_mw" for name in ("staged", "production", "ridge_on_changes")} <= {
        *run.data.metrics
    }

    tag = tiny.registry.version(BASE, 2).tags["shadow"]
    client.set_model_version_tag("tiny-base", "2", "shadow", tag.replace('"vm_error": ', '"vm_error": 9, "was": ', 1))
    assert "magnitude error (%), in shadow: 9.0000" in dense("promote", *C, "--to", "production", expect=1).err
    client.set_model_version_tag("tiny-base", "2", "shadow", tag)
    report = dense("promote", *C, "--to", "production").out
    assert "11 snapshots of the live stream, each followed to the next" in report
    table = report[report.index("On 12 snapshots of the live stream, in shadow") :]
    shown = re.search(r"magnitude error \(%\) +([\d.]+) +([\d.]+)", table).groups()
    np.testing.assert_allclose(np.array(shown, float), list(means.values()), atol=2e-4)
