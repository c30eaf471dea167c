"""How a grid is taken to drift in an hour. These are round assumptions, and each frame scales them all alike."""

import numpy as np
from scipy import sparse

from dense_ml.anchoring.anchor import Anchor
from dense_ml.anchoring.channels import in_parts
from dense_ml.scenarios.uncertainty import has_taps

# Standard deviations, as shares: of each load, of each plant's output, and of all loads together.
_LOAD, _PLANT, _ALL_LOADS = 0.03, 0.03, 0.04
_SET_POINT_PU, _TAP = 0.001, 0.004


def hours_drift(anchor: Anchor) -> tuple[sparse.csr_array, sparse.csr_array]:
    """A column for each independent cause: its change in the power flow's terms, and directly in the readings."""
    point, grid, usual = anchor.point, anchor.grid, anchor.setting.usual
    loads = _LOAD * np.hypot(usual.load_p_mw[0], usual.load_q_mvar[0])
    active = np.hypot(loads, _PLANT * np.maximum(np.abs(point.gen_mw), np.abs(usual.gen_p_mw[0]))) / grid.base_mva
    alone = sparse.diags_array(np.r_[np.where(point.holding, _SET_POINT_PU, active / 2), active])
    together = np.r_[point.injections.load_q_mvar[0] * ~point.holding, point.injections.load_p_mw[0]] / grid.base_mva
    of_taps, misreading = _taps(anchor)
    causes = sparse.hstack([alone, _ALL_LOADS * together[:, None], of_taps], format="csr")
    unread = sparse.csr_array((misreading.shape[0], 1 + len(together)))
    return sparse.diags_array(np.tile(1.0 * ~grid.is_dead, 2)) @ causes, sparse.hstack(
        [unread, misreading], format="csr"
    )


def _taps(anchor: Anchor) -> tuple[sparse.csr_array, sparse.csr_array]:
    grid, channels, voltages = anchor.grid, anchor.setting.channels, anchor.voltages
    lines, tapped, count = grid.branches, np.flatnonzero(has_taps(grid)), grid.node_count
    start, end = voltages[lines.from_node[tapped]], voltages[lines.to_node[tapped]]
    from_from, from_to, to_from, _ = grid.pi_sections[:, tapped]
    currents = _TAP * np.r_[-2 * from_from * start - from_to * end, -to_from * start]
    nodes, columns = np.r_[lines.from_node[tapped], lines.to_node[tapped]], np.tile(np.arange(len(tapped)), 2)
    powers = -voltages[nodes] * currents.conj()
    terms = (
        np.r_[powers.imag * ~anchor.point.holding[nodes], powers.real],
        (np.r_[nodes, count + nodes], np.tile(columns, 2)),
    )
    ends = count + np.r_[tapped, len(lines.ratio) + tapped]
    local = currents * np.exp(-1j * np.angle(voltages[nodes]))
    read = sparse.csr_array((local, (ends, columns)), (count + 2 * len(lines.ratio), len(tapped)))[channels.positions]
    return sparse.csr_array(terms, (2 * count, len(tapped))), in_parts(read)
