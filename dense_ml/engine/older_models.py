"""Anchoring for models of formats 1 to 3, which do not hold their case.

Nothing can be followed without a case. So the model's error at the snapshot's time is taken to be its error now.
"""

import numpy as np

from dense_ml.anchoring.comparison import Correction
from dense_ml.anchoring.follower import FollowedFrame, faded
from dense_ml.estimation.estimates import Estimates
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.pmu.frames import Frames
from dense_ml.settings import SnapshotSettings


class Corrector:
    """It stands in for a `Follower`."""

    def __init__(self, correction: Correction, model: PmuEstimator, settings: SnapshotSettings) -> None:
        self._model = model
        self._correction = correction
        self._fade_ns = settings.fade_ns(is_followed=False)

    def apply(self, frames: Frames, estimates: Estimates) -> list[FollowedFrame | None]:
        """Give the tested frames their corrected states, bands and ages, in place. Their flows stay PMU-only."""
        self._model.fill_in_states(estimates)
        if estimates.unmoved is None:
            estimates.unmoved = estimates.states.copy()
        correction = self._correction
        assert estimates.anchor_age_s is not None
        ages_ns = frames.times_ns - correction.time_ns
        for row in np.flatnonzero((ages_ns >= 0) & (ages_ns < self._fade_ns)):
            share = faded(ages_ns[row] / self._fade_ns)
            variance = estimates.std[row] ** 2
            # Where this frame's variance differs from that of the snapshot's frame, the difference does not cancel.
            corrected = correction.variance + np.abs(variance - correction.own_variance)
            estimates.states[row] += share * correction.change
            estimates.std[row] = np.sqrt(share**2 * corrected + (1 - share**2) * variance)
            estimates.anchor_age_s[row] = ages_ns[row] / NS_PER_SECOND
        return [None] * len(frames)
