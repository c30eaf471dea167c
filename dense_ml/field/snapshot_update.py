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
class SnapshotUpdate:
    update: Update
    trend: Trend
    spells: float  # how many draws of the errors that wander the pairs have seen
    kept: Array  # by given state: the share of an assumed error that stays
    doubts: Array  # (any, states): what was learned, but may be the snapshots' or the log's fault
    cautions: tuple[str, ...]

    @classmethod
    def fit(
        cls, placement: Placement, linear: LinearModel, errors: Array, pairs: Pairs, own_error: Array
    ) -> "SnapshotUpdate | None":
        """`errors` are the model's on scenarios, and `own_error` is a snapshot's."""
        given = np.flatnonzero((~np.isnan(pairs.errors)).sum(axis=0) >= FEWEST_PAIRS)
        if not len(given):
            log.warning("Fewer than %d frames meet a sound snapshot, so nothing is learned from those.", FEWEST_PAIRS)
            return None
        weights = np.r_[np.zeros(len(placement.buses)), placement.reference_weights][given]
        trend = Trend.fit(pairs.features, pairs.errors[:, given], linear.precision, weights > 0)
        real = RealErrors(given, weights, trend.offset, trend.left_out, own_error[given] ** 2)
        assumed = real.observed(errors).var(axis=0) + 1e-18
        # A short archive has seen few draws of the errors that wander, so some of the assumed ones stay.
        spells = 1 + min(np.ptp(pairs.times_ns) / NS_PER_HOUR / _SPELL_HOURS, len(pairs))
        # So does room for the snapshots' own fixed errors, as far as the instruments' will not make it in magnitudes.
        by_instruments = np.repeat(linear.noise_variance, 2) @ linear.gain[:, given] ** 2 * ~real.is_angle
        kept = np.sqrt(1 / spells + np.clip((real.variance - by_instruments) / assumed, 0, 1))
        return cls(Update.fit(errors, real), trend, spells, kept, np.zeros((0, errors.shape[1])), ())

    def doubting(self, placement: Placement, foreseen: Array, fixed_pu: float) -> "SnapshotUpdate":
        """`foreseen` are the errors that the uncertainty alone gives, and `fixed_pu` is a voltage transformer's."""
        return self._doubting_the_unlikely(foreseen)._doubting_another_base(placement, fixed_pu)

    def spread(self, errors: Array) -> Array:
        """Errors at the given states, as errors at all. A snapshot's angles rest on the case's impedances as the
        model's do, so they are weighed. Its magnitudes are believed.
        """
        real, spread = self.update.real, self.update.spread(errors)
        spread[:, real.positions[~real.is_angle]] = errors[:, ~real.is_angle]
        return spread

    @cached_property
    def lasting(self) -> Array:
        return self.spread(self.trend.offset[None])[0]

    def moves(self, features: Array, errors: Array, random: np.random.Generator) -> Array:
        unseen = self.kept * self.update.real.observed(random.permutation(errors))
        doubted = either_way(self.doubts, len(errors), random)
        return self.spread(self.trend.at(features)) + self.update.rescattered(errors, unseen, random) + doubted

    def _doubting_the_unlikely(self, foreseen: Array) -> "SnapshotUpdate":
        real = self.update.real
        averaged_out = (1 - 1 / self.spells) * np.mean(real.scatter**2, axis=0)
        allowed = np.maximum(real.observed(foreseen).var(axis=0) - averaged_out, 0) + real.variance
        squares = real.lasting**2 / allowed
        if all(squares[kind].sum() <= _UNLIKELY_DEVIATIONS**2 * kind.sum() for kind in (real.is_angle, ~real.is_angle)):
            return self
        return self._doubting(
            self.lasting,
            "The snapshots are lastingly further from the model than its uncertainty allows, so the bands allow for "
            "both. Check the switching log, the snapshots' base voltages, and any channel named here. If the case is "
            "that far off, raise `uncertainty`.",
        )

    def _doubting_another_base(self, placement: Placement, fixed_pu: float) -> "SnapshotUpdate":
        """Fixed errors average out over the PMUs, so what is left is the snapshots', or all PMUs' alike."""
        real, buses = self.update.real, len(placement.buses)
        at_pmus = real.lasting[np.isin(real.positions, np.flatnonzero(np.array(placement.hops) == 0))]
        if not len(at_pmus) or abs(apart := at_pmus.mean()) <= 2.5 * fixed_pu / np.sqrt(len(at_pmus)):
            return self
        return self._doubting(
            np.repeat([apart, 0], buses),
            f"At the PMUs' buses the snapshots' magnitudes are {apart:+.2%} from the model's on average, so the bands "
            "allow for both. Check the base voltages of the snapshots and of the channel map.",
        )

    def _doubting(self, pattern: Array, caution: str) -> "SnapshotUpdate":
        return replace(self, doubts=np.vstack([self.doubts, pattern]), cautions=(*self.cautions, caution))
