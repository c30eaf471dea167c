"""A snapshot: it passes its verdict on the standing events, is checked against the PMUs, and becomes the anchor."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dense_ml.anchoring.anchor import Anchor
from dense_ml.anchoring.comparison import Comparison, Correction
from dense_ml.anchoring.from_snapshot import anchor_on, is_whole, with_part_renewed
from dense_ml.anchoring.snapshot_outcomes import OUTDATED, USED
from dense_ml.engine.belief import Belief
from dense_ml.engine.changes.change import Change, Changed, Context, readings_in
from dense_ml.engine.serving import Served
from dense_ml.estimation.estimates import UNRELIABLE, Estimates
from dense_ml.events.current_watch import flowing_branches
from dense_ml.events.verdicts import Verdicts, judge_events
from dense_ml.grid.topology import Topology
from dense_ml.pmu.frames import Frames
from dense_ml.records.saved_case import SavedCase
from dense_ml.records.snapshots import Snapshots

# This outcome is not final: the snapshot is paired with another frame.
UNRELIABLE_FRAME = "paired with an unreliable frame"
# A whole anchor is better than a partial one until this share of the way to having faded.
_WORTH_KEEPING = 0.25


@dataclass(frozen=True, eq=False)
class _Beside:
    """The snapshot beside one model's PMU-only estimate of its frame."""

    served: Served
    frame: Frames
    estimates: Estimates
    comparison: Comparison
    snapshot_ns: int
    saved: SavedCase | None

    def correction(self) -> Correction:
        return self.comparison.correction(self.snapshot_ns, self.served.estimator.error_modes)

    def anchor_in(self, topology: Topology, correction: Correction) -> Anchor:
        instruments = self.served.instruments
        assert instruments
        readings = instruments.believed(self.frame, self.estimates)[0]
        return anchor_on(self.comparison, correction, instruments, readings, topology, self.saved)


@dataclass(frozen=True, eq=False)
class SnapshotTaken(Change):
    """Its time is that of the frame which it is paired with."""

    snapshot: Snapshots  # one row, of every bus
    frame: Frames
    rank: ClassVar[int] = 2

    @property
    def known_at_ns(self) -> int:
        return max(self.time_ns, int(self.snapshot.times_ns[0]))

    def apply(self, belief: Belief, context: Context) -> Changed:
        if belief.correction and self.snapshot.times_ns[0] < belief.correction.time_ns:
            return Changed(belief, outcome=OUTDATED)
        told = replace(belief, saved=saved.topology) if (saved := self.snapshot.saved) else belief
        # The standing events may be wrong, so they are judged in the given topology, which assumes none of them.
        beside = self._beside(told.given, context)
        if refusal := beside.comparison.impossibility():
            return Changed(belief, outcome=refusal)
        standing, ended, doubts = _judged(told, beside)
        after = replace(told, events=standing, denied=frozenset(), undecided=tuple(doubts.items()))

        if after.topology != told.given:
            beside = self._beside(after.topology, context)
        if beside.estimates.status[0] == UNRELIABLE:
            return Changed(belief, outcome=UNRELIABLE_FRAME)
        if refusal := beside.comparison.contradiction():
            return Changed(belief, outcome=refusal)

        if told.given != belief.given:
            after = replace(after, suspicion=None)
        correction = beside.correction()
        if not beside.served.instruments:
            return Changed(replace(after.with_anchor(None), correction=correction), ended, USED)
        anchor = self._merged(after, beside, correction, context) or beside.anchor_in(after.topology, correction)
        return Changed(replace(after.with_anchor(anchor), correction=correction), ended, USED)

    def _beside(self, topology: Topology, context: Context) -> _Beside:
        served = context.models.served(topology)
        estimates = served.run(self.frame, context.bddc)
        placement = served.estimator.placement
        snapshot_ns = int(self.snapshot.times_ns[0])
        comparison = Comparison(
            placement=placement,
            snapshot=self.snapshot.states[0, placement.live_states].astype(np.float64),
            states=estimates.states[0],
            std=estimates.std[0],
            settings=served.estimator.drift.snapshots(context.settings),
            apart_ns=abs(snapshot_ns - self.time_ns),
        )
        return _Beside(served, self.frame, estimates, comparison, snapshot_ns, self.snapshot.saved)

    def _merged(self, belief: Belief, beside: _Beside, correction: Correction, context: Context) -> Anchor | None:
        """Return the anchor with a partial snapshot's states renewed. None means that the snapshot replaces it."""
        anchor = belief.anchor
        if is_whole(beside.comparison.snapshot) or not (anchor and anchor.gives_flows):
            return None
        is_too_old = self.time_ns - anchor.snapshot_ns > _WORTH_KEEPING * context.settings.fade_ns()
        if is_too_old or anchor.topology != belief.topology or not (tracker := belief.with_tracker().tracker):
            return None
        now = tracker.advanced(self.time_ns, readings_in(self.frame, anchor, context))
        return with_part_renewed(now, beside.comparison, correction)


def _judged(belief: Belief, beside: _Beside) -> Verdicts:
    """Return what this snapshot makes of the standing events. A partial one can only go by the measured currents."""
    instruments = beside.served.instruments
    if belief.events and instruments and is_whole(beside.comparison.snapshot):
        snapshot = beside.anchor_in(belief.given, beside.correction())
        return judge_events(belief.events, snapshot, instruments.read(beside.frame)[0])
    flowing = flowing_branches(beside.served.estimator, beside.frame, belief.tripped)
    standing = tuple(event for event in belief.events if not event.is_of_any(flowing))
    return Verdicts(standing, tuple(event.withdrawn() for event in belief.events if event not in standing), {})
