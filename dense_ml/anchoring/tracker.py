"""The change since an anchor, from the change in what the PMUs read. Their fixed errors cancel in that.

The power flow is linearised at the anchor. The grid's drift has a prior of one shape, and each frame chooses its size,
at least what the time since calls for. In the prior's own axes, that takes two products for any size.
"""

import bisect
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from dense_ml.anchoring.anchor import Anchor
from dense_ml.anchoring.drift import hours_drift
from dense_ml.arrays import Array, compact, random_stream
from dense_ml.compiling import compiled
from dense_ml.files.time_parts import NS_PER_HOUR
from dense_ml.grid.flows import flows_at

# Multiples of an hour's drift, in variance.
LEVELS = 2.0 ** np.arange(-9, 12)
_LEVELS_SERVE_TO_HOURS = (1.4 * LEVELS[:-1]).tolist()  # at a greater age, the next is the least
_CASE_SHARE = 0.05  # by which a reading's change differs from what the case computes
_FREE_TURN_RAD = 10.0
_BEYOND_DRIFT, _LEAST_HOURS = 8, 0.1
_MOST_AXES, _DRAWS, _TRIED_EVERY, _NUDGE = 256, 96, 4, 1e-4


@dataclass(frozen=True, eq=False)
class Tracker:
    anchor: Anchor
    noise: Array  # the standard deviation of each part of one reading
    weights: Array  # whiten a difference of readings; zero where the anchor has none
    sensitivities: Array  # (axes, terms): to a change in each term of the power flow's equations
    axes: Array  # (parts, axes)
    strengths: Array  # an hour's drift along each, in variance over the noise's
    gain: Array  # (axes, states)
    variance: Array  # (levels, states): of the change that the PMUs cannot see
    flow_variance: Array  # (levels, 3, branches)

    @classmethod
    def of(cls, anchor: Anchor, noise: Array) -> "Tracker":
        point, channels = anchor.point, anchor.setting.channels
        weights = ~np.isnan(anchor.readings) / np.sqrt(2 * noise**2 + anchor.reading_variance)
        slopes = sparse.diags_array(weights) @ channels.slopes(anchor.grid, anchor.voltages)
        causes, misreading = hours_drift(anchor)
        misreading, random = sparse.diags_array(weights) @ misreading, random_stream(0, "drift")
        turn = np.zeros(len(weights))
        turn[channels.angles] = _FREE_TURN_RAD * weights[channels.angles]

        def states_of(draws: Array) -> Array:
            return point.jacobian.solve(point.balanced(causes @ draws))

        draws = random.standard_normal((causes.shape[1], _MOST_AXES))
        drifts = states_of(draws)
        seen = slopes @ drifts + misreading @ draws
        off = _CASE_SHARE * np.sqrt(np.mean(seen**2, axis=1))
        # Of many readings, only the ways in which they drift most are used.
        basis = (
            np.eye(len(turn)) if len(turn) <= _MOST_AXES else linalg.qr(np.c_[turn, seen[:, 1:]], mode="economic")[0]
        )
        sensitivities = point.sensitivities(basis.T @ slopes)
        along = sensitivities @ causes + basis.T @ misreading
        others = basis.T * off, (basis.T @ turn)[:, None]
        strengths, rotation = linalg.eigh(sum(each @ each.T for each in (along, *others)), driver="evd")
        strengths, axes = np.maximum(strengths, 0), basis @ rotation
        gain = states_of(along.T @ rotation).T
        gain[:, anchor.grid.node_count :] += _FREE_TURN_RAD * (turn @ axes)[:, None]
        gain = compact(gain)

        read = (seen[:, :_DRAWS] + off[:, None] * random.standard_normal((len(off), _DRAWS))).T @ axes
        variances = _unseen(anchor, drifts.T[:_DRAWS], read, random.standard_normal(read.shape), strengths, gain)
        return cls(
            anchor, noise, weights, rotation.T @ sensitivities, axes.astype(gain.dtype), strengths, gain, *variances
        )

    def follow(self, time_ns: int, readings: Array) -> tuple[Array, int]:
        """The states by node, in the frame's own reference; and which of the `LEVELS` that took."""
        anchor = self.anchor
        lowest = bisect.bisect_left(_LEVELS_SERVE_TO_HOURS, (time_ns - anchor.since_ns) / NS_PER_HOUR)
        change, turn, lost = _whitened(readings, anchor.readings, anchor.setting.channels.voltages, self.weights)
        along = seen = (change.astype(self.axes.dtype, copy=False) @ self.axes).astype(np.float64, copy=False)
        level = lowest if len(lost) else _level_of(seen, self.strengths, LEVELS, lowest)
        for _ in range(2 if len(lost) else 0):
            # They get what the others predict for them.
            rows, drift = self.axes[lost].astype(np.float64), LEVELS[level] * self.strengths
            pulled = rows * (drift / (1 + drift))
            along = seen + np.linalg.solve((1 + 1e-9) * np.eye(len(lost)) - pulled @ rows.T, pulled @ seen) @ rows
            level = _level_of(along, self.strengths, LEVELS, lowest)
        return _states(along, LEVELS[level], self.strengths, self.gain, turn, anchor.states), level

    def is_step(self, time_ns: int, level: int) -> bool:
        """Whether a change of this level is far beyond what the grid drifts in the time since the anchor."""
        return bool(LEVELS[level] > _BEYOND_DRIFT * max((time_ns - self.anchor.since_ns) / NS_PER_HOUR, _LEAST_HOURS))


def _unseen(
    anchor: Anchor, drifts: Array, read: Array, noises: Array, strengths: Array, gain: Array
) -> tuple[Array, Array]:
    """The variances of states and of flows at each level, from random `drifts` that are `read` along the axes."""
    variances = []
    for level in LEVELS[::_TRIED_EVERY]:
        pulls = (np.sqrt(level) * read + noises) * level / (1 + level * strengths)
        errors = np.sqrt(level) * drifts - pulls.astype(gain.dtype) @ gain
        # Flows are taken to first order.
        scale = _NUDGE / (np.abs(errors).max() + 1e-30)
        flows = flows_at(
            anchor.grid, anchor.voltages * (1 + scale * _as_shares(np.vstack([0 * errors[0], errors]), anchor))
        )
        changes = (flows[1:] - flows[0]).reshape(len(errors), -1)
        variances.append(
            np.r_[np.mean(errors**2, axis=0), np.einsum("ij,ij->j", changes, changes) / len(errors) / scale**2]
        )
    # The levels between are interpolated.
    shares = np.maximum(1 - np.abs(np.arange(len(LEVELS))[:, None] / _TRIED_EVERY - np.arange(len(variances))), 0)
    of_states, of_flows = np.hsplit(np.exp(shares @ np.log(np.array(variances) + 1e-30)), [len(anchor.states)])
    return np.ascontiguousarray(of_states), np.ascontiguousarray(of_flows).reshape(len(LEVELS), 3, -1)


def _as_shares(changes: Array, anchor: Anchor) -> Array:
    """Of the complex voltages."""
    magnitudes, angles = np.hsplit(changes, 2)
    return magnitudes / np.abs(anchor.voltages).clip(0.05) + 1j * angles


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
def _whitened(readings: Array, at_anchor: Array, voltages: int, weights: Array) -> tuple[Array, float, Array]:
    """The change since the anchor, its turn, and the parts that the anchor has and this frame lacks."""
    change, turn = difference(readings, at_anchor, voltages)
    lost, count = np.empty(len(change), np.int64), 0
    for k in range(len(change)):
        if math.isnan(change[k]):
            change[k], lost[count], count = 0, k, count + (weights[k] > 0)
        change[k] *= weights[k]
    return change, turn, lost[:count]


@compiled
def _level_of(along: Array, strengths: Array, levels: Array, lowest: int) -> int:
    """The likeliest size of drift, from `lowest` up."""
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
    return level


@compiled
def _states(along: Array, size: float, strengths: Array, gain: Array, turn: float, at_anchor: Array) -> Array:
    pulls, states = np.empty(len(along), gain.dtype), at_anchor.copy()
    for k in range(len(along)):
        pulls[k] = along[k] * size / (1 + size * strengths[k])
    moves = pulls @ gain
    for k in range(len(states)):
        states[k] += moves[k] + (turn if 2 * k >= len(states) else 0.0)
    return states
