"""A grid whose case has branches out of service, and topologies that close them or cut buses off."""

import json
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import pytest

from dense_ml.cases import matpower as mp
from dense_ml.dataset.world import World, WorldSizes
from dense_ml.grid.topology import BASE, Topology
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import channels_of, place_pmus
from dense_ml.stream.replay import Playlist, ReplayServer
from pipelines.common.project import Project
from pipelines.live.server import serving
from tests.fixtures.support import QUICK, TINY, case_named, dense, wait_for, write_case

C = ("-c", "config.yaml")
LOG = [("26-30", "closed"), ("75-77", "open"), ("8-9", "open")]
TOPOLOGIES = [BASE, *(Topology.of(opened, ["26-30"]) for opened in ([], ["75-77"], ["75-77", "8-9"]))]
ROWS = 20


def released(case, out, config):
    for ends in out:
        case.branch[(case.branch[:, :2] == ends).all(axis=1), mp.BR_STATUS] = 0
    write_case(Path("grid.m"), case)
    Path("config.yaml").write_text(config)
    dense("train", *C)
    dense("promote", *C, "--to", "production", "--version", 1)
    return Project.open("config.yaml", ["live.poll_s=0.1", "live.finetune=false"])


def seen_in(project, topology, start):
    """Frames with every channel, as a field's would be, their true states, and snapshots."""
    spec, placement = project.dataset_spec(), place_pmus(project.grid, project.config.pmus, BASE)[0]
    world = World(spec.grid, spec.history, spec.pmus, spec.power_flow, 0, WorldSizes.exact())
    seen = world.observe(start + np.arange(ROWS) / 3600, topology)
    channels = channels_of(placement.phasors + placement.opened_phasors)
    return (
        Frames(channels, seen.frames.times_ns, np.nan_to_num(seen.frames.select(channels))),
        seen.states,
        seen.snapshots,
    )


@pytest.mark.slow
def test_a_log_that_closes_one_branch_and_opens_two_is_followed_in_files_and_live():
    project = released(case_named("case118"), [(26, 30)], QUICK + "grid: grid.m\n")
    for topology in TOPOLOGIES[1:]:
        dense("finetune", *C, *topology.flags.split(), "--to", "production")
    parts, truths, snapshots = zip(*(seen_in(project, each, 520 + i) for i, each in enumerate(TOPOLOGIES)), strict=True)
    (table := Frames.joined(parts).table()).to_csv("frames.csv", index=False)
    rows = (f"{table['timestamp'][ROWS * i]},{branch},{state}\n" for i, (branch, state) in enumerate(LOG, 1))
    Path("log.csv").write_text("timestamp,branch,state\n" + "".join(rows))
    warnings = dense("estimate", "frames.csv", "-o", "out.parquet", "--switching", "log.csv", *C).err
    got, true = pd.read_parquet("out.parquet"), np.vstack(truths)
    assert warnings.count("Warning") == 1 and "gaps" in warnings
    assert list(got["topology"][::ROWS]) == [
        "base",
        "close-26-30",
        "open-75-77_close-26-30",
        "open-8-9_75-77_close-26-30",
    ]
    assert (got["status"] == "ok").all()
    assert list(got["dead"]) == [""] * 3 * ROWS + ["9 10"] * ROWS
    assert (got[["vm_9", "vm_std_10"]][-ROWS:] == 0).all(axis=None) and got["va_9"][-ROWS:].isna().all()
    assert np.abs(got.filter(regex=r"^vm_\d") - true[:, :118]).mean(axis=1).max() < 0.002
    assert np.abs((got.filter(regex=r"^va_\d") - np.rad2deg(true[:, 118:]) + 180) % 360 - 180).mean(axis=1).max() < 0.6

    pd.concat([each[:1].table(project.grid.buses) for each in snapshots]).to_csv("snapshots.csv", index=False)
    options = "--switching", "log.csv", "--anchor", "snapshots.csv"
    assert "4 used" in dense("estimate", "frames.csv", "-o", "anchored.csv", *options, *C).out

    placement = place_pmus(project.grid, None, BASE)[0]
    changed = [False] * len(parts)

    def play():
        for number, part in enumerate(parts):
            wait_for(lambda number=number: changed[number])
            yield Frames(part.channels, parts[0].times_ns[0] + (number * ROWS + np.arange(ROWS)) * 10**7, part.polar)

    with (
        ReplayServer(Playlist(play, placement, 100), "127.0.0.1", 0) as source,
        serving(project, [source.url], record=Path("recording")) as running,
        httpx.Client(base_url=running.url, trust_env=False) as web,
    ):
        for number, topology in enumerate(TOPOLOGIES):
            if number:
                answer = web.post("/breakers", json=dict(zip(("branch", "state"), LOG[number - 1], strict=True))).json()
                assert answer["topology"] == topology.name
            wait_for(lambda: not web.get("/health").json()["stale"])
            changed[number] = True
            wait_for(lambda number=number: len(running.service.recent) == ROWS * (number + 1))
        state = web.get("/state").json()
        assert (answer["dead"], state["dead"], state["vm"][8], state["va"][8]) == ([9, 10], [9, 10], 0, None)
    streamed = pd.concat(map(pd.read_parquet, sorted(Path("recording").iterdir())), ignore_index=True)
    columns = got.columns.drop(["timestamp", "dead"])
    pd.testing.assert_frame_equal(streamed[columns], got[columns], atol=1e-4, rtol=0)

    # A branch that is open from the start, with no model of its own, is not held to the base model's suite.
    Path("log.csv").write_text("timestamp,branch,state\n")
    table[:ROWS].assign(I_64_65_mag=0.0, I_65_64_mag=0.0).to_csv("frames.csv", index=False)
    options = "--open", "64-65", "--switching", "log.csv"
    assert dense("estimate", "frames.csv", "-o", "out.parquet", *options, *C).err.count("Warning") == 1

    # With no model of its own, a topology's dead buses are still known.
    Path("log.csv").write_text(f"timestamp,branch,state\n{table['timestamp'][5]},12-117,open\n")
    table[:ROWS].to_csv("frames.csv", index=False)
    dense("estimate", "frames.csv", "-o", "out.parquet", "--switching", "log.csv", *C)
    last = pd.read_parquet("out.parquet").iloc[-1]
    assert (last["answered_by"], last["dead"], last["vm_117"]) == ("ieee118-base v1 (derived)", "117", 0)


@pytest.mark.slow
def test_what_an_open_branch_reads_does_not_blind_the_watch_for_outages():
    project = released(case_named("case118"), [(64, 65)], QUICK + "grid: grid.m\n")
    dense("finetune", *C, "--open", "23-25")
    seen_in(project, Topology.of(["23-25"]), 600)[0].table().assign(I_64_65_mag=0.4).to_csv("frames.csv", index=False)
    assert "the frames fit open-23-25" in dense("estimate", "frames.csv", "-o", "out.csv", "--no-validate", *C).err


@pytest.fixture
def ring():
    """The nine-bus grid with twelve more circuits, of which the case has none in service."""
    case = case_named("case9")
    spare = np.tile(case.branch[[1, 2, 4, 5, 7, 8]], (2, 1))
    spare[:, mp.BR_STATUS] = 0
    case.branch = np.vstack([case.branch, spare])
    return released(case, [], TINY.replace("case9", "grid.m"))


@pytest.mark.slow
def test_a_topology_far_from_the_case_has_a_short_name_that_commands_take(ring):
    closed = [name for name, on in zip(ring.grid.branches.names, ring.grid.branches.in_service, strict=True) if not on]
    topology = Topology.of(["4-5"], closed)
    out = dense("finetune", *C, *topology.flags.split()).out
    assert f"dense promote --to production --topology {topology.name} " in out and len(topology.name) < 30
    assert "tiny-base with 13 branches switched (stale)" in out
    dense("promote", *C, "--to", "production", "--topology", topology.name)
    listed = json.loads(dense("models", *C, "--json").out)[1]
    assert (listed["name"], listed["open"], listed["closed"]) == (
        f"tiny-{topology.name}",
        ["4-5"],
        list(topology.closed),
    )
    assert ring.topology(["5-6-2"], ["4-5-1"], topology.name) == Topology.of([], set(closed) - {"5-6-2"})
    assert "none of the registry's" in dense("models", *C, "--topology", "1open_1closed_0123456789", expect=2).err

    ring.registry.client.set_registered_model_tag(listed["name"], "branches", "open-4-5")
    assert "lost its `branches` tag" in dense("models", *C).err
    assert ring.registry.holder(topology, "production").number == 1


@pytest.mark.slow
def test_a_sweep_closes_each_branch_and_may_cut_buses_off():
    case = case_named("case9")
    case.branch = np.vstack([case.branch, case.branch[2]])
    case.branch[-1, mp.BR_STATUS] = 0
    released(case, [], TINY.replace("case9", "grid.m"))
    assert "7 outages and closings: 7 staging" in dense("finetune", *C, "--all", "--jobs", 1).out
    assert (
        "10 outages and closings: 7 current, 3 staging"
        in dense("finetune", *C, "--all", "--islanding", "--jobs", 1).out
    )
    names = [model["topology"] for model in json.loads(dense("models", *C, "--json").out)]
    assert {"close-5-6-2", "open-1-4", "open-2-8", "open-3-6"} <= set(names)
