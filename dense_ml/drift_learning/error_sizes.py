"""How large the errors are: the snapshots' own, and those of a followed change."""

import numpy as np

from dense_ml.arrays import Array, quietly, robust_spread
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.grid.flows import MVAR
from dense_ml.records.snapshots import misses, snapshot_errors
from dense_ml.scoring.anchored.following import Followed
from dense_ml.scoring.anchored.scores import misses_of
from dense_ml.scoring.anchored.windows import Windows
from dense_ml.settings import SnapshotSettings

_FEWEST_VALUES = 100
_OUTLIER_DEVIATIONS = 6
# PMUs have lasting errors of their own, which hide a snapshot's. That is taken to be between these multiples of the
# random one, and within them as near as can be to the default.
_LASTING_OVER_RANDOM = (1, 3)
_LEAST_SHARE_OF_DEFAULT = 0.05
_MOST_SHARE_OF_DEFAULT = 20
_FACTOR_RANGE = (1 / 16, 64)
# A branch that carries nothing has neither an error nor a band.
_LEAST_STD = 1e-7


def learn_snapshot_errors(model: PmuEstimator, windows: Windows) -> dict[str, float]:
    """Return the keys of `SnapshotSettings` that measured windows can show, from the changes at the PMUs' buses."""
    placement = windows.placement
    count = len(placement.pmus)
    at_pmus = np.array([placement.buses.index(bus) for bus in placement.pmus])
    at_pmus = np.r_[at_pmus, at_pmus + len(placement.buses)]
    voltage_parts = np.r_[0 : 2 * count : 2, 1 : 2 * count : 2]
    read_before, read_after = (
        model.readings(each.polar[:, 0])[:, voltage_parts] for each in (windows.start, windows.end)
    )
    of_pmus = misses(read_after, read_before)
    of_snapshots = misses(windows.end.states[:, at_pmus], windows.start.states[:, at_pmus])

    defaults = SnapshotSettings()
    default_stds = snapshot_errors(defaults, model.usual_states)[[0, -1]]
    kinds = zip(np.hsplit(of_snapshots, 2), np.hsplit(of_pmus, 2), default_stds, strict=True)
    learned = {}
    for key, (snapshot_changes, pmu_changes, default_std) in zip(("magnitude_pct", "angle_pct"), kinds, strict=True):
        if (random_std := _random_error(snapshot_changes, pmu_changes)) is not None:
            lasting_std = np.clip(default_std, *(random_std * np.array(_LASTING_OVER_RANDOM)))
            share = np.clip(
                np.hypot(random_std, lasting_std) / default_std, _LEAST_SHARE_OF_DEFAULT, _MOST_SHARE_OF_DEFAULT
            )
            learned[key] = float(share * getattr(defaults, key))
    return learned


def _random_error(snapshot_changes: Array, pmu_changes: Array) -> float | None:
    """Return the standard deviation of the snapshots' random error, on the high side of what the changes allow."""
    apart = snapshot_changes - pmu_changes
    is_sound = np.abs(apart) <= _OUTLIER_DEVIATIONS * robust_spread(apart.ravel())
    if is_sound.sum() < _FEWEST_VALUES:
        return None
    # Δs = Δx + Δe and Δp = Δx + Δn, so E[(Δs − Δp) Δs] = 2 σₑ², whatever the PMUs' noise n.
    products = quietly(np.nanmean, np.where(is_sound, apart * snapshot_changes, np.nan), axis=1)
    products = products[~np.isnan(products)]
    twice_variance = max(products.mean(), 0) + products.std() / np.sqrt(len(products))
    return float(np.sqrt(min(twice_variance, np.mean(apart[is_sound] ** 2)) / 2))


def variance_factors(followed: Followed, windows: Windows) -> Array:
    """Return what must multiply the variance of a followed change, so that its bands hold 95 % in these windows.

    There is one factor each for magnitudes, angles, MW, Mvar and MVA.
    """
    missed = misses_of(windows, followed.from_true_start(windows), windows.end)
    errors = [*np.hsplit(missed.states, 2), *missed.flows.swapaxes(0, 1)]
    stds = [*np.hsplit(followed.change_std.states, 2), *followed.change_std.flows.swapaxes(0, 1)]
    factors = np.ones(len(errors))
    for kind, (error, std) in enumerate(zip(errors, stds, strict=True)):
        is_known = np.isfinite(error) & (std > _LEAST_STD)
        if is_known.sum() >= _FEWEST_VALUES:
            factors[kind] = (np.quantile(np.abs(error[is_known]) / std[is_known], 0.95) / 1.96) ** 2
    if not windows.is_measured:
        # A simulation only assumes how set-points, taps and banks move, so it cannot narrow those bands.
        on_equipment = [0, 2 + MVAR]
        factors[on_equipment] = np.maximum(factors[on_equipment], 1)
    return factors.clip(*_FACTOR_RANGE)
