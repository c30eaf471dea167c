"""Helpers that tests share."""

import contextlib
import io
import logging
import os
import shutil
import socket
import subprocess
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from dense_ml.cases import matpower
from dense_ml.cases.loading import matpower_data
from dense_ml.dataset.world import World, WorldSizes
from dense_ml.grid.topology import Topology
from dense_ml.pmu.frames import Frames
from pipelines import cli
from pipelines.common.project import Project

ROOT = Path(__file__).parent.parent
DENSE = [sys.executable, "-m", "pipelines"]

# The real 118-bus grid, with few enough flows and epochs to be quick.
QUICK = """
extends: ieee118
scenarios: {train: 2000, validation: 400, test: 400, events: 800}
model: {width: 32}
training: {epochs: 4}
finetune: {train: 1000, validation: 200, test: 200, events: 400, epochs: 2}
"""
# The same, with a case that is only roughly known.
ROUGH = """
extends: ieee118-field
scenarios: {train: 2000, validation: 400, test: 300, events: 500}
model: {width: 16}
training: {epochs: 2}
finetune: {train: 1500, validation: 300, test: 300, events: 400, epochs: 1}
"""
# Nine buses, six of them in a ring, for tests of the machinery around models.
TINY = """
name: tiny
grid: case9
pmus: [4, 8]
scenarios: {train: 400, validation: 200, test: 100, events: 200}
model: {width: 8, depth: 1}
training: {epochs: 4}
finetune: {train: 300, validation: 100, test: 100, events: 200, epochs: 1}
tuning: {space: {width: [8, 16], depth: [1, 2]}}
gate: {linear_margin: 0.5, incumbent_margin: 0.3, spoilt_margin: 1}
"""


@dataclass
class Result:
    code: int
    out: str
    err: str


def dense(*args, expect=0):
    """Run the command line in this process, which saves importing its libraries again."""
    out, err, code = io.StringIO(), io.StringIO(), 0
    with (
        mock.patch.object(sys, "argv", ["dense", *map(str, args)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            cli.main()
        except SystemExit as stop:
            code = stop.code
        finally:
            for name in ("dense_ml", "registry", "tuning", "pipelines"):
                logger = logging.getLogger(name)
                logger.handlers, logger.propagate = [], True
                logger.setLevel(logging.NOTSET)
    assert code == expect, out.getvalue() + err.getvalue()
    return Result(code, out.getvalue(), err.getvalue())


@contextlib.contextmanager
def background(command, **options):
    """A process, killed with all its children when the block ends."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True} | options
    with subprocess.Popen(list(map(str, command)), start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, 9)


def finish_together(*commands):
    with contextlib.ExitStack() as stack:
        processes = [stack.enter_context(background([*DENSE, *command])) for command in commands]
        return [(process.communicate(timeout=300)[0], process.returncode) for process in processes]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def case_named(name):
    return matpower.read_matpower(matpower_data() / f"{name}.m")


def write_case(path, case):
    lines = ["function mpc = mine", "mpc.version = '2';", f"mpc.baseMVA = {case.base_mva};"]
    for name in ("bus", "gen", "branch"):
        lines += [f"mpc.{name} = [", *("\t".join(map(repr, row)) + ";" for row in getattr(case, name).tolist()), "];"]
    path.write_text("\n".join(lines) + "\n")
    return path


def template(factory, name, config, *commands):
    folder = factory.mktemp(name)
    (folder / "config.yaml").write_text(config)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DENSE_HOME", str(folder / "workspace"))
        for command in commands:
            dense(*command.split(), "-c", folder / "config.yaml")
        return Project.open(str(folder / "config.yaml"))


def copy_of(source, folder):
    shutil.copytree(source.workspace.home, folder / "workspace")
    shutil.copy(source.workspace.home.parent / "config.yaml", folder)
    project = Project.open("config.yaml")
    project.workspace.follow_move()
    return project


def otherwise_dispatched(world):
    """With its plants' shares far from those of the history that models are trained on."""
    injections = world.history.injections
    output = injections.gen_p_mw * np.exp(0.6 * np.random.default_rng(0).normal(size=world.grid.node_count))
    output *= (injections.gen_p_mw.sum(axis=1) / output.sum(axis=1))[:, None]
    return replace(world, history=replace(world.history, injections=replace(injections, gen_p_mw=output)))


def tripping(project, branch):
    """Four seconds of frames, halfway through which a branch opens; and a snapshot at their start."""
    spec, hours = project.dataset_spec(), 100 + np.arange(120) / 30 / 3600
    world = World(spec.grid, spec.history, spec.pmus, spec.power_flow, sizes=WorldSizes.exact())
    before, after = world.observe(hours[:60]), world.observe(hours[60:], Topology.of([branch]))
    return Frames.joined([before.frames, after.frames]), before.snapshots[:1]
