"""The dip in the voltages while a fault lasts."""

from dataclasses import dataclass, replace

import numpy as np

from dense_ml.arrays import Array
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.pmu.frames import Frames

_SHALLOW_PU = 0.02
_DEEP_PU = 0.1
# Protection clears a fault within some cycles, and its backup within a second. A trip can leave a voltage a little
# low for good, so only a deep dip is waited for as long as that.
_LONGEST_SHALLOW_NS = NS_PER_SECOND // 4
_LONGEST_DEEP_NS = NS_PER_SECOND
_PMUS_THAT_SUFFICE = 8


def is_dip(change: Array, fall_pu: float, variances: Array, voltage_count: int) -> bool:
    """Say whether a change in the readings, in which one voltage falls by `fall_pu`, has the look of a fault.

    A fault lowers the voltages far around it. Bad values go both ways, and at few PMUs at a time.
    """
    if fall_pu < _SHALLOW_PU:
        return False
    magnitudes = slice(0, 2 * voltage_count, 2)
    deviations = change[magnitudes] / np.sqrt(2 * variances[magnitudes])
    votes = np.count_nonzero(deviations < -2) - 4 * np.count_nonzero(deviations > 2)
    return bool(votes >= np.clip(np.count_nonzero(~np.isnan(deviations)) / 2, 2, _PMUS_THAT_SUFFICE))


@dataclass(frozen=True, eq=False)
class Dip:
    """It is taken for a fault if it clears in time. Otherwise it is a voltage that a step has left low."""

    start_ns: int
    depth_pu: float
    deepest: Frames  # one frame
    is_over: bool = False
    has_cleared: bool = False

    def with_frame(self, frame: Frames, fall_pu: float) -> "Dip":
        """Return it after one more frame, whose lowest voltage is this far below what it was before the dip."""
        if self.is_over:
            return self
        if fall_pu < self.depth_pu / 2:
            return replace(self, is_over=True, has_cleared=True)
        if frame.times_ns[0] - self.start_ns >= (_LONGEST_DEEP_NS if fall_pu > _DEEP_PU else _LONGEST_SHALLOW_NS):
            return replace(self, is_over=True)
        return replace(self, depth_pu=fall_pu, deepest=frame) if fall_pu > self.depth_pu else self
