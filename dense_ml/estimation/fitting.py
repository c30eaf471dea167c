"""Building an estimator around a trained network: its bad-data statistics, error bars and expectation suite."""

import numpy as np
from sklearn.utils.extmath import randomized_svd

from dense_ml.arrays import Array, quietly
from dense_ml.bad_data.fitting import fit_test
from dense_ml.bad_data.paper import TrainingFrames
from dense_ml.dataset.data import Dataset
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.field.calibration import Calibration
from dense_ml.models.network import Network
from dense_ml.models.problem import Problem
from dense_ml.settings import BadDataSettings
from dense_ml.validation.suite import derive_suite

# The paper's training set, which its nearest-condition search scans. Where frames are wide, fewer are kept.
_STORED_FRAMES, _STORED_PHASORS = 7500, 2_500_000
_SMALLEST_STD = 1e-6
_MOST_MODES = 128


def assemble_estimator(
    problem: Problem, network: Network, settings: BadDataSettings, calibration: Calibration | None = None
) -> PmuEstimator:
    """With a `calibration`, the problem must be one that it has taught."""
    dataset: Dataset = problem.dataset
    test = fit_test(problem, settings)
    features, states = problem.validation
    errors = network.predict(features, problem.linear) - states
    event_features, event_states = problem.reference.pair(dataset.events.measured, dataset.events.states)
    count = min(_STORED_FRAMES, _STORED_PHASORS // len(dataset.placement.phasors))
    stored = problem.reference.features(dataset.train.measured[:count])[0].view(np.complex128)
    return PmuEstimator(
        placement=dataset.placement,
        network=network,
        test=test,
        training_frames=TrainingFrames.fit(stored),
        bad_data=settings,
        ordinary_std=calibrated_std(errors),
        event_std=calibrated_std(test.wide.predict(event_features) - event_states),
        suite=derive_suite(dataset),
        calibration=calibration,
        error_modes=_error_modes(errors),
    )


def _error_modes(errors: Array) -> Array:
    standard = np.nan_to_num(
        errors / np.maximum(np.sqrt(np.mean(errors**2, axis=0)), _SMALLEST_STD), nan=0, posinf=0, neginf=0
    )
    _, sizes, modes = randomized_svd(standard, min(_MOST_MODES, len(errors) // 8, errors.shape[1]), random_state=0)
    return (sizes[:, None] * modes / np.sqrt(len(errors))).astype(np.float32)


def calibrated_std(errors: Array, kinds: int = 2) -> Array:
    """Each state's root-mean-square error, scaled so that ±1.96 of them cover 95 % of each kind: magnitudes, angles."""
    parts = []
    for part in np.hsplit(errors, kinds):
        rms = np.maximum(np.sqrt(quietly(np.nanmean, part**2, axis=0)), _SMALLEST_STD)
        parts.append(np.maximum(rms * quietly(np.nanquantile, np.abs(part) / rms, 0.95) / 1.96, _SMALLEST_STD))
    return np.concatenate(parts)
