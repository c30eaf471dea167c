"""A grid whose plants start and stop and whose lines are out, from a user's files to estimates."""

from dataclasses import replace
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest

from dense_ml.arrays import from_polar, to_polar, wrap
from dense_ml.dataset.world import World, WorldSizes
from dense_ml.estimation.derivation import derive
from dense_ml.estimation.evaluation import coverage
from dense_ml.field.past_states import PastStates
from dense_ml.field.switched_archive import carried
from dense_ml.grid.flows import MW
from dense_ml.grid.topology import BASE, Topology
from dense_ml.models.metrics import Errors
from dense_ml.pmu.frames import Frames
from dense_ml.pmu.placement import place_pmus
from dense_ml.records.snapshots import Snapshots, misses
from pipelines.common.archives import FieldFiles
from pipelines.common.project import Project
from pipelines.live.restart_state import RestartState
from pipelines.live.switchgear import Switchgear
from registry.gate import run_gate
from registry.settings import GateSettings
from tests.fixtures.support import QUICK, TINY, copy_of, dense, template

C = ("-c", "config.yaml")
OUTAGES = [Topology.of(each) for each in (["26-30", "75-77"], ["37-38"], ["8-30", "64-65", "1-2"])]


@pytest.fixture(scope="module")
def operated_template(tmp_path_factory):
    config = QUICK.replace("ieee118", "ieee118-operated") + "gate: {topologies: 1}\n"
    return template(tmp_path_factory, "operated", config, "train", "promote --to production --version 1")


@pytest.fixture
def operated(operated_template, tmp_path):
    return copy_of(operated_template, tmp_path)


def world_of(project, sizes=None):
    spec = project.dataset_spec()
    return World(spec.grid, spec.history, spec.pmus, spec.power_flow, 3, sizes or WorldSizes())


def observed(world, hours, topologies):
    """Each stretch of the hours in its own topology: frames, what was seen, and the log's text."""
    channels, seen, log, before = place_pmus(world.grid, world.pmus, BASE)[0].channels, [], [], BASE
    for part, topology in zip(np.array_split(hours, len(topologies)), topologies, strict=True):
        seen.append(world.observe(part, topology))
        stamp = seen[-1].frames.timestamps()[0].isoformat()
        for branch in before.switched ^ topology.switched:
            log.append(f"{stamp},{branch}-1,{'open' if branch in topology.opened else 'closed'}\n")
        before = topology
    parts = [Frames(channels, each.frames.times_ns, np.nan_to_num(each.frames.select(channels))) for each in seen]
    return Frames.joined(parts), seen, "timestamp,branch,state\n" + "".join(log)


@pytest.mark.slow
def test_frames_in_the_logs_topologies_are_ok_and_their_flows_hold_their_bands(operated):
    world, log = world_of(operated), operated.switching()
    hours = world.history.hours[world.history.rows_of("test")][::700]
    topologies = [log.at(time_ns) for time_ns in world.history.times_ns[hours.astype(int)]]
    frames, seen, _ = observed(world, hours, topologies)
    frames.table().to_csv("frames.csv", index=False)
    out = dense("estimate", "frames.csv", "-o", "out.csv", "--flows", "flows.csv", *C).out
    got, flows = pd.read_csv("out.csv"), pd.read_csv("flows.csv")
    assert list(got["topology"]) == [topology.name for topology in topologies] and "Derived: 4 frames, in 4" in out
    assert (got["status"] == "ok").all() and set(flows["answered_by"]) == {"ieee118-operated-base v1 (derived)"}
    true = np.vstack([each.flows[:, MW] for each in seen])
    miss = np.abs(flows.filter(regex=r"^p_mw_\d").to_numpy() - true)
    assert miss.mean() < 0.2 * np.abs(true).mean()
    assert np.mean(miss <= 1.96 * flows.filter(like="p_mw_std").to_numpy()) > 0.88

    listed = dense("models", *C).out
    assert "that have no version of their own" in listed and "finetune --to production --open" in listed
    assert sum(topology.description in listed for topology in topologies) == 4
    assert "4 ok" in dense("validate", "frames.csv", *C).out


def test_a_released_version_wins_and_the_pyfunc_derives_as_the_command_does(tiny):
    frames = observed(world_of(tiny, WorldSizes.exact()), np.arange(500.0, 504), [Topology.of(["6-7"])])[0].table()
    frames.to_csv("frames.csv", index=False)
    dense("estimate", "frames.csv", "-o", "derived.csv", "--open", "6-7", *C)
    by_command = pd.read_csv("derived.csv")
    assert set(by_command["answered_by"]) == {"tiny-base v1 (derived)"} and "6-7 open" in dense("models", *C).out

    model = mlflow.pyfunc.load_model(str(tiny.registry.folder(tiny.registry.version(BASE))))
    by_pyfunc = model.predict(frames.drop(columns="timestamp"), params={"topology": "open-6-7"})
    np.testing.assert_allclose(by_pyfunc.filter(regex="^v[ma]_"), by_command.filter(regex="^v[ma]_"), atol=1e-5)
    assert set(by_pyfunc["answered_by"]) == {"tiny-base v1 (derived)"}

    dense("finetune", "--open", "6-7", "--to", "production", *C)
    dense("estimate", "frames.csv", "-o", "own.csv", "--open", "6-7", *C)
    assert set(pd.read_csv("own.csv")["answered_by"]) == {"tiny-open-6-7 v1"}
    assert "no version of their own" not in dense("models", *C).out
    dense("estimate", "frames.csv", "-o", "near.csv", "--open", "6-7", "--open", "3-6", "--no-validate", *C)
    assert set(pd.read_csv("near.csv")["answered_by"]) == {"tiny-open-6-7 v1 (derived)"}


def test_a_log_in_the_config_says_where_it_counts_over_an_option(tiny):
    observed(world_of(tiny), np.arange(500.0, 502), [BASE])[0].table().to_csv("frames.csv", index=False)
    Path("log.csv").write_text("timestamp,branch,state\n2024-01-01T00:00Z,4-5,open\n2024-02-01T00:00Z,4-5,closed\n")
    err = dense("estimate", "frames.csv", "-o", "out.csv", "--open", "4-5", "--set", "switching=log.csv", *C).err
    assert "has entries for 4-5" in err and set(pd.read_csv("out.csv")["topology"]) == {"base"}
    project = Project.open("config.yaml", ["switching=log.csv"])
    assert Switchgear(project, Topology.of(["4-5"]), [], RestartState()).topology.opened == ("4-5",)


def test_a_branch_that_the_models_own_case_lacks_leaves_it_stale_and_not_blank(estimator):
    served = estimator.derivations.serve(estimator, Topology.of(["1-118"]))
    assert served.is_stale and "no branch 1-118" in served.problem and not any(served.cut_off)


def test_init_keeps_a_map_that_was_edited():
    dense("init", "mine")
    lines = Path("mine/channels.csv").read_text().splitlines()
    Path("mine/channels.csv").write_text("\n".join(lines[:-2]) + "\n")
    Path("export.csv").write_text("timestamp,V_8_mag,V_8_ang\n0,1,0\n")
    assert "exists" in dense("init", "mine", "--from", "export.csv", expect=2).err


def test_the_gate_refuses_a_version_that_is_sound_only_in_its_own_topology(estimator, bench):
    kept = estimator.ensemble
    wrong_case = replace(
        kept.grid, branches=replace(kept.grid.branches, impedance_pu=1.2 * kept.grid.branches.impedance_pu)
    )
    misled = replace(estimator, ensemble=replace(kept, simulation=replace(kept.simulation, grid=wrong_case)))
    elsewhere = replace(bench, topologies=OUTAGES[:1], count=1)

    def objections(model, bench):
        found = run_gate(model, {"production": estimator}, bench, GateSettings()).objections
        return [each for each in found if "flow" not in each]

    assert not objections(misled, bench) and not objections(estimator, elsewhere)
    found = objections(misled, elsewhere)
    assert found and all("derived for 26-30, 75-77 open" in objection for objection in found)


@pytest.mark.slow
def test_a_promotion_is_tried_in_the_logs_most_used_topology(operated):
    most_used = operated.switching().hours_in_force().most_common(2)
    wanted = next(topology for topology, _ in most_used if topology != BASE)
    assert f"derived for {wanted.description}" in operated.registry.version(BASE, 1).tags["history.001"]


@pytest.mark.slow
def test_a_past_state_is_learned_from_in_the_topology_that_it_was_in(operated):
    """In a world that is its case, a snapshot differs from the case's flow by its own error alone."""
    spec, hours = operated.dataset_spec(), np.arange(0, 480.0, 4)
    _, seen, log = observed(world_of(operated, WorldSizes.exact()), hours, OUTAGES)
    Path("log.csv").write_text(log)
    snapshots = Snapshots(*(np.concatenate([getattr(e.snapshots, n) for e in seen]) for n in ("times_ns", "states")))

    def largest_angle_error(switching):
        history = replace(spec.history, snapshots=snapshots, switching=switching)
        real = PastStates(replace(spec, history=history), None).real
        return np.abs(real.lasting[real.is_angle]).max(), history.states_digest

    (with_log, digest), (without, other) = map(largest_angle_error, (operated.switching(log=Path("log.csv")), None))
    assert with_log < 0.01 and without > 3 * with_log and digest != other


@pytest.mark.slow
def test_an_archive_is_carried_to_the_models_topology_and_a_derived_estimator_keeps_the_calibration(operated):
    world, hours = world_of(operated), np.arange(0, 4000.0, 8)
    frames, seen, log = observed(world, hours, OUTAGES)
    Path("log.csv").write_text(log)
    reversed_at = frames.channels.index("I_8_9_ang")
    frames.polar[:, reversed_at] = wrap(frames.polar[:, reversed_at] + np.pi)
    frames.table().to_csv("archive.csv", index=False)
    pd.concat([each.snapshots.table(world.grid.buses) for each in seen]).to_csv("snapshots.csv", index=False)
    project, registry = Project.open("config.yaml", ["switching=log.csv"]), operated.registry
    blind = registry.load(registry.version(BASE, 1))

    snapshots = Snapshots(frames.times_ns, np.vstack([each.snapshots.states for each in seen]))
    archive, as_base = (
        FieldFiles(Path("archive.csv")).open(project, blind, snapshots)[0],
        world.observe(hours),
    )
    true = as_base.states[np.isin(as_base.frames.times_ns, archive.snapshots.times_ns)]
    raw = snapshots.states[np.isin(snapshots.times_ns, archive.snapshots.times_ns)]
    after, before = (np.nanmean(np.abs(misses(states, true))[:, 118:]) for states in (archive.snapshots.states, raw))
    assert after < before / 5
    # With no history of that time, the frames themselves say what the loads were.
    uncarried = FieldFiles(Path("archive.csv")).open(project.with_config(switching=None), blind, snapshots)[0]
    guessed = carried(uncarried, project.switching(), blind, blind.ensemble, replace(project.history, times_ns=None))
    true = as_base.states[np.isin(as_base.frames.times_ns, guessed.snapshots.times_ns)]
    assert (
        len(true) > 0.7 * len(hours)
        and np.nanmean(np.abs(misses(guessed.snapshots.states, true))[:, 118:]) < before / 3
    )

    out = dense("calibrate", "archive.csv", "--snapshots", "snapshots.csv", "--set", "switching=log.csv", *C).out
    assert "I_8_9: reversed" in out and out.count("Check ") == 1
    assert "as it was recorded, " in dense("promote", "--set", "switching=log.csv", *C).out
    topology = Topology.of(["23-25", "59-63"])
    later = world.observe(np.arange(4001.0, 8000, 20), topology)
    phasors = from_polar(later.frames.polar)
    miswired = to_polar(phasors * np.where(np.array(later.frames.channels[0::2]) == "I_8_9_mag", -1, 1))
    estimates = derive(registry.load(registry.version(BASE, 2)), topology).run(miswired)
    uncalibrated = Errors.of(derive(blind, topology).run(later.frames.polar).states, later.states)
    assert np.mean(estimates.status == "ok") > 0.9 and min(coverage(estimates, later.states)) > 0.88
    assert Errors.of(estimates.states, later.states).vm_mape_pct < 0.9 * uncalibrated.vm_mape_pct


def test_init_finds_the_pmus_and_their_currents_and_then_frames_are_ok(tiny):
    table = observed(world_of(tiny), np.arange(500.0, 540), [BASE])[0].table()
    table.drop(columns=table.filter(regex="^I_(4_5|8_2)_").columns).to_csv("export.csv", index=False)
    Path("start.yaml").write_text(TINY.replace("pmus: [4, 8]\n", ""))
    out = dense("init", "mine", "--from", "export.csv", "-c", "start.yaml").out
    assert "no channel for 2 of the currents at the 2 PMUs: I_4_5, I_8_2." in out
    mine = "-c", "mine/config.yaml"
    dense("train", *mine)
    dense("promote", "--to", "production", "--version", 1, *mine)
    assert "absent" not in dense("estimate", "export.csv", "-o", "out.csv", "--flows", "flows.csv", *mine).err
    assert (pd.read_csv("out.csv")["status"] == "ok").mean() > 0.9

    listed = Project.open("config.yaml", ["currents=[I_4_1, I_4_9, i_8_7, I_8_9_1]"]).dataset_spec()
    assert list(listed.positions) == list(Project.open(mine[1]).dataset_spec().positions)
    assert listed.digest != tiny.dataset_spec().digest
    assert "as in I_4_1, I_4_5, I_4_9" in dense("generate", "--set", "currents=[I_4_7]", *C, expect=2).err
