import json
import shutil
from dataclasses import replace
from pathlib import Path

import httpx
import mlflow
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

from dense_ml.cases import matpower as mp
from dense_ml.dataset.world import WorldSizes
from dense_ml.grid.topology import BASE, Topology
from pipelines.common.archives import measurements_of
from pipelines.common.project import Project
from pipelines.demo.world import world_of
from pipelines.live.server import serving
from tests.fixtures.errors import errors_in
from tests.fixtures.physics import feeder_case, pypower
from tests.fixtures.support import TINY, copy_of, dense, otherwise_dispatched, write_case

C = ("-c", "config.yaml")
LATER = np.arange(9.0, 8700, 43)


def release():
    dense("promote", *C)
    return dense("promote", *C, "--to", "production")


def write_miswired(seen, name):
    table = seen.frames.table()
    table["I_38_37_ang"] += 180
    table["I_8_9_mag"] *= 1.5
    table[[column for column in table if column.split("_")[1:2] == ["64"] and column.endswith("ang")]] -= 30
    table.to_csv(f"{name}.csv", index=False)
    seen.snapshots.table(range(1, 119)).to_csv(f"{name}-snapshots.csv", index=False)


@pytest.fixture(scope="module")
def calibrated_template(rough_template, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("calibrated"))
        patch.setenv("DENSE_HOME", str(folder / "workspace"))
        world = world_of(copy_of(rough_template, folder))
        write_miswired(world.observe(np.arange(1.0, 8700, 12)), "archive")
        printed = dense("calibrate", "archive.csv", "--snapshots", "archive-snapshots.csv", *C).out
        return folder, world, printed + release().out


@pytest.fixture
def world(calibrated_template, tmp_path):
    """Version 2 is in production, calibrated on this world's miswired archive."""
    shutil.copytree(calibrated_template[0], tmp_path, dirs_exist_ok=True)
    return calibrated_template[1]


@pytest.mark.slow
def test_a_calibration_is_printed_logged_gated_on_field_time_and_used(calibrated_template, world):
    printed, registry = calibrated_template[2], Project.open("config.yaml").registry
    faults = [line.partition(":")[0] for line in printed.splitlines() if "Check" in line]
    assert sorted(faults) == ["I_38_37", "I_8_9", "V_64, I_64_63, I_64_61, I_64_65"]
    version = registry.version(BASE, 2)
    assert "On held-out field time" in version.tags["history.002"] and "bad data" in printed and "PMU loss" in printed
    assert "simulated frames of the grid as archive.csv showed it" in printed and "flow error (Mvar)" in printed
    logged = Path(registry.client.download_artifacts(version.run_id, "gate/production.txt", ".")).read_text()
    assert version.tags["gate"] == "passed for production" and "gate/production.txt" in version.tags["gate.report"]
    assert "FAILS" not in logged and logged.partition("\n\n")[2] in printed
    inputs = registry.client.get_run(version.run_id).inputs.dataset_inputs
    assert ("archive.csv", "calibration") in [(each.dataset.name, each.tags[0].value) for each in inputs]
    assert "plots/instruments.png" in [each.path for each in registry.client.list_artifacts(version.run_id, "plots")]

    write_miswired(seen := world.observe(LATER), "later")
    assert "Warning" not in dense("estimate", "later.csv", "-o", "out.csv", *C).err
    out, frames = pd.read_csv("out.csv"), pd.read_csv("later.csv")
    # Even against version 1 on frames that are wired rightly.
    before = errors_in(registry.load(registry.version(BASE, 1)).estimate(seen.frames.table()), seen)
    assert errors_in(out, seen).vm_mape_pct < 0.75 * before.vm_mape_pct and np.mean(out["status"] == "ok") > 0.95
    np.testing.assert_allclose(mlflow.pyfunc.load_model(version.source).predict(frames)["va_20"], out["va_20"])
    assert "not calibrated" in dense("promote", *C, "--version", 1, expect=1).err


def write_history(seen):
    buses = range(1, 119)
    injections = {
        f"{kind}_{bus}": values[:, bus - 1] for kind, values in vars(seen.injections).items() for bus in buses
    }
    seen.snapshots.table(buses).join(pd.DataFrame(injections).loc[:, lambda table: table.any()]).to_csv(
        "history.csv", index=False
    )


@pytest.mark.parametrize("past_states", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_an_outage_model_from_a_calibrated_one_is_corrected_once_and_right_on_miswired_frames(world, past_states):
    """Past states that reach the config later would teach it again what the archive has taught."""
    write_history(world.observe(np.arange(1.0, 8700, 24)))
    dense("finetune", *C, "--open", "26-30", "--to", "production", *["--set", "history=history.csv"] * past_states)
    write_miswired(seen := world.observe(LATER, Topology(("26-30",))), "later")
    dense("estimate", "later.csv", "-o", "out.csv", "--open", "26-30", *C)
    out = pd.read_csv("out.csv")
    assert np.mean(out["status"] == "ok") > 0.9
    assert errors_in(out, seen).va_mae_rad < 0.0045 and errors_in(out, seen).vm_mape_pct < 0.19
    assert (
        np.mean(
            np.abs(out.filter(regex=r"^vm_\d") - seen.states[:, :118]).to_numpy() < 1.96 * out.filter(regex="^vm_std")
        )
        > 0.9
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "archive_hours", [np.arange(1.0, 4000, 8), 1000 + np.arange(0, 72, 1 / 4)], ids=["all", "part"]
)
def test_nothing_of_the_held_out_time_is_learned_as_a_frame_a_pair_or_a_past_state(
    rough_template, tmp_path, archive_hours
):
    """The archive spans the whole history, or lies within one of its training weeks."""
    world, history = world_of(copy_of(rough_template, tmp_path)), ("--set", "history=history.csv")
    past, seen = world.observe(np.union1d(np.arange(1.0, 4000, 8), archive_hours[::4])), world.observe(archive_hours)

    def calibrated():
        write_history(past)
        write_miswired(seen, "archive")
        dense("calibrate", "archive.csv", "--snapshots", "archive-snapshots.csv", *history, *C)
        registry = Project.open("config.yaml").registry
        version = registry.version(BASE)
        return registry.load(version).run(frames), registry.archive(version).held_out.paired.times_ns

    frames = world.observe(LATER[:20]).frames.polar
    before, held_ns = calibrated()
    assert 0.15 < len(held_ns) / len(seen.frames) < 0.3 and np.isin(held_ns, past.snapshots.times_ns).sum() > 10
    for each in (past, seen):
        each.snapshots.states[np.isin(each.snapshots.times_ns, held_ns), :118] += 0.001
    seen.frames.polar[np.isin(seen.frames.times_ns, held_ns), 0::2] *= 1.001
    np.testing.assert_array_equal(calibrated()[0].states, before.states)
    past.snapshots.states[~np.isin(past.snapshots.times_ns, held_ns), :118] += 0.001
    assert not np.array_equal(calibrated()[0].states, before.states)


@pytest.mark.slow
def test_a_lone_pmu_that_reads_zero_is_named_and_not_learned(empty):
    Path("config.yaml").write_text(TINY.replace("[4, 8]", "[4, 6, 8]"))
    dense("train", *C)
    release()
    world = world_of(Project.open("config.yaml"))

    def write(hours, name):
        table = (seen := world.observe(hours)).frames.table()
        table.assign(**table.filter(regex="^[VI]_8_") * 0).to_csv(name, index=False)
        return seen

    write(np.arange(1.0, 8700, 30), "archive.csv")
    assert "V_8: reads zero in most frames" in dense("calibrate", "archive.csv", *C).out
    release()
    seen = write(LATER, "later.csv")
    dense("estimate", "later.csv", "-o", "out.csv", "--no-validate", *C)
    out = pd.read_csv("out.csv")
    assert not (out["status"] == "ok").any() and out["flagged"].str.contains("V_8_mag").all()
    assert np.abs(out["vm_8"] - seen.states[:, 7]).max() < 0.02


@pytest.mark.slow
def test_ninety_seconds_at_a_strange_operating_point_name_no_fault_and_are_not_released(rough_template, tmp_path):
    world = otherwise_dispatched(world_of(copy_of(rough_template, tmp_path)))
    world.observe(2000 + np.arange(0, 90, 0.2) / 3600).frames.table().to_csv("short.csv", index=False)
    printed = dense("calibrate", "short.csv", *C).out
    assert "No fault was found.\nshort.csv is too short" in printed and "promote" not in printed
    refusal = dense("promote", *C, expect=1).err
    assert (
        "frames extreme or unreliable, on field time: 100%" in refusal and "train on a history that covers" in refusal
    )


@pytest.mark.parametrize("snapshots", [("--snapshots", "later-snapshots.csv"), ()])
@pytest.mark.slow
def test_score_tells_a_drifted_world_from_an_unchanged_one(world, snapshots):
    write_miswired(world.observe(LATER), "later")
    printed = dense("score", "later.csv", *snapshots, *C).out
    assert "No drift" in printed and "constant" in printed and ("held snapshot" in printed) == bool(snapshots)
    lasting = WorldSizes.lasting.model_copy(update={"set_points_pct": 1.5, "taps_pct": 2.5})
    write_miswired(replace(world, sizes=WorldSizes(lasting, fixed_magnitude=(0.005, 0.007))).observe(LATER), "later")
    printed = dense("score", "later.csv", *snapshots, *C, expect=1).out
    assert "magnitude error is" in printed and "run `dense calibrate later.csv" in printed
    client = Project.open("config.yaml").registry.client
    runs = client.search_runs([client.search_experiments()[0].experiment_id], "tags.kind = 'score'")
    assert [run.data.metrics["drifted"] for run in runs] == [1, 0]
    assert "errors_by_bus.csv" in [each.path for each in client.list_artifacts(runs[0].info.run_id)]


@pytest.mark.slow
def test_wiring_that_was_repaired_since_counts_as_drift(world):
    world.observe(LATER).frames.table().to_csv("later.csv", index=False)
    assert "rejects most readings of V_64, I_8_9" in dense("score", "later.csv", *C, expect=1).out


@pytest.mark.slow
def test_retraining_keeps_the_calibration_even_with_fewer_pmus(world):
    Path("archive.csv").unlink()
    dense("train", *C, "--set", "seed=1")
    assert "held-out field time" in dense("promote", *C).out
    assert "on the stored sample of archive.csv" in dense("train", *C, "--set", "pmus=[8, 30, 38]").err
    versions = json.loads(dense("models", *C, "--json").out)[0]["versions"]
    assert [version["calibration"] for version in versions] == [None, "archive.csv", "archive.csv", "archive.csv"]


@pytest.mark.slow
def test_files_that_do_not_belong_together_are_refused(world):
    snapshots, frames = (pd.read_csv(f"archive{name}.csv", parse_dates=["timestamp"]) for name in ("-snapshots", ""))

    def refusal(snapshots=snapshots, frames=frames):
        snapshots.to_csv("s.csv", index=False)
        frames.to_csv("f.csv", index=False)
        return dense("calibrate", "f.csv", "--snapshots", "s.csv", *C, expect=2).err

    def in_radians(table, pattern):
        return table.assign(**np.deg2rad((table.filter(regex=pattern) + 180) % 360 - 180))

    assert "same zone" in refusal(snapshots.assign(timestamp=snapshots.timestamp + pd.Timedelta(hours=12)))
    assert "Only 0 snapshots" in refusal(snapshots.assign(timestamp=snapshots.timestamp + pd.Timedelta(hours=1)))
    assert "vm_7 is usually 13" in refusal(snapshots.assign(vm_7=snapshots.vm_7 * 138))
    assert "s.csv: its va_<bus> columns look like radians" in refusal(in_radians(snapshots, "^va"))
    assert "f.csv: its angles look like radians" in refusal(frames=in_radians(frames, "ang$"))


def feeder_day(wrong):
    """A day, every five minutes, by PYPOWER. The source wanders, and the case is 3 % off at the far buses."""
    random, case, rows = np.random.default_rng(0), feeder_case(), []
    for step, time in enumerate(pd.date_range("2026-05-04", periods=288, freq="5min")):
        real, level = feeder_case(), 0.8 + 0.2 * np.sin(step / 46 - 2)
        real.bus[:, [mp.PD, mp.QD]] *= level * random.normal(1, 0.08, (8, 2))
        real.gen[0, mp.VG] = 1.01 + 0.005 * np.sin(step / 9) + 0.003 * np.sin(step / 50)
        if wrong == "tap":
            real.branch[[0, 2], mp.TAP] = 1.03
        else:
            real.branch[:, [mp.BR_R, mp.BR_X]] *= 4
        voltages, solved = pypower(real)
        currents = (solved["branch"][[0, 2], 13] - 1j * solved["branch"][[0, 2], 14]) / 100 / voltages[0].conj()
        turn = np.exp(1j * random.uniform(-3, 3))
        read = (
            np.r_[voltages[0], currents] * turn * np.exp([1e-4, 1.5e-3, 1.5e-3] * random.normal(size=6).view(complex))
        )
        row = {"timestamp": time} | {f"load_p_mw_{bus + 1}": real.bus[bus, mp.PD] for bus in range(1, 8)}
        for name, phasor in zip(("V_1", "I_1_2", "I_1_4"), read, strict=True):
            row |= {f"{name}_mag": abs(phasor), f"{name}_ang": np.angle(phasor, deg=True)}
        rows.append(row | {f"vm_{bus}": abs(voltages[bus - 1]) + random.normal(0, 2e-4) for bus in (3, 5, 7, 8)})
    write_case(Path("feeder.m"), case)
    return pd.DataFrame(rows).set_index("timestamp")


@pytest.mark.parametrize("wrong", ["tap", "impedances"])
@pytest.mark.slow
def test_a_feeder_whose_case_is_off_is_estimated_as_well_as_by_a_regression(wrong):
    day = feeder_day(wrong)
    past, later = day[:144], day[144:]
    past.filter(regex="^(load|vm)").to_csv("history.csv")
    past.filter(regex="^[VI]_").to_csv("archive.csv")
    later.filter(regex="^[VI]_").to_csv("later.csv")
    Path("config.yaml").write_text(
        "name: feeder\ngrid: feeder.m\nhistory: history.csv\npmus: [1]\n"
        "scenarios: {train: 3000, validation: 500, test: 500, events: 300}\ntraining: {epochs: 3}"
    )
    assert "learning from 108 past states" in dense("train", *C).err
    release()
    assert "To put it through the gate" in dense("calibrate", "archive.csv", *C).out
    registry = Project.open("config.yaml").registry
    # Its instruments are sound, so none of the case's faults may be put down to them.
    np.testing.assert_allclose(registry.load(registry.version(BASE, 2)).gains, 1, atol=0.02)
    assert "held-out field time" in release().out
    dense("estimate", "later.csv", "-o", "out.csv", *C)

    def inputs(rows):
        angles = np.deg2rad(rows[["I_1_2_ang", "I_1_4_ang"]].sub(rows["V_1_ang"], axis=0)).to_numpy()
        currents = rows[["I_1_2_mag", "I_1_4_mag"]].to_numpy() * np.exp(1j * angles)
        return np.c_[rows["V_1_mag"], currents.real, currents.imag]

    out, true = pd.read_csv("out.csv"), later.filter(regex="^vm")
    regression = LinearRegression().fit(inputs(past), past[true.columns]).predict(inputs(later))
    misses = np.abs(out[true.columns].to_numpy() - true.to_numpy())
    assert misses.mean() < 1.25 * np.abs(regression - true.to_numpy()).mean()
    assert np.mean(misses < 1.96 * out[true.columns.str.replace("_", "_std_")].to_numpy()) >= 0.8
    assert np.abs(out["vm_1"].to_numpy() - later["V_1_mag"]).mean() < 0.004
    assert np.mean(out["status"] == "ok") > 0.9


@pytest.mark.slow
def test_the_live_server_uses_the_calibration(world):
    write_miswired(world.observe(LATER[:30]), "later")
    frames = pd.read_csv("later.csv").to_dict("records")
    with serving(Project.open("config.yaml"), []) as running:
        states = httpx.post(f"{running.url}/estimate", json={"frames": frames}, trust_env=False).json()
    assert np.mean([state["status"] == "ok" for state in states]) > 0.9


@pytest.mark.slow
def test_a_fine_tuned_run_logs_the_uncertainty_that_made_its_scenarios(world):
    dense("finetune", *C, "--open", "26-30", "--set", "uncertainty.taps_pct=3")
    project = Project.open("config.yaml")
    version = project.registry.version(Topology(("26-30",)))
    used = project.registry.load(version).ensemble.simulation.uncertainty.taps_pct
    assert float(project.workspace.client.get_run(version.run_id).data.params["uncertainty.taps_pct"]) == used == 1


@pytest.mark.slow
@pytest.mark.parametrize("against", ["against_snapshots", "against_pmus"])
def test_the_constant_is_the_same_beside_any_model(world, against):
    project = Project.open("config.yaml")
    before, after = (project.registry.load(version) for version in project.registry.versions(BASE))
    archive = project.registry.archive(project.registry.version(BASE, 2))
    judge = after if against == "against_snapshots" else [after]
    trial = getattr(measurements_of(project), against)(archive.held_out, judge, past=archive.learning)
    assert trial.constant(before).errors == trial.constant(after).errors
    # The measured mean knows the world's lasting offsets, which the case's own usual state does not.
    assert trial.constant(after).errors.vm_mape_pct < replace(trial, past_mean=None).constant(before).errors.vm_mape_pct
    # Frames are turned at random, so a constant that did not turn with them would be off by π/2 on average.
    assert trial.constant(after).errors.va_mae_rad < np.pi / 20
