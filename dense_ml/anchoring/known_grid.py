"""What a model knows of its grid, in any topology."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from dense_ml.anchoring.channels import Channels
from dense_ml.arrays import Array
from dense_ml.dataset.ensemble import Ensemble
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections
from dense_ml.grid.sections import placed
from dense_ml.grid.topology import Topology, apply_topology
from dense_ml.models.drift.model import DriftModel
from dense_ml.records.saved_case import SavedCase
from dense_ml.settings import PowerFlowSettings


@dataclass(frozen=True, eq=False)
class KnownGrid:
    """A model's case, its PMUs' channels, its usual loads and outputs, and how those drift."""

    case: Grid
    power_flow: PowerFlowSettings
    channels: Channels
    usual: Injections  # one row: the mean of the model's scenarios
    drift: DriftModel
    output_range_mw: Array  # (2, nodes): the least and the most that each node's plant can give
    output_spread: Array  # by node: how far its plant's MW stray from their share of the total load
    load_spread: Array  # (2, nodes): how far each load's MW and Mvar stray from their share of the total
    present: Injections | None = None  # one row: a save case's own, if the case has been given its equipment

    @staticmethod
    @lru_cache(4)
    def of(ensemble: Ensemble, drift: DriftModel) -> "KnownGrid":
        scenarios = ensemble.injections("validation")
        usual = Injections(*(part.mean(axis=0, keepdims=True) for part in vars(scenarios).values()))
        grid = ensemble.grid
        simulation = ensemble.simulation
        rated_mw = grid.units.by_node(np.nan_to_num(grid.units.p_max_mw), grid.node_count)
        output_range_mw = np.array([scenarios.gen_p_mw.min(axis=0, initial=0), scenarios.gen_p_mw.max(axis=0)])
        output_range_mw[1] = np.maximum(output_range_mw[1], rated_mw)
        # An infeed takes up whatever the scenarios leave.
        output_range_mw += np.outer([-1, 1], grid.is_infeed) * np.abs(usual.load_p_mw).sum()
        levels = scenarios.load_p_mw.sum(axis=1, keepdims=True) / usual.load_p_mw.sum()
        pairs = zip(vars(scenarios).values(), vars(usual).values(), strict=True)
        spreads = np.array([np.std(each - levels * mean, axis=0) for each, mean in pairs])
        return KnownGrid(
            case=grid,
            power_flow=simulation.power_flow,
            channels=Channels.of(simulation),
            usual=usual,
            drift=drift,
            output_range_mw=output_range_mw,
            output_spread=spreads[2],
            load_spread=spreads[:2],
        )

    @cached_property
    def identity(self) -> tuple[str, tuple[str, ...]]:
        """An anchor serves every model that agrees in this: the case's digest, and the phasors' names."""
        return self.case.digest, self.channels.names

    def grid_in(self, topology: Topology) -> Grid:
        """Return the case in this topology. Raises InputError if what is left of it has no source."""
        return _grid_in(self.case, topology)

    def as_saved(self, saved: SavedCase | None) -> "KnownGrid":
        """Return it with a save case's taps, shunts, set-points and running units in place of the case's."""
        return _as_saved(self, saved) if saved else self

    def placed_in(self, grid: Grid) -> "KnownGrid":
        """Return it with its loads and outputs by the nodes of a grid whose busbars may have split."""
        if not grid.moves:
            return self
        return replace(
            self,
            usual=self.usual.placed_in(grid),
            present=self.present and self.present.placed_in(grid),
            output_range_mw=placed(self.output_range_mw, grid, "plant"),
            output_spread=placed(self.output_spread, grid, "plant"),
            load_spread=placed(self.load_spread, grid, "load"),
        )


@lru_cache(4)
def _as_saved(known: KnownGrid, saved: SavedCase) -> KnownGrid:
    case = saved.applied_to(known.case)
    # Which units run is known, so it is no longer guessed from their plant's output.
    power_flow = known.power_flow.model_copy(update={"commitment": False})
    return replace(known, case=case, power_flow=power_flow, present=Injections.of_case(case))


# A grid keeps its admittance matrices, which take some time to build.
_grid_in = lru_cache(16)(apply_topology)
