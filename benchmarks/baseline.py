"""Running the same script against an earlier commit and against this tree. It needs the repository's history."""

import json
import os
import re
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

HERE = Path(__file__).parent.parent


def commit_or(default: str) -> str:
    """`make bench BASELINE=COMMIT` chooses another than the one that a benchmark's target is set against."""
    return os.environ.get("BASELINE") or default


@contextmanager
def tree_of(commit: str) -> Iterator[Path]:
    archive = subprocess.run(["git", "archive", commit], cwd=HERE, capture_output=True)
    if archive.returncode:
        raise InputError(f"This benchmark needs commit {commit}. Run it in a full clone of the repository.")
    with tempfile.TemporaryDirectory() as folder:
        (tree := Path(folder, re.sub(r"\W", "_", commit))).mkdir()
        subprocess.run(["tar", "-x", "-C", tree], input=archive.stdout, check=True)
        yield tree


def environment_of(tree: Path, home: Path) -> dict[str, str]:
    """For a tree's own packages, with a workspace of its own."""
    kept = {name: value for name, value in os.environ.items() if name not in ("MLFLOW_TRACKING_URI", "DENSE_TOKEN")}
    return kept | {"PYTHONPATH": str(tree), "DENSE_HOME": str(home)}


def python_in(tree: Path, home: Path, *words: object) -> str:
    """Returns what it printed."""
    command, environment = [sys.executable, *map(str, words)], environment_of(tree, home)
    return subprocess.run(command, cwd=tree, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout


def in_both(commit: str, script: str) -> list[Any]:
    """What a script prints as JSON: at that commit, then here."""
    with tree_of(commit) as earlier, tempfile.TemporaryDirectory() as home:
        return [json.loads(python_in(tree, Path(home, tree.name), "-c", script)) for tree in (earlier, HERE)]


def texas_workspace(tree: Path) -> Path:
    """A workspace in which this tree has released Texas's base model, and done nothing else.

    Training takes minutes, so a copy stays in the cache. It is restored to the same place, which earlier commits need.
    """
    home = Workspace.from_environment().home / "cache" / f"texas-{'now' if tree == HERE else tree.name}"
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
