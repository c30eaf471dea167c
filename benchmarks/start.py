"""How long two everyday commands take, against the last release. Each tree has a workspace that it made itself."""

import tempfile
from functools import partial
from pathlib import Path

from benchmarks.common import report, timed
from benchmarks.release import HERE, RELEASE, python_in, release_tree
from pipelines.demo.tour import sample_frames
from pipelines.reproduce.lab import Data

FRAMES, REPEATS, MOST = 300, 3, 0.5


def run() -> bool:
    with release_tree() as release, tempfile.TemporaryDirectory() as folder:
        sample_frames(Data("ieee118").problem().dataset, FRAMES).table().to_csv(
            frames := Path(folder, "f.csv"), index=False
        )
        commands = {"models": [], "estimate": [frames, "-o", Path(folder, "out.csv")]}
        seconds: dict[str, list[float]] = {name: [] for name in commands}
        for tree in (release, HERE):
            dense = partial(python_in, tree, Path(folder, tree.name), "-m", "pipelines")
            dense("train", "--set", "training.epochs=2")
            dense("promote", "--to", "production", "--version", 1)
            for name, words in commands.items():
                seconds[name].append(min(timed(partial(dense, name, *words))[0] for _ in range(REPEATS)))
    met = True
    for name, (then, now) in seconds.items():
        text = f"{now:.1f} s against {then:.1f} s at {RELEASE}: {now / then:.2f} (at most {MOST})"
        met &= report(f"dense {name}", text, met=now <= MOST * then)
    return met
