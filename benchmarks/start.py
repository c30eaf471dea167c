"""How long two everyday commands take, against an earlier commit. Each tree has a workspace that it made itself."""

import tempfile
from functools import partial
from pathlib import Path

from benchmarks.baseline import HERE, commit_or, python_in, tree_of
from benchmarks.common import report, timed
from pipelines.demo.tour import sample_frames
from pipelines.reproduce.lab import Data

BASELINE = commit_or("86571ff")
FRAMES, REPEATS, MOST = 300, 3, 0.5


def run() -> bool:
    with tree_of(BASELINE) as earlier, tempfile.TemporaryDirectory() as folder:
        sample_frames(Data("ieee118").problem().dataset, FRAMES).table().to_csv(
            frames := Path(folder, "f.csv"), index=False
        )
        commands = {"models": [], "estimate": [frames, "-o", Path(folder, "out.csv")]}
        seconds: dict[str, list[float]] = {name: [] for name in commands}
        for tree in (earlier, HERE):
            dense = partial(python_in, tree, Path(folder, tree.name), "-m", "pipelines")
            dense("train", "--set", "training.epochs=2")
            dense("promote", "--to", "production", "--version", 1)
            for name, words in commands.items():
                seconds[name].append(min(timed(partial(dense, name, *words))[0] for _ in range(REPEATS)))
    met = True
    for name, (then, now) in seconds.items():
        text = f"{now:.1f} s against {then:.1f} s at {BASELINE}: {now / then:.2f} (at most {MOST})"
        met &= report(f"dense {name}", text, met=now <= MOST * then)
    return met
