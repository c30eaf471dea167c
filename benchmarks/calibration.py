"""`dense calibrate` on a day of frames at 30 a second, against a tenth of it: its time, and its memory."""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks.common import measured, report, scratch_project
from benchmarks.sizes import sized
from dense_ml.arrays import from_polar, to_polar
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.pmu.frames import Frames
from pipelines.common.project import Project
from pipelines.demo.world import in_modelled_world, release_if_none, world_of

RATE = 30
MINUTES = sized(1440, tiny=40)
MOST_SECONDS = 300
MOST_GROWTH = 1.1


def _write_archive(project: Project, path: Path, minutes: int) -> None:
    """The modelled world once a minute, and frames that glide from each minute to the next with fresh noise."""
    world, random = world_of(project), np.random.default_rng(0)
    seen, count = world.observe(np.arange(minutes + 1) / 60).frames, 60 * RATE
    phasors = from_polar(seen.polar)
    phasors *= np.exp(-1j * np.angle(phasors[:, :1]))
    with path.open("wb") as file:
        for minute in range(minutes):
            true = np.linspace(phasors[minute], phasors[minute + 1], count, endpoint=False)
            polar = to_polar(true * np.exp(3e-4 * random.standard_normal((count, 2 * true.shape[1])).view(complex)))
            times_ns = seen.times_ns[minute] + np.arange(count) * NS_PER_SECOND // RATE
            table = pa.Table.from_pandas(Frames(seen.channels, times_ns, polar).table())
            csv.write_csv(table, file, csv.WriteOptions(include_header=minute == 0))


def run() -> bool:
    with scratch_project() as preset, tempfile.TemporaryDirectory() as folder:
        project, figures = in_modelled_world(preset), []
        release_if_none(project)
        for minutes in (MINUTES // 10, MINUTES):
            _write_archive(project, path := Path(folder, "archive.csv"), minutes)
            figures.append(measured(project, "calibrate", path, *project.config_flag.split()))
    (short_s, short_mb), (day_s, day_mb) = figures
    return report(
        "calibration",
        f"a day in {day_s:.0f} s (at most {MOST_SECONDS}) and {day_mb:.0f} MB, against {short_s:.0f} s and "
        f"{short_mb:.0f} MB for a tenth: {day_mb / short_mb:.2f} times the memory (at most {MOST_GROWTH})",
        met=day_s <= MOST_SECONDS and day_mb <= MOST_GROWTH * short_mb,
    )
