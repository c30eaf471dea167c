"""Whatever the archive, a calibrated model is refused, or its bands hold against a truth that it never saw."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dense_ml import InputError
from dense_ml.arrays import from_polar, to_polar
from dense_ml.estimation.derivation import derive
from dense_ml.estimation.evaluation import HeldOut, coverage
from dense_ml.files.time_parts import NS_PER_HOUR
from dense_ml.grid.topology import BASE, Topology, single_outages
from dense_ml.models.metrics import Errors
from dense_ml.pmu.frames import Frames
from pipelines.common.archives import FieldFiles
from pipelines.common.fitting import fit_to_archive
from pipelines.demo.world import world_of
from pipelines.generate import prepare
from pipelines.promote import bench_of
from registry.gate import run_gate
from registry.settings import GateSettings

YEAR, DAY, LATER = np.arange(1.0, 8700, 14), np.arange(0, 24, 1 / 12), np.arange(9.0, 8700, 43)
SEEDS = range(2)


class Utility:
    def __init__(self, project):
        self.project = project.with_config(gate=GateSettings(topologies=0))
        self.blind = project.registry.load(project.registry.version(BASE, 1))
        self.problem = prepare(project, project.dataset_spec()).problem
        self.bench = bench_of(self.project, HeldOut(self.problem))

    def world(self, seed):
        return replace(world_of(self.project), seed=seed)

    def calibrated(self, frames, snapshots, **settings):
        project = self.project.with_config(**settings)
        frames.table().to_parquet("archive.parquet")
        archive = FieldFiles(Path("archive.parquet")).open(project, self.blind, snapshots)[0]
        return fit_to_archive(project, self.problem, archive, self.blind)

    def objections(self, model, archive):
        return run_gate(model, {"production": self.blind}, self.bench, self.project.config.gate, archive).objections


@pytest.fixture(scope="module")
def utility(rough_template):
    return Utility(rough_template)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))])
@pytest.mark.slow
def test_one_day_is_released_and_its_bands_hold_all_year(utility, seed):
    world = utility.world(seed)
    seen, later = world.observe(DAY + 2000 * seed), world.observe(LATER)
    fitted = utility.calibrated(seen.frames, seen.snapshots)
    estimates, blind = (model.run(later.frames.polar) for model in (fitted.estimator, utility.blind))
    assert not utility.objections(fitted.estimator, fitted.archive) and min(coverage(estimates, later.states)) > 0.92
    assert Errors.of(estimates.states, later.states).vm_mape_pct < Errors.of(blind.states, later.states).vm_mape_pct


@pytest.mark.slow
def test_the_gate_does_not_take_a_candidates_word_for_its_gains(utility):
    fitted = utility.calibrated(utility.world(0).observe(YEAR).frames, None)
    calibration = fitted.estimator.calibration
    wrong = replace(fitted.estimator, calibration=replace(calibration, gains=1.012 * calibration.gains))
    assert not utility.objections(fitted.estimator, fitted.archive)
    assert "magnitude error (%), on field time" in utility.objections(wrong, fitted.archive)[0]


@pytest.mark.slow
def test_the_network_learns_from_pairs_only_where_that_pays_and_other_topologies_gain_too(utility):
    def bent(seen):
        """Far from the PMUs, the voltage is raised whenever a current is either side of its usual size."""
        current = seen.frames.select(["I_38_65_mag"])
        bend = 0.01 * np.abs(current - usual) / spread * (np.arange(236) >= 85) * (np.arange(236) < 112)
        return replace(
            seen, states=seen.states + bend, snapshots=replace(seen.snapshots, states=seen.snapshots.states + bend)
        )

    def error(model, topology):
        later = bent(world.observe(LATER, topology))
        return Errors.of(model.run(later.frames.polar).states, later.states).vm_mape_pct

    world, outage = utility.world(0), Topology.of(["1-2"])
    seen = world.observe(np.arange(1.0, 8700, 7))
    usual, spread = (statistic(seen.frames.select(["I_38_65_mag"])) for statistic in (np.median, np.std))
    seen, training = bent(seen), utility.project.config.training
    learned, untrained = (
        utility.calibrated(seen.frames, seen.snapshots, training=training.model_copy(update=update))
        for update in ({"epochs": 60}, {"epochs": 1, "batch_size": 10_000})
    )
    assert learned.learned.is_trained_on_pairs and not untrained.learned.is_trained_on_pairs
    assert error(learned.estimator, BASE) < 0.9 * error(untrained.estimator, BASE)
    assert error(derive(learned.estimator, outage), outage) < 0.93 * error(derive(untrained.estimator, outage), outage)


def spoil_channels(kind, phasors, columns, random):
    """The same columns of any frames, in the same way for one seed."""
    phasors, others = phasors.copy(), random.permutation(np.setdiff1d(np.arange(phasors.shape[1]), columns))
    if kind == "dead":
        phasors[:, columns] = random.choice([0, 1e-4]) * random.normal(size=(len(phasors), 2 * len(columns))).view(
            complex
        )
    elif kind == "frozen":
        phasors[:, columns] = phasors[0, columns]
    elif kind == "swapped":
        phasors[:, [columns[0], others[0]]] = phasors[:, [others[0], columns[0]]]
    elif kind == "scaled":
        phasors[:, columns] *= random.choice([0.6, 0.9, 0.97, 1.02, 1.05, 1.3, 3**0.5])
    else:
        phasors[:, columns] = np.roll(phasors[:, columns], 1, axis=0)
    return phasors


def spoil_snapshots(kind, states, random):
    states, start = states.copy(), random.integers(80)
    area = np.arange(start, start + random.integers(5, 118 - start))
    if kind == "dead":
        states[:, np.r_[area, area + 118]] = np.nan
    elif kind == "frozen":
        states[:, np.r_[area, area + 118]] = states[0, np.r_[area, area + 118]]
    elif kind == "swapped":
        states[:, np.r_[area, area + 118]] = states[:, np.r_[area[::-1], area[::-1] + 118]]
    elif kind == "scaled":
        states[:, area] *= random.choice([0.95, 0.98, 1.015, 1.03])
    else:
        states = np.roll(states, random.integers(1, 4), axis=0)
    return states


KINDS = ("dead", "frozen", "swapped", "scaled", "late")
SPOILINGS = [
    *(f"{kind} {what}" for what in ("channels", "snapshots") for kind in KINDS),
    *("false log", "missing log", "one point"),
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("spoiling", SPOILINGS)
def test_a_spoilt_archive_is_refused_or_the_released_bands_cover(utility, spoiling, seed):
    random, (kind, what) = np.random.default_rng([seed, *spoiling.encode()]), spoiling.split()
    world, channels, settings = utility.world(seed), utility.blind.placement.channels, {}
    hours = YEAR if random.random() < 0.6 else DAY + random.integers(8000)
    outages = single_outages(world.grid)
    outage = outages[random.integers(len(outages))]
    if what == "point":
        hours = random.integers(8000) + np.arange(400) / 1e5
    seen, later = world.observe(hours, outage if kind == "missing" else BASE), world.observe(LATER)
    frames, polar = (
        Frames(channels, seen.frames.times_ns, np.nan_to_num(seen.frames.select(channels))),
        later.frames.polar,
    )
    snapshots = seen.snapshots
    if what == "channels":
        # One phasor, or its whole PMU. The fault is still there when the model is served.
        owners, first = np.array([name.split("_")[1] for name in channels[0::2]]), random.integers(41)
        columns, how = (
            np.flatnonzero(owners == owners[first]) if random.random() < 0.5 else [first],
            random.integers(99),
        )
        spoilt, polar = (
            to_polar(spoil_channels(kind, from_polar(each), columns, np.random.default_rng(how)))
            for each in (frames.polar, polar)
        )
        frames = replace(frames, polar=spoilt)
    elif what == "snapshots":
        snapshots = replace(snapshots, states=spoil_snapshots(kind, snapshots.states, random))
    elif what == "point":
        times_ns = frames.times_ns[0] + np.arange(len(frames)) * NS_PER_HOUR
        frames, snapshots = replace(frames, times_ns=times_ns), replace(snapshots, times_ns=times_ns)
    elif kind == "false":
        opened = frames.timestamps()[random.choice([0, len(frames) // 2])]
        pd.DataFrame({"timestamp": [opened], "branch": outage.opened, "state": "open"}).to_csv("log.csv", index=False)
        settings = {"switching": "log.csv"}

    try:
        fitted = utility.calibrated(
            frames, snapshots if what == "snapshots" or random.random() < 0.7 else None, **settings
        )
    except InputError as refusal:
        assert "archive.parquet" in str(refusal)
        return
    covered = coverage(fitted.estimator.run(polar), later.states)
    assert min(covered) >= 0.85 or utility.objections(fitted.estimator, fitted.archive), covered
