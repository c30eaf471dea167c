"""What can become of a snapshot, and a tally of what did."""

from collections import Counter
from dataclasses import dataclass, field

from cachetools import LRUCache

from dense_ml.errors import listing
from dense_ml.files.digests import digest_of_arrays
from dense_ml.records.snapshots import Snapshots

# A snapshot is paired with a frame that is no further from it than this.
REACH_S = 120

USED = "used"
WAITING = "waiting"  # for the frames to reach its time
# These two are no fault of the snapshot's.
NO_FRAME = f"over {REACH_S} s from any frame"
OUTDATED = "older than the anchor or the model in force"
FAILED = "lost to an error in DeNSE"
# These are refusals, as are `DIVERGED` and `FROZEN` in `records.snapshots`.
WRONG_UNIT = "not in per unit"
RADIANS = "in radians"
AT_ODDS = "at odds with the PMUs"

_NAMED = 4
_REMEMBERED = 2000


@dataclass
class Outcomes:
    counts: Counter[str] = field(default_factory=Counter)
    first_stamps: dict[str, list[str]] = field(default_factory=dict)
    last: tuple[str, str] | None = None  # the outcome, and the snapshot's time
    _latest: LRUCache[str, str] = field(default_factory=lambda: LRUCache(_REMEMBERED))

    def of(self, snapshot: Snapshots) -> str | None:
        """Return what became of this very snapshot, if it was offered lately."""
        return self._latest.get(_digest(snapshot))

    def add(self, outcome: str, snapshot: Snapshots) -> None:
        """Remember and count an outcome. It replaces any that the same snapshot has had before."""
        key = _digest(snapshot)
        earlier = self._latest.get(key)
        self._latest[key] = outcome
        if earlier == outcome:
            return
        if earlier is not None and earlier != WAITING:
            self.counts = self.counts - Counter([earlier])
            stamp = snapshot.stamps()[0]
            self.first_stamps[earlier] = [each for each in self.first_stamps[earlier] if each != stamp]
        if outcome != WAITING:
            self.count(outcome, snapshot)

    def count(self, outcome: str, snapshot: Snapshots) -> None:
        """Count an outcome, without holding it against the same snapshot later."""
        self.counts[outcome] += 1
        self.last = outcome, snapshot.stamps()[0]
        self.first_stamps[outcome] = [*self.first_stamps.get(outcome, []), self.last[1]][:_NAMED]

    @property
    def refused(self) -> dict[str, int]:
        return {outcome: count for outcome, count in self.counts.items() if outcome not in (USED, NO_FRAME, OUTDATED)}

    def refusals(self) -> list[str]:
        return [
            f"refused {count:,} as {outcome}: {listing(self.first_stamps[outcome])}{' and more' * (count > _NAMED)}"
            for outcome, count in self.refused.items()
        ]

    def __str__(self) -> str:
        others = [f"{self.counts[outcome]:,} {outcome}" for outcome in (NO_FRAME, OUTDATED) if self.counts[outcome]]
        return ", ".join([f"{self.counts[USED]:,} used", f"{sum(self.refused.values()):,} refused", *others])


def _digest(snapshot: Snapshots) -> str:
    return f"{snapshot.times_ns[0]} {digest_of_arrays(snapshot.states)}"
