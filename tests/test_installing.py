"""Installs that differ from a developer's: with a package missing, upgraded in place, or read-only."""

import ast
import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from dense_ml.compiling import compiled_modules
from dense_ml.grid.topology import BASE
from tests.fixtures.support import ROOT

CALLEE = "from dense_ml.compiling import compiled\n\n@compiled\ndef answer():\n    return {}\n"
CALLER = """from dense_ml.callee import answer
from dense_ml.compiling import compiled

@compiled
def ask():
    return answer()

print(ask(), sum(ask.stats.cache_hits.values()))
"""


def python(code, **environment):
    """Run code that imports the copy of the package in the working folder."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA", "XDG"))}
    done = subprocess.run([sys.executable, "-c", code], env=kept | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture
def package():
    return Path(shutil.copytree(ROOT / "dense_ml", "dense_ml", ignore=shutil.ignore_patterns("__pycache__")))


def dense_without(module):
    """Return a function that runs `dense` in an environment that is this one, less a module."""
    venv.create("bare", symlinks=True)
    (site,) = Path("bare").glob("lib/*/site-packages")
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if not entry.name.startswith(module):
            (site / entry.name).symlink_to(entry)
    assert subprocess.run(["bare/bin/python", "-c", f"import {module}"], capture_output=True).returncode == 1
    return lambda *args: subprocess.run(["bare/bin/python", "-m", "pipelines", *args], capture_output=True, text=True)


@pytest.mark.slow
def test_only_the_experiments_with_least_squares_need_power_grid_model():
    dense = dense_without("power_grid_model")
    refused = dense("reproduce", "--quick")
    assert refused.returncode == 2 and ".[compare]" in refused.stderr, refused.stderr
    assert "Traceback" not in refused.stderr and "Experiment" not in refused.stderr
    done = dense("reproduce", "three-bus", "--quick")
    assert done.returncode == 0 and "Report:" in done.stdout, done.stderr


@pytest.mark.slow
def test_training_works_without_lightsim2grid(empty):
    done = dense_without("lightsim2grid")("train", "-c", "config.yaml")
    assert done.returncode == 0 and "KLU is not available" in done.stderr, done.stderr
    requirements = (empty.registry.folder(empty.registry.version(BASE)) / "requirements.txt").read_text()
    assert "numba==" in requirements and "lightsim2grid" not in requirements


def test_a_logged_model_needs_each_package_on_the_platforms_where_we_do(tiny):
    ours = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    markers = {each.name: each.marker for each in map(Requirement, ours)}
    logged = (tiny.registry.folder(tiny.registry.version(BASE)) / "requirements.txt").read_text().splitlines()
    assert markers["lightsim2grid"] and all(each.marker == markers[each.name] for each in map(Requirement, logged))


@pytest.mark.slow
def test_a_cached_caller_is_compiled_again_when_another_module_changes(package):
    (package / "caller.py").write_text(CALLER)
    (package / "callee.py").write_text(CALLEE.format(1))
    assert [python("import dense_ml.caller").stdout for _ in range(2)] == ["1 0\n", "1 1\n"]
    (package / "callee.py").write_text(CALLEE.format(20))
    assert python("import dense_ml.caller").stdout == "20 0\n"


def test_compiled_code_reads_only_from_the_modules_that_key_its_cache():
    keyed = {".".join(path.relative_to(ROOT).with_suffix("").parts) for path in compiled_modules()}
    assert {"dense_ml.compiling", "dense_ml.grid.klu"} <= keyed
    for path in compiled_modules():
        tree = ast.parse(path.read_text())
        imports = [node for node in tree.body if isinstance(node, ast.ImportFrom) and "dense_ml" in node.module]
        unkeyed = {
            alias.name
            for node in imports
            for alias in node.names
            if not {node.module, f"{node.module}.{alias.name}"} & keyed
        }
        for function in tree.body:
            if "compiled" in map(ast.unparse, getattr(function, "decorator_list", ())):
                used = {node.id for line in function.body for node in ast.walk(line) if isinstance(node, ast.Name)}
                assert not used & unkeyed, (path, function.name)


@pytest.mark.slow
def test_it_estimates_where_nothing_can_be_written(package):
    # Permissions do not stop root. A file in the place of each folder stops everyone.
    for folder in (package, *(path for path in package.iterdir() if path.is_dir())):
        (folder / "__pycache__").touch()
    Path("home").touch()
    stored = ROOT / "tests/stored/v5"
    done = python(
        "import pandas; from dense_ml import Estimator;"
        f"print(Estimator.load('{stored}/estimator').estimate(pandas.read_csv('{stored}/frames.csv'))['status'][0])",
        HOME=str(Path("home").resolve()),
    )
    assert done.stdout == "ok\n" and done.stderr.count("NUMBA_CACHE_DIR") == 1
