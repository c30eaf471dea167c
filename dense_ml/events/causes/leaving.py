"""What a trip and a busbar split share: some branch ends leave their node.

To first order they move to an offset from that node's voltage, at which they draw no current. The rest of the grid
gives way, so that offset is g times what it would be between fixed voltages. For one branch g is 1 / (1 − PTDF).
"""

import numpy as np
from scipy import sparse

from dense_ml.arrays import Array, random_stream
from dense_ml.events.causes.cause import Sizes
from dense_ml.grid.factors import Factors
from dense_ml.grid.network import Grid

# These random draws give each g within about an eighth.
_DRAWS = 128
_MOST_GAIN = 100.0
_GAIN_STD = 0.3  # as a share, since the DC power flow is rough too


def sizes_of_leaving(grid: Grid, groups: sparse.csr_array, *further: tuple[float, float]) -> Sizes:
    """Return the prior of g for each group of ends (any, 2 * branches), and of an offset at right angles to it."""
    gains = _gains(grid, groups)
    return Sizes.of(len(gains), (gains, _GAIN_STD * gains), (0, _GAIN_STD * gains), *further, least=0.5)


def _gains(grid: Grid, groups: sparse.csr_array) -> Array:
    """Return g = ‖v‖² / ‖(I − Π) v‖², where Π = B½ A (Aᵀ B A)⁻¹ Aᵀ B½ is the DC power flow's projection.

    The vector v has ±B½ at a group's branches. The norm is estimated from random vectors, which takes a few solutions
    of the DC power flow for all groups together, and not one for each.
    """
    lines = grid.branches
    roots = 1 / np.sqrt(np.abs(lines.impedance_pu[lines.in_service]))
    weighted = sparse.csc_array(sparse.diags_array(roots) @ grid.incidence)[:, ~(grid.is_infeed | grid.is_dead)]
    draws = random_stream(0, "loop flows").standard_normal((len(roots), _DRAWS))
    if weighted.shape[1]:
        draws -= weighted @ Factors(sparse.csc_array(weighted.T @ weighted)).solve(weighted.T @ draws)
    count = len(lines.ratio)
    vectors = (groups[:, :count] - groups[:, count:])[:, lines.in_service] @ sparse.diags_array(roots)
    squares = (vectors * vectors).sum(axis=1)
    return squares / np.maximum(np.mean((vectors @ draws) ** 2, axis=1), squares / _MOST_GAIN)
