"""The Kalman measurement update from an anchor: the change in the state, from the change in what the PMUs read.

The instruments' fixed errors cancel in that change. With the power flow linearised at the anchor,

    Δx = √s G w         the grid's drift: w is standard normal, G is an hour's drift, and s is the level
    y  = √s A w + v     the innovation: the change in the readings, divided by its noise, so that v is standard normal

and the estimate is Δx̂ = s G Aᵀ (s A Aᵀ + I)⁻¹ y. In the eigenvectors U of A Aᵀ = U Λ Uᵀ that inverse is diagonal:

    Δx̂ = (G Aᵀ U) diag(s / (1 + s λ)) Uᵀ y

So a frame takes two products, whatever its level. Each frame chooses the likeliest level that its age allows.
"""

import bisect
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from dense_ml.anchoring.anchor import Anchor, as_voltages
from dense_ml.anchoring.channels import LEAST_VOLTAGE_PU, difference
from dense_ml.anchoring.drift import drift_at
from dense_ml.anchoring.linearisation import Linearisation
from dense_ml.arrays import Array, compact, random_stream
from dense_ml.compiling import compiled
from dense_ml.files.time_parts import NS_PER_HOUR
from dense_ml.grid.flows import flows_at
from dense_ml.inner_loops import times_matrix

# The sizes of drift that a frame chooses from, as multiples of an hour's variance.
LEVELS = 2.0 ** np.arange(-9, 12)
_LEVELS_LISTED = LEVELS.tolist()
_OLDEST_AT_LEVEL_HOURS = (1.4 * LEVELS[:-1]).tolist()
# All angles may have turned together by any amount. That is one more cause, and a very large one.
_COMMON_TURN_RAD = 10.0
# A change is a step if its variance is this many times the drift's, counted over no less than this time.
_STEP_RATIO = 8
_SHORTEST_HOURS = 0.1
_MOST_AXES = 256
# The errors that are left are measured on this many random drifts, at every so many levels.
_DRAWS = 96
_LEVELS_APART = 4
_SMALL_CHANGE_PU = 1e-4


@dataclass(frozen=True, eq=False)
class Variances:
    """Of the states (..., 2 * nodes), and of the flows (..., 3, branches)."""

    states: Array
    flows: Array

    def __getitem__(self, level: int) -> "Variances":
        return Variances(self.states[level], self.flows[level])

    def times(self, factors: Array) -> "Variances":
        """Return them with one factor each on magnitudes, angles, MW, Mvar and MVA."""
        return Variances(self.states * factors[:2].repeat(self.states.shape[-1] // 2), self.flows * factors[2:, None])


@dataclass(frozen=True, eq=False)
class Trend:
    """The mean change in an hour, which goes on for `most_hours`. The drift is what the grid does beyond that."""

    states: Array
    readings: Array
    most_hours: float


@dataclass(frozen=True, eq=False)
class Tracker:
    """All that is worked out once for an anchor, so that each frame is quick. The last axis is the common turn."""

    anchor: Anchor
    weights: Array  # (parts,): 1 over the noise of a change in each reading; 0 where the anchor has none
    axes: Array  # U, (parts, axes)
    eigenvalues: Array  # λ, (axes,)
    gain: Array  # (G Aᵀ U)ᵀ, (axes, states)
    sensitivities: Array  # (axes, terms): of the innovation along each axis, to each term of the power flow
    unseen: Variances  # by level: of the part of the drift that the PMUs cannot see
    hourly: Variances  # of an hour's whole drift
    trend: Trend | None

    @classmethod
    def of(cls, anchor: Anchor, noise_std: Array) -> "Tracker":
        """`noise_std` (parts,) is the random noise of one reading."""
        channels = anchor.known.channels
        power_flow = Linearisation(anchor.point)
        drift = drift_at(anchor)
        model = anchor.known.drift
        random = random_stream(0, "drift")
        # A change is the difference of two readings, so it has the noise of both.
        weights = ~np.isnan(anchor.readings) / np.sqrt(2 * noise_std**2 + anchor.reading_variance)
        jacobian = channels.jacobian(anchor.grid, anchor.voltages)
        by_states = sparse.diags_array(weights) @ jacobian
        by_causes = sparse.diags_array(weights) @ drift.readings
        by_turn = np.zeros(len(weights))
        by_turn[channels.angles] = _COMMON_TURN_RAD * weights[channels.angles]

        draws = random.standard_normal((drift.terms.shape[1], _MOST_AXES))
        drawn_states = power_flow.state_changes(drift.terms @ draws)
        drawn_innovations = by_states @ drawn_states + by_causes @ draws
        # A reading's change differs from what the case computes, since the case's impedances are not exact.
        case_error = model.settings.case_error_pct / 100 * np.sqrt(np.mean(drawn_innovations**2, axis=1))
        if len(weights) <= _MOST_AXES:
            basis = np.eye(len(weights))
        else:
            # Of many readings, only the directions in which they drift most are used.
            # NumPy's QR would hold the interpreter's lock, and so the frames, for as long as it takes.
            basis = linalg.qr(np.c_[by_turn, drawn_innovations[:, 1:]], mode="economic", check_finite=False)[0]

        # A has a column for each cause of drift, for the case's error in each reading, and for the common turn.
        sensitivities = power_flow.sensitivities(basis.T @ by_states)
        of_drift = sensitivities @ drift.terms + basis.T @ by_causes
        columns = of_drift, basis.T * case_error, (basis.T @ by_turn)[:, None]
        # A Aᵀ = U Λ Uᵀ
        eigenvalues, rotation = np.linalg.eigh(sum(each @ each.T for each in columns))
        eigenvalues = np.maximum(eigenvalues, 0)
        axes = basis @ rotation
        # G Aᵀ U
        gain = power_flow.state_changes(drift.terms @ (of_drift.T @ rotation)).T
        gain[:, anchor.grid.node_count :] += _COMMON_TURN_RAD * (by_turn @ axes)[:, None]
        gain = compact(gain)

        drifts = drawn_states.T[:_DRAWS]
        errors_of_case = case_error[:, None] * random.standard_normal((len(weights), _DRAWS))
        signals = (drawn_innovations[:, :_DRAWS] + errors_of_case).T @ axes
        # Rounding can turn an eigenvector's sign. The noise turns with it, so that the bands stay the same.
        noises = random.standard_normal(signals.shape) @ rotation

        def errors_at(level: float) -> Array:
            """Return Δx − Δx̂ for each random drift."""
            filtered = (np.sqrt(level) * signals + noises) * level / (1 + level * eigenvalues)
            return np.sqrt(level) * drifts - filtered.astype(gain.dtype) @ gain

        unseen = _at_every_level([_variances(anchor, errors_at(level)) for level in LEVELS[::_LEVELS_APART]])
        trend = None
        if drift.trend is not None:
            mean_change = power_flow.state_changes(drift.trend[:, None])[:, 0]
            trend = Trend(mean_change, jacobian @ mean_change, drift.trend_hours)
        return cls(
            anchor=anchor,
            weights=weights,
            axes=np.ascontiguousarray(axes, gain.dtype),
            eigenvalues=eigenvalues,
            gain=gain,
            sensitivities=rotation.T @ sensitivities,
            unseen=unseen.times(model.variance_factors),
            hourly=_variances(anchor, drifts),
            trend=trend,
        )

    def update(self, time_ns: int, readings: Array) -> tuple[Array, int]:
        """Return the states by node in the frame's own reference, and the index of the level that was chosen.

        The angles are NaN if the readings have no voltage that the anchor has too.
        """
        anchor = self.anchor
        hours = (time_ns - anchor.since_ns) / NS_PER_HOUR
        lowest = bisect.bisect_left(_OLDEST_AT_LEVEL_HOURS, hours * anchor.known.drift.least_level)
        states = anchor.states.copy()
        expected = anchor.readings
        if trend := self.trend:
            states += min(hours, trend.most_hours) * trend.states
            expected = expected + min(hours, trend.most_hours) * trend.readings
        voltage_count = anchor.known.channels.voltage_count
        projected, turn, lost = _projected_innovation(readings, expected, voltage_count, self.weights, self.axes)
        if len(lost):
            projected, lowest = self._with_lost_parts_predicted(projected, lost, lowest)
        return states, _update_states(states, projected, self.eigenvalues, self.gain, turn, LEVELS, lowest)

    def is_step(self, time_ns: int, level: int) -> bool:
        """Say whether a change of this level is far beyond what the grid drifts in the time since the anchor."""
        return _LEVELS_LISTED[level] > _STEP_RATIO * self._usual_size(time_ns)

    def usual_level(self, time_ns: int) -> int:
        """Return the index of the level that the grid usually has reached by this time."""
        return bisect.bisect_left(_OLDEST_AT_LEVEL_HOURS, self._usual_size(time_ns))

    def advanced(self, time_ns: int, readings: Array) -> Anchor:
        """Return the state at a later frame as an anchor of its own, or the same anchor if that frame gives none."""
        anchor = self.anchor
        states, level = self.update(time_ns, readings)
        if np.isnan(states).any() or time_ns <= anchor.since_ns:
            return anchor
        return replace(
            anchor,
            since_ns=time_ns,
            voltages=as_voltages(states) * ~anchor.grid.is_dead,
            variance=anchor.variance + self.unseen.states[level],
            flow_variance=anchor.flow_variance + self.unseen.flows[level],
            readings=np.where(anchor.known.channels.is_live(anchor.grid).repeat(2), readings, np.nan),
            reading_variance=0.0,
        )

    def _usual_size(self, time_ns: int) -> float:
        return max((time_ns - self.anchor.since_ns) / NS_PER_HOUR, _SHORTEST_HOURS)

    def _with_lost_parts_predicted(self, projected: Array, lost: Array, lowest: int) -> tuple[Array, int]:
        """Give each lost part of the innovation what the others predict for it, which is the same as leaving it out.

        The prediction and the level depend on each other, so both are worked out twice.
        """
        rows = self.axes[lost].astype(np.float64)
        level = lowest
        for _ in range(2):
            # y_lost = U_lost F (Uᵀ y_kept + U_lostᵀ y_lost), where F = diag(s λ / (1 + s λ)).
            signal = LEVELS[level] * self.eigenvalues
            filtered = rows * (signal / (1 + signal))
            predicted = np.linalg.solve((1 + 1e-9) * np.eye(len(lost)) - filtered @ rows.T, filtered @ projected)
            completed = projected + predicted @ rows
            level = _likeliest_level(completed, self.eigenvalues, LEVELS, lowest)
        return completed, level


def _variances(anchor: Anchor, changes: Array) -> Variances:
    """Return the mean squares of these changes (draws, states), and to first order those of the flows."""
    magnitudes, angles = np.hsplit(np.vstack([0 * changes[0], changes]), 2)
    # ΔV / V = Δ|V| / |V| + j Δθ
    relative = magnitudes / np.abs(anchor.voltages).clip(LEAST_VOLTAGE_PU) + 1j * angles
    scale = _SMALL_CHANGE_PU / (np.abs(changes).max() + 1e-30)
    flows = flows_at(anchor.grid, anchor.voltages * (1 + scale * relative))
    flow_changes = flows[1:] - flows[0]
    flow_variance = np.einsum("ijk,ijk->jk", flow_changes, flow_changes) / len(changes) / scale**2
    return Variances(np.mean(changes**2, axis=0), flow_variance)


def _at_every_level(measured: list[Variances]) -> Variances:
    """Interpolate between the levels that were measured, in the logarithm."""
    positions = np.arange(len(LEVELS))[:, None] / _LEVELS_APART
    shares = np.maximum(1 - np.abs(positions - np.arange(len(measured))), 0)
    states = np.exp(shares @ np.log(np.array([each.states for each in measured]) + 1e-30))
    flows = np.exp(np.tensordot(shares, np.log(np.array([each.flows for each in measured]) + 1e-30), 1))
    return Variances(states, flows)


@compiled
def _projected_innovation(
    readings: Array, at_anchor: Array, voltage_count: int, weights: Array, axes: Array
) -> tuple[Array, float, Array]:
    """Return Uᵀ y with 0 in y for what is missing, the common turn, and the parts that only the anchor has."""
    change, turn = difference(readings, at_anchor, voltage_count)
    lost = np.empty(len(change), np.int64)
    count = 0
    for part in range(len(change)):
        if math.isnan(change[part]):
            change[part] = 0
            lost[count] = part
            count += weights[part] > 0
        change[part] *= weights[part]
    return times_matrix(change.astype(axes.dtype), axes).astype(np.float64), turn, lost[:count]


@compiled
def _likeliest_level(projected: Array, eigenvalues: Array, levels: Array, lowest: int) -> int:
    """Return the first level, from `lowest` up, at which the likelihood of the innovation has a maximum."""
    level = lowest
    least_cost = math.inf
    for index in range(lowest, len(levels)):
        # −2 log L = Σ [yₖ² / (1 + s λₖ) + log(1 + s λₖ)], over all axes but the common turn.
        cost = 0.0
        for axis in range(len(eigenvalues) - 1):
            variance = 1 + levels[index] * eigenvalues[axis]
            cost += projected[axis] ** 2 / variance + math.log(variance)
        if cost > least_cost:
            break
        level = index
        least_cost = cost
    return level


@compiled
def _update_states(
    states: Array, projected: Array, eigenvalues: Array, gain: Array, turn: float, levels: Array, lowest: int
) -> int:
    """Move the anchor's states in place, at the likeliest level, and return that level's index."""
    index = _likeliest_level(projected, eigenvalues, levels, lowest)
    filtered = np.empty(len(projected), gain.dtype)
    for axis in range(len(projected)):
        filtered[axis] = projected[axis] * levels[index] / (1 + levels[index] * eigenvalues[axis])
    change = times_matrix(filtered, gain)
    for k in range(len(states)):
        is_angle = 2 * k >= len(states)
        states[k] += change[k] + (turn if is_angle else 0.0)
    return index
