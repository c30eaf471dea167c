"""An hour's drift at one anchor: the drift model, as causes that move the power flow there.

    Σ = (1 − w) (Σ_history + Σ_assumed + diag Σ_states) + w Σ_states

What is assumed has its full size wherever the history has no record, and a small share of that elsewhere.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dense_ml.anchoring.anchor import Anchor
from dense_ml.anchoring.channels import in_parts
from dense_ml.anchoring.operating_point import net_injections
from dense_ml.arrays import Array
from dense_ml.grid.network import Grid
from dense_ml.grid.sections import origins
from dense_ml.models.drift.covariance import ShrunkCovariance
from dense_ml.models.drift.model import InjectionDrift, StateDrift
from dense_ml.scenarios.uncertainty import has_taps


@dataclass(frozen=True, eq=False)
class Drift:
    """An hour's drift is a sum of independent causes, each a column times a standard normal number."""

    terms: sparse.csr_array  # (2 * nodes, causes): the change in the power flow's terms, as `Linearisation` has them
    readings: sparse.csr_array  # (parts, causes): the change in the readings at unchanged voltages, as a tap's
    # The mean change of the terms in an hour, and for how many hours it can be taken to go on.
    trend: Array | None = None
    trend_hours: float = 0.0

    @classmethod
    def of_terms(cls, anchor: Anchor, *columns: Array | sparse.sparray) -> "Drift":
        """Return the drift of causes that reach the readings only through the voltages."""
        terms = sparse.hstack([sparse.csr_array(each) for each in columns], format="csr")
        return cls(terms, sparse.csr_array((len(anchor.readings), terms.shape[1])))

    def __add__(self, other: "Drift") -> "Drift":
        terms = sparse.hstack([self.terms, other.terms], format="csr")
        return replace(self, terms=terms, readings=sparse.hstack([self.readings, other.readings], format="csr"))

    def weighted(self, weight: float) -> "Drift":
        """Return the drift with this share of its covariance."""
        return replace(self, terms=np.sqrt(weight) * self.terms, readings=np.sqrt(weight) * self.readings)


def drift_at(anchor: Anchor) -> Drift:
    model = anchor.known.drift
    if learned := model.injections:
        sizes = np.where(_by_node(learned.is_recorded.T, anchor.grid).T, np.sqrt(model.settings.assumed_share), 1.0)
        drift = _from_history(anchor, learned) + _assumed(anchor, *sizes)
    else:
        drift = _assumed(anchor, 1.0, 1.0, 1.0)
    if states := model.states:
        share = model.states_share
        drift = (drift + _each_by_itself(anchor, states)).weighted(1 - share) + _patterns(anchor, states).weighted(
            share
        )
    is_alive = sparse.diags_array(np.tile(1.0 * ~anchor.grid.is_dead, 2))
    return replace(drift, terms=is_alive @ drift.terms)


def _from_history(anchor: Anchor, learned: InjectionDrift) -> Drift:
    grid = anchor.grid
    # Where a plant holds the voltage, it also takes up any change of the Mvar.
    to_terms = np.r_[~anchor.point.holds_voltage, np.ones(grid.node_count)] * np.tile(~grid.is_dead, 2) / grid.base_mva
    covariance = learned.covariance
    scales = np.ones(len(covariance.own_std))
    trend = None
    longest_hours = 0.0
    if network := learned.network:
        shortest_hours, longest_hours = network.hours_range
        hours = np.clip(np.median(anchor.known.drift.settings.ages_minutes) / 60, shortest_hours, longest_hours)
        by_busbar_mw = np.bincount(origins(grid), net_injections(grid, anchor.voltages).real)
        means, all_scales = network.predict(by_busbar_mw[None], np.array([hours]))
        scales = all_scales[0]
        # Its means are of changes over √hours, and a trend is a change over hours.
        trend = to_terms * _by_node(means[0], grid, halves=2) / np.sqrt(hours)
    covariance = ShrunkCovariance(*(_by_node(each, grid, halves=2) for each in vars(covariance).values()))
    covariance = covariance.scaled(_by_node(scales, grid, halves=2) * to_terms)
    drift = Drift.of_terms(anchor, covariance.factors, sparse.diags_array(covariance.own_std))
    return replace(drift, trend=trend, trend_hours=longest_hours)


def _each_by_itself(anchor: Anchor, states: StateDrift) -> Drift:
    nodes = anchor.grid.node_count
    parts = len(states.own_readings)
    magnitudes, reactive = (_by_node(each, anchor.grid) for each in (states.own_magnitudes, states.own_reactive))
    first_std = np.where(anchor.point.holds_voltage, magnitudes, reactive)
    of_nodes = Drift.of_terms(anchor, sparse.diags_array(first_std, shape=(2 * nodes, nodes)))
    return of_nodes + Drift(sparse.csr_array((2 * nodes, parts)), sparse.diags_array(states.own_readings, format="csr"))


def _patterns(anchor: Anchor, states: StateDrift) -> Drift:
    tables = states.magnitudes, states.reactive, states.active
    magnitudes, reactive, active = (_by_node(each, anchor.grid) for each in tables)
    first_terms = np.where(anchor.point.holds_voltage[:, None], magnitudes, reactive)
    return Drift(sparse.csr_array(np.vstack([first_terms, active])), sparse.csr_array(states.readings))


def _by_node(learned: Array, grid: Grid, halves: int = 1) -> Array:
    """Return rows that are by the case's nodes with zeros for new sections, of which nothing is learned."""
    parts = learned.reshape(halves, len(learned) // halves, -1)
    padded = np.pad(parts, ((0, 0), (0, grid.node_count - parts.shape[1]), (0, 0)))
    return padded.reshape(halves * grid.node_count, *learned.shape[1:])


def _assumed(anchor: Anchor, of_reactive: Array | float, of_load: Array | float, of_generation: Array | float) -> Drift:
    """Return the drift that the settings assume, with these factors on each node's Mvar, load and generation."""
    settings = anchor.known.drift.settings
    point = anchor.point
    grid = anchor.grid
    usual = anchor.known.usual
    load_std = settings.load_pct / 100 * np.hypot(usual.load_p_mw[0], usual.load_q_mvar[0])
    plant_std = of_generation * settings.plant_pct / 100 * np.maximum(np.abs(point.gen_mw), np.abs(usual.gen_p_mw[0]))
    active_std = np.hypot(of_load * load_std, plant_std) / grid.base_mva
    reactive_std = np.hypot(of_reactive * load_std, plant_std) / grid.base_mva / 2
    set_point_std, shunt_std, tap_std = _of_equipment(anchor)
    first_std = np.where(point.holds_voltage, set_point_std, np.hypot(reactive_std, shunt_std))

    loads = point.injections
    load_terms = np.r_[of_load * loads.load_q_mvar[0] * ~point.holds_voltage, of_load * loads.load_p_mw[0]]
    together = settings.all_loads_pct / 100 * load_terms[:, None] / grid.base_mva
    return Drift.of_terms(anchor, sparse.diags_array(np.r_[first_std, active_std]), together) + _taps(anchor, tap_std)


def _of_equipment(anchor: Anchor) -> tuple[Array, Array, Array]:
    """Return an hour's drift of each set-point, bank and tap: what is assumed, or more if save cases show it."""
    model = anchor.known.drift
    grid = anchor.grid
    set_points = np.full(grid.node_count, model.settings.set_point_pct / 100)
    taps = np.full(len(grid.branches.ratio), model.settings.tap_pct / 100)
    if not (learned := model.equipment):
        return set_points, np.zeros(grid.node_count), taps
    # An estimator may hold a tap or a set-point that it has no telemetry for, so what is assumed remains the least.
    set_points = np.fmax(learned.set_points_pu[origins(grid)], set_points)
    return set_points, np.nan_to_num(_by_node(learned.shunts_pu, grid)), np.fmax(learned.taps, taps)


def _taps(anchor: Anchor, tap_std: Array) -> Drift:
    """Return a cause for each transformer. A change in its ratio acts as a current at each of its ends."""
    grid = anchor.grid
    lines = grid.branches
    voltages = anchor.voltages
    tapped = np.flatnonzero(has_taps(grid))
    at_from = voltages[lines.from_node[tapped]]
    at_to = voltages[lines.to_node[tapped]]
    from_from, from_to, to_from, _ = grid.pi_sections[:, tapped]
    # Y_ff goes with 1/t², and Y_ft and Y_tf with 1/t.
    # So ΔI_f = −(2 Y_ff V_f + Y_ft V_t) Δt/t and ΔI_t = −Y_tf V_f Δt/t.
    currents = np.tile(tap_std[tapped], 2) * np.r_[-2 * from_from * at_from - from_to * at_to, -to_from * at_from]
    nodes = np.r_[lines.from_node[tapped], lines.to_node[tapped]]
    causes = np.tile(np.arange(len(tapped)), 2)

    powers = -voltages[nodes] * currents.conj()
    changes = np.r_[powers.imag * ~anchor.point.holds_voltage[nodes], powers.real]
    places = np.r_[nodes, grid.node_count + nodes], np.tile(causes, 2)
    terms = sparse.csr_array((changes, places), (2 * grid.node_count, len(tapped)))

    ends = grid.node_count + np.r_[tapped, len(lines.ratio) + tapped]
    from_own_bus = currents * np.exp(-1j * np.angle(voltages[nodes]))
    phasors = sparse.csr_array((from_own_bus, (ends, causes)), (grid.node_count + 2 * len(lines.ratio), len(tapped)))
    return Drift(terms, in_parts(phasors[anchor.known.channels.positions_in(grid)]))
