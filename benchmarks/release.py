"""Running the same script against the last release and against this tree. It needs the repository's history."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dense_ml.errors import InputError
from dense_ml.grid.topology import BASE
from registry.versions import PRODUCTION, Registry
from registry.workspace import Workspace

RELEASE = "86571ff"
HERE = Path(__file__).parent.parent


@contextmanager
def release_tree() -> Iterator[Path]:
    archive = subprocess.run(["git", "archive", RELEASE], cwd=HERE, capture_output=True)
    if archive.returncode:
        raise InputError(f"This benchmark needs commit {RELEASE}. Run it in a full clone of the repository.")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)


def python_in(tree: Path, home: Path, *words: object) -> str:
    """Run Python on a tree's own packages, with a workspace of its own. Returns what it printed."""
    environment = {name: value for name, value in os.environ.items() if name != "MLFLOW_TRACKING_URI"}
    environment |= {"PYTHONPATH": str(tree), "DENSE_HOME": str(home)}
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, cwd=tree, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout


def in_both(script: str) -> list[Any]:
    """What a script prints as JSON: in the release, then here."""
    with release_tree() as release, tempfile.TemporaryDirectory() as home:
        return [json.loads(python_in(tree, Path(home, tree.name), "-c", script)) for tree in (release, HERE)]


def texas_workspace(tree: Path) -> Path:
    """A workspace in which this tree has released Texas's base model, and done nothing else.

    Training takes minutes, so a copy stays in the cache. It is restored to the same place, which the release needs.
    """
    home = Workspace.from_environment().home / "cache" / f"texas-{'now' if tree == HERE else RELEASE}"
    kept = home.with_name(f"{home.name}-kept")
    shutil.rmtree(home, ignore_errors=True)
    if kept.exists():
        shutil.copytree(kept, home)
    else:
        for words in (["train"], ["promote", "--to", "production", "--version", 1]):
            python_in(tree, home, "-m", "pipelines", *words, "-c", "texas2000")
        shutil.copytree(home, scratch := home.with_name(f"{home.name}-copy"), dirs_exist_ok=True)
        scratch.rename(kept)
    return home


def texas_model(home: Path) -> Path:
    registry = Registry(Workspace.at(home), "texas2000")
    return registry.folder(registry.holder(BASE, PRODUCTION))
