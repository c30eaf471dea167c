"""The model registry: one registered model per topology, with the aliases `staging` and `production`.

A registered model's name says whose it is. Tags only describe, since a user may change or delete any of them. A short
name holds a hash of its branches, so a tag that spells them out is believed only if it gives that name.
"""

import json
import logging
import math
import re
import shutil
import sqlite3
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

from dense_ml.errors import InputError, listing
from dense_ml.files.digests import digest_of
from dense_ml.files.versions import check_format
from dense_ml.grid.topology import BASE, SHORT_NAME, SPELLED_NAME, Topology
from registry import local_store
from registry.paging import every_page
from registry.workspace import Workspace, without_password

if TYPE_CHECKING:
    from dense_ml.estimator import Estimator
    from dense_ml.field.archive import Archive

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
STAGING, PRODUCTION = "staging", "production"
CALIBRATION_TAG, ARCHIVE_TAG, GATE_TAG, DRIFT_TAG = "calibration", "archive", "gate", "drift"
EVENTS_TAG = "events"  # how many it raised on the last file that it was scored on
NETWORK_TAG = "network"  # a digest of its case's buses and branches, and of its PMUs
FIELD_TAG = "field."  # before its latest figures on measurements
# In the folder of a model that learned from an archive itself.
ARCHIVE_FILE = "archive.safetensors"

# On a model whose name is short, and on its versions: the topology spelled out.
_BRANCHES_TAG = "branches"
# MLflow's limit, and a file name's.
_LONGEST_MODEL_NAME = 255
_MODEL_NAME = re.compile(rf"(?P<config>[A-Za-z0-9][A-Za-z0-9._-]*?)-(?:{SPELLED_NAME.pattern}|{SHORT_NAME.pattern})")


@dataclass(frozen=True)
class RegisteredModel:
    name: str
    topology: Topology
    aliases: dict[str, int] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)
    exists: bool = False


@dataclass(frozen=True)
class Version:
    model: str
    topology: Topology
    number: int
    run_id: str
    source: str
    created_ms: int
    tags: dict[str, str] = field(compare=False)
    description: str = field(compare=False)
    old_stage: str = field(default="", compare=False)  # of those that MLflow had before aliases

    def __str__(self) -> str:
        return f"{self.model} v{self.number}"

    @property
    def link(self) -> str:
        """Markdown, for a page of the MLflow UI."""
        return f"[{self}](#/models/{self.model}/versions/{self.number})"

    def figure(self, tag: str) -> float | None:
        """None if the tag is gone, or is no number any more."""
        with suppress(KeyError, ValueError):
            return number if math.isfinite(number := float(self.tags[tag])) else None
        return None


@dataclass(frozen=True)
class Registry:
    """The models of one config's `name`."""

    workspace: Workspace
    name: str
    config_flag: str = ""  # how the user named the config, for the commands that messages suggest

    @property
    def client(self) -> Any:
        return self.workspace.client

    def model_name(self, topology: Topology) -> str:
        name = f"{self.name}-{topology.name}"
        return name if len(name) <= _LONGEST_MODEL_NAME else f"{self.name}-{topology.short_name}"

    def topology_named(self, name: str) -> Topology:
        """By its own name or its model's. A short name is known only once a model has it."""
        name = name.removeprefix(f"{self.name}-")
        if SPELLED_NAME.fullmatch(name):
            return Topology.named(name)
        for model in self.models():
            if model.topology.short_name == name:
                return model.topology
        raise InputError(
            f"--topology: '{name}' is none of the registry's, and no name like open-26-30_close-12-13. "
            f"See `{self.command('models --all')}`, or give the branches with --open and --close."
        )

    def command(self, words: str, topology: Topology = BASE) -> str:
        by_name = self._is_short(topology) and self.model(topology).exists
        return f"dense {words}{f' --topology {topology.short_name}' if by_name else topology.flags}{self.config_flag}"

    def how_to_make(self, topology: Topology = BASE) -> str:
        """Say which command makes a first version. If the config has no model at all, name the configs that do."""
        advice = f"Run `{self.command('train' if topology == BASE else 'finetune', topology)}`."
        names = config_names(self.workspace)
        if not names or self.name in names:
            return advice
        return f"{advice} Or give -c the config of one that this workspace has: {listing(names, 20)}."

    def model(self, topology: Topology) -> RegisteredModel:
        return next(self._models(topology), RegisteredModel(self.model_name(topology), topology))

    def models(self) -> list[RegisteredModel]:
        return sorted(self._models(), key=lambda model: model.topology.sort_key())

    def versions(self, topology: Topology | None = None) -> list[Version]:
        """One topology's versions or everyone's, oldest first."""
        found = self._search(local_store.versions_like, "search_model_versions", topology)
        versions = sorted((_as_version(entry, own) for entry, own in found), key=lambda version: version.number)
        for version in versions:
            if version.old_stage in (STAGING, PRODUCTION):
                self._warn_of_old_stage(version)
        return versions

    def version(self, topology: Topology, number: int | None = None) -> Version:
        """A version by its number, or the newest."""
        versions = {version.number: version for version in self.versions(topology)}
        if not versions:
            raise InputError(f"{self.model_name(topology)} has no version yet. {self.how_to_make(topology)}")
        if number is not None and number not in versions:
            raise InputError(f"{self.model_name(topology)} has no version {number}. It has {listing(versions, 20)}.")
        return versions[number or max(versions)]

    def holder(self, topology: Topology, alias: str) -> Version:
        """The version that an alias points to, whoever moved it there."""
        aliases = self.model(topology).aliases
        version = self.version(topology, aliases.get(alias))
        if alias not in aliases:
            stages = [STAGING, PRODUCTION][STAGING in aliases : 1 + (alias == PRODUCTION)]
            steps = "`, then `".join(self.command(f"promote --to {stage}", topology) for stage in stages)
            raise InputError(f"{version.model} has no version in {alias}. Run `{steps}`.")
        return version

    def chosen(self, topology: Topology, choice: str) -> Version:
        """By its number or its stage. A topology that has no versions takes the base's."""
        topology = topology if self.model(topology).exists else BASE
        if (word := choice.strip().lower()) in (STAGING, PRODUCTION):
            return self.holder(topology, word)
        if not re.fullmatch(r"v?[1-9]\d{0,8}", word):
            raise InputError(f"'{choice}' is no version. Give its number, {STAGING} or {PRODUCTION}.")
        return self.version(topology, int(word.removeprefix("v")))

    def nearest_production(self, topology: Topology) -> Version:
        """Return the production version of the other topology that differs from this one in the fewest branches."""
        others = [
            model.topology for model in self.models() if PRODUCTION in model.aliases and model.topology != topology
        ]
        return self.holder(min(others, key=topology.distance, default=BASE), PRODUCTION)

    def register(
        self, topology: Topology, run_id: str, model_id: str, tags: dict[str, str], description: str
    ) -> Version:
        """Make a version of a logged model. The caller holds `exclusive`."""
        model, identity = self.model(topology), {"grid": self.name, "topology": topology.name}
        if self._is_short(topology):
            identity[_BRANCHES_TAG] = topology.spelled
        own_tags = identity | {"format_version": str(FORMAT_VERSION)}
        if not model.exists:
            state = f"with {topology.description}" if topology != BASE else "as its case file has it"
            about = f"Estimates every bus voltage of {self.name} {state}, from its PMUs' phasors."
            try:
                self.client.create_registered_model(model.name, own_tags, about)
            except Exception:
                # A request whose answer was lost is sent again, and then finds its own work.
                if not self.model(topology).exists:
                    raise
        else:
            for key, value in own_tags.items() - model.tags.items():
                self.client.set_registered_model_tag(model.name, key, value)
        # Given `models:/<id>`, MLflow would look it up in whatever store the process's own settings name.
        source = self.client.get_logged_model(model_id).artifact_location
        made = self.client.create_model_version(
            model.name, source, run_id, identity | tags, description=description, model_id=model_id
        )
        for twin in self.versions(topology):
            if twin.run_id == run_id and twin.number < int(made.version):
                self.client.delete_model_version(model.name, str(twin.number))
        # The Models tab links to the version by this.
        link = json.dumps([{"name": model.name, "version": int(made.version)}])
        self.client.set_logged_model_tags(model_id, {"mlflow.modelVersions": link})
        return self.version(topology, int(made.version))

    def folder(self, version: Version) -> Path:
        """A version's files, wherever it was registered from. They never change, so one download serves for good."""
        location = version.source
        if location.startswith("models:"):
            location = self.client.get_model_version_download_uri(version.model, str(version.number))
        with suppress(InputError):
            if (folder := self._fetched(version, location)).exists():
                return folder
        if version.run_id and "/models/m-" in location:
            # Its logged model was deleted, but its run has a copy.
            with suppress(InputError):
                return self._fetched(version, f"runs:/{version.run_id}/model")
        return self._fetched(version, location)

    def _fetched(self, version: Version, location: str) -> Path:
        if location.startswith("file:") or Path(location).is_absolute():
            return Path(url2pathname(urlsplit(location).path) if location.startswith("file:") else location)
        folder = self.workspace.home / "cache" / f"model-{digest_of([self.workspace.tracking_uri, location])}"
        with self.workspace.lock(folder.name, f"another command that is fetching {version}"):
            if not folder.exists():
                folder.parent.mkdir(parents=True, exist_ok=True)
                with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
                    shutil.move(self._download(location, Path(scratch, "model")), folder)
        return folder

    def load(self, version: Version) -> "Estimator":
        from dense_ml.estimator import Estimator

        try:
            model = replace(Estimator.load(self.folder(version)), origin=str(version))
        except InputError as error:
            raise InputError(f"{version} cannot be loaded. {error}") from error
        if (own := model.placement.switching) != version.topology:
            raise InputError(
                f"{version} is a copy of a model of another topology, {own.name}. Delete it in MLflow, and run "
                f"`{self.command('train' if version.topology == BASE else 'finetune', version.topology)}`."
            )
        return model

    def tag(self, version: Version, tags: Mapping[str, str]) -> None:
        for key, value in tags.items():
            self.client.set_model_version_tag(version.model, str(version.number), key, value)

    def archive(self, version: Version) -> "Archive | None":
        from dense_ml.field.archive import Archive

        path = self.folder(version) / ARCHIVE_FILE
        return Archive.load(path) if path.exists() else None

    @contextmanager
    def exclusive(self, topology: Topology) -> Iterator[Callable[[], None]]:
        """Keep other commands, on any machine, from changing this topology's versions and aliases.

        Yields a check that fails if that no longer holds, for just before a change that follows long work.
        """
        from registry.leases import lease

        name = self.model_name(topology)
        with (
            self.workspace.lock(name, f"another command that is changing {name}"),
            nullcontext(lambda: None) if self.workspace.database else lease(self.client, f"{name[:250]}.lock") as check,
        ):
            yield check

    def _warn_of_old_stage(self, version: Version) -> None:
        stage, aliases = version.old_stage, self.model(version.topology).aliases
        if version.number not in (aliases.get(stage), aliases.get(PRODUCTION)):
            move = self.command(f"promote --to {stage} --version {version.number}", version.topology)
            _warn_once(
                f"{version} is in MLflow's old stage {stage.title()}, which is not followed: only aliases are. "
                f"Run `{move}`, or set its stage to None."
            )

    def _is_short(self, topology: Topology) -> bool:
        return self.model_name(topology).endswith(topology.short_name)

    def _models(self, wanted: Topology | None = None) -> Iterator[RegisteredModel]:
        for entry, topology in self._search(local_store.models_like, "search_registered_models", wanted):
            if (stated := entry.tags.get("format_version") or "").isdecimal():
                check_format(int(stated), FORMAT_VERSION, f"The registered model {entry.name}")
            # Aliases come from the model, since listings of versions can omit them.
            aliases = {alias: int(number) for alias, number in entry.aliases.items()}
            yield RegisteredModel(entry.name, topology, aliases, dict(entry.tags), exists=True)

    def _search(
        self, locally: Callable[[Path, str], list[Any]], method: str, wanted: Topology | None
    ) -> list[tuple[Any, Topology]]:
        """Return this config's entries, or one topology's, each with its topology."""
        entries = _entries(self.workspace, locally, method, self.model_name(wanted) if wanted else f"{self.name}-%")
        found = ((entry, wanted or self._topology_of(entry)) for entry in entries)
        return [(entry, topology) for entry, topology in found if topology and self.model_name(topology) == entry.name]

    def _topology_of(self, entry: Any) -> Topology | None:
        name = entry.name.removeprefix(f"{self.name}-")
        if not SHORT_NAME.fullmatch(name):
            return Topology.named(name) if SPELLED_NAME.fullmatch(name) else None
        spelled = entry.tags.get(_BRANCHES_TAG) or ""
        if SPELLED_NAME.fullmatch(spelled) and Topology.named(spelled).short_name == name:
            return Topology.named(spelled)
        _warn_once(
            f"{entry.name} has lost its `{_BRANCHES_TAG}` tag, so it is found only by --open and --close. Its next "
            "version restores the tag."
        )
        return None

    def _download(self, location: str, target: Path) -> str:
        from mlflow.artifacts import download_artifacts
        from mlflow.exceptions import MlflowException

        uri = self.workspace.tracking_uri
        call = self.client.call if self.workspace.is_server else lambda request, **options: request(**options)
        try:
            return str(call(download_artifacts, artifact_uri=location, dst_path=str(target), tracking_uri=uri))
        except MlflowException as error:
            cause = without_password(" ".join(str(error).split())[:200])
            raise InputError(
                f"Its files cannot be fetched ({cause}). Restore them, or release another version."
            ) from error


def config_names(workspace: Workspace) -> list[str]:
    """Return the `name` of every config that has a registered model in the workspace."""
    models = _entries(workspace, local_store.models_like, "search_registered_models", "%")
    return sorted({found["config"] for model in models if (found := _MODEL_NAME.fullmatch(model.name))})


def _entries(workspace: Workspace, locally: Callable[[Path, str], list[Any]], method: str, pattern: str) -> list[Any]:
    """Search by name, in the workspace's own database if it has one, and otherwise with the client's `method`."""
    if workspace.is_unmade:
        return []
    if database := workspace.database:
        workspace.follow_move()
        # MLflow then says what is wrong, or waits while another command makes the tables.
        with suppress(sqlite3.Error):
            return locally(database, pattern)
    return list(every_page(getattr(workspace.client, method), f"name LIKE '{pattern}'", max_results=1000))


@cache
def _warn_once(text: str) -> None:
    log.warning("%s", text)


def _as_version(entry: Any, topology: Topology) -> Version:
    return Version(
        model=entry.name,
        topology=topology,
        number=int(entry.version),
        run_id=entry.run_id or "",
        source=entry.source,
        created_ms=entry.creation_timestamp,
        tags={key: value or "" for key, value in entry.tags.items()},
        description=entry.description or "",
        old_stage=(entry.current_stage or "").lower(),
    )
