"""The change since an anchor, from the change in what the PMUs read. Their fixed errors cancel in that.

The power flow is linearised at the anchor. The grid's drift has a prior of one shape, and each frame chooses its size,
at least what the time since calls for. In the prior's own axes, that takes two products for any size.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dense_ml.anchoring.anchor import Anchor, as_voltages
from dense_ml.anchoring.drift import hours_drift
from dense_ml.arrays import Array, compact, random_stream
from dense_ml.compiling import compiled
from dense_ml.files.time_parts import NS_PER_HOUR
from dense_ml.grid.flows import flows_at

# Multiples of an hour's drift, in variance.
LEVELS = 2.0 ** np.arange(-9, 11)
_CASE_SHARE = 0.05  # by which a reading's change differs from what the case computes
_FREE_TURN_RAD = 10.0
_MOST_AXES, _DRAWS, _NUDGE = 400, 96, 1e-4


@dataclass(frozen=True, eq=False)
class Tracker:
    anchor: Anchor
    noise: Array  # the standard deviation of each part of one reading
    weights: Array  # whiten a difference of readings; zero where the anchor has none
    sensitivities: Array  # (parts, terms): whitened, to a change in each term of the power flow's equations
    axes: Array  # (parts, axes)
    strengths: Array  # an hour's drift along each, in variance over the noise's
    gain: Array  # (axes, states)
    variance: Array  # (levels, states): of the change that the PMUs cannot see
    flow_variance: Array  # (levels, 3, branches)

    @classmethod
    def of(cls, anchor: Anchor, noise: Array) -> "Tracker":
        point, channels = anchor.point, anchor.setting.channels
        weights = ~np.isnan(anchor.readings) / np.sqrt(2 * noise**2 + anchor.reading_variance)
        sensitivities = compact(point.sensitivities(channels.slopes(anchor.grid, anchor.voltages)) * weights[:, None])
        causes, misreading = hours_drift(anchor)
        turn = np.zeros(len(weights))
        turn[channels.angles] = _FREE_TURN_RAD * weights[channels.angles]
        seen = sensitivities @ causes + misreading.toarray() * weights[:, None]
        off = _CASE_SHARE * np.linalg.norm(seen, axis=1)
        strengths, axes = linalg.eigh(seen @ seen.T + np.diag(off**2) + np.outer(turn, turn), driver="evd")
        strengths, axes = np.maximum(strengths[-_MOST_AXES:], 0), axes[:, -_MOST_AXES:]

        def states_of(draws: Array) -> Array:
            return point.jacobian.solve(point.balanced(causes @ draws)).T

        gain, nodes = states_of(seen.T @ axes), anchor.grid.node_count
        gain[:, nodes:] += _FREE_TURN_RAD * (turn @ axes)[:, None]

        random = random_stream(0, "drift")
        draws, misread = (random.standard_normal((count, _DRAWS)) for count in (seen.shape[1], len(weights)))
        drifts, along = states_of(draws), (seen @ draws + off[:, None] * misread).T @ axes
        noises = random.standard_normal(along.shape)
        outputs = [compact(np.hstack([each, _flow_changes(anchor, each)])) for each in (drifts, gain)]
        variances = np.empty((len(LEVELS), outputs[0].shape[1]), np.float32)
        for row, level in enumerate(LEVELS):
            pulls = (np.sqrt(level) * along + noises) * level / (1 + level * strengths)
            errors = np.sqrt(level) * outputs[0] - pulls.astype(outputs[1].dtype) @ outputs[1]
            variances[row] = np.einsum("ij,ij->j", errors, errors) / _DRAWS
        of_states, of_flows = np.hsplit(variances, [2 * nodes])
        parts = np.ascontiguousarray(axes), strengths, compact(gain), of_states, of_flows.reshape(len(LEVELS), 3, -1)
        return cls(anchor, noise, weights, sensitivities, *parts)

    def follow(self, time_ns: int, readings: Array) -> tuple[Array, int]:
        """The states by node, in the frame's own reference; and which of the `LEVELS` that took."""
        anchor = self.anchor
        least = (time_ns - anchor.since_ns) / NS_PER_HOUR
        arguments = anchor.setting.channels.voltages, self.weights, self.axes, self.strengths, self.gain
        return _follow(readings, anchor.readings, anchor.states, *arguments, LEVELS, least)


def _flow_changes(anchor: Anchor, changes: Array) -> Array:
    """To first order, (rows, 3 * branches)."""
    scale = _NUDGE / (np.abs(changes).max(axis=1, keepdims=True) + 1e-30)
    flows = flows_at(anchor.grid, as_voltages(np.vstack([anchor.states, anchor.states + scale * changes])))
    return (flows[1:] - flows[0]).reshape(len(changes), -1) / scale


@compiled
def difference(after: Array, before: Array, voltages: int) -> tuple[Array, float]:
    """Without the turn that all angles share, which is given too."""
    change, turns, count = after - before, np.empty(voltages), 0
    for k in range(1, 2 * voltages, 2):
        if not math.isnan(change[k]):
            turns[count] = (change[k] - turns[0] + math.pi) % (2 * math.pi) - math.pi + turns[0] if count else change[k]
            count += 1
    turn = np.median(turns[:count]) if count else math.nan
    for k in range(1, 2 * voltages, 2):
        change[k] = (change[k] - turn + math.pi) % (2 * math.pi) - math.pi
    return change, turn


@compiled
def _follow(
    readings: Array,
    at_anchor: Array,
    anchors_states: Array,
    voltages: int,
    weights: Array,
    axes: Array,
    strengths: Array,
    gain: Array,
    levels: Array,
    least: float,
) -> tuple[Array, int]:
    change, turn = difference(readings, at_anchor, voltages)
    change *= weights
    lost = np.flatnonzero(np.isnan(change) & (weights > 0))
    change[np.isnan(change)] = 0
    seen, lowest = change @ axes, int(np.sum(levels[:-1] * 1.4 < least))
    along, level = seen, lowest
    for _ in range(2 if len(lost) else 1):
        if len(lost):
            # They get what the others predict for them.
            rows = axes[lost]
            pulled = rows * (levels[level] * strengths / (1 + levels[level] * strengths))
            along = seen + np.linalg.solve((1 + 1e-9) * np.eye(len(lost)) - pulled @ rows.T, pulled @ seen) @ rows
        level, best = lowest, math.inf
        for index in range(lowest, len(levels)):
            cost = 0.0
            # The last axis is the free turn.
            for k in range(len(strengths) - 1):
                spread = 1 + levels[index] * strengths[k]
                cost += along[k] ** 2 / spread + math.log(spread)
            if cost > best:
                break
            level, best = index, cost
    states = ((along * levels[level] / (1 + levels[level] * strengths)).astype(gain.dtype) @ gain).astype(np.float64)
    states[len(states) // 2 :] += turn
    return states + anchors_states, level
