"""Learning from frames that are paired with snapshots: a ridge regression on what the model still gets wrong."""

import logging
from dataclasses import replace

import numpy as np
from scipy import linalg
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold

from dense_ml.arrays import Array, quietly, rectangular, robust_spread
from dense_ml.errors import InputError
from dense_ml.estimation.estimates import CORRECTED, OK
from dense_ml.estimation.estimator import Estimator
from dense_ml.estimation.fitting import calibrated_std
from dense_ml.field.archive import Archive
from dense_ml.models.problem import Problem
from dense_ml.records.snapshot_file import refuse_radians, report_dropped
from dense_ml.records.snapshots import in_radians_by_mistake, is_far_out, misses, snapshot_errors
from dense_ml.settings import SnapshotSettings

log = logging.getLogger(__name__)

FEWEST_PAIRS = 16
_BLOCKS = 5
# Features are whitened by the model's prior, so each of these counts as so many frames that agree with the model.
_PENALTIES = (1e9, 1e4, 3e3, 1e3, 300, 100, 30, 10, 1, 0.1, 0.01)
_MOST_RANK = 128
_LEAST_CLOCK_MISS_RAD = 0.004


def learn_from_pairs(estimator: Estimator, problem: Problem, archive: Archive, settings: SnapshotSettings) -> Estimator:
    """The calibrated estimator with a correction of its states, and with bands from blocks of time left out."""
    assert estimator.calibration is not None
    own_error = snapshot_errors(settings, estimator.test.ordinary.state_mean)
    deviations, errors = _pairs(estimator, archive, own_error)
    given = (~np.isnan(errors)).sum(axis=0) >= FEWEST_PAIRS
    if not given.any():
        log.warning("Fewer than %d frames meet a sound snapshot, so nothing is learned from those.", FEWEST_PAIRS)
        return estimator
    root = linalg.cholesky(estimator.test.ordinary.precision, lower=True)
    whitened, is_angle = deviations @ root, np.arange(len(given)) >= len(given) // 2
    # The first row is the offset, and the rest the slope.
    fitted, left_out = np.zeros((1 + len(root), len(given))), np.full(errors.shape, np.nan)
    for columns in filter(np.any, (given & ~is_angle, given & is_angle)):
        fitted[:, columns], left_out[:, columns] = _regress(whitened, errors[:, columns])

    # A snapshot's angles rest on the case's impedances as the model's do, so a small disagreement is shared.
    lasting = np.maximum(estimator.ordinary_std**2, fitted[0] ** 2 - own_error**2)
    fitted *= np.where(is_angle, lasting / (lasting + own_error**2), 1)
    metered, unseen = given & ~is_angle, ~given & ~is_angle & (np.tile(estimator.placement.hops, 2) > 0)
    fitted[:, unseen] = fitted[:, metered] @ _to_neighbours(estimator, problem, metered, unseen, own_error[0])
    # Snapshots have no reference, so they cannot make an angle surer than the surest of them already is.
    floor = is_angle * estimator.ordinary_std[given & is_angle].min(initial=np.inf).clip(max=1)
    measured = np.sqrt(calibrated_std(left_out) ** 2 + own_error**2 + floor**2)
    # Where nothing was measured, the band reaches back to the estimate without the correction.
    std = np.where(given, measured, np.hypot(estimator.ordinary_std, fitted[0] / 1.96))

    left, sizes, right = linalg.svd(fitted[1:], full_matrices=False)
    slope = {"slope_in": root @ (left * sizes)[:, :_MOST_RANK], "slope_out": right[:_MOST_RANK]}
    calibration = replace(estimator.calibration, state_offset=fitted[0], **slope)
    return replace(estimator, calibration=calibration, ordinary_std=std, event_std=np.maximum(estimator.event_std, std))


def _pairs(estimator: Estimator, archive: Archive, own_error: Array) -> tuple[Array, Array]:
    """Of the ordinary pairs: features from the archive's mean, and the snapshots less the estimates."""
    polar, snapshots, test = archive.paired.select(estimator.placement.channels), archive.snapshots, estimator.test
    estimates = estimator.run(polar, "conditional")
    refuse_radians(snapshots, in_radians_by_mistake(snapshots.states, estimates.states))
    errors = misses(snapshots.states, estimates.states, estimator.placement.reference_weights)
    ordinary = np.isin(estimates.status, (OK, CORRECTED))
    errors[~ordinary] = np.nan
    _refuse_wrong_clock(estimator, archive, errors, own_error)
    far = is_far_out(errors, own_error)
    report_dropped(snapshots, far, "contradict the PMUs")
    kept = ordinary & ~far
    return rectangular(estimator.screen(polar[kept]).phasors - test.usual_phasors), errors[kept]


def _refuse_wrong_clock(estimator: Estimator, archive: Archive, errors: Array, own_error: Array) -> None:
    """A lasting miss is what there is to learn. Angles whose miss never settles are of another time."""
    scatter, expected = (
        np.split(each, 2)[1] for each in (robust_spread(errors), np.hypot(estimator.ordinary_std, own_error))
    )
    at_pmus = ~np.isnan(scatter) & np.isin(estimator.placement.buses, estimator.placement.pmus)
    judged = at_pmus if at_pmus.sum() > 1 else ~np.isnan(scatter)
    if judged.any() and np.median((scatter / np.maximum(2 * expected, _LEAST_CLOCK_MISS_RAD))[judged]) > 1:
        raise InputError(
            f"The angles of {archive.snapshots.source} do not follow those of {archive.name}: they scatter by "
            f"{np.rad2deg(np.median(scatter[judged])):.2g}° around them. Check that both clocks are in the same zone, "
            "and write the offset in a file's times where they are not."
        )


def _regress(features: Array, errors: Array) -> tuple[Array, Array]:
    """The offset and slope, at the penalty that does best on blocks of time left out; and its errors on those."""
    filled = np.where(np.isnan(errors), quietly(np.nanmean, errors, axis=0), errors)
    left_out = np.empty((len(_PENALTIES), *errors.shape), dtype=np.float32)
    for learning, block in KFold(_BLOCKS).split(features):
        # One decomposition serves every penalty.
        centre, mean = features[learning].mean(axis=0), filled[learning].mean(axis=0)
        left, sizes, right = linalg.svd(features[learning] - centre, full_matrices=False)
        along, pulls = (features[block] - centre) @ right.T, left.T @ (filled[learning] - mean)
        for index, penalty in enumerate(_PENALTIES):
            left_out[index, block] = errors[block] - mean - (along * sizes / (sizes**2 + penalty)) @ pulls
    best = int(np.nanmean(np.abs(left_out), axis=(1, 2)).argmin())
    ridge = Ridge(_PENALTIES[best]).fit(features, filled)
    return np.vstack([ridge.intercept_, np.atleast_2d(ridge.coef_).T]), left_out[best]


def _to_neighbours(estimator: Estimator, problem: Problem, metered: Array, unseen: Array, own_error: float) -> Array:
    """How the magnitudes that nothing measures follow the metered ones, as the model's simulated errors do."""
    if not (metered.any() and unseen.any()):
        return np.zeros((metered.sum(), unseen.sum()))
    features, states = problem.validation
    errors = estimator.network.predict(features, problem.linear) - states
    ridge = Ridge(len(errors) * own_error**2, fit_intercept=False).fit(errors[:, metered], errors[:, unseen])
    return np.atleast_2d(ridge.coef_).T
