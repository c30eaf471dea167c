"""`dense case`: one instant of a PMU file, or of a folder of recordings, as a solved case."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from dense_ml.cases.export.solved_case import SUFFIXES, SolvedCase
from dense_ml.engine.answer import NAMING_NS, Answer, knowing_its_events
from dense_ml.engine.changes.change import Context
from dense_ml.engine.solved_case import solved_case
from dense_ml.errors import InputError
from dense_ml.files.atomic import write_text
from dense_ml.files.dates import NS_PER_SECOND
from dense_ml.files.timestamps import format_times
from dense_ml.files.zones import time_zone
from dense_ml.grid.topology import BASE, Topology
from dense_ml.pmu.frames import Frames
from pipelines.common.file_job import FileJob, check_outputs
from pipelines.common.file_models import FileModels
from pipelines.common.project import Project
from pipelines.common.recorded import Recordings, recordings_in
from pipelines.events.summary import time_ns_of

# A frame stands for this long after its time.
REACH_S = 120
_END_OF_TIME_NS = 2**62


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
    """Write the case of the last frame up to `at`, or of the first that has the events up to then."""
    if output.suffix.lower() not in SUFFIXES:
        raise InputError(f"{output} must end in .raw for PSS/E, in .m for MATPOWER, or in .json for pandapower.")
    check_outputs([output], [path, channels, switching_log, anchor, scada, *project.config.files])
    zone = project.config.reading.timezone
    if recordings := recordings_in(path):
        if channels or switching_log or anchor or scada or topology != BASE:
            raise InputError(f"The recordings in {path} have their own anchors and topologies. Give only --at.")
        until_ns = _time_ns(at, False, zone)
        pinned = None if version is None else project.registry.chosen(BASE, version)
        context = Context(FileModels(project, pinned), project.config.snapshots)
        answer = Recordings(recordings).answer_at(until_ns, context)
    else:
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
        project = job.project
        until_ns = _time_ns(at, job.file.from_zero, zone)
        answer = _answer_in(job, until_ns)
        if anchor:
            job.playback.outcomes()
        if scada:
            job.playback.scans()
    if not answer or (at and until_ns - answer.time_ns > REACH_S * NS_PER_SECOND):
        nearest = f"The last one before it is at {_stamp(answer.frames)}" if answer else "They all come later"
        raise InputError(f"{path} has no frame in the {REACH_S} s up to {at}. {nearest}. Choose another --at.")
    case = solved_case(answer, _stamp(answer.frames), project.grid, project.config.power_flow)
    write_text(output, case.text(SUFFIXES[output.suffix.lower()]))
    return case


def _answer_in(job: FileJob, until_ns: int) -> Answer | None:
    """The frames before it are estimated too, for the events that they show, and so are a few seconds after."""
    last: Answer | None = None
    later: list[Answer] = []
    for _, answers in job.chunks(f"Estimating {job.file.path.name}", until_ns=until_ns + NAMING_NS):
        for answer, _ in answers:
            count = int(np.searchsorted(answer.frames.times_ns, until_ns, "right"))
            if count and (not last or answer.frames.times_ns[count - 1] >= last.time_ns):
                last = answer[count - 1 : count]
            if count < len(answer):
                later.append(answer[count : count + 1])
    job.check_file()
    return knowing_its_events(last, later, until_ns) if last else None


def _stamp(frame: Frames) -> str:
    return f"{frame.timestamps()[0]:g} s" if frame.from_zero else str(format_times(frame.times_ns)[0])


def _time_ns(text: str | None, from_zero: bool, zone: str | None) -> int:
    if text is None:
        return _END_OF_TIME_NS
    try:
        if from_zero:
            return round(float(text) * NS_PER_SECOND)
        time = datetime.fromisoformat(text)
        return time_ns_of(time if time.tzinfo else time.replace(tzinfo=time_zone(zone) or UTC))
    except (ValueError, OverflowError):
        form = "seconds, as the file counts them" if from_zero else "a time such as 2026-03-02T14:00:05Z"
        raise InputError(f"--at is '{text}'. Write {form}.") from None
