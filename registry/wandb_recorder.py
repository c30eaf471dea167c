"""Mirroring a run in Weights & Biases."""

import logging
import os
import shlex
import shutil
from collections.abc import Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from dense_ml.dataset.data import Dataset
from dense_ml.files.digests import digest_of
from registry.settings import WandbSettings

log = logging.getLogger(__name__)

_LONGEST_ARTIFACT_NAME = 128
# Workspaces whose later runs do not wait for W&B again.
_UNANSWERED: set[Path] = set()


def is_offline(settings: WandbSettings) -> bool:
    if settings.mode == "offline" or os.environ.get("WANDB_MODE") in ("offline", "dryrun", "disabled"):
        return True
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return False
    return _stored_key() is None


def _stored_key() -> str | None:
    """Ask W&B's client for the key that `wandb login` stored for the host in use. It sends nothing."""
    import wandb
    from wandb.sdk.lib.wbauth import read_netrc_auth

    folder = Path(os.environ.get("WANDB_CONFIG_DIR") or "~/.config/wandb").expanduser()
    settings = wandb.Settings(settings_system=str(folder / "settings"))
    settings.update_from_system_settings()
    address = urlsplit(os.environ.get("WANDB_BASE_URL") or settings.base_url)
    # Older releases of W&B stored a private host without its port.
    without_port = f"{address.scheme}://{address.hostname}"
    return read_netrc_auth(host=address.geturl()) or read_netrc_auth(host=without_port) or settings.api_key


def artifact_name(name: str) -> str:
    """Return a model's or a dataset's name, with a hash in place of its end if it is too long for W&B."""
    if len(name) <= _LONGEST_ARTIFACT_NAME:
        return name
    ending = f"-{digest_of(name)}"
    return name[: _LONGEST_ARTIFACT_NAME - len(ending)] + ending


@cache
def _say_how_to_sync(home: Path) -> None:
    log.info("W&B is offline. To upload its runs: wandb sync %s/offline-run-*", shlex.quote(str(home / "wandb")))


class WandbRecorder:
    def __init__(
        self,
        settings: WandbSettings,
        home: Path,
        experiment: str,
        name: str,
        kind: str,
        run_id: str,
        parent: str | None,
    ) -> None:
        """A search and its trials share a group, named by the search's MLflow run."""
        # Staged artifacts wait here until they are uploaded, and must not be left in the user's home.
        os.environ.setdefault("WANDB_DATA_DIR", str(home / "wandb" / "staging"))
        os.environ.setdefault("WANDB_CACHE_DIR", str(home / "wandb" / "cache"))
        import wandb

        self._wandb, self._home = wandb, home
        start = partial(
            wandb.init,
            project=settings.project or experiment,
            entity=settings.entity,
            name=name,
            job_type=kind,
            group=parent or run_id,
            config={"mlflow_run_id": run_id},
            dir=home,
            reinit="create_new",
        )
        options: dict[str, Any] = {"console": "off", "x_disable_stats": True, "x_disable_meta": True}
        self._run: Any = None
        if not (is_offline(settings) or home in _UNANSWERED):
            waits = {"init_timeout": settings.wait_s / 3, "finish_timeout": settings.wait_s}
            key = {} if os.environ.get("WANDB_API_KEY") else {"api_key": _stored_key()}
            online = wandb.Settings(**options, **waits, **key, finish_timeout_raises=True)
            try:
                self._run = start(mode="online", settings=online)
            except (wandb.errors.CommError, TimeoutError):
                _UNANSWERED.add(home)
                log.warning("W&B does not answer, so nothing of '%s' or of later runs is sent now.", name)
        if self._run is None:
            self._run = start(mode="offline", settings=wandb.Settings(**options))
            _say_how_to_sync(home)

    def params(self, values: Mapping[str, object]) -> None:
        self._run.config.update(dict(values), allow_val_change=True)

    def metrics(self, values: Mapping[str, float], step: int | None) -> None:
        if step is None:
            self._run.summary.update(dict(values))
        else:
            self._run.log(dict(values), step=step)

    def file(self, path: Path, folder: str | None) -> None:
        if path.suffix == ".png":
            self._run.log({f"{folder}/{path.stem}": self._wandb.Image(str(path))})
        else:
            kept = shutil.copy(path, self._run.dir)
            self._run.save(kept, base_path=self._run.dir, policy="end")

    def dataset(self, name: str, dataset: Dataset, path: Path) -> None:
        artifact = self._wandb.Artifact(artifact_name(name), type="dataset", metadata={"digest": dataset.digest})
        # The file is named by its content and never changes, so W&B need not keep a copy for every run.
        artifact.add_file(str(path), policy="immutable", skip_cache=True)
        self._run.log_artifact(artifact)

    def model(self, name: str, folder: Path) -> None:
        artifact = self._wandb.Artifact(artifact_name(name), type="model", metadata={"registered_model": name})
        artifact.add_dir(str(folder))
        self._run.log_artifact(artifact)

    def finish(self, status: str) -> None:
        name, folder = self._run.name, shlex.quote(self._run.settings.sync_dir)
        try:
            self._run.finish(exit_code=int(status != "FINISHED"))
        except TimeoutError:
            _UNANSWERED.add(self._home)
            log.warning("W&B did not take all of '%s' in time. To send the rest: wandb sync %s", name, folder)
