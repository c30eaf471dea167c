"""How a grid is taken to drift in an hour. These are round assumptions, and each frame scales them all alike."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dense_ml.anchoring.anchor import Anchor
from dense_ml.anchoring.channels import in_parts
from dense_ml.scenarios.uncertainty import has_taps

# Standard deviations, as shares: of each load, of each plant's output, and of all loads together.
_LOAD = 0.03
_PLANT = 0.03
_ALL_LOADS = 0.04
_SET_POINT_PU = 0.001
_TAP = 0.004


@dataclass(frozen=True, eq=False)
class Drift:
    """An hour's drift is a sum of independent causes, each a column times a standard normal number."""

    terms: sparse.csr_array  # (2 * nodes, causes): the change in the power flow's terms, as `Linearisation` has them
    readings: sparse.csr_array  # (parts, causes): the change in the readings at unchanged voltages, as a tap's


def assumed_drift(anchor: Anchor) -> Drift:
    point = anchor.point
    grid = anchor.grid
    usual = anchor.known.usual
    load_std = _LOAD * np.hypot(usual.load_p_mw[0], usual.load_q_mvar[0])
    plant_std = _PLANT * np.maximum(np.abs(point.gen_mw), np.abs(usual.gen_p_mw[0]))
    active_std = np.hypot(load_std, plant_std) / grid.base_mva
    each_alone = sparse.diags_array(np.r_[np.where(point.holds_voltage, _SET_POINT_PU, active_std / 2), active_std])
    loads = np.r_[point.injections.load_q_mvar[0] * ~point.holds_voltage, point.injections.load_p_mw[0]] / grid.base_mva
    taps = _tap_drift(anchor)
    terms = sparse.hstack([each_alone, _ALL_LOADS * loads[:, None], taps.terms], format="csr")
    unread = sparse.csr_array((taps.readings.shape[0], 1 + len(loads)))
    is_alive = sparse.diags_array(np.tile(1.0 * ~grid.is_dead, 2))
    return Drift(is_alive @ terms, sparse.hstack([unread, taps.readings], format="csr"))


def _tap_drift(anchor: Anchor) -> Drift:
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
    currents = _TAP * np.r_[-2 * from_from * at_from - from_to * at_to, -to_from * at_from]
    nodes = np.r_[lines.from_node[tapped], lines.to_node[tapped]]
    causes = np.tile(np.arange(len(tapped)), 2)

    powers = -voltages[nodes] * currents.conj()
    changes = np.r_[powers.imag * ~anchor.point.holds_voltage[nodes], powers.real]
    places = np.r_[nodes, grid.node_count + nodes], np.tile(causes, 2)
    terms = sparse.csr_array((changes, places), (2 * grid.node_count, len(tapped)))

    ends = grid.node_count + np.r_[tapped, len(lines.ratio) + tapped]
    from_own_bus = currents * np.exp(-1j * np.angle(voltages[nodes]))
    phasors = sparse.csr_array((from_own_bus, (ends, causes)), (grid.node_count + 2 * len(lines.ratio), len(tapped)))
    return Drift(terms, in_parts(phasors[anchor.known.channels.positions]))
