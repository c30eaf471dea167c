"""A config at work: its grid, history, datasets, tracker and registry, each loaded when first needed."""

import json
import os
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from dense_ml.dataset.spec import DatasetSpec
from dense_ml.errors import InputError, listing
from dense_ml.grid.loading import load_grid
from dense_ml.grid.network import Grid
from dense_ml.grid.topology import BASE, Topology, apply_topology, find_branch
from dense_ml.pmu.channel_map import ChannelMap, read_channel_map
from dense_ml.pmu.placement import pmu_buses
from dense_ml.scenarios.benchmark import BUILT_IN
from dense_ml.scenarios.history import History
from dense_ml.scenarios.history_file import read_history
from pipelines.config import Config
from pipelines.config_file import load_config
from registry.tracking import Tracker
from registry.versions import Registry
from registry.workspace import Workspace

DEFAULT_PRESET = "ieee118"


@dataclass(eq=False)
class Project:
    config: Config
    workspace: Workspace
    config_flag: str = ""  # the options that select this config again

    @classmethod
    def open(cls, source: str = DEFAULT_PRESET, overrides: Sequence[str] = ()) -> "Project":
        words = ([] if source == DEFAULT_PRESET else ["-c", source]) + [
            word
            for override in overrides
            if "storage" not in override.partition("=")[0]
            for word in ("--set", override)
        ]
        if storage := os.environ.get("DENSE_STUDY_STORAGE"):
            overrides = [f"tuning.storage={json.dumps(storage)}", *overrides]
        flag = "".join(f" {shlex.quote(word)}" for word in words)
        return cls(load_config(source, overrides), Workspace.from_environment(), flag)

    @cached_property
    def grid(self) -> Grid:
        return load_grid(self.config.grid)

    @cached_property
    def history(self) -> History:
        config = self.config
        if self.grid.load_p_mw.sum() <= 0:
            raise InputError(f"{config.grid} has no load. Save the case with a typical operating point in it.")
        if config.history in BUILT_IN:
            if config.zones:
                raise InputError("`zones` maps the columns of a history file. Name that file as `history`.")
            return BUILT_IN[config.history](self.grid)
        if not Path(config.history).is_absolute():
            raise InputError(f"history: '{config.history}' is neither a file nor a built-in ({listing(BUILT_IN)}).")
        zones = Path(config.zones) if config.zones else None
        keep_mw = config.zone_scaling == "mw"
        return read_history(Path(config.history), self.grid, config.reading, zones=zones, keep_zone_mw=keep_mw)

    @property
    def tracker(self) -> Tracker:
        return Tracker(self.workspace, self.config.name, self.config.wandb)

    @property
    def registry(self) -> Registry:
        return Registry(self.workspace, self.config.name, self.config_flag)

    def topology(self, opened: Sequence[str]) -> Topology:
        """The topology with these branches open, checked against the grid."""
        if not opened:
            return BASE
        topology = Topology.of(find_branch(self.grid, text) for text in opened)
        apply_topology(self.grid, topology)
        return topology

    def dataset_spec(self, topology: Topology = BASE, *, full_size: bool = False) -> DatasetSpec:
        """An outage's dataset has the fine-tuning sizes, unless `full_size`."""
        config, scenarios = self.config, self.config.scenarios
        if topology.opened and not full_size:
            scenarios = scenarios.model_copy(
                update=config.finetune.model_dump(include=set(type(scenarios).model_fields))
            )
        pmus = tuple(pmu_buses(self.grid, config.pmus))
        return DatasetSpec(
            self.grid, self.history, pmus, topology, scenarios, config.power_flow, config.noise, config.seed
        )

    def channel_map(self, path: Path | None = None) -> ChannelMap:
        chosen = path or self.config.channels
        return read_channel_map(Path(chosen), self.config.reading) if chosen else ChannelMap()

    def with_config(self, **changes: Any) -> "Project":
        """A project whose config differs in these keys; the grid and the history must not be among them."""
        other = replace(self, config=self.config.model_copy(update=changes))
        vars(other).update({name: vars(self)[name] for name in ("grid", "history") if name in vars(self)})
        return other

    def for_workers(self, *, shared_disk: bool) -> "Project":
        """A copy to send to other processes, with whatever came from the user's files inside it."""
        other = replace(self, workspace=self.workspace if shared_disk else replace(self.workspace, folder=None))
        vars(other)["grid"] = self.grid
        if self.config.history not in BUILT_IN:
            vars(other)["history"] = self.history
        return other
