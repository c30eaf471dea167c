"""`make bench BASELINE=COMMIT`: that commit's own benchmarks, for comparison. It needs the repository's history."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from dense_ml.errors import InputError

_ROOT = Path(__file__).parent.parent


def run_at(commit: str, names: Sequence[str]) -> None:
    """Run them in a clone with a workspace of its own. What they miss does not count."""
    with tempfile.TemporaryDirectory() as folder:
        tree = Path(folder, "tree")
        subprocess.run(["git", "clone", "--quiet", "--no-checkout", _ROOT, tree], check=True)
        if subprocess.run(["git", "checkout", "--quiet", "--detach", commit], cwd=tree).returncode:
            raise InputError(f"BASELINE: there is no commit {commit} in this clone.")
        environment = {name: value for name, value in os.environ.items() if name != "BASELINE"}
        environment |= {"PYTHONPATH": str(tree), "DENSE_HOME": str(Path(folder, "workspace"))}
        print(f"At {commit}:", flush=True)
        subprocess.run([sys.executable, "-m", "benchmarks", *names], cwd=tree, env=environment)
    print("In this tree:", flush=True)
