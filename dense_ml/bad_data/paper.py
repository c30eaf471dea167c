"""The paper's method: a Wald test per channel, the extreme-scenario filter, and replacement from the training set."""

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

from dense_ml.arrays import Array, in_sixteen_bits, to_polar, wrap
from dense_ml.bad_data.extreme_filter import stressed_pmus
from dense_ml.pmu.placement import Placement, bus_of


@dataclass(frozen=True, eq=False)
class TrainingFrames:
    """The training set's channels, in each frame's own reference: the paper's Y, with its means and deviations."""

    mean: Array
    std: Array
    deviations: Array  # (frames, channels), to the sixteen bits that are stored

    @classmethod
    def fit(cls, phasors: Array) -> "TrainingFrames":
        polar = to_polar(phasors)
        centre = polar.mean(axis=0)
        centre[1::2] = np.angle(np.exp(1j * polar[:, 1::2]).mean(axis=0))
        deviations = _deviations(polar, centre)
        offset = deviations.mean(axis=0)
        return cls(centre + offset, deviations.std(axis=0), np.multiply(*in_sixteen_bits(deviations - offset)))

    def wald_test(self, polar: Array, alpha: float) -> Array:
        """Equation 5: the channels (frames, channels) that are too far from their training mean, or are NaN."""
        return ~(np.abs(_deviations(polar, self.mean)) <= NormalDist().inv_cdf(1 - alpha / 2) * self.std)

    def replace_by_mean(self, polar: Array, bad: Array) -> Array:
        return np.where(bad, self.mean, polar)

    def replace_by_nearest(self, polar: Array, bad: Array) -> Array:
        """Algorithm I: bad channels are taken from the training frame that is nearest on the good ones."""
        repaired, (known, squares) = polar.copy(), self._table
        rows = np.flatnonzero(bad.any(axis=1))
        for part in np.array_split(rows, 1 + len(rows) // 256):
            good = np.where(bad[part], 0, _deviations(polar[part], self.mean))
            nearest = (~bad[part] @ squares.T - 2 * good @ known.T).argmin(axis=1)
            repaired[part] = np.where(bad[part], self.mean + known[nearest], polar[part])
        return repaired

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        known = self.deviations.astype(np.float64)
        return known, known**2


def _deviations(polar: Array, centre: Array) -> Array:
    deviations = polar - centre
    deviations[:, 1::2] = wrap(deviations[:, 1::2])
    return deviations


def excused_channels(bad: Array, placement: Placement) -> Array:
    """Algorithm II on each frame: the failed channels that are taken as a real event, and so are left as they are."""
    pmu_of = np.array([placement.pmus.index(bus_of(channel)) for channel in placement.channels])
    hops = np.array(placement.pmu_hops)
    excused = np.zeros_like(bad)
    for row in np.flatnonzero(bad.any(axis=1)):
        failed = np.unique(pmu_of[bad[row]])
        excused[row] = bad[row] & np.isin(pmu_of, failed[stressed_pmus(hops[np.ix_(failed, failed)])])
    return excused
