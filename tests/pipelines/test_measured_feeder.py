"""A feeder with one PMU, far from its case: half a day of measurements must give a version that is fit to serve."""

import numpy as np
import pytest
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dense_ml.arrays import from_polar, rectangular
from dense_ml.grid.topology import BASE
from dense_ml.scoring.trials import Trial
from pipelines.common.project import Project
from tests.fixtures.feeder import FIRST_HALF, METERS, SECOND_HALF, Campus
from tests.fixtures.support import dense

C = ("-c", "config.yaml")
AT_METERS = np.array(METERS) - 1


def regression_misses(past, later):
    """Return the later misses of a ridge regression from the PMU's phasors to the meters' magnitudes."""

    def features(seen):
        phasors = from_polar(seen.frames.polar)
        return np.c_[np.abs(phasors[:, 0]), rectangular(phasors[:, 1:] / phasors[:, :1])]

    regression = make_pipeline(StandardScaler(), RidgeCV()).fit(features(past), past.snapshots.states[:, AT_METERS])
    return np.abs(regression.predict(features(later)) - later.snapshots.states[:, AT_METERS])


@pytest.mark.slow
@pytest.mark.parametrize(
    "campus", [Campus(1, 2.3), Campus(1, 2.3, seed=1), Campus(2, 2, seed=1), Campus(2, 0.2)], ids=str
)
def test_the_calibrated_version_is_released_and_is_as_good_as_a_regression(campus):
    campus.write()
    dense("train", *C)
    dense("promote", *C, "--to", "production", "--version", 1)
    dense("calibrate", "archive.csv", *C)
    dense("promote", *C, "--to", "production", "--version", 2)

    project = Project.open("config.yaml")
    gate = project.config.gate
    trained, calibrated = (project.registry.load(project.registry.version(BASE, number)) for number in (1, 2))
    later = campus.observe(SECOND_HALF)
    for model in (trained, calibrated):
        alarms = Trial("", "simulation", model.placement, later.frames.polar, later.states).score(model).alarms
        assert alarms <= 5 * project.config.bad_data.false_alarm_rate

    estimates = calibrated.run(later.frames.polar)
    misses = np.abs(estimates.states - later.snapshots.states)[:, AT_METERS]
    baseline = regression_misses(campus.observe(FIRST_HALF), later)
    assert misses.mean() < (1 + gate.spoilt_margin) * baseline.mean()

    # The bands hold, and keep to the gate's rule for useful ones: 8 times the error. That error is what a regression
    # may really have, given that the config takes its meters for no better than `snapshots.magnitude_pct`.
    bands = 1.96 * estimates.std[:, AT_METERS]
    of_meters = np.sqrt(2 / np.pi) * project.config.snapshots.magnitude_pct / 100
    assert np.mean(np.abs(estimates.states - later.states)[:, AT_METERS] <= bands) >= 0.95
    assert bands.mean() < 8 * np.hypot(baseline.mean(), of_meters)
