"""`dense case`: one instant of a PMU file as a solved case."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd

from dense_ml.cases.export.solved_case import SUFFIXES, SolvedCase
from dense_ml.engine.answer import Answer
from dense_ml.engine.solved_case import solved_case
from dense_ml.errors import InputError
from dense_ml.files.atomic import write_text
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.files.timestamps import format_times
from dense_ml.files.zones import time_zone
from dense_ml.grid.topology import Topology
from dense_ml.pmu.frames import Frames
from pipelines.common.file_job import FileJob, check_outputs
from pipelines.common.project import Project

# A frame stands for this long after its time.
REACH_S = 120


def write_case(
    project: Project,
    path: Path,
    output: Path,
    topology: Topology,
    at: str | None = None,
    *,
    channels: Path | None = None,
    switching_log: Path | None = None,
    anchor: Path | None = None,
    scada: Path | None = None,
    version: str | None = None,
) -> SolvedCase:
    """Of the last frame at or before `at`. Those before it are estimated too, for the trips that they show."""
    if output.suffix.lower() not in SUFFIXES:
        raise InputError(f"{output} must end in .raw for PSS/E, in .m for MATPOWER, or in .json for pandapower.")
    check_outputs([output], [path, channels, switching_log, anchor, scada, *project.config.files])
    job = FileJob(
        project,
        path,
        topology,
        channels=channels,
        switching_log=switching_log,
        version=version,
        anchor=anchor,
        scada=scada,
    )
    until_ns = _time_ns(at, job.file.from_zero, project.config.reading.timezone)
    last: Answer | None = None
    for _, answers in job.chunks(f"Estimating {path.name}", until_ns=until_ns):
        for answer, _ in answers:
            if not last or answer.frames.times_ns[-1] >= last.frames.times_ns[0]:
                last = answer[-1:]
    job.check_file()
    if anchor:
        job.playback.outcomes()
    if scada:
        job.playback.scans()
    if not last or (at and until_ns - last.frames.times_ns[0] > REACH_S * NS_PER_SECOND):
        nearest = f"The last one before it is at {_stamp(last.frames)}" if last else "They all come later"
        raise InputError(f"{path} has no frame in the {REACH_S} s up to {at}. {nearest}. Choose another --at.")
    case = solved_case(last, _stamp(last.frames), job.project.grid, project.config.power_flow)
    write_text(output, case.text(SUFFIXES[output.suffix.lower()]))
    return case


def _stamp(frame: Frames) -> str:
    return f"{frame.timestamps()[0]:g} s" if frame.from_zero else str(format_times(frame.times_ns)[0])


def _time_ns(text: str | None, from_zero: bool, zone: str | None) -> int:
    if text is None:
        return int(np.iinfo(np.int64).max)
    try:
        if from_zero:
            return round(float(text) * NS_PER_SECOND)
        time = datetime.fromisoformat(text)
        return int(
            pd.Timestamp(time if time.tzinfo else time.replace(tzinfo=time_zone(zone) or UTC)).as_unit("ns").value
        )
    except (ValueError, OverflowError):
        form = "seconds, as the file counts them" if from_zero else "a time such as 2026-03-02T14:00:05Z"
        raise InputError(f"--at is '{text}'. Write {form}.") from None
