"""What a model knows of its grid, in any topology."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

from dense_ml.anchoring.channels import Channels
from dense_ml.dataset.ensemble import Ensemble
from dense_ml.grid.network import Grid
from dense_ml.grid.powerflow import Injections
from dense_ml.grid.topology import Topology, apply_topology
from dense_ml.models.drift.model import DriftModel
from dense_ml.settings import PowerFlowSettings


@dataclass(frozen=True, eq=False)
class KnownGrid:
    """A model's case, its PMUs' channels, its usual loads and outputs, and how those drift."""

    case: Grid
    power_flow: PowerFlowSettings
    channels: Channels
    usual: Injections  # one row: the mean of the model's scenarios
    drift: DriftModel

    @staticmethod
    @lru_cache(4)
    def of(ensemble: Ensemble, drift: DriftModel) -> "KnownGrid":
        scenarios = vars(ensemble.injections("validation")).values()
        usual = Injections(*(part.mean(axis=0, keepdims=True) for part in scenarios))
        simulation = ensemble.simulation
        return KnownGrid(ensemble.grid, simulation.power_flow, Channels.of(simulation), usual, drift)

    @cached_property
    def identity(self) -> tuple[str, tuple[str, ...]]:
        """An anchor serves every model that agrees in this: the case's digest, and the phasors' names."""
        return self.case.digest, self.channels.names

    def grid_in(self, topology: Topology) -> Grid:
        """Return the case in this topology. Raises InputError if what is left of it has no source."""
        return _grid_in(self.case, topology)


# A grid keeps its admittance matrices, which take some time to build.
_grid_in = lru_cache(16)(apply_topology)
