"""`dense estimate`, start to end, on six minutes and on an hour of frames."""

import numpy as np

from benchmarks.common import measured, release_base, report, scratch_project
from benchmarks.sizes import IEEE118, sized
from dense_ml.arrays import to_polar
from dense_ml.files.writing import write_table
from dense_ml.pmu.frames import Frames

SIX_MINUTES = sized(6 * 60 * 30, tiny=30)


def run() -> bool:
    with scratch_project() as project:
        dataset, home = release_base(project).scored.held_out.problem.dataset, project.workspace.home
        for count in (SIX_MINUTES, 10 * SIX_MINUTES):
            polar = to_polar(dataset.test.measured[np.arange(count) % len(dataset.test)])
            write_table(home / f"{count}.csv", Frames.evenly_spaced(dataset.placement.channels, polar).table())
        results = []
        for ending in ("csv", "parquet"):
            (short_s, short_mb), (long_s, long_mb) = (
                measured(project, "estimate", home / f"{count}.csv", "-o", home / f"out.{ending}", "-c", IEEE118)
                for count in (SIX_MINUTES, 10 * SIX_MINUTES)
            )
            text = (
                f"6 minutes in {short_s:.1f} s and {short_mb:.0f} MB, an hour in {long_s:.1f} s and {long_mb:.0f} MB: "
                f"{long_s / short_s:.1f} times (limit 11); "
                f"{9 * SIX_MINUTES / (long_s - short_s):,.0f} frames a second after start-up"
            )
            results.append(
                report(f"files, CSV to {ending}", text, met=long_s <= 11 * short_s and long_mb <= 1.15 * short_mb)
            )
    return all(results)
