"""Running `dense` in a workspace that is not the user's."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from benchmarks.sizes import TEXAS, sized
from dense_ml.grid.topology import BASE
from registry.versions import PRODUCTION, Registry
from registry.workspace import Workspace


def environment_of(home: Path) -> dict[str, str]:
    kept = {name: value for name, value in os.environ.items() if name not in ("MLFLOW_TRACKING_URI", "DENSE_TOKEN")}
    return kept | {"DENSE_HOME": str(home)}


def command_of(*words: object) -> list[str]:
    return [sys.executable, "-m", "pipelines", *map(str, words)]


def dense_in(home: Path, *words: object) -> None:
    subprocess.run(command_of(*words), env=environment_of(home), check=True, stdout=subprocess.DEVNULL)


def texas_workspace() -> Path:
    """Return a workspace in which Texas's base model has been released, and nothing else has been done.

    Training takes minutes, so a copy stays in the cache.
    """
    home = Workspace.from_environment().home / "cache" / sized("texas-now", tiny="texas-tiny")
    kept = home.with_name(f"{home.name}-kept")
    shutil.rmtree(home, ignore_errors=True)
    if kept.exists():
        shutil.copytree(kept, home)
        return home
    dense_in(home, "train", "-c", TEXAS)
    dense_in(home, "promote", "--to", "production", "--version", 1, "-c", TEXAS)
    scratch = home.with_name(f"{home.name}-copy")
    shutil.copytree(home, scratch, dirs_exist_ok=True)
    scratch.rename(kept)
    return home


def texas_model(home: Path) -> Path:
    registry = Registry(Workspace.at(home), "texas2000")
    version = registry.holder(BASE, PRODUCTION)
    assert version
    return registry.folder(version)
