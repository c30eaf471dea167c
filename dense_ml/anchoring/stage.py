"""The stage after the estimator that corrects each frame by the last snapshot at or before it.

Files, the live server and Python callers all pass their estimates through one `Anchoring`, in order of time.
"""

import bisect
import math
from collections import Counter, deque
from dataclasses import dataclass, field, replace

import numpy as np

from dense_ml.anchoring.comparison import Anchor, Comparison
from dense_ml.arrays import Array
from dense_ml.compiling import compiled
from dense_ml.errors import listing
from dense_ml.estimation.estimates import UNRELIABLE, Estimates
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.pmu.placement import Placement
from dense_ml.records.snapshots import DIVERGED, FROZEN, Snapshots, is_frozen, is_impossible
from dense_ml.settings import SnapshotSettings

# The model's own estimates are kept this long, one a second, so a snapshot may come this late.
PAST_S = 900
# A snapshot is compared with a frame that is no further from it than this.
REACH_S = 120

USED, WAITING = "used", "waiting"
# These are no fault of the snapshot's.
NO_FRAME, OUTDATED = f"over {REACH_S} s from any frame", "older than the anchor, topology or model in force"
WRONG_UNIT = "not in per unit"

_NAMED = 4
_REMEMBERED_SNAPSHOTS = 6
_SAME_INSTANT_NS = 2 * NS_PER_SECOND


@dataclass
class Outcomes:
    """What became of the snapshots."""

    counts: Counter[str] = field(default_factory=Counter)
    first_stamps: dict[str, list[str]] = field(default_factory=dict)
    last: tuple[str, str] | None = None  # the outcome, and the snapshot's time

    def add(self, outcome: str, snapshot: Snapshots) -> None:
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


class Anchoring:
    def __init__(self, settings: SnapshotSettings) -> None:
        self._settings, self._fade_ns = settings, settings.fade_minutes * 60.0 * NS_PER_SECOND
        self.outcomes = Outcomes()
        self.anchor: Anchor | None = None
        self.latest_ns: int | None = None  # of the frames
        self.out_of_order = 0  # frames that came after a later snapshot was due, and so have no anchor
        self._waiting: deque[tuple[int, Snapshots]] = deque()
        self._judged: deque[Snapshots] = deque(maxlen=_REMEMBERED_SNAPSHOTS)
        self._past: deque[tuple[int, Array, Array]] = deque()
        self._topology, self._modes, self._since_ns = "", np.empty(0), -math.inf
        self._placement: Placement | None = None

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def offer(self, snapshot: Snapshots) -> str:
        """Take one snapshot of every bus, and say what became of it. One that is ahead of the frames waits for them."""
        time_ns = int(snapshot.times_ns[0])
        if self._is_due(time_ns):
            return self._judge(time_ns, snapshot)
        bisect.insort(self._waiting, (time_ns, snapshot), key=lambda entry: entry[0])
        return WAITING

    def apply(self, times_ns: Array, estimates: Estimates, error_modes: Array) -> Estimates:
        """The estimates, anchored. They are one model's, whose `error_modes` these are, in order of time."""
        if len(times_ns) and (estimates.topology != self._topology or error_modes is not self._modes):
            self._since_ns = -math.inf if self.latest_ns is None else int(times_ns[0])
            self._topology, self._modes, self._placement = estimates.topology, error_modes, estimates.placement
            self.anchor = None
            self._past.clear()
        states, std, ages_s = estimates.states.copy(), estimates.std.copy(), np.empty(len(times_ns))
        start = 0
        while start < len(times_ns):
            self._remember(times_ns, estimates, start, start + 1)
            while self._waiting and self._is_due(self._waiting[0][0]):
                self._judge(*self._waiting.popleft())
            stop = len(times_ns)
            if self._waiting and stop > start + 1:
                stop = max(int(np.searchsorted(times_ns, self._waiting[0][0])), start + 1)
            self._remember(times_ns, estimates, start + 1, stop)
            if anchor := self.anchor:
                figures = anchor.time_ns, self._fade_ns, anchor.correction, anchor.variance, anchor.own_variance
                self.out_of_order += _blend(times_ns, states, std, ages_s, start, stop, *figures)
            else:
                ages_s[start:stop] = np.nan
            start = stop
        unmoved = estimates.states if estimates.unmoved is None else estimates.unmoved
        return replace(estimates, states=states, std=std, anchor_age_s=ages_s, unmoved=unmoved)

    def _remember(self, times_ns: Array, estimates: Estimates, start: int, stop: int) -> None:
        past = self._past
        for row in range(start, stop):
            time_ns = self.latest_ns = int(times_ns[row])
            if past and time_ns < past[-1][0] - PAST_S * NS_PER_SECOND:
                past.clear()  # the clock has jumped back
            is_new_second = not past or time_ns // NS_PER_SECOND > past[-1][0] // NS_PER_SECOND
            if is_new_second and estimates.status[row] != UNRELIABLE:
                past.append((time_ns, estimates.states[row].copy(), estimates.std[row].copy()))
                while past[0][0] < time_ns - PAST_S * NS_PER_SECOND:
                    past.popleft()

    def _is_due(self, time_ns: int) -> bool:
        """Whether the frames have reached this time, and no later one could be the frame to compare it with."""
        if self.latest_ns is None or self.latest_ns < time_ns:
            return False
        has_frame = bool(self._past) and self._past[-1][0] >= time_ns - _SAME_INSTANT_NS
        return has_frame or self.latest_ns > time_ns + REACH_S * NS_PER_SECOND

    def _judge(self, time_ns: int, snapshot: Snapshots) -> str:
        live = snapshot.states[:, self._placement.live_states] if self._placement else snapshot.states
        outcome = self._fault(time_ns, snapshot, live) or self._try_as_anchor(time_ns, live[0])
        self._judged.append(snapshot)
        self.outcomes.add(outcome, snapshot)
        return outcome

    def _fault(self, time_ns: int, snapshot: Snapshots, live: Array) -> str | None:
        if is_impossible(live)[0]:
            magnitudes = np.hsplit(live, 2)[0]
            return WRONG_UNIT if np.sum(magnitudes > 2) > np.sum(magnitudes <= 2) else DIVERGED
        earlier = [other.states for other in self._judged if other.times_ns[0] < time_ns]
        return FROZEN if is_frozen(np.vstack([*earlier, snapshot.states]))[-1] else None

    def _try_as_anchor(self, time_ns: int, snapshot: Array) -> str:
        if time_ns < self._since_ns or (self.anchor and time_ns < self.anchor.time_ns):
            return OUTDATED
        after = bisect.bisect_right(self._past, time_ns, key=lambda entry: entry[0])
        sides = [self._past[index] for index in (after - 1, after) if 0 <= index < len(self._past)]
        # The frame before is preferred, so that a snapshot gives the same anchor however late it comes.
        nearest = min(sides, key=lambda entry: max(abs(entry[0] - time_ns), _SAME_INSTANT_NS), default=None)
        if nearest is None or abs(nearest[0] - time_ns) > REACH_S * NS_PER_SECOND or self._placement is None:
            return NO_FRAME
        comparison = Comparison(self._placement, snapshot.astype(np.float64), *nearest[1:], self._settings)
        if contradiction := comparison.contradiction():
            return contradiction
        self.anchor = comparison.anchor(time_ns, self._modes)
        return USED


def warm_up(estimates: Estimates, error_modes: Array) -> None:
    """Anchor one estimate on itself, so that nothing is left to compile when a real snapshot comes."""
    anchoring, times_ns = Anchoring(SnapshotSettings()), np.zeros(1, dtype=np.int64)
    anchoring.offer(Snapshots(times_ns, estimates.of_every_bus()[0]))
    anchoring.apply(times_ns, estimates, error_modes)


@compiled
def _blend(
    times_ns: Array,
    states: Array,
    std: Array,
    ages_s: Array,
    start: int,
    stop: int,
    anchor_ns: int,
    fade_ns: float,
    correction: Array,
    variance: Array,
    own_variance: Array,
) -> int:
    """Correct these rows in place. Returns how many are from before the anchor, and so are left as they are."""
    earlier = 0
    for row in range(start, stop):
        age_ns = times_ns[row] - anchor_ns
        earlier += age_ns < 0
        ages_s[row] = age_ns / 1e9 if 0 <= age_ns < fade_ns else math.nan
        if 0 <= age_ns < fade_ns:
            share = math.cos(math.pi / 2 * age_ns / fade_ns) ** 2
            for k in range(len(correction)):
                # What this frame's doubt has that the anchor's frame's had not, or the reverse, is not cancelled.
                alone = std[row, k] ** 2
                anchored = variance[k] + abs(alone - own_variance[k])
                states[row, k] += share * correction[k]
                std[row, k] = math.sqrt(share * share * anchored + (1 - share * share) * alone)
    return earlier
