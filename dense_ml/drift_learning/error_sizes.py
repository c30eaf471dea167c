"""How large the errors are: the snapshots' own, and those of a followed change."""

import math
from dataclasses import dataclass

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
_SHARES_OF_DEFAULT = (0.05, 20)
_FACTOR_RANGE = (1 / 16, 64)
# A branch that carries nothing has neither an error nor a band.
_LEAST_STD = 1e-7


@dataclass(frozen=True)
class SnapshotErrors:
    """Standard deviations in per unit and radians: of magnitudes, and of angles. NaN where the PMUs cannot show one."""

    random: Array
    default: Array  # all of a snapshot's error, as the default settings have it

    @property
    def total(self) -> Array:
        lasting = np.clip(self.default, *np.outer(_LASTING_OVER_RANDOM, self.random))
        return np.clip(np.hypot(self.random, lasting), *np.outer(_SHARES_OF_DEFAULT, self.default))

    @property
    def settings(self) -> dict[str, float]:
        """The keys of `SnapshotSettings` that were learned."""
        shares = zip(("magnitude_pct", "angle_pct"), (self.total / self.default).tolist(), strict=True)
        return {key: share * getattr(SnapshotSettings(), key) for key, share in shares if np.isfinite(share)}


def learn_snapshot_errors(model: PmuEstimator, windows: Windows) -> SnapshotErrors:
    """Return what measured windows show, from the changes at the PMUs' buses."""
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
    random = [_random_error(*kind) for kind in zip(np.hsplit(of_snapshots, 2), np.hsplit(of_pmus, 2), strict=True)]
    return SnapshotErrors(np.array(random), snapshot_errors(SnapshotSettings(), model.usual_states)[[0, -1]])


def _random_error(snapshot_changes: Array, pmu_changes: Array) -> float:
    """Return the standard deviation of the snapshots' random error, on the high side of what the changes allow."""
    apart = snapshot_changes - pmu_changes
    is_sound = np.abs(apart) <= _OUTLIER_DEVIATIONS * robust_spread(apart.ravel())
    if is_sound.sum() < _FEWEST_VALUES:
        return math.nan
    # Δs = Δx + Δe and Δp = Δx + Δn, so E[(Δs − Δp) Δs] = 2 σₑ², whatever the PMUs' noise n.
    products = quietly(np.nanmean, np.where(is_sound, apart * snapshot_changes, np.nan), axis=1)
    products = products[~np.isnan(products)]
    twice_variance = max(products.mean(), 0) + products.std() / np.sqrt(len(products))
    return float(np.sqrt(min(twice_variance, np.mean(apart[is_sound] ** 2)) / 2))


def variance_factors(followed: Followed, windows: Windows, of_snapshots: SnapshotErrors | None) -> Array:
    """Return what must multiply the variance of a followed change, so that its bands hold 95 % in these windows.

    There is one factor each for magnitudes, angles, MW, Mvar and MVA. `of_snapshots` is None in a simulation.
    """
    missed = misses_of(windows, followed.from_true_start(windows), windows.end)
    errors = [*np.hsplit(missed.states, 2), *missed.flows.swapaxes(0, 1)]
    stds = [*np.hsplit(followed.change_std.states, 2), *followed.change_std.flows.swapaxes(0, 1)]
    factors = np.ones(len(errors))
    for kind, (error, std, noise) in enumerate(
        zip(errors, stds, _noise_variances(followed, of_snapshots), strict=True)
    ):
        is_known = np.isfinite(error) & (std > _LEAST_STD)
        if is_known.sum() < _FEWEST_VALUES:
            continue
        variance = std[is_known] ** 2
        noise_shares = np.broadcast_to(noise, error.shape)[is_known] / variance
        # An error e is in its band if e² ≤ 1.96² (m σ² + noise), where m is the factor.
        needed = (error[is_known] / 1.96) ** 2 / variance - noise_shares
        # A change that is lost in the noise does not show that its band could be narrower.
        factors[kind] = max(np.quantile(needed, 0.95), min(np.median(noise_shares), 1))
    if not windows.is_measured:
        # A simulation only assumes how set-points, taps and banks move, so it cannot narrow those bands.
        on_equipment = [0, 2 + MVAR]
        factors[on_equipment] = np.maximum(factors[on_equipment], 1)
    return factors.clip(*_FACTOR_RANGE)


def _noise_variances(followed: Followed, of_snapshots: SnapshotErrors | None) -> list[Array | float]:
    """Return the variance that two snapshots' random errors put into a measured change, for each of the five kinds."""
    if of_snapshots is None:
        return [0.0] * 5
    magnitudes, angles = np.nan_to_num(2 * of_snapshots.random**2)
    # A flow's error is taken to be random in the same share as the voltages' that it mostly comes from.
    of_magnitudes, of_angles = np.nan_to_num(2 * (of_snapshots.random / of_snapshots.total) ** 2)
    mw, mvar, mva = np.nan_to_num(followed.anchor_flow_variance, posinf=0).swapaxes(0, 1)
    return [magnitudes, angles, of_angles * mw, of_magnitudes * mvar, of_angles * mva]
