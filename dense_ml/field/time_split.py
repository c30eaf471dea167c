"""One split of time, for past states and archives alike: to train on, to choose by, and to score on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dense_ml.arrays import Array
from dense_ml.records.history import History

TRAIN, VALIDATION, TEST = range(3)

# With fewer measured states, any choice would be chance, so the validation side is trained on too.
FEWEST_TO_CHOOSE = 400
# Successive frames are near copies, so time is held out in blocks.
BLOCKS = 20
_TEST_SHARES = (0.1, 0.45)


def sides_of_rows(history: History) -> Array:
    sides = np.full(len(history.hours), TRAIN)
    if history.snapshots is None or len(history.snapshots) >= FEWEST_TO_CHOOSE:
        sides[history.rows_of("validation")] = VALIDATION
    sides[history.rows_of("test")] = TEST
    return sides


@dataclass(frozen=True, eq=False)
class TimeSplit:
    edges_ns: Array
    sides: Array  # before the first edge, and from each on

    def of(self, times_ns: Array) -> Array:
        return self.sides[np.searchsorted(self.edges_ns, times_ns, "right")]

    @classmethod
    def in_blocks(cls, times_ns: Array) -> "TimeSplit":
        """Blocks with equal shares of these times. Of every five, one is the test's and one validation's."""
        edges = times_ns[np.arange(1, BLOCKS) * len(times_ns) // BLOCKS]
        return cls(edges, np.resize([TRAIN, VALIDATION, TRAIN, TEST, TRAIN], BLOCKS))

    @classmethod
    def beside(cls, history: History, times_ns: Array, from_zero: bool) -> "TimeSplit":
        """The history's own split, and blocks beyond its ends. If that gives these times no fair shares, blocks."""
        blocks = cls.in_blocks(times_ns)
        if history.times_ns is None or history.from_zero != from_zero:
            return blocks
        rows_ns, half_step = history.times_ns, int(np.median(np.diff(history.times_ns))) // 2
        ends = np.array([rows_ns[0] - half_step, rows_ns[-1] + half_step + 1])
        by_rows = cls(rows_ns[:-1] + (np.diff(rows_ns) + 1) // 2, sides_of_rows(history))
        beyond = times_ns[np.searchsorted(ends, times_ns, "right") != 1]
        outer = cls.in_blocks(beyond) if len(beyond) else blocks
        edges = np.unique(np.r_[ends, by_rows.edges_ns, outer.edges_ns])
        starts = np.r_[edges[0] - 1, edges]
        sides = np.where(np.searchsorted(ends, starts, "right") == 1, by_rows.of(starts), outer.of(starts))
        changes = np.flatnonzero(np.diff(sides))
        split = cls(edges[changes], sides[np.r_[0, changes + 1]])
        shares = np.bincount(split.of(times_ns), minlength=3) / len(times_ns)
        return split if _TEST_SHARES[0] <= shares[TEST] <= _TEST_SHARES[1] <= shares[TRAIN] else blocks

    @classmethod
    def of_spans(cls, spans: Sequence[tuple["TimeSplit", int, int]]) -> "TimeSplit":
        """Return the split that follows each of these from its first time to its last, and trains on all other time.

        Where spans overlap, the one that is listed first decides.
        """
        edges = np.unique(np.concatenate([np.r_[split.edges_ns, first, last + 1] for split, first, last in spans]))
        starts = np.r_[edges[0] - 1, edges]
        sides = np.full(len(starts), TRAIN)
        for split, first, last in reversed(spans):
            sides = np.where((first <= starts) & (starts <= last), split.of(starts), sides)
        changes = np.flatnonzero(np.diff(sides))
        return cls(edges[changes], sides[np.r_[0, changes + 1]])

    def with_validation(self, times_ns: Array) -> "TimeSplit":
        """If it has too little of these times, every fifth block of those for training. The test's stay the same."""
        if np.mean(self.of(times_ns) == VALIDATION) >= _TEST_SHARES[0]:
            return self
        blocks = TimeSplit.in_blocks(times_ns[self.of(times_ns) == TRAIN])
        edges = np.union1d(self.edges_ns, blocks.edges_ns)
        starts = np.r_[edges[0] - 1, edges]
        own = self.of(starts)
        return TimeSplit(edges, np.where((own == TRAIN) & (blocks.of(starts) == VALIDATION), VALIDATION, own))

    def without_validation(self) -> "TimeSplit":
        return replace(self, sides=np.where(self.sides == VALIDATION, TRAIN, self.sides))

    def withheld_from(self, history: History, first_ns: int, last_ns: int) -> History:
        """The history without the past states, between these times, that it would train on and this holds out."""
        if (states := history.snapshots) is None or history.times_ns is None:
            return history
        times_ns = states.times_ns
        sides = sides_of_rows(history)[np.searchsorted(history.times_ns, times_ns)]
        clash = (self.of(times_ns) > sides) & (first_ns <= times_ns) & (times_ns <= last_ns)
        return replace(history, snapshots=states[~clash]) if clash.any() else history
