"""A config at work: its grid, history, datasets, tracker and registry, each loaded when first needed.

So is the code for each, since a command that only looks at the registry should not wait for the solver's libraries.
"""

import json
import os
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dense_ml.errors import InputError, listing
from dense_ml.grid.topology import BASE, Topology, apply_topology, find_branch, find_topology
from dense_ml.settings import UncertaintySettings
from pipelines.common.config import Config
from pipelines.common.config_choice import ConfigChoice, default_choice
from pipelines.common.config_file import load_config
from registry.permissions import check_may_edit, check_may_log_runs
from registry.versions import Registry
from registry.workspace import Workspace

if TYPE_CHECKING:
    from dense_ml.dataset.spec import DatasetSpec
    from dense_ml.grid.network import Grid
    from dense_ml.grid.revision import Revision
    from dense_ml.grid.switching import Switching
    from dense_ml.pmu.channel_map import ChannelMap
    from dense_ml.records.history import History
    from pipelines.common.operation import Operation
    from registry.tracking import Tracker

DEFAULT_PRESET = "ieee118"
_FROM_FILES = ("grid", "operation", "history", "hours_in_force")


@dataclass(eq=False)
class Project:
    config: Config
    workspace: Workspace
    choice: ConfigChoice = field(default_factory=ConfigChoice)
    configured_case: "Grid | None" = None  # the config's, if `grid` is a version's in its place

    @classmethod
    def open(cls, source: str = DEFAULT_PRESET, overrides: Sequence[str] = ()) -> "Project":
        """Open a preset or a YAML file, in the workspace that the environment names."""
        return cls._of(ConfigChoice(source, tuple(overrides)))

    @classmethod
    def by_default(cls, overrides: Sequence[str] = ()) -> "Project":
        """Open the config of a command that was given none: the only one with models here, or the default preset."""
        return cls._of(default_choice(Workspace.from_environment(), DEFAULT_PRESET, overrides))

    @classmethod
    def _of(cls, choice: ConfigChoice) -> "Project":
        assert choice.source
        overrides = list(choice.overrides)
        if storage := os.environ.get("DENSE_STUDY_STORAGE"):
            overrides.insert(0, f"tuning.storage={json.dumps(storage)}")
        return cls(load_config(choice.source, overrides), Workspace.from_environment(), choice)

    @property
    def config_flag(self) -> str:
        return self.choice.flag

    def check_may_write(self, topology: Topology | None = None) -> None:
        """Before long work, raise InputError unless the user may log its run, and change this topology's versions."""
        check_may_log_runs(self.registry)
        if topology is not None:
            check_may_edit(self.registry, self.registry.model(topology))

    @cached_property
    def grid(self) -> "Grid":
        from dense_ml.cases.loading import load_grid
        from dense_ml.cases.numbering import read_bus_numbers

        config = self.config
        numbers = read_bus_numbers(Path(config.buses), config.reading) if config.buses else None
        grid = load_grid(config.grid, numbers, self._is_news)
        if config.currents == "all":
            return grid
        from dense_ml.pmu.currents import reading_only

        listed = config.currents if isinstance(config.currents, list) else self._mapped_currents(grid)
        return reading_only(grid, config.pmus, listed, strict=config.currents != "mapped")

    def _mapped_currents(self, grid: "Grid") -> list[str]:
        """Return the channel map's currents. If the grid lacks some, they may have an earlier case's names."""
        from dense_ml.pmu.currents import mapped_currents
        from dense_ml.pmu.placement import currents_at
        from dense_ml.pmu.renaming import renamed_map

        channel_map = self._channel_map_as_written()
        written = mapped_currents(channel_map)
        if set(written) <= currents_at(grid, list(grid.node_of)).keys():
            return written
        with_every_current = replace(self)
        vars(with_every_current)["grid"] = grid
        return mapped_currents(renamed_map(channel_map, with_every_current.revisions()))

    def revisions(self) -> "list[Revision]":
        """Return the revision to this case from each other one that the registry's versions have, the latest first."""
        return self._revisions

    @cached_property
    def _revisions(self) -> "list[Revision]":
        from dense_ml.cases.matching import revision_between
        from pipelines.common.revisions import earlier_cases

        cases = [*filter(None, [self.configured_case]), *earlier_cases(self)]
        return [revision for case in cases if (revision := revision_between(case, self.grid))]

    def _is_news(self, grid: "Grid") -> bool:
        """Say whether the workspace sees this case for the first time. Remembering that never makes a workspace."""
        path = self.workspace.home / "cache" / f"checked-{grid.digest}"
        is_news = not path.exists()
        with suppress(OSError):
            path.parent.mkdir(exist_ok=True)
            path.touch()
        return is_news

    @cached_property
    def operation(self) -> "Operation":
        from pipelines.common.operation import find_operation

        return find_operation(self.config, self.grid, self.workspace.home / "cache", self.revisions)

    @cached_property
    def history(self) -> "History":
        """With the switching log, if it has past states to put in their topologies. Save cases have their own."""
        history = self.operation.history
        if history.snapshots is None or history.switching or not self.config.switching:
            return history
        return replace(history, switching=self.switching(from_zero=history.from_zero))

    @cached_property
    def hours_in_force(self) -> Counter[Topology]:
        return self.past_switching().hours_in_force()

    def past_switching(self) -> "Switching":
        """Return the config's switching log, or failing one, the topologies of a history of save cases."""
        from pipelines.common.snapshots import holds_save_cases

        history = Path(self.config.history)
        has_own = not self.config.switching and history.is_absolute() and holds_save_cases(history)
        return (self.history.switching if has_own else None) or self.switching(from_zero=None)

    def switching(
        self,
        start: Topology = BASE,
        log: Path | None = None,
        *,
        from_zero: bool | None = False,
        date_order: str | None = None,
    ) -> "Switching":
        """By this `log`, or else the config's, from `start` on. The options are those of the times that it is for."""
        from dense_ml.grid.switching import Switching

        if not (source := log or self.config.switching):
            return Switching.never(start)
        if source == "operated":
            from dense_ml.scenarios.operated import maintenance

            return maintenance(self.grid, start)
        from dense_ml.records.switching.log import read_switching

        reading = self.config.reading
        return read_switching(
            Path(source),
            self.grid,
            start,
            reading,
            from_zero=from_zero,
            date_order=date_order,
            revisions=self.revisions,
        )

    @property
    def tracker(self) -> "Tracker":
        from registry.tracking import Tracker

        return Tracker(self.workspace, self.config.name, self.config.wandb)

    @property
    def registry(self) -> Registry:
        return Registry(self.workspace, self.config.name, self.config_flag)

    def topology(
        self, opened: Sequence[str] | None, closed: Sequence[str] | None = None, name: str | None = None
    ) -> Topology:
        """The topology of this name, or else the case's, with these branches switched. The grid must allow it."""
        start = self.registry.topology_named(name) if name else BASE
        if not (opened or closed or name):
            return BASE
        start = find_topology(self.grid, start)
        opening, closing = ({find_branch(self.grid, text) for text in each or ()} for each in (opened, closed))
        if both := opening & closing:
            raise InputError(f"Branch {listing(sorted(both))} cannot be both open and closed. Leave one out.")
        topology = Topology.of(
            {*start.opened, *opening} - closing - set(start.closed),
            {*start.closed, *closing} - opening - set(start.opened),
            start.splits,
        )
        apply_topology(self.grid, topology)
        return topology

    def dataset_spec(self, topology: Topology = BASE, *, full_size: bool = False) -> "DatasetSpec":
        """Another topology's dataset is the `small_spec`, unless `full_size`."""
        from dense_ml.dataset.spec import DatasetSpec
        from dense_ml.pmu.placement import pmu_buses

        if topology != BASE and not full_size:
            return self.small_spec(topology)
        config, pmus, operation = self.config, tuple(pmu_buses(self.grid, self.config.pmus)), self.operation
        return DatasetSpec(
            grid=operation.grid,
            pmus=pmus,
            topology=topology,
            power_flow=operation.power_flow,
            noise=config.noise,
            seed=config.seed,
            uncertainty=operation.uncertainty,
            history=self.history,
            scenarios=config.scenarios.for_grid(self.grid.node_count),
            snapshots=config.snapshots,
        )

    def small_spec(self, topology: Topology) -> "DatasetSpec":
        """With the fine-tuning sizes, and with the base dataset's own scenarios if there are enough of them."""
        full, sizes = self.dataset_spec(topology, full_size=True), self.config.finetune.sizes
        enough = all(count <= getattr(full.scenarios, split) for split, count in sizes.items())
        scenarios = full.scenarios.model_copy(update=sizes)
        return replace(full, scenarios=scenarios, base_scenarios=full.scenarios if enough else None)

    def channel_map(self, path: Path | None = None) -> "ChannelMap":
        """Return the map at this path, or else the config's. An earlier case's names stand for the present ones."""
        from dense_ml.pmu.renaming import renamed_map
        from pipelines.common.revisions import versions_by_case

        channel_map = self._channel_map_as_written(path)
        with suppress(InputError):  # a model serves without its case file
            if self.configured_case or len(versions_by_case(self)) > 1:
                return renamed_map(channel_map, self.revisions())
        return channel_map

    def _channel_map_as_written(self, path: Path | None = None) -> "ChannelMap":
        from dense_ml.pmu.channel_map import ChannelMap, read_channel_map

        chosen = path or self.config.channels
        return read_channel_map(Path(chosen), self.config.reading) if chosen else ChannelMap()

    def with_case(self, case: "Grid") -> "Project":
        """Return a project that has a version's own case in place of the config's."""
        other = replace(self, configured_case=self.grid)
        vars(other)["grid"] = case
        return other

    def reopened(self) -> "Project":
        """Return the project with what its config now says of the grid, and with nothing loaded yet."""
        config = self._of(self.choice).config if self.choice.source else self.config
        keys = ("grid", "buses", "pmus", "currents", "history", "channels")
        changes = {key: getattr(config, key) for key in keys}
        return replace(self, config=self.config.model_copy(update=changes), configured_case=None)

    def with_config(self, **changes: Any) -> "Project":
        """A project whose config differs in these keys; the grid and its operation must not depend on them."""
        other = replace(self, config=self.config.model_copy(update=changes))
        vars(other).update({name: vars(self)[name] for name in _FROM_FILES if name in vars(self)})
        return other

    def with_uncertainty(self, uncertainty: UncertaintySettings) -> "Project":
        """What the grid can carry depends on it, so its operation is found again."""
        if uncertainty == self.config.uncertainty:
            return self
        other = replace(self, config=self.config.model_copy(update={"uncertainty": uncertainty}))
        vars(other)["grid"] = self.grid
        return other

    def with_history(self, history: "History") -> "Project":
        other = self.with_config()
        vars(other)["history"] = history
        return other

    def for_workers(self, *, shared_disk: bool) -> "Project":
        """A copy to send to other processes, with whatever came from the user's files inside it."""
        from pipelines.common.operation import BUILT_IN

        other = replace(self, workspace=self.workspace if shared_disk else replace(self.workspace, folder=None))
        vars(other).update(grid=self.grid, hours_in_force=self.hours_in_force)
        if self.config.history not in BUILT_IN:
            vars(other).update({name: getattr(self, name) for name in _FROM_FILES})
        return other
