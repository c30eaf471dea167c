"""The least change to an estimated state with which no power appears at a bus that has neither load nor plant.

The case's errors, and the estimate's, leave some power at every bus. Where there is load it passes for that. Elsewhere
it is removed by weighted least squares, in which taps and banks may move as well as the voltages:

    minimise Δxᵀ H Δx    subject to    S(x + Δx) = what the bus can inject

H weighs each voltage by its own error, and each branch's change of flow, so that short lines are left in peace.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dense_ml.arrays import Array
from dense_ml.grid.network import Grid

_MOST_ROUNDS = 15
_BALANCED_PU = 1e-9
_FLOW_STD_SHARE = 0.1  # of the mean branch's current


@dataclass(frozen=True, eq=False)
class Leeway:
    """Standard deviations: how far each thing is likely to be wrong. One that is 0 does not move."""

    magnitudes_pu: Array  # by node, as are the angles and the shunts
    angles_rad: Array
    taps: Array  # by branch, as a share of its ratio
    shunts_pu: Array


def balanced(grid: Grid, voltages: Array, least: Array, most: Array, leeway: Leeway) -> tuple[Grid, Array]:
    """Return the grid and its voltages, with each node's injection between two bounds. If none is found, as they were.

    Args:
        least: (2, nodes), in per unit: the least active and reactive power. It may be infinite, as may `most`.
    """
    weights = _weights(grid, voltages, leeway)
    is_free = np.r_[~grid.is_dead, ~grid.is_dead, leeway.taps > 0, leeway.shunts_pu > 0]
    start = grid, voltages
    targets = np.full(2 * grid.node_count, np.nan)
    for _ in range(_MOST_ROUNDS):
        power = voltages * (grid.admittance @ voltages).conj()
        parts = np.r_[power.real, power.imag]
        allowed = np.clip(parts, least.ravel(), most.ravel())
        # One that has been beyond a bound is held on it from then on.
        is_bound = ((allowed != parts) | (least == most).ravel()) & np.tile(~grid.is_dead, 2)
        targets = np.where(np.isnan(targets) & is_bound, allowed, targets)
        rows = np.flatnonzero(~np.isnan(targets))
        if np.abs(parts - targets)[rows].max(initial=0) < _BALANCED_PU:
            return grid, voltages
        jacobian = _jacobian(grid, voltages)[rows][:, is_free]
        # [H Cᵀ; C 0] [Δx; λ] = [0; target − S]
        system = sparse.block_array([[weights[is_free][:, is_free], jacobian.T], [jacobian, None]], format="csc")
        step = np.zeros(len(is_free))
        try:
            step[is_free] = splu(system).solve(np.r_[step[is_free], (targets - parts)[rows]])[: is_free.sum()]
        except RuntimeError:  # it is singular
            break
        magnitudes, angles, taps, shunts = np.split(step, np.cumsum([grid.node_count] * 2 + [len(leeway.taps)]))
        voltages = (np.abs(voltages) + magnitudes) * np.exp(1j * (np.angle(voltages) + angles))
        lines = replace(grid.branches, ratio=grid.branches.ratio * (1 + taps))
        grid = replace(grid, branches=lines, shunt_pu=grid.shunt_pu + 1j * shunts)
    return start


def _weights(grid: Grid, voltages: Array, leeway: Leeway) -> sparse.csr_array:
    lines = grid.branches
    by_flow = sparse.diags_array(1 / np.abs(lines.impedance_pu[lines.in_service])) @ grid.incidence
    flow_std = _FLOW_STD_SHARE * np.abs(grid.branch_admittances[0] @ voltages)[lines.in_service].mean()
    of_flows = by_flow.T @ by_flow / flow_std**2
    std = np.concatenate(list(vars(leeway).values()))
    of_equipment = sparse.csr_array((len(leeway.taps) + grid.node_count,) * 2)
    own = sparse.diags_array(1 / np.maximum(std, 1e-12) ** 2)
    return sparse.csr_array(own + sparse.block_diag([of_flows, of_flows, of_equipment]))


def _jacobian(grid: Grid, voltages: Array) -> sparse.csr_array:
    """Return the derivatives of every node's P, and then its Q, by the magnitudes, angles, taps and shunts."""
    lines = grid.branches
    diagonal = sparse.diags_array
    currents = grid.admittance @ voltages
    turns = np.exp(1j * np.angle(voltages))
    # ∂S/∂|V| = diag(V) (Y diag(e^jθ))* + diag(I* e^jθ)
    by_magnitude = diagonal(voltages) @ (grid.admittance @ diagonal(turns)).conj() + diagonal(currents.conj() * turns)
    # ∂S/∂θ = j diag(V) (diag(I) − Y diag(V))*
    by_angle = 1j * diagonal(voltages) @ (diagonal(currents) - grid.admittance @ diagonal(voltages)).conj()
    # Y_ff goes with 1/t², and Y_ft and Y_tf with 1/t.
    on = np.flatnonzero(lines.in_service)
    from_from, from_to, to_from, _ = grid.pi_sections[:, on]
    at_from = voltages[lines.from_node[on]]
    at_to = voltages[lines.to_node[on]]
    changes = np.r_[at_from * (-2 * from_from * at_from - from_to * at_to).conj(), at_to * (-to_from * at_from).conj()]
    places = np.r_[lines.from_node[on], lines.to_node[on]], np.tile(on, 2)
    by_tap = sparse.csr_array((changes, places), (grid.node_count, len(lines.ratio)))
    by_all = sparse.hstack([by_magnitude, by_angle, by_tap, diagonal(-1j * np.abs(voltages) ** 2)])
    return sparse.vstack([by_all.real, by_all.imag], format="csr")
