"""Frames that are paired with snapshots, and what a model still gets wrong in them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array, quietly, rectangular, robust_spread
from dense_ml.bad_data.conditional import ConditionalTest
from dense_ml.errors import InputError
from dense_ml.field.archive import Archive
from dense_ml.field.instruments import LearnedInstruments
from dense_ml.pmu.placement import Placement
from dense_ml.records.snapshot_file import refuse_radians, report_dropped
from dense_ml.records.snapshots import in_radians_by_mistake, is_far_out, misses

_LEAST_CLOCK_MISS_RAD = 0.004


@dataclass(frozen=True, eq=False)
class Pairs:
    """The ordinary and sound ones, each in its frame's own reference."""

    times_ns: Array
    features: Array  # corrected and repaired
    errors: Array  # the snapshots less the model's states; NaN where not given

    def __len__(self) -> int:
        return len(self.times_ns)


@dataclass(frozen=True, eq=False)
class Pairing:
    placement: Placement
    instruments: LearnedInstruments
    test: ConditionalTest
    predict: Callable[[Array], Array]  # states from features
    model_error: Array  # standard deviations by state, as is the next
    snapshot_error: Array

    def of(self, archive: Archive) -> Pairs:
        snapshots, test = archive.snapshots, self.test
        screened = test.screen(self.instruments.corrected(archive.paired.select(self.placement.channels), test))
        features, good = rectangular(screened.phasors), ~screened.replaced
        ordinary = ~screened.event & (good.sum(axis=1) >= test.fewest_good)
        ordinary &= good[:, : len(self.placement.pmus)].any(axis=1)
        states = self.predict(features)
        refuse_radians(snapshots, in_radians_by_mistake(snapshots.states, states))
        given = np.where(self._is_stuck(snapshots.states, states), np.nan, snapshots.states)
        errors = np.where(ordinary[:, None], misses(given, states, self.placement.reference_weights), np.nan)
        self._refuse_wrong_clock(archive, errors)
        far = is_far_out(errors, self.snapshot_error)
        report_dropped(snapshots, far, "contradict the PMUs")
        kept = ordinary & ~far
        return Pairs(archive.paired.times_ns[kept], features[kept], errors[kept])

    def _is_stuck(self, given: Array, expected: Array) -> Array:
        """By state, whether it mostly repeats itself while the PMUs show it moving. A slack's angle rightly does."""
        stuck = (np.mean(given[1:] == given[:-1], axis=0) > 0.5) & (expected.std(axis=0) > 2 * self.snapshot_error)
        angles = np.split(stuck, 2)[1]
        angles &= angles.sum() > 1
        return stuck

    def _refuse_wrong_clock(self, archive: Archive, errors: Array) -> None:
        """A lasting miss is what there is to learn. Angles whose miss never settles are of another time."""
        scatter, expected = (
            np.split(each, 2)[1] for each in (robust_spread(errors), np.hypot(self.model_error, self.snapshot_error))
        )
        at_pmus = ~np.isnan(scatter) & np.isin(self.placement.buses, self.placement.pmus)
        judged = at_pmus if at_pmus.sum() > 1 else ~np.isnan(scatter)
        if quietly(np.median, (scatter / np.maximum(2 * expected, _LEAST_CLOCK_MISS_RAD))[judged]) > 1:
            raise InputError(
                f"The angles of {archive.snapshots.source} do not follow those of {archive.name}: they scatter by "
                f"{np.rad2deg(np.median(scatter[judged])):.2g}° around them. Check that both clocks are in the same "
                "zone, and write the offset in a file's times where they are not."
            )
