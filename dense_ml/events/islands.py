"""A part of the grid that runs at another frequency: finding it, and how far it may reach."""

import math
from collections.abc import Sequence

import numpy as np

from dense_ml.anchoring.channels import difference
from dense_ml.anchoring.from_snapshot import filled_in
from dense_ml.arrays import Array
from dense_ml.compiling import compiled
from dense_ml.events.steps import LONGEST_GAP_NS
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.grid.network import Grid

# At this rate, a difference of up to 2 Hz is told from its aliases.
_SAMPLE_NS = NS_PER_SECOND // 5
_LEAST_SLIP_HZ = 0.01
# No swing turns one part of a whole grid this far against the rest without turning back.
_APART_RAD = 0.7
_FEWEST_SAMPLES = 3
_SAMPLES_IN_STEP_AGAIN = 10
# A bus may be in the island if it is this near to the island's PMUs, where the others are at 0 and they are at 1.
_NEARNESS = 0.25


class SlipWatch:
    """Follows each PMU's voltage angle against the median of them all, which stands for the main part of the grid.

    Attributes:
        slipping: By PMU, whether it has been running away from the others.
        since_ns: When the latest of those began to.
    """

    def __init__(self, voltage_count: int) -> None:
        self.slipping = np.zeros(voltage_count, dtype=bool)
        self.since_ns = 0
        self._last: tuple[int, Array] | None = None
        self._turned_rad = np.zeros(voltage_count)
        self._samples = np.zeros(voltage_count, dtype=int)  # in a row in which it has turned the same way
        self._calm_samples = np.zeros(voltage_count, dtype=int)

    def add(self, time_ns: int, readings: Array) -> bool:
        """Take one frame's readings, and say whether `slipping` has changed."""
        last = self._last
        if last and 0 <= time_ns - last[0] < _SAMPLE_NS:
            return False
        self._last = time_ns, readings
        if not last or not 0 < time_ns - last[0] <= LONGEST_GAP_NS:
            self._turned_rad[:] = self._samples[:] = 0
            return False
        elapsed_ns = time_ns - last[0]
        least_rad = 2 * math.pi * _LEAST_SLIP_HZ * elapsed_ns / NS_PER_SECOND
        furthest_rad = _follow_turns(readings, last[1], least_rad, self._turned_rad, self._samples, self._calm_samples)
        if furthest_rad <= _APART_RAD and True not in self.slipping.tolist():
            return False

        is_apart = (np.abs(self._turned_rad) > _APART_RAD) & (self._samples >= _FEWEST_SAMPLES)
        if (is_apart & ~self.slipping).any():
            # Those that have gone most of the same way are in the same island, and are named with it.
            is_apart = (np.abs(self._turned_rad) > _APART_RAD / 2) & (self._samples >= _FEWEST_SAMPLES)
            self.since_ns = time_ns - int(self._samples[is_apart].max()) * elapsed_ns
        slipping = is_apart | (self.slipping & (self._calm_samples < _SAMPLES_IN_STEP_AGAIN))
        has_changed = not np.array_equal(slipping, self.slipping)
        self.slipping = slipping
        return has_changed


@compiled
def _follow_turns(
    readings: Array, earlier: Array, least_rad: float, turned_rad: Array, samples: Array, calm_samples: Array
) -> float:
    """Bring `SlipWatch`'s three arrays up to date, in place, and return the furthest that a PMU has turned."""
    count = len(samples)
    turns = difference(readings, earlier, count)[0][1 : 2 * count : 2]
    # The median of two equal parts would lie between them. One of the PMUs must stand for the main part.
    given = np.sort(turns[~np.isnan(turns)])
    main_part = given[len(given) // 2] if len(given) else 0.0
    furthest_rad = 0.0
    for pmu in range(count):
        turn = turns[pmu] - main_part
        if abs(turn) > least_rad:
            # A jump of a PMU's clock is one large turn. A difference in frequency is many that are alike.
            mean_turn = turned_rad[pmu] / max(samples[pmu], 1)
            goes_on = abs(turn - mean_turn) < 0.8 * max(abs(turn), abs(mean_turn))
            turned_rad[pmu] = turn + goes_on * turned_rad[pmu]
            samples[pmu] = 1 + goes_on * samples[pmu]
            calm_samples[pmu] = 0
        else:
            turned_rad[pmu] = 0
            samples[pmu] = 0
            calm_samples[pmu] += not math.isnan(turn)
        furthest_rad = max(furthest_rad, abs(turned_rad[pmu]))
    return furthest_rad


def buses_near(grid: Grid, inside: Sequence[int], outside: Sequence[int]) -> tuple[int, ...]:
    """Return the buses that may be in an island, given the PMUs' buses that are in it and those that are not."""
    nearness = np.full(grid.node_count, np.nan)
    nearness[[grid.node_of[bus] for bus in outside]] = 0
    nearness[[grid.node_of[bus] for bus in inside]] = 1
    return tuple(grid.buses[filled_in(grid, nearness)[grid.bus_nodes] > _NEARNESS].tolist())
