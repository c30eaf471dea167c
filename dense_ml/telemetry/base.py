"""The anchor that scans are measured from: the snapshot's, moved by the events since but by no scan."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dense_ml.anchoring.anchor import Anchor
from dense_ml.anchoring.drift import drift_at
from dense_ml.arrays import Array
from dense_ml.grid.flows import MVAR, MW
from dense_ml.scenarios.uncertainty import has_taps
from dense_ml.telemetry.grid_state import GridState

# No power is believed more closely than this share of the grid's mean flow. It also keeps the fit well conditioned.
_LEAST_SHARE = 0.003
# The errors of a snapshot's flows are only roughly known, and a sound point must not be blamed for them.
_FLOW_VARIANCE_MARGIN = 2.0


@dataclass(frozen=True, eq=False)
class Base:
    anchor: Anchor
    shunt_errors: Array | float = 0.0  # that scans had found by then. An anchor takes them for injections
    before_events: GridState | None = None  # if any have moved it since the snapshot

    @cached_property
    def state(self) -> GridState:
        return self.state_at(self.anchor.voltages)

    @property
    def first_state(self) -> GridState:
        return self.before_events or self.state

    def state_at(self, voltages: Array) -> GridState:
        state = GridState.of(self.anchor, voltages)
        return replace(state, shunt_errors=state.shunt_errors + self.shunt_errors)

    @cached_property
    def mean_flow_mva(self) -> float:
        return float(np.abs(self.state.end_powers)[np.tile(self.anchor.grid.branches.in_service, 2)].mean()) + 1e-9

    @property
    def least_std_mw(self) -> float:
        return _LEAST_SHARE * self.mean_flow_mva

    @cached_property
    def hourly_std(self) -> Array:
        """(2, nodes): an hour's drift of each node's Mvar, or of its magnitude if it holds that, and of its MW."""
        point = self.anchor.point
        grid = point.grid
        terms = drift_at(self.anchor).terms
        first, active = np.sqrt((terms * terms).sum(axis=1)).reshape(2, -1)
        # The running plants make up any change in the total, and an infeed may have to take all of it.
        total = np.linalg.norm(terms[grid.node_count :].sum(axis=0))
        output_mw = np.maximum(point.gen_mw, 0)
        active = np.hypot(active, total * np.maximum(output_mw / max(output_mw.sum(), 1e-9), grid.is_infeed))
        return np.array([first * np.where(point.holds_voltage, 1, grid.base_mva), active * grid.base_mva])

    @cached_property
    def hourly_tap_mvar(self) -> Array:
        """By branch: what an hour's drift of its ratio adds to its Mvar, between fixed voltages."""
        grid = self.anchor.grid
        share = self.anchor.known.drift.settings.tap_pct / 100
        return share * has_taps(grid) * grid.base_mva * np.abs(grid.pi_sections[1])

    @cached_property
    def shunt_doubt_mvar(self) -> Array:
        """By node. A snapshot does not say whether a bank is in, and the case has its branches' own Mvar roughly."""
        grid = self.anchor.grid
        lines = grid.branches
        banks = grid.base_mva * np.maximum(np.abs(grid.shunt_pu.imag), np.abs(grid.capacitor_pu))
        charging = grid.base_mva * np.abs(lines.from_shunt_pu + lines.to_shunt_pu) * lines.in_service
        drawn = self.state.end_powers.imag.reshape(2, -1).sum(axis=0)
        of_branches = self.anchor.known.drift.settings.case_error_pct / 100 * np.hypot(charging, drawn + charging) / 2
        return np.sqrt(banks**2 + self.state.at_ends.T @ np.tile(of_branches, 2) ** 2)

    @cached_property
    def flow_variance(self) -> Array:
        """(2, branches). A partial snapshot gives no flows, which are then taken to be unknown."""
        return np.minimum(_FLOW_VARIANCE_MARGIN * self.anchor.flow_variance[[MW, MVAR]], self.mean_flow_mva**2)

    @cached_property
    def variance(self) -> Array:
        """Of each quantity at this anchor."""
        grid = self.anchor.grid
        magnitudes = (self.anchor.variance + self.anchor.offset**2)[grid.bus_nodes]
        active, reactive = np.tile(self.flow_variance * grid.branches.in_service, 2)
        at_buses = self.state.ends_of_buses
        of_banks = self.state.to_buses @ self.shunt_doubt_mvar**2
        return np.r_[magnitudes, at_buses @ active, at_buses @ reactive + of_banks, active, reactive]

    def with_flows(self, offset: Array, variance: Array) -> "Base":
        """Return it with this much more `flow_offset`, and with no more than this `flow_variance`."""
        anchor = self.anchor
        if not anchor.gives_flows:
            return self
        # The fit counted the anchor's variance P with a margin m, which is taken back: 1 / σ² gains (1 − 1 / m) / P.
        taken_back = (1 - 1 / _FLOW_VARIANCE_MARGIN) / (anchor.flow_variance + 1e-30)
        variance = np.minimum(anchor.flow_variance, 1 / (1 / (variance + 1e-30) + taken_back))
        corrected = replace(
            self,
            anchor=replace(
                anchor,
                flow_offset=anchor.flow_offset + offset * anchor.grid.branches.in_service,
                flow_variance=variance,
            ),
        )
        vars(corrected)["hourly_std"] = self.hourly_std  # it is slow to work out, and does not depend on those
        return corrected
