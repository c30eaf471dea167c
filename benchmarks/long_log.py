"""Reading a switching log of 100,000 rows, beside pandas reading the same file and its times."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import report, timed
from benchmarks.sizes import sized
from dense_ml.cases.loading import load_grid
from dense_ml.grid.topology import BASE
from dense_ml.records.switching.log import read_switching
from dense_ml.settings import ReadingSettings

ROWS = sized(100_000, tiny=100)
MOST_SECONDS = 5


def run() -> bool:
    grid = load_grid("case118")
    random = np.random.default_rng(0)
    branches = random.choice([name + "-1" * (name.count("-") == 1) for name in grid.branches.names], ROWS)
    times = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.cumsum(random.integers(1, 2000, ROWS)), "s")
    forms = {
        "changes": {"timestamp": times, "branch": branches, "state": random.choice(["open", "closed"], ROWS)},
        "outages": {"start": times, "end": times + pd.Timedelta(hours=3), "branch": branches, "status": "Completed"},
    }
    met = []
    with tempfile.TemporaryDirectory() as folder:
        for form, columns in forms.items():
            path = Path(folder, f"{form}.csv")
            pd.DataFrame(columns).to_csv(path, index=False)
            baseline_s = timed(partial(pd.read_csv, path, parse_dates=[0]))[0]
            seconds = timed(partial(read_switching, path, grid, BASE, ReadingSettings(), from_zero=False))[0]
            text = f"{seconds:.1f} s (at most {MOST_SECONDS}), {seconds / baseline_s:.0f} times pandas' bare read"
            met.append(report(f"a log of {ROWS:,} {form}", text, met=seconds < MOST_SECONDS))
    return all(met)
