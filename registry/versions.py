"""The model registry: one registered model per topology, with the aliases `staging` and `production`."""

import hashlib
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

from mlflow.exceptions import MlflowException

from dense_ml.errors import InputError, listing
from dense_ml.estimation.estimator import Estimator
from dense_ml.field.archive import Archive
from dense_ml.files.versions import check_format
from dense_ml.grid.topology import BASE, Topology
from registry.mlflow_recorder import MODEL_FOLDER, every_page
from registry.provenance import has_ended, process_name
from registry.workspace import Workspace

FORMAT_VERSION = 1
STAGING, PRODUCTION = "staging", "production"
# Every calibrated version has the first tag. One that learned from an archive itself has the second, and its run holds
# the archive's sample.
CALIBRATION_TAG, ARCHIVE_TAG = "calibration", "archive"
ARCHIVE_FILE = "calibration/archive.safetensors"

# A lock on a server outlives a holder that was killed, so it is broken after this long.
_LEASE_S = 300


@dataclass(frozen=True)
class RegisteredModel:
    name: str
    topology: Topology
    aliases: dict[str, int] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Version:
    model: str
    topology: Topology
    number: int
    run_id: str
    source: str
    created_ms: int
    tags: dict[str, str]
    description: str

    def __str__(self) -> str:
        return f"{self.model} v{self.number}"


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
        return f"{self.name}-{topology.name}"

    def command(self, words: str, topology: Topology = BASE) -> str:
        return f"dense {words}{topology.flags}{self.config_flag}"

    def model(self, topology: Topology) -> RegisteredModel:
        """With no aliases and no tags if it was never registered."""
        try:
            return _as_model(self.client.get_registered_model(self.model_name(topology)), topology)
        except MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
            return RegisteredModel(self.model_name(topology), topology)

    def models(self) -> list[RegisteredModel]:
        found = every_page(self.client.search_registered_models, f"tags.grid = '{self.name}'", max_results=1000)
        models = (_as_model(entry, Topology.named(entry.tags["topology"])) for entry in found)
        # A model that was renamed in the UI is no longer its topology's.
        return sorted((m for m in models if m.name == self.model_name(m.topology)), key=lambda m: m.topology.sort_key())

    def versions(self, topology: Topology | None = None) -> list[Version]:
        """One topology's versions or everyone's, oldest first."""
        query = f"name = '{self.model_name(topology)}'" if topology else f"tags.grid = '{self.name}'"
        found = every_page(self.client.search_model_versions, query, max_results=1000)
        return sorted(map(_as_version, found), key=lambda version: version.number)

    def version(self, topology: Topology, number: int | None = None) -> Version:
        """A version by its number, or the newest."""
        versions = {version.number: version for version in self.versions(topology)}
        if not versions:
            make = self.command("finetune", topology) if topology.opened else self.command("train")
            raise InputError(f"{self.model_name(topology)} has no version yet. Run `{make}`.")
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

    def nearest_production(self, topology: Topology, *, other: bool = False) -> Version:
        """The production version of the topology that differs in the fewest branches; with `other`, not its own."""
        released = [
            m.topology for m in self.models() if PRODUCTION in m.aliases and not (other and m.topology == topology)
        ]
        return self.holder(min(released, key=topology.distance, default=BASE), PRODUCTION)

    def register(self, topology: Topology, run_id: str, tags: dict[str, str], description: str) -> Version:
        """Make a version of the model that a run has logged. The caller holds `exclusive`."""
        name, identity = self.model_name(topology), {"grid": self.name, "topology": topology.name}
        if not self.model(topology).tags:
            state = f"with {listing(topology.opened)} open" if topology.opened else "as its case file has it"
            about = f"Estimates every bus voltage of {self.name} {state}, from its PMUs' phasors."
            self.client.create_registered_model(name, identity | {"format_version": str(FORMAT_VERSION)}, about)
        source = f"{self.client.get_run(run_id).info.artifact_uri}/{MODEL_FOLDER}"
        return _as_version(
            self.client.create_model_version(name, source, run_id, identity | tags, description=description)
        )

    def load(self, version: Version) -> Estimator:
        if version.source.startswith("file:"):
            return Estimator.load(url2pathname(urlsplit(version.source).path))
        # A version never changes, so one download serves for good.
        folder = self.workspace.home / "cache" / hashlib.sha256(version.source.encode()).hexdigest()[:24]
        if not folder.exists():
            folder.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder.parent) as scratch, self.workspace.lock(folder.name):
                if not folder.exists():
                    shutil.move(self.client.download_artifacts(version.run_id, MODEL_FOLDER, scratch), folder)
        return Estimator.load(folder)

    def archive(self, version: Version) -> Archive:
        with tempfile.TemporaryDirectory() as scratch:
            try:
                return Archive.load(Path(self.client.download_artifacts(version.run_id, ARCHIVE_FILE, scratch)))
            except (MlflowException, OSError) as error:
                raise InputError(
                    f"The run of {version} has lost {ARCHIVE_FILE}. Restore it, or calibrate again."
                ) from error

    @contextmanager
    def exclusive(self, topology: Topology) -> Iterator[None]:
        """Keep other commands, on any machine, from changing this topology's versions and aliases."""
        name = self.model_name(topology)
        with self.workspace.lock(name, f"another command that is changing {name}"):
            if self.workspace.tracking_uri.startswith("sqlite:"):
                yield
                return
            self._take_lease(f"{name}.lock")
            try:
                yield
            finally:
                # It is someone else's if this command took so long that its lease was broken.
                with suppress(MlflowException):
                    if self.client.get_registered_model(f"{name}.lock").tags.get("process") == process_name():
                        self.client.delete_registered_model(f"{name}.lock")

    def _take_lease(self, lock_name: str) -> None:
        """MLflow has no locks, but only one client can create a registered model of a given name."""
        while True:
            try:
                about = "A command is changing this model. Delete this if that command was killed."
                self.client.create_registered_model(lock_name, {"process": process_name()}, about)
                return
            except MlflowException as error:
                if error.error_code != "RESOURCE_ALREADY_EXISTS":
                    raise
            with suppress(MlflowException):
                held = self.client.get_registered_model(lock_name)
                if has_ended(held.tags.get("process", "")) or time.time() - held.creation_timestamp / 1000 > _LEASE_S:
                    self.client.delete_registered_model(lock_name)
            time.sleep(0.3)


def _as_model(entry: Any, topology: Topology) -> RegisteredModel:
    check_format(int(entry.tags.get("format_version", 1)), FORMAT_VERSION, f"The registered model {entry.name}")
    # Aliases come from the model, since listings of versions can omit them.
    return RegisteredModel(
        entry.name, topology, {alias: int(n) for alias, n in entry.aliases.items()}, dict(entry.tags)
    )


def _as_version(entry: Any) -> Version:
    return Version(
        model=entry.name,
        topology=Topology.named(entry.tags.get("topology", "base")),
        number=int(entry.version),
        run_id=entry.run_id,
        source=entry.source,
        created_ms=entry.creation_timestamp,
        tags=dict(entry.tags),
        description=entry.description or "",
    )
