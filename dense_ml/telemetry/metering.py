"""What the scans since a snapshot have shown, and the anchor that the latest gives."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dense_ml.anchoring.anchor import Anchor, as_states, as_voltages
from dense_ml.anchoring.tracker import LEVELS, Tracker, Variances
from dense_ml.arrays import Array, wrap
from dense_ml.files.time_parts import NS_PER_HOUR
from dense_ml.telemetry.base import Base
from dense_ml.telemetry.grid_state import GridState
from dense_ml.telemetry.measurements import Measurements
from dense_ml.telemetry.metered_flows import with_metered_flows
from dense_ml.telemetry.meters import Meters
from dense_ml.telemetry.renewal import PmuFrame, Renewal, renewed
from dense_ml.telemetry.switched import Switched, switched_branches

# The grid is taken to have drifted for this long at least, since it also moves from one second to the next.
_LEAST_HOURS = 0.005
# A scan stops the anchor from fading if it leaves less than this share of the flows' variance that the PMUs leave.
_RENEWING_SHARE = 0.5
# The PMU-only estimate follows most of what an event does to a flow, and is taken to miss this share of it.
_MISSED_SHARE = 0.15


@dataclass(frozen=True, eq=False)
class Metering:
    time_ns: int  # of the frame that the scan was paired with
    base: Base
    anchor: Anchor  # as the scan has left it
    shunt_errors: Array
    added: Variances  # to the base's, by the scan
    meters: Meters
    measured: Measurements
    computed: Array  # the quantities at that anchor, without the case's errors
    is_bad: Array
    bad_points: tuple[str, ...]
    switched: Switched

    @classmethod
    def after(
        cls, last: "Metering | None", tracker: Tracker, time_ns: int, readings: Array, measured: Measurements
    ) -> "Metering":
        """Take in one scan, with the readings of its frame. Raises RuntimeError if it fits no state of the grid."""
        anchor = tracker.anchor
        is_first = last is None or last.anchor.snapshot_ns != anchor.snapshot_ns
        meters = last.meters if last else Meters.unknown(len(measured.values))
        if is_first:
            meters = meters.without_baseline()
        base = last._base_for(anchor) if last and not is_first else Base(anchor)

        states, level = replace(tracker, anchor=base.anchor).update(time_ns, readings)
        if math.isnan(states[-1]):
            raise RuntimeError("its frame has no voltage")
        hours = max(LEVELS[level], (time_ns - anchor.snapshot_ns) / NS_PER_HOUR, _LEAST_HOURS)
        frame = PmuFrame(readings, tracker.weights, base.state_at(as_voltages(states)), hours)
        start = GridState.of(anchor, as_voltages(tracker.update(time_ns, readings)[0]))
        renewal = renewed(base, frame, measured, meters, start)

        if is_first:
            corrected, flow_variance = with_metered_flows(renewal, base, measured, meters)
            base = base.with_flows(corrected.state.flows - renewal.state.flows, flow_variance)
            renewal = corrected
        meters = meters.judged(renewal.is_bad, renewal.is_contested)
        if is_first:
            meters = meters.with_baseline(measured, renewal.state.quantities)

        state = renewal.state
        of_states = np.mean(renewal.draws[: len(states)] ** 2, axis=1) * np.tile(~state.grid.is_dead, 2)
        added = Variances(of_states, state.flow_variance(renewal.draws))
        unseen = tracker.unseen.flows[min(np.searchsorted(LEVELS, hours), len(LEVELS) - 1)]
        is_renewing = added.flows.mean() < _RENEWING_SHARE * unseen.mean()
        # The PMU-only estimate may know nothing of what the scan has added, or of an event that it has borne out.
        is_checked = is_renewing | _is_metered(measured, renewal)
        by_events = _MISSED_SHARE * np.abs(base.state.flows - base.first_state.flows)
        news = np.maximum(np.abs(state.flows - frame.followed.flows), is_checked * by_events)
        now = replace(
            base.anchor,
            since_ns=time_ns,
            renewed_ns=time_ns if is_renewing else anchor.renewed_ns,
            voltages=state.voltages,
            variance=base.anchor.variance + added.states,
            flow_offset=state.flow_offset * state.grid.branches.in_service,
            flow_variance=base.anchor.flow_variance + added.flows * state.grid.branches.in_service,
            flow_spread=_with_close_calls(base.anchor, renewal, measured.values - meters.offsets, frame.followed),
            readings=np.where(np.isnan(base.anchor.readings), np.nan, readings),
            reading_variance=0.0,
            metered=wrap(as_states(state.voltages) - as_states(frame.followed.voltages)),
            metered_flows=news * state.grid.branches.in_service,
        )
        return cls(
            time_ns=time_ns,
            base=base,
            anchor=now,
            shunt_errors=state.shunt_errors,
            added=added,
            meters=meters,
            measured=measured,
            computed=GridState.exact(state.grid, state.voltages).quantities,
            is_bad=renewal.is_bad,
            bad_points=measured.names(renewal.is_bad),
            switched=switched_branches(renewal, measured, base),
        )

    def _base_for(self, anchor: Anchor) -> Base:
        """Return the same base, unless an event or switching has moved the anchor since this scan."""
        if anchor is self.anchor:
            return self.base
        if anchor.grid.moves != self.anchor.grid.moves:
            return Base(anchor)
        # The next scan's variance stands for all drift since the snapshot, so this one's must not count as well.
        base = self.base.anchor
        variance = np.maximum(anchor.variance - self.added.states, base.variance)
        flow_variance = np.maximum(anchor.flow_variance - self.added.flows, base.flow_variance)
        return Base(
            replace(anchor, variance=variance, flow_variance=flow_variance), self.shunt_errors, self.base.first_state
        )


def _is_metered(measured: Measurements, renewal: Renewal) -> Array:
    """Return by branch whether the fit has used a meter at one of its ends."""
    count = len(renewal.state.branch_errors)
    is_used = ~(np.isnan(measured.values) | measured.is_held | renewal.is_bad | renewal.is_contested)
    return np.sum(is_used[-4 * count :].reshape(4, count), axis=0) > 0


def _with_close_calls(base: Anchor, renewal: Renewal, values: Array, followed: GridState) -> Array | None:
    """Return the flows' spread. Where nothing can check a point that has jumped, the bands cover both answers."""
    count = len(renewal.state.branch_errors)
    jumps = np.where(renewal.is_contested, values - followed.quantities, 0)[-4 * count :]
    if not jumps.any():
        return base.flow_spread
    active, reactive = np.abs(jumps).reshape(2, 2, count).max(axis=1)
    spread = (np.array([active, reactive, np.hypot(active, reactive)]) / 2) ** 2
    return spread if base.flow_spread is None else spread + base.flow_spread
