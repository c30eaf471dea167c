"""The stage after the estimator that brings each frame the last snapshot at or before it.

Files, the live server and Python callers all pass their estimates through one `Anchoring`, in order of time. A model
that holds its case is followed from the snapshot. An older one is only corrected by it.
"""

import bisect
import math
from collections import deque
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from dense_ml.anchoring.comparison import Comparison, Correction
from dense_ml.anchoring.events import Events
from dense_ml.anchoring.follower import Follower, Runner
from dense_ml.anchoring.from_snapshot import anchor_on
from dense_ml.anchoring.reader import Reader
from dense_ml.anchoring.snapshot_outcomes import NO_FRAME, OUTDATED, REACH_S, USED, WAITING, WRONG_UNIT, Outcomes
from dense_ml.anchoring.storage import Kept
from dense_ml.arrays import Array
from dense_ml.estimation.estimates import UNRELIABLE, Estimates
from dense_ml.estimation.estimator import Estimator
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.grid.powerflow import Injections, solve_power_flows
from dense_ml.grid.topology import Topology
from dense_ml.pmu.frames import Frames
from dense_ml.records.snapshots import DIVERGED, FROZEN, Snapshots, is_frozen, is_impossible
from dense_ml.settings import SnapshotSettings

# The model's own estimates are kept this long, one a second, so a snapshot may come this late.
PAST_S = 900
# Unless the settings say otherwise. What is followed knows how old it is, and a correction does not.
FADE_MINUTES = {"followed": 1440, "corrected": 120}

_REMEMBERED_SNAPSHOTS, _USED_KEPT = 6, 64
_SAME_INSTANT_NS = 2 * NS_PER_SECOND


@dataclass(frozen=True, eq=False)
class _Past:
    time_ns: int
    model: Estimator
    topology: Topology
    states: Array
    std: Array
    believed: Array  # the readings, if the model can be followed


class Anchoring:
    def __init__(
        self,
        settings: SnapshotSettings,
        run: Runner = lambda job: job(),
        most_events: int | None = None,
        earlier: Kept | None = None,
    ) -> None:
        """`run` is given all that takes longer than a frame may, and must do it in that order.

        It goes on from an `earlier` run's anchor, if the first frame comes after that and before it has faded.
        """
        self._settings, self._run, self._earlier = settings, run, earlier
        self.used = deque[Snapshots](maxlen=_USED_KEPT)  # the latest
        self._resumed_ns: int | None = None
        self.outcomes, self.events = Outcomes(), Events(most_events)
        self.correction: Correction | None = None  # by the last snapshot that was used
        self.latest_ns: int | None = None  # of the frames
        self.out_of_order = 0  # frames that came after a later snapshot was due, and so have no anchor
        self._waiting: deque[tuple[int, Snapshots]] = deque()
        self._judged: deque[Snapshots] = deque(maxlen=_REMEMBERED_SNAPSHOTS)
        self._past: deque[_Past] = deque()
        self._in_force: tuple[Estimator, Topology] | None = None
        self._corrected: tuple[Estimator, Topology] | None = None  # what the correction is of
        self._reader: Reader | None = None
        self._follower: Follower | None = None
        self._since_ns = -math.inf  # the time of the anchor, or of the first frame of these instruments

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def offer(self, snapshot: Snapshots) -> str:
        """Take one snapshot of every bus, and say what became of it. One that is ahead of the frames waits for them."""
        time_ns = int(snapshot.times_ns[0])
        if self._is_due(time_ns):
            return self._judge(time_ns, snapshot)
        bisect.insort(self._waiting, (time_ns, snapshot), key=lambda entry: entry[0])
        self.outcomes.add(WAITING, snapshot)
        return WAITING

    def apply(self, frames: Frames, estimates: Estimates, model: Estimator, topology: Topology) -> Estimates:
        """The model's estimates of these frames, anchored. They are in order of time, and the log has `topology`."""
        if len(frames) and self._in_force != (model, topology):
            self._change_to(model, topology, int(frames.times_ns[0]))
        states, std, ages_s = estimates.states.copy(), estimates.std.copy(), np.empty(len(frames))
        followed, reader, follower = np.empty(len(frames), object), self._reader, self._follower
        readings, believed = reader.read(frames, estimates) if reader else np.empty((2, len(frames), 0))
        for row, time_ns in enumerate(frames.times_ns.tolist()):
            ages_s[row] = math.nan
            if follower:
                follower.observe(time_ns, topology, readings[row], believed[row])
            self._remember(time_ns, model, topology, estimates, row, believed[row])
            while self._waiting and self._is_due(self._waiting[0][0]):
                self._judge(*self._waiting.popleft())
            if reader and follower and (tracker := follower.tracker_at(time_ns)):
                age_ns = time_ns - tracker.anchor.snapshot_ns
                share = _faded(age_ns / self._fade_ns("followed"))
                followed[row] = reader.follow(follower, tracker, time_ns, believed[row], states[row], std[row], share)
                ages_s[row] = age_ns / NS_PER_SECOND if followed[row] else np.nan
            elif (correction := self.correction) and self._corrected == self._in_force:
                age_ns = time_ns - correction.time_ns
                self.out_of_order += age_ns < 0
                if 0 <= age_ns < self._fade_ns("corrected"):
                    correction.apply(states[row], std[row], _faded(age_ns / self._fade_ns("corrected")))
                    ages_s[row] = age_ns / NS_PER_SECOND
        unmoved = estimates.states if estimates.unmoved is None else estimates.unmoved
        changes: dict[str, Any] = {
            "states": states,
            "std": std,
            "anchor_age_s": ages_s,
            "unmoved": unmoved,
            "followed": followed,
        }
        return Estimates(**vars(estimates) | changes)

    def kept(self) -> Kept | None:
        """None if there is no anchor."""
        correction, reader, follower = self.correction, self._reader, self._follower
        corrected = (self._corrected[0].origin, self._corrected[1]) if self._corrected else None
        if correction and reader and follower and (tracker := follower.tracker):
            return Kept(correction, corrected, reader.instruments, Kept.parts_of(tracker.anchor), follower.standing)
        return Kept(correction, corrected, None, None, ()) if correction else None

    def _resume(self, earlier: Kept, model: Estimator, topology: Topology, time_ns: int) -> None:
        reader, follower, snapshot_ns = self._reader, self._follower, earlier.correction.time_ns
        since_ns = max([snapshot_ns, *(event.time_ns for event in earlier.events)])
        if not since_ns < time_ns < snapshot_ns + self._fade_ns("followed" if reader else "corrected"):
            return
        is_same = earlier.corrected == (model.origin, topology)
        if reader and follower and earlier.instruments and earlier.instruments.agree_with(reader.instruments):
            follower.resume(partial(earlier.anchor_in, reader.setting), earlier.events, topology)
        elif not is_same:
            return
        # The correction serves only until the follower is ready, and only its own model.
        self.correction, self._corrected = earlier.correction, self._in_force if is_same else None
        self._since_ns = self._resumed_ns = snapshot_ns

    def _fade_ns(self, how: str) -> float:
        return (self._settings.fade_minutes or FADE_MINUTES[how]) * 60.0 * NS_PER_SECOND

    def _change_to(self, model: Estimator, topology: Topology, time_ns: int) -> None:
        before, self._in_force = self._reader, (model, topology)
        self._reader = reader = Reader.of(model, before)
        if reader and before and reader.setting is before.setting:
            return
        fade_ns = self._fade_ns("followed")
        self._follower = Follower(reader.setting, reader.noise, fade_ns, self._run, self.events) if reader else None
        self._since_ns, self.correction = -math.inf if self.latest_ns is None else time_ns, None
        self._past.clear()
        if earlier := self._earlier:
            self._earlier = None
            self._resume(earlier, model, topology, time_ns)

    def _remember(
        self, time_ns: int, model: Estimator, topology: Topology, estimates: Estimates, row: int, believed: Array
    ) -> None:
        past, self.latest_ns = self._past, time_ns
        if past and time_ns < past[-1].time_ns - PAST_S * NS_PER_SECOND:
            past.clear()  # the clock has jumped back
        is_new_second = not past or time_ns // NS_PER_SECOND > past[-1].time_ns // NS_PER_SECOND
        if is_new_second and estimates.status[row] != UNRELIABLE:
            own = estimates.states[row].copy(), estimates.std[row].copy(), believed.copy()
            past.append(_Past(time_ns, model, topology, *own))
            while past[0].time_ns < time_ns - PAST_S * NS_PER_SECOND:
                past.popleft()

    def _is_due(self, time_ns: int) -> bool:
        """Whether the frames have reached this time, and no later one could be the frame to compare it with."""
        if self.latest_ns is None or self.latest_ns < time_ns:
            return False
        has_frame = bool(self._past) and self._past[-1].time_ns >= time_ns - _SAME_INSTANT_NS
        return has_frame or self.latest_ns > time_ns + REACH_S * NS_PER_SECOND

    def _judge(self, time_ns: int, snapshot: Snapshots) -> str:
        after = bisect.bisect_right(self._past, time_ns, key=lambda entry: entry.time_ns)
        sides = [self._past[index] for index in (after - 1, after) if 0 <= index < len(self._past)]
        # The frame before is preferred, so that a snapshot gives the same anchor however late it comes.
        past = min(sides, key=lambda entry: max(abs(entry.time_ns - time_ns), _SAME_INSTANT_NS), default=None)
        live = snapshot.states[:, past.model.placement.live_states] if past else snapshot.states
        outcome = self._fault(time_ns, snapshot, live) or self._try_as_anchor(time_ns, live[0], past)
        self._judged.append(snapshot)
        self.outcomes.add(outcome, snapshot)
        self.used.extend([snapshot] * (outcome == USED))
        return outcome

    def _fault(self, time_ns: int, snapshot: Snapshots, live: Array) -> str | None:
        if is_impossible(live)[0]:
            magnitudes = np.hsplit(live, 2)[0]
            return WRONG_UNIT if np.sum(magnitudes > 2) > np.sum(magnitudes <= 2) else DIVERGED
        earlier = [other.states for other in self._judged if other.times_ns[0] < time_ns]
        return FROZEN if is_frozen(np.vstack([*earlier, snapshot.states]))[-1] else None

    def _try_as_anchor(self, time_ns: int, snapshot: Array, past: _Past | None) -> str:
        if time_ns < self._since_ns:
            return OUTDATED
        if time_ns == self._resumed_ns:
            return USED
        if past is None or abs(past.time_ns - time_ns) > REACH_S * NS_PER_SECOND:
            return NO_FRAME
        comparison = Comparison(
            past.model.placement, snapshot.astype(np.float64), past.states, past.std, self._settings
        )
        if contradiction := comparison.contradiction():
            return contradiction
        self._since_ns = time_ns
        self._run(partial(self._take, comparison, time_ns, past, self._follower))
        return USED

    def _take(self, comparison: Comparison, time_ns: int, past: _Past, follower: Follower | None) -> None:
        correction = comparison.correction(time_ns, past.model.error_modes)
        self.correction, self._corrected = correction, (past.model, past.topology)
        if follower:
            apart_ns = abs(past.time_ns - time_ns)
            anchor_in = partial(
                anchor_on, comparison, correction, follower.setting, past.believed, apart_ns, past.topology
            )
            follower.take(cache(anchor_in), time_ns, past.topology)


def _faded(share_of_the_way: float) -> float:
    return math.cos(math.pi / 2 * share_of_the_way) ** 2


def warm_up(model: Estimator) -> None:
    """Anchor a frame on itself, so that nothing is left to compile when a real snapshot comes."""
    anchoring, frames = (
        Anchoring(SnapshotSettings()),
        Frames.evenly_spaced(model.placement.channels, model.usual_frame.repeat(3, 0)),
    )
    estimates = model.run(frames.polar)
    anchoring.offer(Snapshots(frames.times_ns[:1], estimates.of_every_bus()[0][:1]))
    anchoring.apply(frames, estimates, model, model.placement.switching)
    model.run(frames.polar[:1])
    if model.ensemble:  # and the solver is loaded, which the first switching needs
        grid = model.ensemble.grid
        solve_power_flows(grid, Injections.of_case(grid), model.ensemble.simulation.power_flow)
