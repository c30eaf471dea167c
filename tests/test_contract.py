"""The command, the live service, Python and the pyfunc run one engine, so the same inputs give the same rows.

The inputs have two trips, a log entry that is 1.5 s late, a snapshot that comes a second late, and a lost PMU.
"""

import queue
import time
from pathlib import Path
from types import SimpleNamespace

import httpx
import mlflow
import numpy as np
import pandas as pd
import pytest

from dense_ml.grid.topology import BASE
from dense_ml.pmu.frames import Frames
from dense_ml.stream.replay import Playlist, ReplayServer
from pipelines import api
from pipelines.common.project import Project
from pipelines.live.server import serving
from tests.fixtures.engine import eventful
from tests.fixtures.support import copy_of, dense, wait_for

pytestmark = pytest.mark.slow

# By the frame before which each arrives: the frame whose time it has.
SNAPSHOTS = {0: 0, 50: 40}
LOGGED_AT = 95
NOT_YET_ARRIVED = list(range(40, 50))
FLOWS_RTOL = 1e-4  # a step is followed with a large gain, in single precision


def streamed(model, frames, snapshots, log):
    """Send one frame at a time over a socket, and let the slow jobs finish before the next."""
    Path("growing.csv").write_text("timestamp,branch,state\n")
    project = Project.open("config.yaml", ["switching=growing.csv", "live.finetune=false", "live.validate_every_s=999"])
    outbox, flows, starting_a_job = queue.Queue(), [], []
    with (
        ReplayServer(Playlist(lambda: iter(outbox.get, None), model.placement, 10), "127.0.0.1", 0) as source,
        serving(project, [source.url], record=Path("recording")) as running,
        httpx.Client(base_url=running.url, trust_env=False, timeout=60) as web,
    ):
        service = running.service
        try:
            for row in range(len(frames)):
                if row in SNAPSHOTS:
                    posted = snapshots.loc[SNAPSHOTS[row]].dropna().to_dict()
                    web.post("/snapshot", json=posted).raise_for_status()
                if row == LOGGED_AT:
                    log.to_csv("growing.csv", index=False)
                    time.sleep(1.5)  # several looks at the file
                belief = service.engine.belief
                outbox.put(frames[row : row + 1])
                wait_for(lambda row=row: len(service.recent) > row)
                service.owner.settle()
                wait_for(lambda: not service.engine.served.is_stale)
                flows.append(web.get("/flows").json())
                if service.engine.belief is not belief:
                    starting_a_job.append(row)
        finally:
            outbox.put(None)
        events = web.get("/events").json()
        received = Frames.joined([answer.frames for answer in service.recent])
    recording = pd.concat(map(pd.read_parquet, sorted(Path("recording").iterdir())), ignore_index=True)
    return SimpleNamespace(
        received=received, recording=recording, flows=flows, events=events, starting_a_job=starting_a_job
    )


@pytest.fixture(scope="module")
def run(rough_template, rough_world, tmp_path_factory):
    """The inputs, the stream's answers to them, and the command's."""
    folder = tmp_path_factory.mktemp("contract")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setenv("DENSE_HOME", str(folder / "workspace"))
        project = copy_of(rough_template, folder)
        with Path("config.yaml").open("a") as config:
            # It is not the default, and every front must heed it.
            config.write("snapshots: {magnitude_pct: 0.15}\n")
        dense("train", "-c", "config.yaml")
        dense("promote", "--to", "production", "--version", 2, "--force", "--reason", "a test", "-c", "config.yaml")
        model = api.load("config.yaml")
        frames, seen = eventful(model, rough_world)
        stamps = frames.timestamps().map(pd.Timestamp.isoformat)
        snapshots = seen.table(range(1, 119)).assign(timestamp=stamps).loc[list(SNAPSHOTS.values())]
        log = pd.DataFrame({"timestamp": [stamps[LOGGED_AT]], "branch": "64-65", "state": "open"})
        live = streamed(model, frames, snapshots, log)

        # The others get the frames as they came off the wire, which rounds them.
        values = live.received.select(frames.channels) * np.tile([1, 180 / np.pi], len(frames.channels) // 2)
        table = pd.DataFrame(values, columns=frames.channels).assign(timestamp=stamps)
        for name, each in {"frames": table, "snapshots": snapshots, "log": log}.items():
            each.to_csv(f"{name}.csv", index=False)
        inputs = "--anchor", "snapshots.csv", "--switching", "log.csv", "-c", "config.yaml"
        outputs = "-o", "states.parquet", "--flows", "flows.parquet", "--events", "events.parquet"
        dense("estimate", "frames.csv", *inputs, *outputs)
        command = {name: pd.read_parquet(f"{name}.parquet") for name in ("states", "flows", "events")}
        pyfunc = mlflow.pyfunc.load_model(str(project.registry.folder(project.registry.version(BASE, 2))))
    return SimpleNamespace(
        model=model, pyfunc=pyfunc, frames=table, snapshots=snapshots, log=log, live=live, command=command
    )


def assert_same(got, expected, left_out=()):
    """Single precision rounds a batch of frames otherwise than one frame. That is 0.01 MW on the shortest lines."""
    assert list(got.columns) == list(expected.columns)
    got, expected = (each.drop(columns="timestamp", index=list(left_out)) for each in (got, expected))
    # Angles are in degrees, and this holds them to 0.00002 rad.
    angles = list(got.filter(regex="^va_"))
    got, expected = (each.assign(**each[angles] / 10) for each in (got, expected))
    atol, rtol = (0.01, FLOWS_RTOL) if "p_mw_23-25" in got else (1e-4, 0)
    pd.testing.assert_frame_equal(got, expected, atol=atol, rtol=rtol, check_dtype=False, check_index_type=False)


def test_the_inputs_have_what_they_should(run):
    states = run.command["states"]
    assert list(states["topology"]) == ["base"] * 17 + ["open-23-25"] * 65 + ["open-23-25_64-65"] * 38
    assert run.command["events"][["element", "verdict"]].to_numpy().tolist() == [["23-25", "confirmed by a snapshot"]]
    assert set(states["status"][82:100]) == {"ok"} and set(states["status"][100:110]) == {"corrected"}
    assert states["anchor_age_s"][[39, 40, 119]].tolist() == pytest.approx([3.9, 0, 7.9], abs=1e-3)
    assert run.model.snapshots.magnitude_pct == 0.15


@pytest.mark.parametrize("output", ["states", "flows", "events"])
def test_python_gives_the_commands_rows(run, output):
    results = run.model.follow(run.frames, anchor=run.snapshots, switching=run.log)
    assert_same(getattr(results, output), run.command[output])


@pytest.mark.parametrize("output", ["states", "flows", "events"])
def test_the_pyfunc_gives_the_commands_rows(run, output):
    snapshots = run.snapshots.drop(columns="timestamp").add_prefix("snapshot_")
    switching = run.log.drop(columns="timestamp").add_prefix("switching_").set_axis([LOGGED_AT])
    table = pd.concat([run.frames, snapshots, switching], axis=1)
    assert_same(run.pyfunc.predict(table, params={"output": output}), run.command[output])


def test_the_pyfunc_takes_the_last_snapshot_joined_to_every_frame(run):
    table = pd.concat([run.frames, run.snapshots.add_prefix("snapshot_").reindex(range(120)).ffill()], axis=1)[:80]
    assert_same(run.pyfunc.predict(table), run.command["states"][:80])


def test_stepping_through_gives_the_commands_rows_once_the_late_snapshot_has_come(run):
    session, steps = run.model.start(), []
    for row, frame in run.frames.iterrows():
        if row in SNAPSHOTS:
            assert session.add_snapshot(run.snapshots.loc[SNAPSHOTS[row]]) == ("used" if row else "waiting")
        if row == LOGGED_AT:
            session.switch("64-65", "open")
        steps.append(session.add_frames(frame))
    for output in ("states", "flows"):
        got = pd.concat([getattr(step, output) for step in steps], ignore_index=True)
        assert_same(got, run.command[output], NOT_YET_ARRIVED)
    assert_same(steps[-1].events, run.command["events"])


def test_the_stream_gives_the_commands_rows_but_for_the_frames_that_start_a_slow_job(run):
    """A frame never waits for a job. There is one for each snapshot, trip and entry, and some for the frames' noise."""
    live, expected = run.live, run.command
    assert len(live.starting_a_job) < 10
    left_out = sorted({*live.starting_a_job, *NOT_YET_ARRIVED})
    assert_same(live.recording[expected["states"].columns], expected["states"], left_out)
    for figure in ("p_mw", "q_mvar", "p_mw_std"):
        got = np.delete([each[figure] for each in live.flows], left_out, axis=0)
        wanted = expected["flows"][[f"{figure}_{branch}" for branch in live.flows[0]["branches"]]].drop(index=left_out)
        np.testing.assert_allclose(got, wanted, atol=0.01, rtol=FLOWS_RTOL)
    verdicts = [(event["element"], event["verdict"]) for event in live.events]
    assert verdicts == [("64-65", "logged"), ("23-25", "confirmed by a snapshot")]
