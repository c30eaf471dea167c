"""Doubts of which branches are open, and the bands that they need."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dense_ml.arrays import Array


@dataclass(frozen=True)
class Doubts:
    """They are added last, since the PMU-only flows are of the believed topology too, and share none of them."""

    # Each branch that is believed open, a parallel circuit that may be the one, and the chance of that.
    twins: tuple[tuple[str, str, float], ...] = ()
    # Each branch that the last snapshot could not decide on, and the variances of its three flows.
    undecided: tuple[tuple[str, tuple[float, ...]], ...] = ()
    # The buses that events have cut off from the main part. Nothing is known of their branches.
    cut_off: tuple[int, ...] = ()

    def widen(self, flows: Array, std: Array, index_of: Mapping[str, int]) -> None:
        """Widen one frame's `std` (3, branches) in place, so that the bands cover the other answer too."""
        for opened, twin, chance in self.twins:
            # If it is the twin that is open, each carries what the other is given. σ² = p Δ².
            both = [index_of[opened], index_of[twin]]
            std[:, both] = np.sqrt(std[:, both] ** 2 + chance * flows[:, both[1:]] ** 2)
        for branch, variances in self.undecided:
            std[:, index_of[branch]] = np.sqrt(std[:, index_of[branch]] ** 2 + variances)
