"""Save cases, splits and a revised network model, through the commands and the live service."""

from dataclasses import replace
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import pytest

from dense_ml.cases import matpower as mp
from dense_ml.grid.topology import BASE, Topology
from dense_ml.pmu.placement import phasor_positions
from pipelines.common.project import Project
from pipelines.common.snapshots import open_snapshots
from pipelines.demo.save_cases import save_cases
from pipelines.demo.world import world_of
from pipelines.live.server import serving
from tests.fixtures.live import FILE, C, live, replaying
from tests.fixtures.save_cases import copied, renumbered, with_substation
from tests.fixtures.support import TINY, case_named, dense, wait_for, write_case

BUSES = range(1, 10)
SPLIT = "split-6_3-6_5-6"


def write_save_cases(world, hours, topology=BASE, folder="cases"):
    Path(folder).mkdir(exist_ok=True)
    for name, case in save_cases(world, hours, topology):
        Path(folder, f"{name}.m").write_text(case.text("matpower"))


def errors(estimates, seen):
    """Return the mean errors of the magnitudes, and of the angles from bus 1's."""
    table = pd.read_csv(estimates)
    magnitudes, angles = np.hsplit(seen.states, 2)
    found = np.deg2rad(table.filter(regex=r"^va_\d").to_numpy()) - angles
    of_angles = np.abs(np.angle(np.exp(1j * (found - found[:, :1])))).mean()
    return np.array([np.abs(table.filter(regex=r"^vm_\d").to_numpy() - magnitudes).mean(), of_angles])


@pytest.mark.slow
def test_a_folder_of_save_cases_is_history_snapshots_and_log_and_no_worse_than_their_tables(empty):
    world = world_of(empty)
    hours = np.arange(0.0, 400, 2)
    outage = Topology.of(["5-6"])
    for span, topology in ((hours[:60], BASE), (hours[60:70], outage), (hours[70:], BASE)):
        write_save_cases(world, span, topology)
    Path("config.yaml").write_text(TINY + "history: cases\n")
    assert "the save cases' set-points, banks and taps" in dense("train", *C).err
    dense("promote", "--to", "production", "--version", 1, *C)

    # The archive has frames of the outage, which no log reports.
    spans = (hours[:60], BASE), (hours[60:70], outage), (hours[70:], BASE)
    pd.concat([world.observe(*span).frames.table() for span in spans]).to_csv("archive.csv", index=False)
    result = dense("calibrate", "archive.csv", "--snapshots", "cases", *C)
    assert "10 frames of other topologies are carried" in result.err and "No fault was found" in result.out

    later = np.arange(500.0, 520)
    write_save_cases(world, later[:10], folder="later")
    write_save_cases(world, later[10:], outage, folder="later")
    seen = [
        world.observe(np.ravel(span[:, None] + [0, 0.25]), each)
        for span, each in ((later[:10], BASE), (later[10:], outage))
    ]
    pd.concat([each.frames.table() for each in seen]).to_csv(FILE, index=False)
    truth = replace(seen[0], states=np.vstack([each.states for each in seen]))
    assert "20 used" in dense("estimate", FILE, "-o", "cases.csv", "--anchor", "later", *C).out
    assert pd.read_csv("cases.csv").topology.tolist() == ["base"] * 20 + ["open-5-6"] * 20

    project = Project.open("config.yaml", ["history=later"])
    open_snapshots(project, Path("later"), BUSES).table(BUSES).to_csv("states.csv", index=False)
    Path("log.csv").write_text(f"timestamp,branch,state\n{seen[1].frames.timestamps()[0]},5-6,open")
    dense("estimate", FILE, "-o", "tables.csv", "--anchor", "states.csv", "--switching", "log.csv", *C)
    pd.read_csv("states.csv").loc[np.arange(20).repeat(2)].to_csv("held.csv", index=False)
    assert (errors("cases.csv", truth) < 1.05 * errors("tables.csv", truth)).all()
    assert (errors("cases.csv", truth) < errors("held.csv", truth)).all()
    model = project.registry.load(project.registry.version(BASE, 1))
    in_python = model.estimate(pd.read_csv(FILE), anchor="later")
    np.testing.assert_allclose(in_python["vm_5"], pd.read_csv("cases.csv")["vm_5"], atol=1e-6)


def test_a_logged_split_has_columns_for_its_second_section(tiny):
    seen = world_of(tiny).observe(100 + np.arange(4) / 3600)
    seen.frames.table().to_csv(FILE, index=False)
    times = seen.frames.timestamps()
    Path("log.csv").write_text(f"timestamp,branch,state,bus\n{times[1]},3-6 5-6,split,6\n{times[3]},,joined,6")
    dense("estimate", FILE, "-o", "out.csv", "--switching", "log.csv", "--flows", "flows.csv", "--no-validate", *C)
    table = pd.read_csv("out.csv")
    assert table.topology.tolist() == ["base", SPLIT, SPLIT, "base"]
    assert table.section_vm_6.notna().tolist() == [False, True, True, False] and table.vm_6.notna().all()
    # Bus 6 is left with one line and no load.
    assert np.abs(pd.read_csv("flows.csv")["p_mw_6-7"][1]) < 5


@pytest.mark.slow
def test_a_split_can_be_fine_tuned_released_posted_and_exported(tiny):
    dense("finetune", "--topology", SPLIT, "--to", "production", *C)
    assert f"tiny-{SPLIT}" in dense("models", "--json", *C).out
    with live() as (web, _):
        refused = web.post("/breakers", json={"branch": "1-4", "state": "split", "bus": 6})
        assert refused.status_code == 422 and "does not end at bus 6" in refused.text
        assert web.post("/breakers", json={"branch": "3-6 5-6", "state": "split", "bus": 6}).json()["topology"] == SPLIT
        state = wait_for(lambda: (found := web.get("/state").json())["model"] == f"tiny-{SPLIT}" and found)
        assert [(each["bus"], each["branches"]) for each in state["sections"]] == [(6, ["3-6", "5-6"])]
    with live() as (web, _):
        assert web.get("/health").json()["splits"] == [SPLIT]
        assert web.post("/breakers", json={"state": "joined", "bus": 6}).json()["topology"] == "base"
        wait_for(lambda: web.get("/case?format=raw").text.startswith("0, 100, 33"))


@pytest.mark.slow
def test_the_live_service_anchors_on_save_cases_as_they_come_and_names_one_that_is_cut_short(tiny, monkeypatch):
    monkeypatch.setattr("pipelines.live.watched_files._PATIENCE_S", 0)
    world = world_of(tiny)
    outage = Topology.of(["5-6"])
    world.observe(100 + np.arange(30) / 30 / 3600, outage).frames.table().to_csv(FILE, index=False)
    Path("cases").mkdir()
    with (
        replaying(tiny) as source,
        serving(tiny, [source.url], anchor_folder=Path("cases")) as running,
        httpx.Client(base_url=running.url, trust_env=False) as web,
    ):
        wait_for(lambda: len(running.service.recent) == 30)
        Path("cases/se_20200101_0000.m").write_text("function mpc = cut\nmpc.bus = [1 3")
        wait_for(lambda: any("0000.m is passed over" in text for text in web.get("/health").json()["problems"]))
        write_save_cases(world, np.array([100.0]), outage)
        health = wait_for(lambda: (found := web.get("/health").json())["anchor"]["snapshots"].get("used") and found)
        assert health["topology"] == "open-5-6"


def _history(project):
    seen = world_of(project).observe(np.arange(0.0, 3000, 3))
    loads = {f"load_p_mw_{bus}": seen.injections.load_p_mw[:, bus - 1] for bus in (5, 7, 9)}
    return pd.DataFrame({"timestamp": seen.frames.timestamps(), **loads})


def _export(world, hours, name, reversed_channel):
    seen = world.observe(hours)
    table = seen.frames.table()
    table[reversed_channel] = table[reversed_channel] % 360 - 180
    table.to_csv(f"{name}.csv", index=False)
    seen.snapshots.table(world.grid.buses).to_csv(f"{name}-states.csv", index=False)
    return f"{name}.csv", "--snapshots", f"{name}-states.csv"


@pytest.mark.slow
def test_a_calibrated_release_goes_through_a_revision_to_a_gated_one_while_the_server_runs(empty):
    """A substation is cut into 5-6, bus 9 becomes 90, the PMU at 6 is retired, and one is added at 7."""
    _history(empty).to_csv("history.csv", index=False)
    Path("log.csv").write_text("timestamp,branch,state\n2001-01-01T00:00Z,8-9,open\n2001-01-02T00:00Z,8-9,closed")
    write_case(Path("old.m"), case_named("case9"))
    files = "history: history.csv\nswitching: log.csv\nlive: {poll_s: 0.1, finetune: false}\n"
    Path("config.yaml").write_text(TINY.replace("case9", "old.m").replace("[4, 8]", "[4, 6, 8]") + files)
    dense("train", *C)
    dense("promote", "--to", "production", "--version", 1, *C)
    old = Project.open("config.yaml")
    assert (
        "I_8_9" in dense("calibrate", *_export(world_of(old), np.arange(1.0, 2900, 5), "archive", "I_8_9_ang"), *C).out
    )
    for stage in ("staging", "production"):
        dense("promote", "--to", stage, *C)
    dense("finetune", "--open", "4-5", "--to", "production", *C)

    # The stream goes on with its old names.
    _export(world_of(old), 100 + np.arange(60) / 30 / 3600, FILE.stem, "I_8_9_ang")
    with (
        replaying(old, loop=True) as source,
        serving(old, [source.url]) as running,
        httpx.Client(base_url=running.url, trust_env=False, timeout=60) as web,
    ):
        wait_for(lambda: web.get("/ready").status_code == 200)
        write_case(Path("new.m"), renumbered(with_substation(case_named("case9"), 5, 6, 10, mw=8), {9: 90}))
        Path("config.yaml").write_text(TINY.replace("case9", "new.m").replace("[4, 8]", "[4, 7, 8]") + files)

        outdated = dense("estimate", FILE, "-o", "out.csv", *C)
        assert "no longer that of tiny-base v2 (buses added: 10" in outdated.err and "60 stale" in outdated.out

        said = dense("train", *C).err
        for change in ("buses added: 10", "buses renumbered: 9 to 90", "PMUs added: 7", "PMUs retired: 6"):
            assert change in said
        new = Project.open("config.yaml")
        assert np.ptp(new.history.injections.load_p_mw[:, new.grid.node_of[90]]) > 10
        model = new.registry.load(new.registry.version(BASE, 3))
        assert [fault.phasors for fault in model.calibration.faults] == [("I_8_90",)]
        assert "the 9 buses that it shares with" in dense("promote", "--to", "staging", *C).out

        later = _export(world_of(new), np.arange(2000.0, 2100), "later", "I_8_90_ang")
        scored = dense("score", *later, *C).out
        assert "production v2" in scored and "staging v3: 100 frames" in scored
        assert web.get("/state").json()["version"] == 2

        client = running.service.clients[0]
        web.post("/breakers", json={"branch": "4-9", "state": "open"}).raise_for_status()
        dense("promote", "--to", "production", *C)
        state = wait_for(lambda: (found := web.get("/state").json()).get("version") == 3 and found)
        assert state["buses"] == [*range(1, 9), 90, 10] and state["topology"] == "open-4-90"
        web.post("/breakers", json={"branch": "4-90", "state": "closed"}).raise_for_status()
        state = wait_for(lambda: (found := web.get("/state").json())["topology"] == "base" and found)
        assert not any(name.startswith("I_8_90") for name in state["flagged"])
        assert client.counts["connections"] == 1 and not any(running.service.metrics.dropped.values())
        assert "90" in web.get("/network").text and len(web.get("/flows").json()["branches"]) == 10

    # The outage's own version is of the old case, so it answers no more.
    dense("estimate", "later.csv", "-o", "out.csv", "--open", "4-5", "--no-validate", *C)
    assert set(pd.read_csv("out.csv").answered_by) == {"tiny-base v3 (derived)"}


def test_mapped_currents_are_still_read_once_their_far_bus_has_another_number(tiny):
    write_case(Path("new.m"), renumbered(case_named("case9"), {9: 90}))
    Path("map.csv").write_text("channel,source,unit\nI_8_9_mag,A,pu\nI_8_9_ang,B,deg\n")
    grid = Project.open("config.yaml", ["grid=new.m", "channels=map.csv", "currents=mapped"]).grid
    assert phasor_positions(grid, [4, 8], BASE)[0] == ["V_4", "V_8", "I_8_90"]


@pytest.mark.slow
def test_a_running_server_tells_of_an_edited_case_and_takes_its_figures_with_the_next_release(empty):
    case = copied(case_named("case9"))
    write_case(Path("grid.m"), case)
    Path("config.yaml").write_text(TINY.replace("case9", "grid.m") + "live: {poll_s: 0.1}\n")
    dense("train", *C)
    dense("promote", "--to", "production", "--version", 1, *C)
    project = Project.open("config.yaml")
    world_of(project).observe(100 + np.arange(30) / 30 / 3600).frames.table().to_csv(FILE, index=False)
    with (
        replaying(project, loop=True) as source,
        serving(project, [source.url]) as running,
        httpx.Client(base_url=running.url, trust_env=False, timeout=60) as web,
    ):

        def is_outdated():
            return any("impedances changed: 5-6" in text for text in web.get("/health").json()["problems"])

        case.branch[2, [mp.BR_X, mp.RATE_A]] = 0.172, 137
        write_case(Path("grid.m"), case)
        wait_for(is_outdated)
        dense("train", *C)
        dense("promote", "--to", "production", "--version", 2, "--force", "--reason", "the new line", *C)
        wait_for(lambda: web.get("/health").json()["revisions"] == 1)
        Path("solved.m").write_bytes(wait_for(lambda: (found := web.get("/case")).is_success and found).content)
        assert mp.read_matpower(Path("solved.m")).branch[2, [mp.BR_X, mp.RATE_A]].tolist() == [0.172, 137]
        assert not is_outdated()
