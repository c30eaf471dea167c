"""What determines a dataset, and so names it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

from dense_ml.arrays import LARGE_GRID
from dense_ml.files.digests import digest_of, digest_of_arrays
from dense_ml.grid.network import Grid
from dense_ml.grid.topology import BASE, Topology, apply_topology
from dense_ml.grid.units import Units
from dense_ml.pmu.placement import phasor_positions
from dense_ml.records.history import History
from dense_ml.scenarios.uncertainty import lines_across_levels, star_ties
from dense_ml.settings import (
    EXACT,
    NoiseSettings,
    PowerFlowSettings,
    ScenarioSettings,
    SnapshotSettings,
    UncertaintySettings,
)

# Raise this when the same spec would give other numbers, so that no stale cache is taken for the new ones.
RECIPE = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulation:
    """All that turns a scenario into a frame."""

    grid: Grid
    pmus: tuple[int, ...]
    topology: Topology = BASE
    power_flow: PowerFlowSettings
    noise: NoiseSettings
    seed: int
    uncertainty: UncertaintySettings = EXACT
    everywhere: bool = False  # whether flows keep every phasor that could be measured, and not only the PMUs'

    @cached_property
    def positions(self) -> Sequence[int]:
        """Where its phasors are in `Equipment.phasors`. Voltages come first."""
        if self.everywhere:
            return range(apply_topology(self.grid, self.topology).node_count + 2 * len(self.grid.branches.ratio))
        return phasor_positions(self.grid, self.pmus, self.topology)[2]

    @property
    def seen_everywhere(self) -> Self:
        return replace(self, everywhere=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class DatasetSpec(Simulation):
    history: History
    scenarios: ScenarioSettings
    snapshots: SnapshotSettings = SnapshotSettings()  # noqa: RUF009 - it is immutable
    # The base topology's, if this dataset's scenarios are the first of those.
    base_scenarios: ScenarioSettings | None = None

    @cached_property
    def origin(self) -> "DatasetSpec | None":
        if self.base_scenarios is None:
            return None
        return replace(self, topology=BASE, scenarios=self.base_scenarios, base_scenarios=None, everywhere=False)

    @property
    def simulation(self) -> Simulation:
        return Simulation(**{field.name: getattr(self, field.name) for field in fields(Simulation)})

    @property
    def uses_past_states(self) -> bool:
        """A case that is taken as exact has nothing to learn from them."""
        return self.uncertainty.enabled and self.history.snapshots is not None

    @cached_property
    def digest(self) -> str:
        settings = [self.scenarios.model_dump(), self.power_flow.facts(), self.noise.model_dump()]
        settings += [self.uncertainty.model_dump()] * self.uncertainty.enabled
        settings += [
            self.snapshots.model_dump(exclude={"fade_minutes"}) | {"states": self.history.states_digest}
        ] * self.uses_past_states
        facts = [RECIPE, self.grid.digest, self.history.digest, self.pmus, self.topology.spelled, settings, self.seed]
        facts += [self.origin.digest] if self.origin else []
        # Where the recipe changed for some grids only, the others keep their datasets and studies.
        facts += ["past states of training time"] * self.uses_past_states
        has_records = self.uncertainty.enabled and self.history.assumed is not None
        facts += ["a range of load"] * (self.uses_past_states or has_records)
        facts += ["whole weeks of validation"] * self.history.validates_on_whole_weeks
        facts += ["single precision"] * (self.grid.node_count > LARGE_GRID)
        facts += ["fixed star ties"] * bool(self.uncertainty.enabled and star_ties(self.grid).any())
        facts += ["no taps on lines"] * bool(self.uncertainty.enabled and lines_across_levels(self.grid).any())
        if self.power_flow.commitment is True:
            facts.append(digest_of_arrays(*(getattr(self.grid.units, each.name) for each in fields(Units))))
        if self.grid.branches.is_unmetered is not None:
            facts.append(digest_of_arrays(self.grid.branches.is_unmetered))
        return digest_of(facts)
