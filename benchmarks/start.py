"""How long two everyday commands take, beside a script that only imports MLflow and PyTorch."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.common import report, timed
from benchmarks.sizes import IEEE118, sized
from benchmarks.workspaces import dense_in, environment_of
from pipelines.demo.tour import sample_frames
from pipelines.reproduce.lab import Data

FRAMES = 300
REPEATS = sized(3, tiny=1)


def run() -> bool:
    with tempfile.TemporaryDirectory() as folder:
        home = Path(folder, "workspace")
        frames = Path(folder, "frames.csv")
        sample_frames(Data(IEEE118).problem().dataset, FRAMES).table().to_csv(frames, index=False)
        dense_in(home, "train", "--set", "training.epochs=2", "-c", IEEE118)
        dense_in(home, "promote", "--to", "production", "--version", 1, "-c", IEEE118)
        importing = [sys.executable, "-c", "import mlflow, torch"]
        environment = environment_of(home) | {"MLFLOW_DISABLE_TELEMETRY": "true"}
        baseline_s = _least_seconds(partial(subprocess.run, importing, env=environment, check=True))
        met = True
        for words in (["models"], ["estimate", str(frames), "-o", str(Path(folder, "out.csv"))]):
            seconds = _least_seconds(partial(dense_in, home, *words, "-c", IEEE118))
            text = f"{seconds:.1f} s against {baseline_s:.1f} s for the imports: {seconds / baseline_s:.2f} (at most 1)"
            met &= report(f"dense {words[0]}", text, met=seconds <= baseline_s)
    return met


def _least_seconds(work: Callable[[], object]) -> float:
    return min(timed(work)[0] for _ in range(REPEATS))
