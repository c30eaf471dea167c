"""The stage after the estimator that turns its states into flows, with their error bars."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dense_ml.arrays import Array, by_blocks
from dense_ml.bad_data.widening import Widening
from dense_ml.estimation.estimates import OK, UNRELIABLE, Estimates
from dense_ml.estimation.estimator import PmuEstimator
from dense_ml.estimation.flow_errors import FlowErrors
from dense_ml.flows.blending import Blending
from dense_ml.grid.flows import MVA, MVAR, MW
from dense_ml.grid.network import Grid
from dense_ml.grid.topology import Topology
from dense_ml.models.linear import LinearModel
from dense_ml.pmu.placement import bus_of

_NUDGE_PU = 1e-5


@dataclass(frozen=True)
class FlowEstimates:
    """Both are (frames, 3, branches), as `flows_of` gives them, and NaN where nothing is known."""

    flows: Array
    std: Array


class FlowEstimator:
    def __init__(self, model: PmuEstimator, case: Grid, errors: FlowErrors) -> None:
        self._model = model
        self._case = case
        self.errors = errors
        self.branch_count = len(case.branches.ratio)
        self._blending = Blending(case, model.placement)

    def run(self, estimates: Estimates, in_force: Topology) -> FlowEstimates:
        """`estimates` are this model's. If its topology is not the one `in_force`, it knows no branch that it lacks."""
        flows = self._blending.of(estimates, self.errors.weights)
        std = self._std(estimates, flows)
        if in_force != self._model.placement.switching or estimates.unseen:
            carrying = self._carrying(in_force, estimates.dead)
            unknown = carrying & ~self._blending.grid.branches.in_service
            unknown |= carrying & np.isin(self._case.branches.from_bus, estimates.unseen or ())
            flows, std = (np.where(unknown, np.nan, np.where(carrying, each, 0)) for each in (flows, std))
        return FlowEstimates(flows, std)

    def _std(self, estimates: Estimates, flows: Array) -> Array:
        assert estimates.doubt is not None
        if set(estimates.status.tolist()) == {OK} and not any(estimates.doubt.tolist()):
            return self.errors.ordinary[None].repeat(len(flows), axis=0)
        doubt = estimates.doubt
        out = estimates.flagged[:, 0::2] | estimates.flagged[:, 1::2]
        # σ² = (1 − doubt) σ²_ordinary + doubt σ²_event, each with what the phasors that are out would have told.
        variance = np.zeros_like(flows)
        for shares, is_event in ((1 - doubt, False), (doubt, True)):
            rows = shares > 0
            own = (self.errors.event if is_event else self.errors.ordinary) ** 2
            if out[rows].any():
                widening = self._event_widening if is_event else self._ordinary_widening
                own = own + _of_all_kinds(widening.added_variance(out[rows]), flows[rows])
            variance[rows] += shares[rows, None, None] * own
        variance[estimates.status == UNRELIABLE] += self.errors.spread**2
        return np.where(np.isnan(flows), np.nan, np.sqrt(variance)) * self._blending.grid.branches.in_service

    def _carrying(self, topology: Topology, dead: tuple[int, ...] | None) -> Array:
        lines = self._case.branches
        closed = lines.in_service.copy()
        closed[[lines.index_of[name] for name in topology.switched]] ^= True
        return closed & ~np.isin(lines.from_bus, dead or ()) & ~np.isin(lines.to_bus, dead or ())

    @cached_property
    def _ordinary_widening(self) -> Widening:
        return self._widening(self._model.test.ordinary)

    @cached_property
    def _event_widening(self) -> Widening:
        return self._widening(self._model.test.wide)

    def _widening(self, prior: LinearModel) -> Widening:
        """With the gain from features to MW and Mvar, around the usual state."""
        flows, weights, parts = self._blending.flows, self.errors.weights, np.arange(len(prior.gain))
        usual = flows(prior.state_mean[None], prior.feature_mean[None].view(complex), weights)

        def slopes(rows: slice) -> Array:
            readings = (prior.feature_mean + _NUDGE_PU * (parts[rows, None] == parts)).view(complex)
            moved = flows(prior.state_mean + _NUDGE_PU * prior.gain[rows].astype(np.float64), readings, weights)
            return (moved - usual)[:, :MVA].reshape(len(moved), -1) / _NUDGE_PU

        owners = list(map(bus_of, self._model.placement.phasors))
        return Widening(prior.precision, by_blocks(slopes, prior.gain, np.float32), owners)


def _of_all_kinds(variance: Array, flows: Array) -> Array:
    """From those of MW and Mvar, (frames, 2 * branches)."""
    active, reactive = np.hsplit(variance, 2)
    share = flows[:, MW] ** 2 / np.maximum(flows[:, MW] ** 2 + flows[:, MVAR] ** 2, 1e-12)
    return np.stack([active, reactive, share * active + (1 - share) * reactive], axis=1)
