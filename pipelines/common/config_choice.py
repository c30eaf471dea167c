"""How a config was chosen, and which one a command takes when it is given none.

The workspace remembers, for each config's name, the choice that last registered a base version.
"""

import json
import logging
import os
import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from dense_ml.errors import InputError, listing
from dense_ml.files.atomic import write_text
from dense_ml.files.versions import check_format
from dense_ml.grid.topology import BASE
from pipelines.common.config import Config
from pipelines.common.config_file import PATH_KEYS, PRESETS, load_config
from pipelines.common.output import short
from registry.versions import Registry, config_names
from registry.workspace import Workspace

log = logging.getLogger(__name__)

FORMAT_VERSION = 1

# A --set in these sections is meant for one command. Any other says which grid and which data the models are of.
_FOR_ONE_COMMAND = "model training bad_data finetune calibration tuning live gate score wandb"


@dataclass(frozen=True)
class ConfigChoice:
    """A preset's name or a YAML file, with the `--set` options that go with it."""

    source: str | None = None
    overrides: tuple[str, ...] = ()
    typed: tuple[str, ...] | None = None  # if no -c was given: the only overrides that the user typed

    @property
    def flag(self) -> str:
        """The options that choose it again, for the commands that messages suggest. They never hold a password."""
        words = ["-c", self.source] if self.source and self.typed is None else []
        for override in self.overrides if self.typed is None else self.typed:
            if not (_section_of(override) == "tuning" and "storage" in override):
                words += ["--set", override]
        return "".join(f" {shlex.quote(word)}" for word in words)

    def with_overrides(self, *overrides: str) -> "ConfigChoice":
        return ConfigChoice(self.source, (*self.overrides, *overrides))


def remember_choice(workspace: Workspace, choice: ConfigChoice, config: Config) -> None:
    """Store the choice so that it holds from any folder, and after the workspace has moved with its config."""
    if choice.source is None:
        return
    sources = [choice.source]
    if choice.source not in PRESETS:
        path = Path(choice.source).expanduser().resolve()
        sources = [str(path)]
        with suppress(ValueError):  # on Windows, a file on another drive has no relative path
            sources.insert(0, os.path.relpath(path, workspace.home))
    overrides = [
        f"{key}={json.dumps(getattr(config, key))}" if key in PATH_KEYS else override
        for override in choice.overrides
        if (key := _section_of(override)) not in _FOR_ONE_COMMAND.split()
    ]
    stored = {"format_version": FORMAT_VERSION, "sources": sources, "overrides": overrides}
    write_text(_path(workspace, config.name), json.dumps(stored))


def default_choice(workspace: Workspace, default: str, overrides: Sequence[str]) -> ConfigChoice:
    """Choose the `default` preset, unless it has no model in the workspace and exactly one other config does."""
    usual = ConfigChoice(default, tuple(overrides), typed=tuple(overrides))
    if {"name", "grid"} & set(map(_section_of, overrides)):
        return usual
    try:
        names = config_names(workspace)
    except InputError:
        # A command that needs the registry says what is wrong with it.
        return usual
    # The demo's tour adds a modelled world of the config that it was given.
    names = [name for name in names if name not in [world_name(other) for other in names if other != name]]
    if not names or default in names:
        return usual
    only = _choice_named(workspace, names[0]) if len(names) == 1 else None
    if only is None:
        log.warning(
            "No -c is given, so the config is %s. This workspace has no model of that, only of %s.",
            default,
            listing(names, 20),
        )
        return usual
    log.info("Using %s, the only config in this workspace:%s", names[0], only.flag)
    return ConfigChoice(only.source, (*only.overrides, *overrides), typed=tuple(overrides))


def world_name(name: str) -> str:
    """Return the name under which a config's modelled world keeps its models."""
    return f"{name[:54]}-world"


def _choice_named(workspace: Workspace, name: str) -> ConfigChoice | None:
    """Return the first of the known choices that can still be read, and still has this name."""
    for choice in _known_choices(workspace, name):
        with suppress(InputError):
            if choice.source and load_config(choice.source, choice.overrides).name == name:
                return choice
    return None


def _known_choices(workspace: Workspace, name: str) -> Iterator[ConfigChoice]:
    """Yield what the workspace remembers, then the config that the newest version logged, then a preset."""
    path = _path(workspace, name)
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads(path.read_text(encoding="utf-8"))
        check_format(stored["format_version"], FORMAT_VERSION, str(path))
        for source in stored["sources"]:
            place = source if source in PRESETS else short((workspace.home / source).resolve())
            yield ConfigChoice(place, tuple(stored["overrides"]))
    for version in reversed(Registry(workspace, name).versions(BASE)):
        logged = workspace.home / "artifacts" / name / version.run_id / "artifacts" / "config.yaml"
        # A module's file is code, so only the user's own config may name one.
        yield ConfigChoice(short(logged), ("training.module_file=null",) * _names_a_module(logged))
    if name in PRESETS:
        yield ConfigChoice(name)


def _names_a_module(path: Path) -> bool:
    with suppress(InputError):
        return load_config(str(path)).training.module_file is not None
    return False


def _section_of(override: str) -> str:
    return override.partition("=")[0].partition(".")[0].strip()


def _path(workspace: Workspace, name: str) -> Path:
    return workspace.home / "configs" / f"{name}.json"
