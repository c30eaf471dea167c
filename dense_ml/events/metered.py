"""A step as telemetry has seen it too. The points' changes are further parts of the same evidence."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from dense_ml.anchoring.anchor import Anchor
from dense_ml.anchoring.tracker import Tracker, Variances
from dense_ml.arrays import Array
from dense_ml.events.evidence import Evidence, unexplained_share
from dense_ml.events.ranking import Observed
from dense_ml.files.time_parts import NS_PER_HOUR
from dense_ml.grid.network import Grid
from dense_ml.grid.rewiring import end_nodes
from dense_ml.telemetry.grid_state import GridState
from dense_ml.telemetry.measurements import Measurements
from dense_ml.telemetry.metering import Metering
from dense_ml.telemetry.switched import FLOWING_DEVIATIONS, IDLE_DEVIATIONS

# Of many points, only those around the nodes that have seen most are weighed.
_MOST_POINTS = 600
# An earlier event has moved the anchor by a computed change, which may be wrong by this share.
_COMPUTED_ERROR = 0.1
# Between two scans the grid may move this many times as far as it usually does, and that is no event.
_DRIFT_MARGIN = 2.0
_MOST_STRAIN = 36.0  # as much as one size that is six standard deviations off


@dataclass(frozen=True, eq=False)
class MeteredChange:
    """How far the points have moved since an earlier scan, beyond what an anchor accounts for. It is by quantity."""

    change: Array  # NaN where a point cannot say
    noise_std: Array
    # By branch end: the size of its MW before and after, over their errors. It is NaN where the point cannot say.
    flow_deviations: Array

    @classmethod
    def since(cls, earlier: Metering, anchor: Anchor, measured: Measurements, hourly: Variances) -> "MeteredChange":
        was = earlier.measured
        state = GridState.exact(anchor.grid, anchor.voltages)
        accounted = state.quantities - earlier.computed
        # A value that has not changed at all may be stuck.
        is_usable = (measured.values != was.values) & ~(measured.is_held | was.is_held | earlier.is_bad)
        hours = (measured.changed_ns - was.changed_ns).clip(0) / NS_PER_HOUR
        of_ends = np.tile(hourly.flows[:2], 2)
        of_buses = (state.ends_of_buses @ of_ends.T).T
        of_drift = hours * np.r_[hourly.states[anchor.grid.bus_nodes], *of_buses, *of_ends]
        variance = measured.noise_std**2 + was.noise_std**2 + _DRIFT_MARGIN**2 * of_drift
        change = np.where(is_usable, measured.values - was.values - accounted, np.nan)
        sizes = [np.abs(each.values) / np.hypot(each.noise_std, each.fixed_std + 1e-12) for each in (was, measured)]
        of_flows = np.where(is_usable, sizes, np.nan)[:, measured.points.spans["p_mw"]]
        return cls(change, np.sqrt(variance + (_COMPUTED_ERROR * accounted) ** 2) + 1e-12, of_flows)

    @property
    def outstanding(self) -> int:
        """How many points have moved further than noise would move any of so many."""
        deviations = np.abs(self.change / self.noise_std)[~np.isnan(self.change)]
        return int(np.sum(deviations > math.sqrt(2 * math.log(len(deviations) + 1)) + 1))


def reading_noise(tracker: Tracker, apart_ns: int) -> Array:
    """Return how far each of the PMUs' readings may move with no event, between two frames that are seconds apart."""
    # An hour's drift over the noise is diag(U Λ Uᵀ), without the common turn.
    hourly = tracker.axes[:, :-1] ** 2 @ tracker.eigenvalues[:-1]
    return np.sqrt(1 + _DRIFT_MARGIN**2 * hourly * apart_ns / NS_PER_HOUR) / np.maximum(tracker.weights, 1e-9)


@dataclass(frozen=True, eq=False)
class AlsoMetered(Observed):
    metered: MeteredChange

    def evidence(self, tracker: Tracker, anchor: Anchor, change: Array) -> Evidence:
        return _MeteredEvidence(tracker, anchor, change, self.noise_std, self.metered)


class _MeteredEvidence(Evidence):
    """The points come after the PMUs' parts. Each is like a phasor of its own, and each node's are like one PMU's."""

    def __init__(
        self, tracker: Tracker, anchor: Anchor, change: Array, noise_std: Array, metered: MeteredChange
    ) -> None:
        super().__init__(tracker, anchor, change, noise_std)
        grid = anchor.grid
        self._state = GridState.exact(grid, anchor.voltages)
        nodes = np.r_[np.tile(grid.bus_nodes, 3), np.tile(np.maximum(end_nodes(grid).ravel(), 0), 2)]
        self._points = points = _loudest_points(metered.change / metered.noise_std, nodes, grid)
        case_error = anchor.known.drift.settings.case_error_pct / 100 * metered.change[points]
        self._point_weights = 1 / np.hypot(metered.noise_std[points], case_error)

        count = len(points)
        self.step = np.r_[self.step, self._point_weights * metered.change[points]]
        self._phasors = np.r_[self._phasors, self._phasors.max() + 1 + np.arange(count)]
        self._pmus = np.r_[self._pmus, self._pmus.max() + 1 + nodes[points]]
        self._turn = np.pad(self._turn, (0, count))
        self._axes = linalg.block_diag(self._axes, np.eye(count))
        self._variances = np.pad(self._variances, ((0, 0), (0, count)), constant_values=1)
        self._outstanding = metered.outstanding

        was, now = metered.flow_deviations.reshape(2, 2, -1)
        is_closed = grid.branches.in_service
        higher, lower = np.where(is_closed, [was, now], [now, was])
        has_stayed = np.where(is_closed, now > FLOWING_DEVIATIONS, now < IDLE_DEVIATIONS).any(axis=0)
        has_switched = ((higher > FLOWING_DEVIATIONS) & (lower < IDLE_DEVIATIONS)).any(axis=0)
        self.switched = np.flatnonzero(has_switched & ~has_stayed)
        # A line that closes between two like voltages carries next to nothing, so only a flow rules anything out.
        self.stayed = np.flatnonzero(has_stayed & is_closed)

    def is_of_one_phasor(self) -> bool:
        # A few points that have moved are lost in the sum over hundreds that have not.
        return self._outstanding < 2 and super().is_of_one_phasor()

    def _share_of_step(self, residual: Array, deviations: Array) -> float:
        # With its sizes far enough from what it says, a cause can take up anything. It has then explained nothing.
        if deviations @ deviations > len(deviations) + _MOST_STRAIN:
            return 1.0
        # The PMUs are so exact that the case's errors show in them. Enough points can bear a cause out by themselves.
        count = len(self.parts)
        of_points = unexplained_share(residual[count:], self.step[count:]) if self._outstanding > 2 else 1
        return min(super()._share_of_step(residual, deviations), of_points)

    def step_to(self, grid: Grid, voltages: Array) -> Array:
        change = GridState.exact(grid, voltages).quantities - self._state.quantities
        return np.r_[super().step_to(grid, voltages), self._point_weights * change[self._points]]

    def by_states(self) -> Array:
        jacobian = self._state.jacobian[self._points][:, : 2 * self.anchor.grid.node_count].toarray()
        return np.vstack([super().by_states(), self._point_weights[:, None] * jacobian])

    def by_currents(self) -> sparse.csr_array:
        grid = self.anchor.grid
        # P = Re(V* I) and Q = Re(j V* I).
        active = sparse.diags_array(grid.base_mva * self.anchor.voltages[end_nodes(grid).ravel()].conj())
        of_buses = self._state.ends_of_buses @ active
        of_magnitudes = sparse.csr_array(of_buses.shape)
        every = sparse.vstack([of_magnitudes, of_buses, 1j * of_buses, active, 1j * active], format="csr")
        of_points = sparse.diags_array(self._point_weights) @ every[self._points]
        return sparse.hstack([super().by_currents(), of_points.T], format="csr")

    def by_shunts(self) -> sparse.csr_array:
        grid = self.anchor.grid
        of_points = grid.base_mva * self._state.jacobian[self._points][:, -grid.node_count :]
        return sparse.hstack(
            [super().by_shunts(), (sparse.diags_array(self._point_weights) @ of_points).T], format="csr"
        )


def _loudest_points(deviations: Array, nodes: Array, grid: Grid) -> Array:
    """Return the points at the nodes that have moved most, and at their neighbours, which can rule a cause out."""
    given = np.flatnonzero(~np.isnan(deviations))
    loudness = np.bincount(nodes[given], deviations[given] ** 2, grid.node_count)
    links = grid.links()
    loudness += (links + links.T) @ loudness / 2
    return np.sort(given[np.argsort(-loudness[nodes[given]], kind="stable")[:_MOST_POINTS]])
