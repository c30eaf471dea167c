"""The update that an archive's pairs call for, and what must stay in doubt after it."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dense_ml.arrays import Array
from dense_ml.field.pairs import Pairs
from dense_ml.field.trend import Trend
from dense_ml.field.update import RealErrors, Update, either_way
from dense_ml.files.time_parts import NS_PER_HOUR
from dense_ml.models.linear import LinearModel
from dense_ml.pmu.placement import Placement

log = logging.getLogger(__name__)

FEWEST_PAIRS = 16
# Set-points wander and operators act, so the grid's errors count as seen afresh after this long.
_SPELL_HOURS = 24
_UNLIKELY_DEVIATIONS = 2.5


@dataclass(frozen=True, eq=False)
class AssumedErrors:
    """A model's errors (scenarios, states) before any snapshot is learned from. Each table adds to the one before.

    Attributes:
        of_grid: Those that come from what the PMUs cannot see of the grid.
        foreseen: With those that come from sound instruments' fixed errors.
        of_all: With those that come from whatever the archive's frames leave in doubt.
    """

    of_grid: Array
    foreseen: Array
    of_all: Array


@dataclass(frozen=True, eq=False)
class SnapshotUpdate:
    update: Update
    trend: Trend
    unseen: Array  # (any, given states): errors such as the pairs cannot have shown
    doubts: Array  # (any, states): what was learned, but may be the snapshots' or the log's fault
    cautions: tuple[str, ...] = ()

    @classmethod
    def fit(
        cls, placement: Placement, linear: LinearModel, pairs: Pairs, own_error: Array, assumed: AssumedErrors
    ) -> "SnapshotUpdate | None":
        """Fit the update to the pairs. `own_error` is the standard deviation of a snapshot's error, by state."""
        given = np.flatnonzero((~np.isnan(pairs.errors)).sum(axis=0) >= FEWEST_PAIRS)
        if not len(given):
            log.warning("Fewer than %d frames meet a sound snapshot, so nothing is learned from those.", FEWEST_PAIRS)
            return None
        weights = np.r_[np.zeros(len(placement.buses)), placement.reference_weights][given]
        trend = Trend.fit(pairs.features, pairs.errors[:, given], linear.precision, weights > 0)
        real = RealErrors(given, weights, trend.offset, trend.left_out, own_error[given] ** 2)
        update = Update.fit(assumed.of_all, real)
        # A PMU knows its own voltage better than any meter elsewhere does.
        update.gain[:, np.setdiff1d(_at_pmus(placement), given)] = 0

        # A short archive has seen few draws of the grid's errors, which wander, so some of those stay. An instrument's
        # fixed error does not wander: one pair shows it as well as a year of them.
        spells = 1 + min(np.ptp(pairs.times_ns) / NS_PER_HOUR / _SPELL_HOURS, len(pairs))
        of_grid, foreseen = (real.observed(each - each.mean(axis=0)) for each in (assumed.of_grid, assumed.foreseen))
        variance = foreseen.var(axis=0) + 1e-18
        # So does room for the snapshots' own fixed errors, as far as the instruments' will not make it in magnitudes.
        by_instruments = np.repeat(linear.noise_variance, 2) @ linear.gain[:, given] ** 2 * ~real.is_angle
        snapshots_share = np.clip((real.variance - by_instruments) / variance, 0, 1)
        # The two are independent, so they are taken from different scenarios.
        unseen = of_grid / np.sqrt(spells) + np.sqrt(snapshots_share) * np.roll(foreseen, 1, axis=0)
        learned = cls(update, trend, unseen, np.zeros((0, len(own_error))))
        # What scatters is averaged out of the lasting error, but for its mean over so many spells. That much stays even
        # where the scatter is wider than all that was foreseen.
        scatter = np.mean(real.scatter**2, axis=0)
        return learned._doubting_the_unlikely(np.maximum(variance - scatter, 0) + scatter / spells + real.variance)

    def spread(self, errors: Array) -> Array:
        """Errors at the given states, as errors at all.

        A snapshot's angles rest on the case's impedances as the model's do, so they are weighed. Its magnitudes are
        believed.
        """
        real, spread = self.update.real, self.update.spread(errors)
        spread[:, real.positions[~real.is_angle]] = errors[:, ~real.is_angle]
        return spread

    @cached_property
    def lasting(self) -> Array:
        return self.spread(self.trend.offset[None])[0]

    def trend_at(self, features: Array) -> Array:
        return self.spread(self.trend.at(features))

    def rescattered(self, errors: Array, random: np.random.Generator) -> Array:
        """What turns scenarios' `errors` into the pairs' scatter around the trend, as far as snapshots show them."""
        real, count = self.update.real, len(errors)
        wanted = real.blends(count, random) + self.unseen[random.integers(len(self.unseen), size=count)]
        return (wanted - real.observed(errors)) @ self.update.gain + either_way(self.doubts, count, random)

    def doubting_another_base(self, placement: Placement, above_readings: Array, fixed_pu: float) -> "SnapshotUpdate":
        """Return the update with room for both, if the snapshots and the PMUs disagree at the PMUs' own buses.

        Fixed errors average out over the PMUs, so what is left is the snapshots', or all PMUs' alike.

        Args:
            above_readings: By PMU, how far the snapshots' magnitude is above its own on average. NaN if they have none.
        """
        at_pmus = above_readings[~np.isnan(above_readings)]
        if not len(at_pmus) or abs(apart := at_pmus.mean()) <= 2.5 * fixed_pu / np.sqrt(len(at_pmus)):
            return self
        return self._doubting(
            np.repeat([apart, 0], len(placement.buses)),
            f"At the PMUs' buses the snapshots' magnitudes are {apart:+.2%} from the PMUs' on average, so the bands "
            "allow for both. Check the base voltages of the snapshots and of the channel map.",
        )

    def _doubting_the_unlikely(self, allowed: Array) -> "SnapshotUpdate":
        """A state estimator shares the log's faults and the case's. Magnitudes alone are taken for meters' readings."""
        real = self.update.real
        squares, kinds = real.lasting**2 / allowed, (real.is_angle, ~real.is_angle)
        if not real.is_angle.any() or all(
            squares[each].sum() <= _UNLIKELY_DEVIATIONS**2 * each.sum() for each in kinds
        ):
            return self
        return self._doubting(
            self.lasting,
            "The snapshots are lastingly further from the model than its uncertainty allows, so the bands allow for "
            "both. Check the switching log, the snapshots' base voltages, and any channel named here. If the case is "
            "that far off, raise `uncertainty`.",
        )

    def _doubting(self, pattern: Array, caution: str) -> "SnapshotUpdate":
        return replace(self, doubts=np.vstack([self.doubts, pattern]), cautions=(*self.cautions, caution))


def _at_pmus(placement: Placement) -> Array:
    """Where their buses' magnitudes are among the states."""
    return np.flatnonzero(np.array(placement.hops) == 0)
