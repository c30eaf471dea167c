"""The latest value of each point, and how noisy each has shown itself to be. It needs no estimate."""

from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.records.telemetry import LONGEST_SILENCE_NS, Telemetry
from dense_ml.records.telemetry_points import Points
from dense_ml.settings import TelemetrySettings

_NEVER_NS = -(2**62)
# Over longer than this the grid itself moves, so the difference of two values is not noise.
_LONGEST_STEP_NS = 30 * NS_PER_SECOND
# A point's noise is a running mean over this many of its changes. Its kind's counts for the smaller number.
_MEAN_CHANGES = 100
_CHANGES_OF_ITS_KIND = 10
# A real change counts as this many variances at most.
_MOST_VARIANCES = 9.0
_LEAST_FACTOR = 0.01
_MEDIAN_CHI_SQUARE = 0.455


@dataclass(frozen=True, eq=False)
class Scan:
    """All points as they stand at one time. The arrays follow `Points`."""

    time_ns: int
    values: Array
    changed_ns: Array  # when each last had a new value. One that is sent by exception, or is stuck, keeps its old time
    received_ns: Array  # when each was last sent, changed or not
    noise_std: Array
    fixed_std: Array


class Board:
    """It takes rows in order of time. A value that is older than its point's latest is passed over."""

    def __init__(self, points: Points, settings: TelemetrySettings) -> None:
        self.points = points
        self.time_ns = _NEVER_NS
        self._values = np.full(points.count, np.nan)
        self._changed_ns = np.full(points.count, _NEVER_NS)
        self._received_ns = np.full(points.count, _NEVER_NS)
        self._is_voltage = points.are("vm")
        self._shares = np.where(self._is_voltage, settings.voltage_pct, settings.power_pct) / 100
        loads_mw = np.abs(points.case.load_p_mw)
        # A meter's error does not shrink with its reading, once that is far below its range.
        self._least_size = np.where(self._is_voltage, 1, loads_mw.sum() / max(np.count_nonzero(loads_mw), 1) + 1e-9)
        # Each factor is the noise's variance over the assumed one.
        self._factors = np.ones(points.count)
        self._counts = np.zeros(points.count)

    def take(self, row: Telemetry) -> None:
        time_ns = int(row.times_ns[0])
        is_new = ~np.isnan(row.values[0]) & (self._received_ns[row.positions] <= time_ns)
        positions = row.positions[is_new]
        values = row.values[0, is_new]
        has_changed = values != self._values[positions]
        is_next = has_changed & (time_ns - self._changed_ns[positions] <= _LONGEST_STEP_NS)
        self._learn_noise(positions[is_next], values[is_next])
        self._values[positions] = values
        self._changed_ns[positions[has_changed]] = time_ns
        self._received_ns[positions] = time_ns
        self.time_ns = max(self.time_ns, time_ns)

    def scan(self) -> Scan:
        values = np.where(self.time_ns - self._received_ns <= LONGEST_SILENCE_NS, self._values, np.nan)
        assumed_std = self._assumed_std(slice(None))
        noise_std = assumed_std * np.sqrt(np.maximum(self._learned_factors(), _LEAST_FACTOR))
        return Scan(self.time_ns, values, self._changed_ns.copy(), self._received_ns.copy(), noise_std, assumed_std)

    def _assumed_std(self, positions: Array | slice) -> Array:
        powers = np.where(self._is_voltage[positions], 0, np.nan_to_num(self._values[positions]))
        return self._shares[positions] * np.hypot(powers, self._least_size[positions])

    def _learn_noise(self, positions: Array, values: Array) -> None:
        # The difference of two values has twice the variance of one.
        shown = ((values - self._values[positions]) / self._assumed_std(positions)) ** 2 / 2
        is_voltage = self._is_voltage[positions]
        for kind in (is_voltage, ~is_voltage):
            if kind.any():
                usual = np.maximum(self._factors[positions[kind]], min(np.median(shown[kind]) / _MEDIAN_CHI_SQUARE, 1))
                shown[kind] = np.minimum(shown[kind], _MOST_VARIANCES * usual)
        self._counts[positions] = np.minimum(self._counts[positions] + 1, _MEAN_CHANGES)
        self._factors[positions] += (shown - self._factors[positions]) / self._counts[positions]

    def _learned_factors(self) -> Array:
        """Return each point's own factor, drawn towards that of its kind for as long as it has changed but seldom."""
        of_kind = np.ones(self.points.count)
        for kind in (self._is_voltage, ~self._is_voltage):
            counts = self._counts[kind]
            of_kind[kind] = (counts @ self._factors[kind] + _MEAN_CHANGES) / (counts.sum() + _MEAN_CHANGES)
        own_share = self._counts / (self._counts + _CHANGES_OF_ITS_KIND)
        return own_share * self._factors + (1 - own_share) * of_kind
