"""Each benchmark still runs. At this size its figures mean nothing, so none is judged."""

import os
import re
import subprocess
import sys

import pytest

from benchmarks.__main__ import DEFAULT, ON_REQUEST
from tests.fixtures.support import ROOT


def test_every_benchmark_can_be_named():
    runnable = {path.stem for path in (ROOT / "benchmarks").glob("*.py") if "\ndef run(" in path.read_text()}
    assert runnable == {*DEFAULT, *ON_REQUEST}


@pytest.mark.slow
@pytest.mark.parametrize("name", DEFAULT + ON_REQUEST)
def test_it_runs_to_its_report_at_a_tiny_size(name, tmp_path_factory):
    # They share a workspace, and so their datasets.
    environment = os.environ | {"TINY": "1", "DENSE_HOME": str(tmp_path_factory.getbasetemp() / "benchmarks")}
    command = [sys.executable, "-m", "benchmarks", name]
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stdout + result.stderr
    assert re.search(r"(?m)^(ok|MISSED) ", result.stdout)
