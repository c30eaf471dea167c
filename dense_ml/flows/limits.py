"""Flows and voltages against the case's limits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtr

from dense_ml.arrays import Array
from dense_ml.estimation.estimates import Estimates
from dense_ml.flows.estimator import FlowEstimates
from dense_ml.grid.flows import MVA, MVAR, MW
from dense_ml.grid.network import Grid

# A generator that holds its voltage right on a limit is not beyond it.
_ON_THE_LIMIT_PU = 1e-4


@dataclass(frozen=True, eq=False)
class Limits:
    """A chance is NaN where there is no limit or no estimate. It takes the errors as Gaussian."""

    grid: Grid

    @cached_property
    def vm_pu(self) -> Array:
        """(buses, 2): the lowest and the highest."""
        given = self.grid.vm_limits_pu
        return np.full((len(self.grid.buses), 2), np.nan) if given is None else given

    @cached_property
    def gaps(self) -> list[str]:
        """What cannot be judged, for want of limits."""
        lines = self.grid.branches
        unrated, unbounded = np.isnan(lines.rating_mva[lines.in_service]), np.isnan(self.vm_pu).all(axis=1)
        return [
            f"The case gives no {limit} for {'any' if lacking.all() else f'{lacking.sum():,} of its'} "
            f"{one if lacking.all() else many}, so {judged} cannot be judged{'' if lacking.all() else ' there'}."
            for lacking, limit, one, many, judged in (
                (unrated, "rating", "branch", "branches", "loading"),
                (unbounded, "voltage limit", "bus", "buses", "voltages"),
            )
            if lacking.any()
        ]

    def voltage_chances(self, estimates: Estimates) -> Array:
        """(frames, buses). A dead bus has none."""
        vm, std = (np.hsplit(values, 2)[0] for values in estimates.of_every_bus())
        (low, high), std = self.vm_pu.T, np.where(std > 0, std, np.nan)
        under, over = ndtr((low - _ON_THE_LIMIT_PU - vm) / std), ndtr((vm - high - _ON_THE_LIMIT_PU) / std)
        return np.where(np.isnan(under), over, under + np.nan_to_num(over))

    def of_branches(self, estimated: FlowEstimates, chosen: list[int] | slice = slice(None)) -> dict[str, Array]:
        """Each figure that users see, (frames, branches). `estimated` has the `chosen` branches only."""
        flows, std, rating = estimated.flows, estimated.std, self.grid.branches.rating_mva[chosen]
        figures = {"p_mw": flows[:, MW], "q_mvar": flows[:, MVAR], "loading_pct": 100 * flows[:, MVA] / rating}
        figures |= {"p_mw_std": std[:, MW], "q_mvar_std": std[:, MVAR], "loading_pct_std": 100 * std[:, MVA] / rating}
        figures["overload_chance"] = ndtr((flows[:, MVA] - rating) / np.maximum(std[:, MVA], 1e-12))
        # Adding zero turns a negative zero into a plain one.
        return {name: values.round(6) + 0.0 for name, values in figures.items()}

    def table(self, estimates: Estimates, estimated: FlowEstimates) -> pd.DataFrame:
        """A flows file's rows, without their times."""
        figures = self.of_branches(estimated)
        columns = [f"{figure}_{branch}" for figure in figures for branch in self.grid.branches.names]
        columns += [f"vm_violation_chance_{bus}" for bus in self.grid.buses.tolist()]
        numbers = pd.DataFrame(
            np.hstack([*figures.values(), self.voltage_chances(estimates).round(6)]), columns=columns
        )
        labels = pd.DataFrame({"topology": estimates.topology, "status": estimates.status}, dtype=object)
        source = pd.DataFrame({"answered_by": estimates.answered_by}, numbers.index, dtype=object)
        return pd.concat([labels, numbers, source], axis=1)
