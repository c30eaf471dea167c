"""`dense estimate`: states from a PMU file, each frame in the topology in force."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from dense_ml.engine.answer import Answer
from dense_ml.engine.tables import events_table, in_order_of_rows, states_table
from dense_ml.errors import InputError
from dense_ml.files.writing import check_output_name, table_writer
from dense_ml.grid.topology import Topology
from dense_ml.settings import BadDataMethod
from pipelines.common.file_job import FileJob, check_outputs
from pipelines.common.frame_counts import FrameCounts
from pipelines.common.project import Project
from registry.usage import count_frames

if TYPE_CHECKING:
    from pipelines.common.flows_file import FlowTables
    from pipelines.events.file_reports import FileReports


def estimate(
    project: Project,
    path: Path,
    output: Path,
    topology: Topology,
    *,
    channels: Path | None = None,
    switching_log: Path | None = None,
    bddc: BadDataMethod | None = None,
    validate: bool = True,
    anchor: Path | None = None,
    scada: Path | None = None,
    flows: Path | None = None,
    events: Path | None = None,
    reports: Path | None = None,
    version: str | None = None,
) -> FrameCounts:
    """With a `switching_log`, or one in the config, `topology` is the one in force before its first entry."""
    if events and not anchor:
        raise InputError(
            "--events needs --anchor, since an event is named from the state before it. Give the snapshots."
        )
    if reports and (not events or (reports.exists() and not reports.is_dir())):
        raise InputError("--reports needs --events, and a folder to write a page for each of those into.")
    by_frame = [output, *([flows] if flows else [])]
    written = [*by_frame, *([events] if events else [])]
    for each in written:
        check_output_name(each)
    check_outputs(written, [path, channels, switching_log, anchor, scada, *project.config.files])
    job = FileJob(
        project,
        path,
        topology,
        channels=channels,
        switching_log=switching_log,
        bddc=bddc,
        version=version,
        anchor=anchor,
        scada=scada,
    )
    if events and job.model.ensemble is None:
        raise InputError(f"{job.version} was stored without its case, so it cannot name events. Train it again.")
    if reports and job.file.from_zero:
        raise InputError(f"{path} counts seconds from zero, and a report needs a date. Give the frames their times.")
    flow_tables = _open_flows(job.project) if flows else None
    if flow_tables:
        flow_tables.warn_of_gaps()
    pages = _open_reports(flow_tables or _open_flows(job.project)) if reports else None
    columns = job.cut_off_columns()

    def tables_of(answer: Answer) -> list[pd.DataFrame]:
        """Return one for each output that has a row for each frame."""
        if pages:
            pages.add(answer, job.playback.events)
        return [states_table(answer, columns), *([flow_tables.table(answer)] if flow_tables else [])]

    counted = job.counted
    with ExitStack() as stack:
        appenders = [stack.enter_context(table_writer(each)) for each in by_frame]
        for frames, answers in job.chunks(f"Estimating {path.name}", profiled=validate):
            made = [[table.set_axis(rows) for table in tables_of(answer)] for answer, rows in answers]
            for append, parts in zip(appenders, zip(*made, strict=True), strict=True):
                table = in_order_of_rows(parts)
                table.insert(0, "timestamp", frames.timestamps())
                append(table)
        if validate:
            job.check_file()
        counted.events = job.playback.events
        if events:
            stack.enter_context(table_writer(events))(events_table(counted.events, from_zero=job.file.from_zero))
    if pages and reports:
        pages.write(reports, counted.events, project.config.reading.timezone)
    count_frames(project.registry, job.without_version)
    counted.snapshots = job.playback.outcomes() if anchor else None
    counted.scans = job.playback.scans() if scada else None
    counted.violations = str(flow_tables or "")
    return counted


def _open_flows(project: Project) -> "FlowTables":
    # Loaded here, so that estimates without flows start no slower.
    from pipelines.common.flows_file import FlowTables

    return FlowTables(project)


def _open_reports(flow_tables: "FlowTables") -> "FileReports":
    from pipelines.events.file_reports import FileReports

    return FileReports(flow_tables.limits, flow_tables.flows_of)
